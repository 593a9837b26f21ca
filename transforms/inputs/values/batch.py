"""Events as columns, whatever they were read from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Mask, Words
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.values.columns import (
    FIRST_TIME,
    LAST_TIME,
    Doubt,
    Table,
    column_keys,
    python_values,
)
from fastgame_beam.transforms.inputs.values.number_columns import column_numbers
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.time_columns import column_times


class Batch:
    """Some events of one source. Conversions are remembered: do not write to their results.

    An odd value is invalid and never raises. Where a whole file is ambiguous, `times` and
    `numbers` raise, unless the batch is `lenient`. `faults` holds the position and the reason of
    each record that gave no row.
    """

    def __init__(
        self,
        table: Table,
        input: Input,
        source: str,
        *,
        times: tuple[Ints, Mask] | None = None,
        lenient: bool = False,
    ) -> None:
        self.source = source
        self.faults = table.faults
        self._table = table
        self._input = input
        self._lenient = lenient
        self._times = times
        self._keys: dict[str, tuple[Words, Mask]] = {}
        self._numbers: dict[str, Floats] = {}

    @classmethod
    def from_columns(
        cls, columns: dict[str, list[Any]], times: Sequence[int], sign: str | None = None
    ) -> "Batch":
        """A batch of Python values of any type, at `times` in microseconds since the epoch."""
        if any(len(column) != len(times) for column in columns.values()):
            raise FastGameError("Every column must have one value for each time.")
        lists = {field: list(column) for field, column in columns.items()}
        table = Table(lists, np.arange(1, len(times) + 1), "record {}".format)
        return cls(table, Input(sign=sign), "records", times=given_times(times), lenient=True)

    def __len__(self) -> int:
        return len(self._table.places)

    def position(self, row: int) -> str:
        """Where a row stands in its source."""
        return self._table.label(self._table.places[row])

    def times(self) -> tuple[Ints, Mask]:
        """Microseconds since the epoch, and which rows have a time."""
        if self._times is None:
            if (field := self._input.time) is None:
                return np.zeros(len(self), np.int64), np.zeros(len(self), bool)
            self._times = self.times_in(field)
        return self._times

    def times_in(self, field: str) -> tuple[Ints, Mask]:
        """Any field, read as the input's time is."""
        times, valid, doubt = column_times(self._table.columns[field], self._input)
        self._refuse(field, doubt)
        return times, valid

    def signs(self) -> NDArray[np.int8]:
        """+1 for an insertion, -1 for a deletion and 0 for an invalid sign."""
        if self._input.sign is None:
            return np.ones(len(self), np.int8)
        signs = self.numbers(self._input.sign)
        return np.where(np.abs(signs) == 1, signs, 0).astype(np.int8)

    def keys(self, field: str) -> tuple[Words, Mask]:
        """The fingerprints of a field, and which rows have a key."""
        if field not in self._keys:
            self._keys[field] = column_keys(self._table.columns[field])
        return self._keys[field]

    def numbers(self, field: str) -> Floats:
        """A field as finite numbers, with NaN for every other value."""
        if field not in self._numbers:
            column = self._table.columns[field]
            numbers, doubt = column_numbers(column, self._input.decimal, self._input.delimiter)
            self._refuse(field, doubt)
            self._numbers[field] = numbers
        return self._numbers[field]

    def values(self, field: str) -> list[Any]:
        """A field as plain Python values."""
        return python_values(self._table.columns[field])

    def _refuse(self, field: str, doubt: Doubt | None) -> None:
        if doubt and doubt.typical and not self._lenient:
            reason = next(doubt.reasons(field, self._table.columns[field]))
            raise FastGameError(f"{self.source}, {self.position(doubt.rows[0])}: {reason}")


def given_times(times: Sequence[int]) -> tuple[Ints, Mask]:
    """Times that came beside their records, in the form of `Batch.times`."""
    valid = [FIRST_TIME <= time <= LAST_TIME for time in times]
    kept = [time if possible else 0 for time, possible in zip(times, valid, strict=True)]
    return np.array(kept, np.int64), np.array(valid, bool)
