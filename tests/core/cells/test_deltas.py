import numpy as np
import pytest

from fastgame_beam.core.cells.deltas import spread
from fastgame_beam.core.sketches.counts import ListedKeys, SketchedKeys

SKETCHES = [ListedKeys(None, tuple("abcdefghijk")), SketchedKeys(None, 3, 16, 7)]


@pytest.mark.slow
@pytest.mark.parametrize("sketch", SKETCHES, ids=["listed", "sketched"])
@pytest.mark.parametrize("count", [1, 20, 70_000], ids=["one", "sparse", "dense"])
def test_deltas_hold_each_change_once_in_order_of_step(sketch, count):
    random = np.random.default_rng(count)
    steps = random.integers(3, 12, count)
    updates = np.column_stack([random.integers(11, size=count), random.integers(-9, 9, count)])
    expected, found = np.zeros((2, 12, sketch.cells), int)
    cells, amounts = sketch.touch(updates)
    np.add.at(expected, (steps[:, None], cells), amounts)
    for block, deltas in spread(sketch, steps, updates, 5):
        assert (np.diff(deltas.steps) > 0).all()
        for step, cells, amounts in deltas.by_step():
            np.add.at(found[step], 5 * block + cells, amounts)
    assert np.array_equal(found, expected)
