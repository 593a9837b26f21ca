"""Which fields to decode for a job, and how decoded records become its events."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

from fastgame_beam.core.errors import FastGameError, suggest
from fastgame_beam.transforms.inputs.formats import debezium
from fastgame_beam.transforms.inputs.values.columns import Table
from fastgame_beam.transforms.inputs.values.spec import Input


@dataclass(frozen=True)
class Selection:
    """The fields that a job reads from an input, besides its time and sign."""

    input: Input
    fields: tuple[str, ...]
    optional: tuple[str, ...] = ()

    @property
    def required(self) -> tuple[str, ...]:
        """The dotted paths that a source must have."""
        return self.paths_of(self._needed)

    @property
    def paths(self) -> tuple[str, ...]:
        """The dotted paths to decode."""
        return self.paths_of((*self._needed, *self.optional))

    @property
    def event_input(self) -> Input:
        """The input as it describes the result of `events`."""
        return debezium.unwrapped(self.input) if self.input.envelope else self.input

    def paths_of(self, fields: tuple[str, ...]) -> tuple[str, ...]:
        """The dotted paths that give some fields their values."""
        return tuple(dict.fromkeys(debezium.paths(fields) if self.input.envelope else fields))

    def events(self, records: Table) -> Table:
        """The events that decoded records stand for."""
        if not self.input.envelope:
            return records
        return debezium.expand(records, (*self._needed, *self.optional))

    def refuse(self, path: str, known: Iterable[str]) -> NoReturn:
        """Raises the error for a required path that a source lacks."""
        if self.input.envelope:
            if path in debezium.ENVELOPE:
                raise FastGameError(
                    f"has no field `{path}`, so it holds no Debezium envelopes. Remove `envelope`."
                )
            path, known = debezium.column_name(path), set(map(debezium.column_name, known))
        raise FastGameError(f"has no field `{path}`. {suggest(path, known)}")

    def lacking(self, unseen: Sequence[str]) -> list[str]:
        """Which required paths a source without a schema lacks, if no record has shown `unseen`."""
        return debezium.lacking(unseen) if self.input.envelope else list(unseen)

    def delimited(self, delimiter: str) -> "Selection":
        """The selection for a CSV file whose header has shown its delimiter."""
        return replace(self, input=replace(self.input, delimiter=delimiter))

    @property
    def _needed(self) -> tuple[str, ...]:
        named = (self.event_input.time, self.input.sign, *self.fields)
        return tuple(field for field in named if field is not None)
