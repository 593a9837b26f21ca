"""A run of adjacent cells, with the past noisy values that windows and lagging joins need."""

import numpy as np

from fastgame_beam.core.cells.cell_store import CellStore
from fastgame_beam.core.cells.deltas import Deltas
from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.packing import Format
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.tracked_arrays import TrackedArray

BLOCK = Format(b"blck")


class Block:
    """Block `index` of a release cut into blocks of `size` cells. Cells count from its first."""

    def __init__(self, release: Release, job_key: bytes, index: int, size: int) -> None:
        self._release = release
        self._first = index * size
        self.size = min(size, release.sketch.cells - self._first)
        self.store = CellStore(release, job_key, self._first, self.size)
        self._past = TrackedArray(0)

    @property
    def nbytes(self) -> int:
        return self.store.nbytes + self._past.values.nbytes

    @property
    def step(self) -> int:
        return self.store.step

    def take(self, message: bytes) -> None:
        """Applies a dump, or holds deltas until their step."""
        self.load(message) if BLOCK.matches(message) else self.store.add(Deltas.unpack(message))

    def advance(self, step: int) -> None:
        self.store.advance(step)

    def read(self, step: int, cells: Ints) -> Ints:
        """The summary of the given cells at a step."""
        sketch = self._release.sketch
        if sketch.refresh_every > 1:
            return self._refresh(sketch, step)
        noisy = (
            self._changes(step, cells) if self._release.subtracts else self.store.read(step, cells)
        )
        return sketch.summarise(cells + self._first, noisy)

    def snapshot(self, step: int) -> Ints:
        """The noisy running totals of all cells, as the step's answers saw them."""
        if self._release.refresh_every > 1:
            return self._past.values[: self.size].copy()
        return self.store.read(step, np.arange(self.size))

    def _changes(self, step: int, cells: Ints) -> Ints:
        """Subtracts earlier values, which are kept in a ring after the list of their cells."""
        release, places = self._release, np.arange(len(cells))
        size = release.window or 1
        self._make_ring(step, cells, size)
        noisy, since = self.store.read(step, cells), int(release.since(step))
        before = self._past.values[places + (1 + since % size) * len(cells)] * (since > 0)
        if step in release.remembered(step + 1):
            self._past.swap(places + (1 + step % size) * len(cells), noisy)
        return noisy - before

    def _make_ring(self, step: int, cells: Ints, size: int) -> None:
        """Cells that were added to the job get the past that they would have had."""
        ring = self._past.values.reshape(size + 1, -1)
        if not np.array_equal(ring[0], cells[: ring.shape[1]]):
            raise FastGameError(
                f"The queries of `{self._release.name}` changed, but its window needs the earlier "
                "answers of each. Put the queries back."
            )
        if len(new := cells[ring.shape[1] :]):
            more, steps = np.zeros((size + 1, len(new)), np.int64), self._release.remembered(step)
            more[0] = new
            for earlier, noisy in zip(steps, self.store.read_unseen(steps, new), strict=True):
                more[1 + earlier % size] = noisy
            self._past = TrackedArray((size + 1) * len(cells))
            self._past.swap(np.arange(len(self._past.values)), np.hstack([ring, more]).ravel())

    def _refresh(self, sketch: LinearSketch, step: int) -> Ints:
        """Reads the buckets whose turn it is, and corrects the summary kept after the cells."""
        cells = self._refreshed(sketch, step)
        noisy = self.store.read(step, cells - self._first)
        change = sketch.summarise(cells, noisy)
        if not len(self._past.values):
            self._past = TrackedArray(self.size + len(change))
        change -= sketch.summarise(cells, self._past.swap(cells - self._first, noisy))
        self._past.add(self.size + np.arange(len(change)), change)
        return self._past.values[self.size :].copy()

    def _refreshed(self, sketch: LinearSketch, step: int) -> Ints:
        """The public schedule: all buckets at the first read, and then in rotation."""
        every, width = sketch.refresh_every if len(self._past.values) else 1, sketch.adjacent
        first, stop = self._first // width, (self._first + self.size) // width
        buckets = np.arange(first + (step - 1 - first) % every, stop, every)
        return (buckets[:, None] * width + np.arange(width)).ravel()

    def dump(self, whole: bool) -> bytes:
        """What changed since the last dump, or everything. It holds exact counts and noise."""
        return BLOCK.pack(
            [len(self._past.values)], *self._past.dump(whole), *self.store.dump(whole)
        )

    def load(self, data: bytes) -> None:
        """Applies a dump."""
        (length,), indices, values, *store = BLOCK.unpack(data)
        if length != len(self._past.values):
            self._past = TrackedArray(int(length))
        self._past.load(indices, values)
        self.store.load(store)
