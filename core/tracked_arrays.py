"""Arrays that know which entries changed, so that saving them costs what the changes cost.

A job may keep millions of counters, of which a batch of events changes few. Without this tracking,
every save of its state would have to write them all.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Ints


class Touched:
    """Remembers which of `size` indices changed since the last save.

    Once the notes would take more memory than the array itself, they are dropped, and every index
    counts as changed.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._notes: list[Ints] = []
        self._count = 0

    def add(self, indices: Ints) -> None:
        """Notes that these indices changed."""
        self._count += len(indices) + 16  # 16 words for the array object that holds a note
        if self._count <= self._size:
            self._notes.append(indices.copy())
        else:
            self._notes.clear()

    def take(self, whole: bool, values: NDArray[Any] | None = None) -> Ints:
        """Returns the sorted indices to save, and forgets them.

        Args:
            whole: whether to take all indices, and not only those that changed.
            values: the tracked array. If all indices are taken, those of its zeros are left out.
                Pass it only if no earlier save can hold a nonzero value for such an index.
        """
        if not whole and self._count <= self._size:
            noted = np.sort(np.concatenate([np.empty(0, np.int64), *self._notes]))
            indices = noted[np.diff(noted, prepend=-1) > 0]  # drops duplicates
        else:
            indices = np.arange(self._size) if values is None else np.flatnonzero(values)
        self._notes = []
        self._count = 0
        return indices


class TrackedArray:
    """An array of integers, zero at first, that can save only what changed."""

    def __init__(self, size: int) -> None:
        self.values = np.zeros(size, np.int64)
        self._touched = Touched(size)

    def add(self, indices: Ints, amounts: Ints) -> None:
        """Adds amounts to entries. An index may be given more than once."""
        np.add.at(self.values, indices, amounts)
        self._touched.add(indices)

    def swap(self, indices: Ints, values: Ints) -> Ints:
        """Sets entries, and returns what they held."""
        before = self.values[indices]
        self.values[indices] = values
        self._touched.add(indices)
        return before

    def dump(self, whole: bool) -> list[Ints]:
        """Returns [indices, values] of the entries that changed since the last dump.

        With `whole`, it returns all nonzero entries instead, to be loaded into a new array.
        """
        indices = self._touched.take(whole, self.values if whole else None)
        return [indices, self.values[indices]]

    def load(self, indices: Ints, values: Ints) -> None:
        """Applies a dump."""
        self.values[indices] = values
