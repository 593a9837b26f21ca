"""Sums many updates' changes in an array of all the cells, where they outnumber the cells."""

from collections.abc import Iterator

import numpy as np

from fastgame_beam.core.compiled import Ints, kernel
from fastgame_beam.core.sketches.linear import LinearSketch


@kernel
def _add(totals: Ints, cells: Ints, amounts: Ints) -> None:
    for i in range(len(cells)):
        for j in range(cells.shape[1]):
            totals[np.uint64(cells[i, j])] += amounts[i, j]


def runs_of(values: Ints) -> list[slice]:
    """The stretches of equal values."""
    starts = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist()]
    return [*map(slice, starts, [*starts[1:], len(values)])]


def summed(
    sketch: LinearSketch, steps: Ints, updates: Ints, watched: Ints, deadline: int, chunk: int
) -> Iterator[Ints]:
    """Rows (step, cell, amount), for updates in order of step.

    A `watched` cell gets a row for each step that changes it, and any other one at the deadline.
    """
    totals = np.zeros(sketch.cells, np.int64)

    def taken(step: int, cells: Ints) -> Ints:
        rows = np.column_stack([np.full(len(cells), step), cells, totals[cells]])
        totals[cells] = 0
        return rows

    for run in runs_of(steps):
        for start in range(run.start, run.stop, chunk):
            _add(totals, *sketch.touch(updates[start : min(start + chunk, run.stop)]))
        yield taken(steps[run.start], watched[totals[watched] != 0])
    yield taken(deadline, np.flatnonzero(totals))
