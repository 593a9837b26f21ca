"""Sums the changes of many events in an array that has an entry for every cell.

A *sketch* is a statistic's array of counters, its *cells*. An *update* is a row of integers that
stands for one event, and `sketch.touch` says which cells it changes and by how much. Summing those
changes first means that far less is sent between workers. Where changes outnumber cells, scanning a
full array for the sums is cheaper than tracking each change, as `deltas.py` otherwise does.

A *step* is a stretch of time, such as a day. `StepTable` keeps an array for each step, and so takes
updates in any order. `summed` reuses one array, and so needs them in order of step.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from fastgame_beam.core.compiled import Ints, kernel
from fastgame_beam.core.sketches.linear import LinearSketch

CHUNK = 2**16  # changes computed at a time, few enough to stay in cache
STEP, CELL, AMOUNT = range(3)  # the columns of a row of summed changes


@kernel
def _add(totals: Ints, cells: Ints, amounts: Ints) -> None:
    for i in range(len(cells)):
        for j in range(cells.shape[1]):
            totals[np.uint64(cells[i, j])] += amounts[i, j]


@kernel
def _add_by_step(totals: Ints, first: int, steps: Ints, cells: Ints, amounts: Ints) -> None:
    for i in range(len(cells)):
        row = np.uint64(steps[i] - first)
        for j in range(cells.shape[1]):
            totals[row, np.uint64(cells[i, j])] += amounts[i, j]


@kernel
def _nonzero_rows(totals: Ints, first: int) -> Ints:
    """Returns a row (step, cell, amount) for each entry that is not zero.

    Each entry is written, and a zero is then overwritten, since a branch would mispredict.
    """
    rows = np.empty((np.count_nonzero(totals) + 1, 3), np.int64)
    count = np.uint64(0)
    for row in range(len(totals)):
        for cell, amount in enumerate(totals[row]):
            rows[count, STEP] = first + row
            rows[count, CELL] = cell
            rows[count, AMOUNT] = amount
            count += np.uint64(amount != 0)
    return rows[:-1]


class StepTable:
    """The change of every cell at each of some steps. Updates need come in no order."""

    def __init__(self, sketch: LinearSketch, steps: range) -> None:
        self._sketch = sketch
        self._steps = steps
        self._totals = np.zeros((len(steps), sketch.cells), np.int64)

    def covers(self, steps: Ints) -> bool:
        return self._steps.start <= steps.min() and steps.max() < self._steps.stop

    def add(self, steps: Ints, updates: Ints) -> None:
        """Adds each update's changes to the row of its step. The table must cover those steps."""
        size = updates_per_chunk(self._sketch, updates)
        for start in range(0, len(steps), size):
            chunk = slice(start, start + size)
            touched = self._sketch.touch(updates[chunk])
            _add_by_step(self._totals, self._steps.start, steps[chunk], *touched)

    def rows(self) -> Ints:
        """Returns a row (step, cell, amount) for each nonzero sum, in order of step."""
        return _nonzero_rows(self._totals, self._steps.start)


def fan_of(sketch: LinearSketch, updates: Ints) -> int:
    """How many cells one update changes."""
    cells, _ = sketch.touch(updates[:1])
    return cells.size


def updates_per_chunk(sketch: LinearSketch, updates: Ints) -> int:
    return max(CHUNK // fan_of(sketch, updates), 1)


def runs_of(values: Ints) -> list[slice]:
    """Returns a slice for each run of equal values."""
    starts = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist()]
    return [slice(start, stop) for start, stop in itertools.pairwise([*starts, len(values)])]


def summed(
    sketch: LinearSketch, steps: Ints, updates: Ints, watched: Ints, deadline: int, chunk: int
) -> Iterator[Ints]:
    """Yields arrays of summed rows (step, cell, amount). Updates must be in order of step.

    A `watched` cell is read at every step, so it gets a row for each step that changes it. Any
    other gets one row, at the `deadline`: the next step at which it may be read.
    Changes are computed for `chunk` updates at a time.
    """
    totals = np.zeros(sketch.cells, np.int64)

    def taken(step: int, cells: Ints) -> Ints:
        """Returns the cells' sums as rows dated at `step`, and resets those sums to zero."""
        rows = np.column_stack([np.full(len(cells), step), cells, totals[cells]])
        totals[cells] = 0
        return rows

    for run in runs_of(steps):
        for start in range(run.start, run.stop, chunk):
            _add(totals, *sketch.touch(updates[start : min(start + chunk, run.stop)]))
        yield taken(steps[run.start], watched[totals[watched] != 0])
    yield taken(deadline, np.flatnonzero(totals))
