"""Turns updates into changes of cells, summed for each step.

A sketch is a statistic's array of counters, its *cells*. An update is a row of integers that stands
for one event, and may touch many cells. Summing the changes before they are sent to their blocks
(the runs of cells that are stored together) makes the traffic follow the cells that change, not the
events.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.cells.dense_sums import (
    AMOUNT,
    CELL,
    CHUNK,
    STEP,
    StepTable,
    fan_of,
    runs_of,
    summed,
    updates_per_chunk,
)
from fastgame_beam.core.compiled import Ints, Mask, kernel
from fastgame_beam.core.packing import Format
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.threads import in_threads

DELTAS = Format(b"dlta")
_MOST = 2**22  # changes held before they are passed on


@dataclass(frozen=True)
class Deltas:
    """Amounts to add to cells, grouped by step.

    Change j adds `amounts[j]` to `cells[j]`. The changes of `steps[i]` are those from `ends[i -
    1]`, or 0, up to `ends[i]`.
    """

    steps: NDArray[Any]
    ends: NDArray[Any]
    cells: NDArray[Any]
    amounts: NDArray[Any]

    def by_step(self) -> Iterator[tuple[int, NDArray[Any], NDArray[Any]]]:
        """Each step, with its cells and their amounts."""
        start = 0
        for step, end in zip(self.steps.tolist(), self.ends.tolist(), strict=True):
            yield step, self.cells[start:end], self.amounts[start:end]
            start = end

    def pack(self) -> bytes:
        return DELTAS.pack(self.steps, self.ends, self.cells, self.amounts)

    @classmethod
    def unpack(cls, data: bytes) -> "Deltas":
        return cls(*DELTAS.view(data))


@dataclass(frozen=True)
class ReadSchedule:
    """When a batch run, whose last step is known, will read each cell.

    A cell that no query reads at every step is read only at *deadlines*. Its changes can be summed
    until the next one, which makes the traffic of a large sketch independent of the events.

    Attributes:
        watched: which cells are read at every step.
        every: the steps between snapshots, which publish all cells and so are deadlines; 0 if none.
        last: the run's last step, which is a deadline too.
    """

    watched: Mask
    every: int
    last: int

    def deadlines(self, steps: Ints) -> Ints:
        """Returns the first deadline at or after each step."""
        every = self.every or self.last
        return np.minimum(-(-steps // every) * every, self.last)


@kernel
def _accumulate(
    cells: Ints,
    amounts: Ints,
    steps: Ints,
    deadlines: Ints,
    watched: Mask,
    latest: NDArray[np.uint32],
    held: Ints,
    count: int,
) -> int:
    """Adds changes to the rows (step, cell, amount) of `held`, and returns the new row count.

    A change goes to its deadline in place of its step, unless its cell is `watched`, or that mask
    is empty. `latest` guesses the row of a cell's last change. A wrong guess only costs a row, so
    that table is never cleared, and need not be as large as the sketch.
    """
    mask = np.uint64(len(latest) - 1)
    for i in range(len(cells)):
        for j in range(cells.shape[1]):
            cell = cells[i, j]
            step = steps[i]
            if len(watched):
                step = step if watched[np.uint64(cell)] else deadlines[i]
            row = latest[np.uint64(cell) & mask]
            if row < count and held[row, CELL] == cell and held[row, STEP] == step:
                held[row, AMOUNT] += amounts[i, j]
            else:
                latest[np.uint64(cell) & mask] = count
                held[count, STEP] = step
                held[count, CELL] = cell
                held[count, AMOUNT] = amounts[i, j]
                count += 1
    return count


def stable_order(values: Ints) -> Ints:
    """A stable argsort, by radix where the values span little: numpy does that for 16 bits."""
    if len(values) and int(values.max()) - int(values.min()) < 2**16:
        return np.argsort((values - values.min()).astype(np.uint16), kind="stable")
    return np.argsort(values, kind="stable")


def spread(
    sketch: LinearSketch,
    steps: Ints,
    updates: Ints,
    block_size: int,
    schedule: ReadSchedule | None = None,
) -> Iterator[tuple[int, Deltas]]:
    """Sums the updates' changes, and yields pairs of a block's number and `Deltas` for it.

    Cells are numbered from their block's first, and a block may come more than once. The cheapest
    of three methods is used, and every read sees the same totals under each:

    1. With no schedule, and few steps and cells: a table of every step and cell.
    2. With a schedule, and many changes: an array of all cells for each deadline.
    3. Otherwise: a row for each step and cell that changes.
    """
    if not len(updates):
        return
    changes = len(updates) * fan_of(sketch, updates)
    span = range(steps.min(), steps.max() + 1)
    if not schedule and len(span) * sketch.cells <= min(changes, _MOST):
        table = StepTable(sketch, span)
        table.add(steps, updates)
        yield from by_block(table.rows(), block_size, sketch.cells)
        return

    if np.any(steps[1:] < steps[:-1]):
        order = stable_order(steps)
        steps = steps[order]
        updates = updates.take(order, axis=0)
    if schedule and _sweeping_pays(sketch, steps, changes, schedule):
        yield from _sum_until_deadlines(sketch, steps, updates, block_size, schedule)
    else:
        yield from _sum_sparsely(sketch, steps, updates, block_size, schedule)


def _sweeping_pays(sketch: LinearSketch, steps: Ints, changes: int, schedule: ReadSchedule) -> bool:
    """Whether scanning arrays of cells costs less than tracking the changes one by one.

    All cells are scanned at each deadline, and the watched ones at each step.
    """
    if changes < CHUNK or sketch.cells > _MOST:
        return False
    at_deadlines = len(runs_of(schedule.deadlines(steps))) * sketch.cells
    overhead_of_a_step = CHUNK // 8
    at_steps = len(runs_of(steps)) * (np.count_nonzero(schedule.watched) + overhead_of_a_step)
    return bool(at_deadlines + at_steps <= changes)


def _sum_until_deadlines(
    sketch: LinearSketch, steps: Ints, updates: Ints, block_size: int, schedule: ReadSchedule
) -> Iterator[tuple[int, Deltas]]:
    """Sums each deadline's updates in an array of all cells. They must be in order of step."""
    deadlines = schedule.deadlines(steps)
    watched = np.flatnonzero(schedule.watched)
    chunk = updates_per_chunk(sketch, updates)

    def deltas_of(run: slice) -> list[tuple[int, Deltas]]:
        rows = summed(sketch, steps[run], updates[run], watched, deadlines[run.start], chunk)
        return list(by_block(np.concatenate(list(rows)), block_size, sketch.cells))

    for deltas in in_threads(deltas_of, runs_of(deadlines)):
        yield from deltas


