"""Which fields to decode for a job, and how decoded records become its events.

Each reader of files or messages decodes a `Selection`'s `paths`, and hands the result to its
`events`. So only the columns that are needed are decoded, and no reader has to know of these:

- An *envelope* is Debezium's record of a change, with the old row and the new one.
- A *stand-in* supplies a field that a file lacks under that name: a column in another case, a
  folder such as `shop=north/`, or a part of a JSON column.
- A time may be spread over several fields, such as a date and an hour.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

from fastgame_beam.core.errors import FastGameError, suggest
from fastgame_beam.transforms.inputs.formats.messages import debezium
from fastgame_beam.transforms.inputs.formats.stand_ins import StandIn
from fastgame_beam.transforms.inputs.values.columns import Table
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.time_columns import joined_times


class MissingFieldError(FastGameError):
    """A source that lacks a field of the job. `path` is the one that it lacks."""

    def __init__(self, message: str, path: str = "") -> None:
        super().__init__(message)
        self.path = path


@dataclass(frozen=True)
class Selection:
    """The fields that a job reads from an input, besides its time, sign and id.

    A *field* is a name in the job, and a *path* is a dotted name in a source's records. They differ
    under an envelope, where the field `shop` needs the paths `before.shop` and `after.shop`. For a
    field that comes from a lookup, only the lookup's key is decoded.

    Attributes:
        input: The input's settings.
        fields: What a source must have.
        optional: What is null in a source that lacks it.
        stand_ins: Where one file keeps the paths that it does not store under their own names.
    """

    input: Input
    fields: tuple[str, ...]
    optional: tuple[str, ...] = ()
    stand_ins: tuple[tuple[str, StandIn], ...] = ()

    @cached_property
    def named(self) -> tuple[str, ...]:
        """The required dotted paths as the job names them, before stand-ins replace any."""
        return self.paths_of(self._needed)

    @cached_property
    def required(self) -> tuple[str, ...]:
        """The required dotted paths as the source must store them, after stand-ins are followed."""
        return self._stored(self.named)

    @cached_property
    def paths(self) -> tuple[str, ...]:
        """The dotted paths to decode."""
        extra = debezium.OPTIONAL if self.input.envelope else ()
        return self._stored((*self.paths_of(self._decoded), *extra))

    @property
    def event_input(self) -> Input:
        """The settings with which to read the result of `events`. An envelope changes them."""
        return debezium.event_input(self.input) if self.input.envelope else self.input

    def paths_of(self, fields: tuple[str, ...]) -> tuple[str, ...]:
        """The dotted paths that give some fields their values."""
        return tuple(dict.fromkeys(debezium.paths(fields) if self.input.envelope else fields))

    def events(self, records: Table) -> Table:
        """Makes events of records: fills in stand-ins, opens envelopes, and joins time parts."""
        if self.stand_ins:
            found = {path: stand_in.column(records) for path, stand_in in self.stand_ins}
            records = replace(records, columns=records.columns | found)
        if self.input.envelope:
            records = debezium.expand(
                records, self._decoded, self.input.initial_load_ends, self.input.initial_load_starts
            )
        if parts := self.input.time_parts:
            time = joined_times([records.columns[part] for part in parts])
            records = replace(records, columns=records.columns | {str(self.input.time): time})
        return records

    def with_stand_ins(self, found: Mapping[str, StandIn]) -> "Selection":
        """The selection for a file that needs these further stand-ins."""
        return replace(self, stand_ins=(*self.stand_ins, *found.items())) if found else self

    def refuse(self, path: str, known: Iterable[str], hint: str = "") -> NoReturn:
        """Raises the error for a missing required path. `known` has the source's actual fields."""
        message = self.why_missing(path, known, hint)
        if self.input.envelope and path in debezium.ENVELOPE:  # No stand-in can make up for it.
            raise FastGameError(message)
        raise MissingFieldError(message, path)

    def why_missing(self, path: str, known: Iterable[str], hint: str = "") -> str:
        """The message of `refuse`, which follows the source's name."""
        name = path
        if self.input.envelope:
            if path in debezium.ENVELOPE:
                return (
                    f"has no field `{path}`, so it holds no Debezium envelopes. Remove `envelope`."
                )
            name = debezium.column_name(path)
            known = set(map(debezium.column_name, known))
        return f"has no field `{name}`. {suggest(name, known)} {hint}".strip()

    def lacking(self, unseen: Sequence[str]) -> list[str]:
        """Picks the paths that count as missing from `unseen`, which no record has had.

        It is for sources without a schema. Under an envelope, a column may be absent from the old
        rows or from the new ones, though not from both.
        """
        return debezium.lacking(unseen) if self.input.envelope else list(unseen)

    def delimited(self, delimiter: str) -> "Selection":
        """The selection for a CSV file whose header has shown its delimiter."""
        return replace(self, input=replace(self.input, delimiter=delimiter))

    def _stored(self, paths: tuple[str, ...]) -> tuple[str, ...]:
        """The stored paths that give some paths, once stand-ins are followed."""
        found = dict(self.stand_ins)
        stored = (found[path].stored if path in found else path for path in paths)
        return tuple(dict.fromkeys(path for path in stored if path is not None))

    @property
    def _needed(self) -> tuple[str, ...]:
        """The required fields, with the time, the sign and the id."""
        named = (*self.event_input.time_fields, self.input.sign, *self.fields, *self.input.id)
        return self.input.own_fields([field for field in named if field is not None])

    @property
    def _decoded(self) -> tuple[str, ...]:
        """The required fields and the optional ones."""
        return (*self._needed, *self.input.own_fields(self.optional))
