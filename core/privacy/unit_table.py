"""A hash table from 128-bit keys to integers, which knows what it has not saved."""

from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Ints, inline, kernel
from fastgame_beam.core.tracked_arrays import Touched


@inline
def row_of(table: Ints, first: int, second: int) -> Any:
    """The row of a 128-bit key, taken if need be. A row is free while its second word is 0."""
    mask = np.uint64(len(table) - 1)
    row = np.uint64(first) & mask
    while table[row, 1] != 0 and (table[row, 0] != first or table[row, 1] != second | 1):
        row = (row + np.uint64(1)) & mask
    table[row, 0], table[row, 1] = first, second | 1
    return row


@kernel
def _insert(table: Ints, entries: Ints) -> Ints:
    rows = np.empty(len(entries), np.int64)
    for i in range(len(entries)):
        rows[i] = row_of(table, entries[i, 0], entries[i, 1])
        table[rows[i], 2] = entries[i, 2]
    return rows


class UnitTable:
    """`rows` holds two words of key and a value. A value of zero is as good as no row."""

    def __init__(self) -> None:
        self.rows = np.zeros((16, 3), np.int64)
        self._taken = 0  # at least the number of rows in use
        self._touched = Touched(len(self.rows))

    def reserve(self, more: int) -> None:
        """Keeps the table under two thirds full, dropping rows that hold nothing as it grows."""
        if 3 * (self._taken + more) > 2 * len(self.rows):
            unsaved = self.rows[self._touched.take(False, self.rows[:, 1])]
            entries = self.rows[self.rows[:, 2] != 0]
            self._taken = len(entries) + int(np.count_nonzero(unsaved[:, 2] == 0))
            self.rows = np.zeros((1 << (2 * self._taken + 3 * more // 2).bit_length(), 3), np.int64)
            _insert(self.rows, entries)
            self._touched = Touched(len(self.rows))
            self._touched.add(_insert(self.rows, unsaved))
        self._taken += more

    def used(self, rows: Ints) -> None:
        self._touched.add(rows)

    def dump(self, whole: bool) -> Ints:
        rows = self.rows[self._touched.take(whole, self.rows[:, 1])]
        return rows[rows[:, 2] != 0] if whole else rows

    def load(self, entries: Ints) -> None:
        self.reserve(len(entries))
        _insert(self.rows, entries)
