"""A block: a run of adjacent cells (counters) of one release (one published statistic).

A release may have millions of cells. Cutting it into blocks lets workers share them: the
`ReadCells` stage keeps one block under each Beam key. `LocalRelease` keeps one for a whole release.

A block's `CellStore` gives noisy running totals, but cannot go back to an earlier step. So the
block remembers the earlier totals that two kinds of answer need:

- An answer over a window, or over a period that resets, subtracts an earlier total.
- A join with `refresh_every` *lags*: at each step it reads only some of its hash buckets, and
  reuses the last values of the others.
"""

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
    """Block `index` of a release cut into blocks of `size` cells. Cells count from its first.

    `store` has the exact counts. All else here is post-processing of its noisy values, some of
    which are kept in `_past`, in one of two layouts:

    - With a window or resets: a row of the cells that are read, then a ring of rows with their
      noisy totals at earlier steps.
    - For a join that lags: each cell's latest noisy total, then the summary of those.
    """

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

    def use(self, release: Release) -> None:
        """Swaps in a newer copy of the release, which knows later periods' allowances.

        An allowance is the limit on one person's events in a period, and scales that period's
        noise.
        """
        self._release = release
        self.store.use(release)

    def take(self, message: bytes) -> None:
        """Handles a message: either saved state from `dump`, or packed changes to the counters."""
        if BLOCK.matches(message):
            self.load(message)
        else:
            self.store.add(Deltas.unpack(message))

    def advance(self, step: int) -> None:
        """Applies the changes up to a step, and reads nothing."""
        self.store.advance(step)

    def read(self, step: int, cells: Ints) -> Ints:
        """Reads cells at a step. Returns their noisy values, or for a join sums of products."""
        sketch = self._release.sketch
        if sketch.refresh_every > 1:
            return self._refresh(sketch, step)
        if self._release.subtracts:
            noisy = self._changes(step, cells)
        else:
            noisy = self.store.read(step, cells)
        return sketch.summarise(cells + self._first, noisy)

    def snapshot(self, step: int) -> Ints:
        """The noisy running totals of all cells, as the step's answers saw them."""
        if self._release.refresh_every > 1:
            return self._past.values[: self.size].copy()
        return self.store.read(step, np.arange(self.size))

    def _changes(self, step: int, cells: Ints) -> Ints:
        """Returns the cells' noisy totals, less those at the start of the window or period."""
        release = self._release
        ring_size = release.window or 1
        self._make_ring(step, cells, ring_size)

        def ring_row(of_step: int) -> Ints:
            # `_past` is a flattened table, and its row 0 holds the cell numbers.
            return (1 + of_step % ring_size) * len(cells) + np.arange(len(cells))

        noisy = self.store.read(step, cells)
        since = int(release.since(step))
        changes = noisy - self._past.values[ring_row(since)] if since else noisy
        # Keep this step's totals only if a later answer will subtract them.
        if step in release.remembered(step + 1):
            self._past.swap(ring_row(step), noisy)
        return changes

    def _make_ring(self, step: int, cells: Ints, size: int) -> None:
        """Adds a column to the ring of earlier totals for each cell at its first read.

        The cells that were read before must come first in `cells`, in the same order. A new cell's
        earlier totals are filled in as noise on a count of zero.
        """
        ring = self._past.values.reshape(size + 1, -1)
        if not np.array_equal(ring[0], cells[: ring.shape[1]]):
            raise FastGameError(
                f"The queries of `{self._release.name}` changed, but its window needs the earlier "
                "answers of each. Put the queries back."
            )
        new_cells = cells[ring.shape[1] :]
        if not len(new_cells):
            return
        columns = np.zeros((size + 1, len(new_cells)), np.int64)
        columns[0] = new_cells
        steps = self._release.remembered(step)
        for earlier, noisy in zip(steps, self.store.read_unseen(steps, new_cells), strict=True):
            columns[1 + earlier % size] = noisy
        self._past = TrackedArray((size + 1) * len(cells))
        self._past.swap(np.arange(len(self._past.values)), np.hstack([ring, columns]).ravel())

    def _refresh(self, sketch: LinearSketch, step: int) -> Ints:
        """Reads the buckets whose turn it is, and returns the join's updated sums of products.

        The sums are stored in `_past` after the cells. Each read takes out what the buckets' old
        values gave to them, and puts in what the new values give.
        """
        cells = self._refreshed(sketch, step)
        noisy = self.store.read(step, cells - self._first)
        change = sketch.summarise(cells, noisy)
        if not len(self._past.values):
            self._past = TrackedArray(self.size + len(change))
        replaced = self._past.swap(cells - self._first, noisy)
        change -= sketch.summarise(cells, replaced)
        self._past.add(self.size + np.arange(len(change)), change)
        return self._past.values[self.size :].copy()

    def _refreshed(self, sketch: LinearSketch, step: int) -> Ints:
        """Returns the cells to read: all at the first read, and then buckets in rotation.

        The schedule ignores the data. If a bucket were read when an event touched it, the answer
        would move exactly when an event came.
        """
        every = sketch.refresh_every if len(self._past.values) else 1
        width = sketch.adjacent  # the cells of one bucket
        first = self._first // width
        stop = (self._first + self.size) // width
        # Bucket b has its turn when b and step - 1 are equal modulo `every`.
        buckets = np.arange(first + (step - 1 - first) % every, stop, every)
        return (buckets[:, None] * width + np.arange(width)).ravel()

    def dump(self, whole: bool) -> bytes:
        """Serialises everything, or the changes since the last dump. The bytes are secret."""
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
