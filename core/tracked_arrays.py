"""Arrays that know which entries changed, so that saving them costs what the changes cost."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Ints


class Touched:
    """The indices noted since they were last taken. Past `size` notes, all count as touched."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._notes: list[Ints] = []
        self._count = 0

    def add(self, indices: Ints) -> None:
        self._count += len(indices) + 16  # an array's own weight, so that tiny notes add up
        if self._count <= self._size:
            self._notes.append(indices.copy())
        else:
            self._notes.clear()

    def take(self, whole: bool, values: NDArray[Any] | None = None) -> Ints:
        """The sorted indices to save: the touched ones, or with `whole` all that are needed.

        Entries that are zero in `values` need no saving unless they may once have been saved as
        something else; pass `values` only where that cannot be.
        """
        if not whole and self._count <= self._size:
            noted = np.sort(np.concatenate([np.empty(0, np.int64), *self._notes]))
            indices = noted[np.diff(noted, prepend=-1) > 0]
        else:
            indices = np.arange(self._size) if values is None else np.flatnonzero(values)
        self._notes, self._count = [], 0
        return indices


class TrackedArray:
    """An array of integers, zero at first."""

    def __init__(self, size: int) -> None:
        self.values = np.zeros(size, np.int64)
        self._touched = Touched(size)

    def add(self, indices: Ints, amounts: Ints) -> None:
        np.add.at(self.values, indices, amounts)
        self._touched.add(indices)

    def swap(self, indices: Ints, values: Ints) -> Ints:
        """Sets entries, and returns what they held."""
        before = self.values[indices]
        self.values[indices] = values
        self._touched.add(indices)
        return before

    def dump(self, whole: bool) -> list[Ints]:
        """The entries changed since the last dump, or all that are not zero."""
        indices = self._touched.take(whole, self.values if whole else None)
        return [indices, self.values[indices]]

    def load(self, indices: Ints, values: Ints) -> None:
        """Applies a dump."""
        self.values[indices] = values
