"""Turns updates into changes of cells, summed for each step."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.cells.dense_sums import CHUNK, StepTable, fan_of, runs_of, summed
from fastgame_beam.core.compiled import Ints, Mask, kernel
from fastgame_beam.core.packing import Format
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.threads import in_threads

DELTAS = Format(b"dlta")
_MOST = 2**22  # changes held before they are passed on


@dataclass(frozen=True)
class Deltas:
    """Changes in order of step: those up to `ends[i]`, from the last end, belong to `steps[i]`."""

    steps: NDArray[Any]
    ends: NDArray[Any]
    cells: NDArray[Any]
    amounts: NDArray[Any]

    def by_step(self) -> Iterator[tuple[int, NDArray[Any], NDArray[Any]]]:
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
    """What is known of the reads to come: cells not `watched` are read only at certain steps.

    Those are the multiples of `every`, if it is not 0, and `last`. Changes to such a cell can be
    summed until then, which makes the traffic of a large sketch independent of the events.
    """

    watched: Mask
    every: int
    last: int

    def deadlines(self, steps: Ints) -> Ints:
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

    `latest` guesses the row of a cell's last change. A wrong guess only costs a row, so the table
    is never cleared, and need not be as large as the sketch.
    """
    mask = np.uint64(len(latest) - 1)
    for i in range(len(cells)):
        for j in range(cells.shape[1]):
            cell = cells[i, j]
            step = steps[i]
            if len(watched):
                step = step if watched[np.uint64(cell)] else deadlines[i]
            row = latest[np.uint64(cell) & mask]
            if row < count and held[row, 1] == cell and held[row, 0] == step:
                held[row, 2] += amounts[i, j]
            else:
                latest[np.uint64(cell) & mask] = count
                held[count, 0], held[count, 1], held[count, 2] = step, cell, amounts[i, j]
                count += 1
    return count


def stable_order(values: Ints) -> Ints:
    """A stable argsort, by radix where the values span little."""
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
    """The deltas of each block that the updates touch. Cells count from the block's first."""
    if not len(updates):
        return
    fan, span = fan_of(sketch, updates), range(steps.min(), steps.max() + 1)
    if not schedule and len(span) * sketch.cells <= min(len(updates) * fan, _MOST):
        (table := StepTable(sketch, span)).add(steps, updates)
        yield from by_block(table.rows(), block_size, sketch.cells)
        return
    if np.any(steps[1:] < steps[:-1]):
        order = stable_order(steps)
        steps, updates = steps[order], updates.take(order, axis=0)
    deadlines = schedule.deadlines(steps) if schedule else steps
    watched = schedule.watched if schedule else np.empty(0, bool)
    if schedule and len(updates) * fan >= CHUNK:
        runs, read = runs_of(deadlines), np.flatnonzero(watched)
        # An array of all cells is swept at each deadline, and its watched ones at each step.
        swept = len(runs) * sketch.cells + len(runs_of(steps)) * (len(read) + CHUNK // 8)
        if swept <= len(updates) * fan and sketch.cells <= _MOST:

            def blocks(run: slice) -> list[tuple[int, Deltas]]:
                deadline, chunk = deadlines[run.start], max(CHUNK // fan, 1)
                rows = summed(sketch, steps[run], updates[run], read, deadline, chunk)
                return [*by_block(np.concatenate([*rows]), block_size, sketch.cells)]

            yield from (block for some in in_threads(blocks, runs) for block in some)
            return
    held, count = np.empty((min(len(updates) * fan, _MOST + fan), 3), np.int64), 0
    latest = np.zeros(1 << (min(sketch.cells, 4 * len(held)) - 1).bit_length(), np.uint32)
    for start in range(0, len(updates), size := max(CHUNK // fan, 1)):
        chunk = slice(start, start + size)
        cells, amounts = sketch.touch(updates[chunk])
        if count + cells.size > len(held):
            yield from by_block(held[:count], block_size, sketch.cells)
            count = 0
        count = _accumulate(
            cells, amounts, steps[chunk], deadlines[chunk], watched, latest, held, count
        )
    yield from by_block(held[:count], block_size, sketch.cells)


def by_block(held: Ints, block_size: int, cells: int) -> Iterator[tuple[int, Deltas]]:
    """Rows (step, cell, amount) as the deltas of each block."""
    if not len(held):
        return
    if np.any(held[1:, 0] < held[:-1, 0]):
        held = held.take(stable_order(held[:, 0]), axis=0)
    groups = [held]
    if block_size < cells:
        order = stable_order(blocks := held[:, 1] // block_size)
        groups = np.split(held.take(order, axis=0), np.flatnonzero(np.diff(blocks[order])) + 1)
    for group in groups:
        steps, block = group[:, 0], int(group[0, 1]) // block_size
        ends = np.append(np.flatnonzero(steps[1:] != steps[:-1]) + 1, len(group))
        within = group[:, 1] - block * block_size
        yield block, Deltas(steps[ends - 1], ends, within, group[:, 2].copy())
