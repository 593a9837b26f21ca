"""A hash table from 128-bit keys to integers, which can save just the rows that changed.

It holds how much of their limit each person (privacy *unit*) has used, and the numbers of keys
found in the data. A Python dict would be too slow and large for millions of people. This is a plain
array, so compiled loops can look keys up with `row_of`. Keys must already be hashes.
"""

from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Ints, inline, kernel
from fastgame_beam.core.tracked_arrays import Touched

# A row's columns. A key's second word is stored with its lowest bit set, so 0 marks a free row.
_FIRST, _SECOND, VALUE = 0, 1, 2


@inline
def row_of(table: Ints, first: int, second: int) -> Any:
    """Returns the row of a key of two words, by linear probing. A new key takes a free row.

    The caller must have made room with `UnitTable.reserve`.
    """
    mask = np.uint64(len(table) - 1)
    row = np.uint64(first) & mask
    while table[row, _SECOND] != 0 and (
        table[row, _FIRST] != first or table[row, _SECOND] != second | 1
    ):
        row = (row + np.uint64(1)) & mask
    table[row, _FIRST] = first
    table[row, _SECOND] = second | 1
    return row


@kernel
def _insert(table: Ints, entries: Ints) -> Ints:
    """Writes rows of key and value into the table, and returns where each one went."""
    rows = np.empty(len(entries), np.int64)
    for i in range(len(entries)):
        rows[i] = row_of(table, entries[i, _FIRST], entries[i, _SECOND])
        table[rows[i], VALUE] = entries[i, VALUE]
    return rows


class UnitTable:
    """Each of `rows` holds two words of key and a value. A value of zero is as good as no row.

    To change it, call `reserve`, write through `row_of`, and pass the rows written to `used`.
    """

    def __init__(self) -> None:
        self.rows = np.zeros((16, 3), np.int64)
        self._taken = 0  # at least the number of rows in use
        self._touched = Touched(len(self.rows))

    def reserve(self, more: int) -> None:
        """Makes room for so many more keys, with the table at most two thirds full."""
        if 3 * (self._taken + more) > 2 * len(self.rows):
            self._rebuild(more)
        self._taken += more

    def _rebuild(self, more: int) -> None:
        """Moves the entries to a new array, with room for `more` keys.

        Rows that hold zero are dropped, unless the next dump must still record their change to
        zero.
        """
        unsaved = self.rows[self._touched.take(False, self.rows[:, _SECOND])]
        entries = self.rows[self.rows[:, VALUE] != 0]
        self._taken = len(entries) + int(np.count_nonzero(unsaved[:, VALUE] == 0))
        size = 1 << (2 * self._taken + 3 * more // 2).bit_length()
        self.rows = np.zeros((size, 3), np.int64)
        _insert(self.rows, entries)
        self._touched = Touched(size)
        self._touched.add(_insert(self.rows, unsaved))

    def used(self, rows: Ints) -> None:
        """Notes rows that changed, for the next dump."""
        self._touched.add(rows)

    def dump(self, whole: bool) -> Ints:
        """Returns the rows that changed since the last dump, or all that hold a value."""
        rows = self.rows[self._touched.take(whole, self.rows[:, _SECOND])]
        return rows[rows[:, VALUE] != 0] if whole else rows

    def load(self, entries: Ints) -> None:
        """Applies a dump."""
        self.reserve(len(entries))
        _insert(self.rows, entries)
