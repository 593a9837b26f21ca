"""What an Avro record holds in a field that only other versions of its schema have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import key_text
from fastgame_beam.transforms.inputs.formats.avro.avro_schemas import AvroSchema, aliases


@dataclass(frozen=True)
class Inherited:
    """What another version of a schema says of a field: its older path, or else its default."""

    path: str | None = None
    default: Any = None

    @property
    def meaning(self) -> tuple[str | None, str]:
        """Equal where records read the same, as under the defaults 7 and 7.0."""
        number = type(self.default) in (int, float) and key_text(self.default)
        return self.path, number or repr(self.default)


def inherit(path: str, own: AvroSchema, others: Sequence[AvroSchema]) -> Inherited | None:
    """How Avro's schema resolution would read a field that `own` lacks and another version has."""
    for other in others:
        if (route := other.route(path)) is None:
            continue
        known: list[str] = []
        for declaration, step in zip(route.declarations, route.steps, strict=True):
            names = [step, *aliases(declaration)]
            name = next((name for name in names if own.route(".".join([*known, name]))), None)
            if name is None:
                break
            known.append(name)
        else:
            return Inherited(path=".".join(known))
        if "default" in declaration:
            default = declaration["default"]
            for step in route.steps[len(known) + 1 :]:
                default = default.get(step) if isinstance(default, dict) else None
            end = route.ends[0] if route.ends else None
            if end and end.kind in ("bytes", "fixed") and isinstance(default, str):
                default = default.encode("latin-1", "replace")
            return Inherited(default=end.meaning.value(default) if end and end.meaning else default)
    return None


def agreed(path: str, own: AvroSchema, others: Mapping[AvroSchema, str]) -> Inherited | None:
    """`inherit` from the schemas of files. None outranks another, since it may be one record's."""
    said: dict[tuple[str | None, str], tuple[Inherited, str]] = {}
    for other, file in others.items():
        if found := inherit(path, own, [other]):
            said.setdefault(found.meaning, (found, file))
    if len(said) > 1:
        (_, first), (_, second), *_ = said.values()
        raise FastGameError(
            f"lacks `{path}`, to which {first} and {second} give different defaults or aliases. "
            "Name the schema that decides, as in `schemas: event.avsc`."
        )
    return next((found for found, _ in said.values()), None)
