"""Arrays that know which entries changed, so that saving them costs what the changes cost."""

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
        self._count += len(indices) + 16  # an array's own weight, so that tiny notes add up
        if self._count <= self._size:
            self._notes.append(indices.copy())
        else:
            self._notes.clear()

    def take(self, whole: bool, values: NDArray[Any] | None = None) -> Ints:
        """Returns the sorted indices to save, and forgets them.

        Args:
            whole: take all indices, and not only those that changed.
            values: where all are taken, leaves out those at which this is zero. Pass it only if
                such an entry cannot have been saved as something else before.
        """
        if not whole and self._count <= self._size:
            noted = np.sort(np.concatenate([np.empty(0, np.int64), *self._notes]))
            indices = noted[np.diff(noted, prepend=-1) > 0]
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
        """Returns indices and values: of entries changed since the last dump, or of all nonzero."""
        indices = self._touched.take(whole, self.values if whole else None)
        return [indices, self.values[indices]]

    def load(self, indices: Ints, values: Ints) -> None:
        """Applies a dump."""
        self.values[indices] = values
