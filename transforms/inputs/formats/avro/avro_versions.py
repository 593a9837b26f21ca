"""Decides how to read a field that an Avro file lacks, from other versions of its schema.

A later version may have renamed the field, keeping the old name as an alias, or added it with a
default. Older files are then read by the old name, or get the default.

Without this, a job that reads the new field would have to refuse every older file. `own` is always
the schema of the file being read. A `Route` lists the nested names ("steps") that lead to a field.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import key_text
from fastgame_beam.transforms.inputs.formats.avro.avro_schemas import AvroSchema, Route, aliases


@dataclass(frozen=True)
class Inherited:
    """How to read a missing field: from `path`, its older name, or else as a constant default."""

    path: str | None = None
    default: Any = None

    @property
    def meaning(self) -> tuple[str | None, str]:
        """A value to compare by: it is equal if records read alike, as for defaults 7 and 7.0."""
        number = key_text(self.default) if type(self.default) in (int, float) else None
        return self.path, number or repr(self.default)


def inherit(path: str, own: AvroSchema, others: Sequence[AvroSchema]) -> Inherited | None:
    """How Avro's schema resolution would read a field that `own` lacks and another version has.

    The first of `others` that gives the field an alias that `own` has, or a default, decides.
    """
    for other in others:
        route = other.route(path)
        if route is None:
            continue
        names = _older_names(route, own)
        # If `own` has every step under some name, the field was renamed. Otherwise the first step
        # that it lacks must have a default.
        if len(names) == len(route.steps):
            return Inherited(path=".".join(names))
        if "default" in route.declarations[len(names)]:
            return Inherited(default=_default(route, len(names)))
    return None


def _older_names(route: Route, own: AvroSchema) -> list[str]:
    """The names that `own` has for the steps of a route, as far as it has them."""
    names: list[str] = []
    for declaration, step in zip(route.declarations, route.steps, strict=True):
        candidates = [step, *aliases(declaration)]
        name = next((name for name in candidates if own.route(".".join([*names, name]))), None)
        if name is None:
            break
        names.append(name)
    return names


def _default(route: Route, first_lacking: int) -> Any:
    """Returns a field's default, converted as a stored value would be.

    `first_lacking` is the index of the first step that the older schema lacks. If that step is a
    whole record, the field's value is looked up inside that record's default.
    """
    default = route.declarations[first_lacking]["default"]
    for step in route.steps[first_lacking + 1 :]:
        default = default.get(step) if isinstance(default, dict) else None
    if not route.ends:
        return default
    end = route.ends[0]
    if end.kind in ("bytes", "fixed") and isinstance(default, str):
        default = default.encode("latin-1", "replace")  # as a schema's JSON spells bytes
    return end.meaning.value(default) if end.meaning else default


def agreed(path: str, own: AvroSchema, others: Mapping[AvroSchema, str]) -> Inherited | None:
    """`inherit` from the schemas of other files, which map to those files' paths.

    They must agree. If one outranked the rest, a file that exists for the sake of one record could
    change how all older files are read.
    """
    answers: dict[tuple[str | None, str], tuple[Inherited, str]] = {}
    for other, file in others.items():
        if found := inherit(path, own, [other]):
            answers.setdefault(found.meaning, (found, file))
    if len(answers) > 1:
        files = [file for _, file in answers.values()]
        raise FastGameError(
            f"lacks `{path}`, to which {files[0]} and {files[1]} give different defaults or "
            "aliases. Name the schema that decides, as in `schemas: event.avsc`."
        )
    return next((found for found, _ in answers.values()), None)