def _sum_sparsely(
    sketch: LinearSketch, steps: Ints, updates: Ints, block_size: int, schedule: ReadSchedule | None
) -> Iterator[tuple[int, Deltas]]:
    """Keeps a row for each step and cell that changes. The updates must be in order of step."""
    deadlines = schedule.deadlines(steps) if schedule else steps
    watched = schedule.watched if schedule else np.empty(0, bool)
    fan = fan_of(sketch, updates)
    held = np.empty((min(len(updates) * fan, _MOST + fan), 3), np.int64)
    # The length is a power of two, so that `_accumulate` can index it with a bit mask.
    latest = np.zeros(1 << (min(sketch.cells, 4 * len(held)) - 1).bit_length(), np.uint32)
    count = 0
    size = updates_per_chunk(sketch, updates)
    for start in range(0, len(updates), size):
        chunk = slice(start, start + size)
        cells, amounts = sketch.touch(updates[chunk])
        if count + cells.size > len(held):
            yield from by_block(held[:count], block_size, sketch.cells)
            count = 0
        count = _accumulate(
            cells, amounts, steps[chunk], deadlines[chunk], watched, latest, held, count
        )
    yield from by_block(held[:count], block_size, sketch.cells)


def by_block(rows: Ints, block_size: int, cells: int) -> Iterator[tuple[int, Deltas]]:
    """Splits rows (step, cell, amount) by block. `cells` is the size of the whole sketch."""
    if not len(rows):
        return
    if np.any(rows[1:, STEP] < rows[:-1, STEP]):
        rows = rows.take(stable_order(rows[:, STEP]), axis=0)
    groups = [rows]
    if block_size < cells:
        blocks = rows[:, CELL] // block_size
        order = stable_order(blocks)
        groups = np.split(rows.take(order, axis=0), np.flatnonzero(np.diff(blocks[order])) + 1)
    for group in groups:
        steps = group[:, STEP]
        block = int(group[0, CELL]) // block_size
        ends = np.append(np.flatnonzero(steps[1:] != steps[:-1]) + 1, len(group))
        within = group[:, CELL] - block * block_size
        yield block, Deltas(steps[ends - 1], ends, within, group[:, AMOUNT].copy())
