"""The cell store: where exact counts meet noise.

A cell is one integer counter of a release (one published statistic). The store takes in changes to
the counters, and gives out only running totals with noise added, so the code that computes answers
never sees an exact count. Noise is drawn only for the cells that are read.

A *dump* is the store's state as arrays, saved so that a later run can go on with the same noise.
Fresh noise on the same counts could be averaged away.
"""

import heapq
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.cells.deltas import Deltas
from fastgame_beam.core.compiled import Floats, Ints, kernel
from fastgame_beam.core.noise.sampler import Noise
from fastgame_beam.core.release import Release
from fastgame_beam.core.tracked_arrays import TrackedArray

_Changes = tuple[NDArray[Any], NDArray[Any]]  # cells, and the amounts to add to them


@kernel
def add_noise(counters: Ints, cells: Ints, noise: Floats, scale: float, dropped: int) -> Ints:
    """Returns count + round(noise * scale) for each cell, added as integers.

    A floating-point sum would leak the count through its lowest bits.

    The sum is then rounded to a multiple of 2^dropped. The sampler's finite precision can show only
    at the edges between possible outputs, so fewer edges cost less privacy.
    """
    noisy = np.empty(len(cells), np.int64)
    half = (1 << dropped) >> 1
    for i in range(len(cells)):
        value = counters[np.uint64(cells[i])] + np.int64(np.rint(noise[i] * scale))
        noisy[i] = (value + half) >> dropped << dropped
    return noisy


class CellStore:
    """The counters and noise of `size` cells of a release, from cell `first` on.

    Changes go in ahead of their step and in any order. Only noisy totals come out, except in a
    dump, which is as secret as the input.
    """

    def __init__(self, release: Release, job_key: bytes, first: int, size: int) -> None:
        self.step = 0  # the counters hold every change up to this step, and no later one
        self.reads = 0
        self._release = release
        self._scale = release.scale
        self._counters = TrackedArray(size)
        self._noise = Noise(release.budget.mechanism, release.noise_key(job_key), size, first)
        self._waiting: dict[int, list[_Changes]] = {}  # by step
        self._waiting_steps: list[int] = []  # a heap
        self._unsaved: dict[int, list[_Changes]] = {}  # waiting changes not yet in any dump

    @property
    def nbytes(self) -> int:
        waiting = sum(len(cells) for changes in self._waiting.values() for cells, _ in changes)
        return self._counters.values.nbytes + self._noise.nbytes + 8 * waiting

    def use(self, release: Release) -> None:
        """Swaps in a newer copy of the release, which knows the noise scale of later periods."""
        self._release = release
        self._noise.change_mechanism(release.budget.mechanism)

    def change_key(self, job_key: bytes) -> None:
        """Draws new noise from another key. The noise that is drawn already stays."""
        self._noise.change_key(self._release.noise_key(job_key))

    def add(self, deltas: Deltas) -> None:
        """Holds changes until their step. A late one counts from the first step not yet read."""
        for step, cells, amounts in deltas.by_step():
            step = max(step, self.step + 1)
            if step not in self._waiting:
                heapq.heappush(self._waiting_steps, step)
            self._waiting.setdefault(step, []).append((cells, amounts))
            self._unsaved.setdefault(step, []).append((cells, amounts))

    def advance(self, step: int) -> None:
        """Applies the changes up to a step."""
        for cells, amounts in self._take_due(step):
            self._counters.add(np.asarray(cells, np.int64), np.asarray(amounts, np.int64))

    def read(self, step: int, cells: Ints) -> Ints:
        """The noisy running totals of cells."""
        noise = self._noise.read(step, cells)
        self.reads += len(cells)
        self.advance(step)
        dropped = self._release.dropped_bits_at(step)
        return add_noise(self._counters.values, cells, noise, self._scale, dropped)

    def read_unseen(self, steps: Sequence[int], cells: Ints) -> Iterator[Ints]:
        """Yields noisy totals at earlier steps, for cells that were empty and never read."""
        nothing = np.zeros(len(self._counters.values), np.int64)
        for step, noise in zip(steps, self._noise.read_unseen(steps, cells), strict=True):
            yield add_noise(nothing, cells, noise, self._scale, self._release.dropped_bits_at(step))

    def dump(self, whole: bool) -> list[Any]:
        """Returns arrays that hold everything, or only the changes since the last dump.

        In order: the step; the waiting changes, as the four fields of a `Deltas`; the counters'
        indices and values; and the arrays of `Noise.dump`.
        """
        waiting = sorted((self._waiting if whole else self._unsaved).items())
        self._unsaved = {}
        changes = [change for _, changes in waiting for change in changes]
        return [
            [self.step],
            [step for step, _ in waiting],
            np.cumsum([sum(len(cells) for cells, _ in changes) for _, changes in waiting]),
            np.concatenate([np.empty(0, np.int64), *(cells for cells, _ in changes)]),
            np.concatenate([np.empty(0, np.int64), *(amounts for _, amounts in changes)]),
            *self._counters.dump(whole),
            *self._noise.dump(whole),
        ]

    def load(self, arrays: list[Ints]) -> None:
        """Applies a dump."""
        (step,), steps, ends, cells, amounts, counted_cells, counts, *noise = arrays
        self._take_due(int(step))  # the dump's counters already hold these
        self.add(Deltas(steps, ends, cells, amounts))
        self._unsaved = {}
        self._counters.load(counted_cells, counts)
        self._noise.load(*noise)

    def _take_due(self, step: int) -> list[_Changes]:
        """Moves on to a step, and removes the changes that waited for it or for an earlier one."""
        self.step = max(self.step, step)
        due = []
        while self._waiting_steps and self._waiting_steps[0] <= step:
            earliest = heapq.heappop(self._waiting_steps)
            due += self._waiting.pop(earliest)
            self._unsaved.pop(earliest, None)
        return due
