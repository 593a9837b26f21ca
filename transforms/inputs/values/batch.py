"""Events as columns, whatever they were read from.

A reader decodes records into a `Table`. A `Batch` gives its fields their meaning under the input's
settings: as keys, privacy units, numbers or times.

Doing that in one place makes a value mean the same in every file format. A *key* is a value that
counts are grouped by, and a *unit* is the person whom the job protects. Both are handled as
*fingerprints*: 128-bit hashes, stored as `Words`, an array with two 64-bit words in each row.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Mask, Words
from fastgame_beam.core.editions import FIRST_EDITION
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import fingerprints, key_text, verbatim_text
from fastgame_beam.transforms.inputs.values.columns import (
    FIRST_TIME,
    LAST_TIME,
    Ambiguity,
    Column,
    Table,
    among,
    column_keys,
    concatenate,
    is_text,
    present,
    python_values,
    take,
)
from fastgame_beam.transforms.inputs.values.key_types import as_booleans, as_numbers, typed_numbers
from fastgame_beam.transforms.inputs.values.missing_values import without_missing
from fastgame_beam.transforms.inputs.values.number_columns import column_numbers
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.time_columns import TimeReader
from fastgame_beam.transforms.inputs.values.units import unit_fingerprints
from fastgame_beam.transforms.inputs.values.uuids import with_usual_uuids


@dataclass(frozen=True)
class Doubt:
    """The values of one field, in one batch, that can be read in two ways.

    Attributes:
        field: The field that holds them.
        rows: Their rows in the batch.
        message: The source, position and value of the first, and the setting that would decide it.
            It quotes a record, so it is for the operator only.
        typical: Whether they suggest a missing setting, rather than a stray record. Only then do
            `check` and a first run refuse the input.
        unread: Whether they are invalid. If not, they have their usual reading, as `1.234` has
            among numbers with decimal commas.
    """

    field: str
    rows: Ints
    message: str
    typical: bool
    unread: bool = True


class Batch:
    """Some events of one source. Conversions are remembered: do not write to their results.

    No value makes a conversion raise, and a row's result depends on that row alone. A value that
    is odd or ambiguous is invalid, and `doubts` lists the ambiguous ones. Whether that stops a run
    is for `inputs/quality` to say.

    Args:
        table: The decoded records.
        input: The settings that say how to read them.
        source: The file or topic, for messages.
        times: The records' times, if they came beside the records and not in a field.
        share: How much of its split has been read with this batch.

    Attributes:
        faults: The records that gave no row.
    """

    def __init__(
        self,
        table: Table,
        input: Input,
        source: str,
        *,
        times: tuple[Ints, Mask] | None = None,
        share: float = 0,
    ) -> None:
        self.source = source
        self.share = share
        self.snapshots = table.snapshots
        self.faults = table.faults
        self._doubts: dict[tuple[str, str], Doubt] = {}
        self._table = table
        self.input = input
        self._times = times
        self._keys: dict[str, tuple[Words, Mask]] = {}
        self._numbers: dict[str, Floats] = {}
        self._units: dict[str, tuple[Words, Mask]] = {}
        self._stored: dict[str, Column] = {}
        self._typed: dict[str, Column] = {}
        self._time_reader = TimeReader(input)

    @classmethod
    def from_columns(
        cls, columns: dict[str, list[Any]], times: Sequence[int], sign: str | None = None
    ) -> "Batch":
        """A batch of Python values of any type, at `times` in microseconds since the epoch."""
        if any(len(column) != len(times) for column in columns.values()):
            raise FastGameError("Every column must have one value for each time.")
        lists = {field: list(column) for field, column in columns.items()}
        table = Table(lists, np.arange(1, len(times) + 1), "record {}".format)
        return cls(table, Input(sign=sign), "records", times=given_times(times))

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        """Batches of one `shape`, with no faults, end to end. Its rows have no positions."""
        first = batches[0]
        names = first._table.columns
        columns = {name: concatenate([batch.stored(name) for batch in batches]) for name in names}
        table = Table(columns, np.arange(sum(map(len, batches))), str)
        return cls(table, first.input, first.source)

    @property
    def shape(self) -> object:
        """Equal for batches whose values are stored and read alike."""
        columns = self._table.columns.items()
        types = [(name, list if isinstance(c, list) else c.type) for name, c in columns]
        return self.input, types

    @property
    def doubts(self) -> list[Doubt]:
        """The ambiguous values in the fields that have been read so far as times or numbers."""
        return list(self._doubts.values())

    @property
    def zone_notice(self) -> str | None:
        """What to tell the operator, if a time that has been read so far had no zone."""
        if not self._time_reader.took_zone:
            return None
        return (
            f"Times with no zone are read in {self.input.timezone}. If they are in another zone, "
            "set `input.timezone`."
        )

    def __len__(self) -> int:
        return len(self._table.places)

    @property
    def places(self) -> Ints:
        """Where each row stands in its source, such as its number in a Parquet file, from 1."""
        return self._table.places

    def add_column(self, field: str, column: Column) -> None:
        """Gives the records a further field, which must not have been read yet."""
        self._table = replace(self._table, columns=self._table.columns | {field: column})

    def position(self, row: int) -> str:
        """Where a row stands in its source."""
        return self._table.label(self._table.places[row])

    def times(self) -> tuple[Ints, Mask]:
        """Microseconds since the epoch, and which rows have a time."""
        if self._times is None:
            if (field := self.input.time) is None:
                fixed = self.input.fixed_time
                return np.full(len(self), fixed or 0), np.full(len(self), fixed is not None)
            self._times = self.times_in(field)
        return self._times

    def times_in(self, field: str) -> tuple[Ints, Mask]:
        """Any field, read as the input's time is."""
        times, valid, doubt = self._time_reader.read(self.stored(field))
        self._note(field, "time", doubt)
        return times, valid

    def signs(self) -> NDArray[np.int8]:
        """+1 for an insertion, -1 for a deletion and 0 for an invalid sign."""
        if self.input.sign is None:
            return np.ones(len(self), np.int8)
        signs = self.numbers(self.input.sign)
        return np.where(np.abs(signs) == 1, signs, 0).astype(np.int8)

    def keys(self, field: str) -> tuple[Words, Mask]:
        """The fingerprints of a field, and which rows have a key."""
        if field not in self._keys:
            self._keys[field] = self._keys_of(field, self.column(field))
        return self._keys[field]

    def join_keys(self, field: str) -> tuple[Words, Mask]:
        """`keys` for a join. It publishes no key, so a UUID can match in all of its spellings.

        A job begun under the first edition of the reading rules keeps matching UUIDs as written.
        """
        if self.input.edition == FIRST_EDITION or field in dict(self.input.types):
            return self.keys(field)
        return self._keys_of(field, with_usual_uuids(self.stored(field)))

    def _keys_of(self, field: str, column: Column) -> tuple[Words, Mask]:
        """Hashes a column's keys. Nulls get the key that `null_as` gives the field, if any."""
        as_written = field in self.input.text_fields
        words, valid = column_keys(column, as_written=as_written)
        if (null_key := dict(self.input.null_as).get(field)) is not None:
            nulls = ~present(self.stored(field))
            words[nulls] = fingerprints([null_key], as_written=as_written)[0]
            valid = valid | nulls
        return words, valid

    def key_spellings(self, field: str, rows: Ints) -> list[str | None]:
        """The text behind the fingerprints that `keys` gives some rows."""
        spell = verbatim_text if field in self.input.text_fields else key_text
        values = python_values(take(self.column(field), rows))
        if (null_key := dict(self.input.null_as).get(field)) is not None:
            for at in np.flatnonzero(~present(take(self.stored(field), rows))).tolist():
                values[at] = null_key
        return list(map(spell, values))

    def units(self, field: str) -> tuple[Words, Mask]:
        """The fingerprints of the privacy units in a field, and which rows have a unit.

        They depend on neither `types` nor `null_as`. Those settings can change while a job runs,
        and a person whose fingerprint changed would be taken for a new one, and could contribute
        twice the limit. For that reason too, a job begun under the first edition of the reading
        rules goes on hashing its units as it hashes keys.
        """
        if field not in self._units:
            column = self.stored(field)
            if self.input.edition == FIRST_EDITION:
                words, known = column_keys(column)
            else:
                words, known = unit_fingerprints(column)
                if isinstance(column, list) or is_text(column):
                    known = known & ~among(words, _nobody(self.input.missing_cells))
            self._units[field] = words, known
        return self._units[field]

    def numbers(self, field: str) -> Floats:
        """A field as finite numbers, with NaN for every other value."""
        if field not in self._numbers:
            column = self.stored(field)
            numbers, doubt = column_numbers(column, self.input.decimal, self.input.delimiter)
            self._note(field, "number", doubt)
            # A sign of `false` must not pass for a number, nor `true` for an insertion.
            type = None if field == self.input.sign else dict(self.input.types).get(field)
            self._numbers[field] = typed_numbers(column, numbers, type)
        return self._numbers[field]

    def ambiguous_in_csv(self, delimiter: str) -> list[str]:
        """The fields read so far as numbers that would be ambiguous in CSV with this delimiter."""
        fields = []
        for field in self._numbers:
            _, ambiguity = column_numbers(self.stored(field), None, delimiter)
            if ambiguity and ambiguity.typical:
                fields.append(field)
        return fields

    def values(self, field: str) -> list[Any]:
        """A field as plain Python values."""
        return python_values(self.column(field))

    def column(self, field: str) -> Column:
        """A field as it is stored, or in the type that the input states for it."""
        if (type := dict(self.input.types).get(field, "text")) == "text":
            return self.stored(field)
        if field not in self._typed:
            stored = self.stored(field)
            if type == "uuid":
                self._typed[field] = with_usual_uuids(stored)
            elif type == "boolean":
                self._typed[field] = as_booleans(python_values(stored))
            else:
                self._typed[field] = as_numbers(python_values(stored), self.numbers(field), type)
        return self._typed[field]

    def stored(self, field: str) -> Column:
        """A field as it was decoded, with null for the values that `input.missing` lists."""
        column = self._table.columns[field]
        if not self.input.stated_missing or field == self.input.sign:  # -1 is a deletion there
            return column
        if field not in self._stored:
            self._stored[field] = without_missing(column, self.input.stated_missing)
        return self._stored[field]

    def _note(self, field: str, read_as: str, ambiguity: Ambiguity | None) -> None:
        """Records a field's ambiguous values, if it has any, as a `Doubt`."""
        if ambiguity is None:
            return
        reason = next(ambiguity.reasons(field, self._table.columns[field]))
        message = f"{self.source}, {self.position(ambiguity.rows[0])}: {reason}"
        doubt = Doubt(field, ambiguity.rows, message, ambiguity.typical, ambiguity.unread)
        self._doubts[field, read_as] = doubt


@functools.lru_cache(maxsize=16)
def _nobody(missing: tuple[str, ...]) -> Words:
    """The fingerprints of the ids that stand for no unit."""
    return unit_fingerprints(["", *missing])[0]


def given_times(times: Sequence[int] | Ints) -> tuple[Ints, Mask]:
    """Times that came beside their records, in the form of `Batch.times`."""
    if len(times) and np.min(times) >= FIRST_TIME and np.max(times) <= LAST_TIME:
        return np.array(times, np.int64), np.ones(len(times), bool)
    valid = [FIRST_TIME <= time <= LAST_TIME for time in times]
    kept = [time if possible else 0 for time, possible in zip(times, valid, strict=True)]
    return np.array(kept, np.int64), np.array(valid, bool)
