from dataclasses import replace

import numpy as np
import pytest

from fastgame_beam.core import Privacy, Sketch
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.join import join
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.tools.reader.spans import Span
from tests.pipelines.tools.reader.outputs import EXACT, noisy_block, write_output


def relations(sketch, distinct, events):
    """Steps and updates over 8 steps, and the true size after each step from 0."""
    random = np.random.default_rng(1)
    keys, steps = random.integers(0, distinct, (2, events)), random.integers(1, 9, (2, events))
    sides = range(sketch.sides)
    updates = [sketch.updates(fingerprints(keys[side].tolist())[0], side) for side in sides]
    counts = [
        [np.bincount(keys[side][steps[side] <= step], minlength=distinct) for side in sides]
        for step in range(9)
    ]
    return steps[: sketch.sides].ravel(), np.vstack(updates), [c[0] @ c[-1] for c in counts]


@pytest.mark.slow
@pytest.mark.parametrize("span", [Span(7, 8), Span(2, 7)])
@pytest.mark.parametrize("rho", [0.02, 3, EXACT], ids=["noise", "both", "collisions"])
@pytest.mark.parametrize("sides", [1, 2])
def test_the_deviation_of_a_change_in_size_is_its_spread(sides, rho, span):
    budget = Privacy(rho).budget(8)
    shape = join(budget, Sketch(rows=3, width=128), sides)
    steps, updates, sizes = relations(shape, 600, 3000)
    errors, stddevs = [], []
    for seed in range(300):
        release = Release("r", replace(shape, seed=seed), budget)
        block = noisy_block(release, steps, updates, seed)
        noise = release.covariance(np.minimum.outer(span, span), np.maximum.outer(span, span))
        change, stddev = release.sketch.change(*map(block.snapshot, span), noise)
        errors.append(change - (sizes[span.step] - sizes[span.since]))
        stddevs.append(stddev)
    errors, stddevs = np.array(errors), np.array(stddevs)
    assert np.sqrt(np.mean(errors**2) / np.mean(stddevs**2)) == pytest.approx(1, abs=0.15)
    assert np.mean(np.abs(errors) <= 1.96 * stddevs) > 0.9


def test_since_gives_the_change_in_size_and_not_the_join_of_the_changes(tmp_path):
    sketch = join(Privacy(EXACT).budget(8), Sketch(width=4096), 2)
    steps, updates, sizes = relations(sketch, 5, 100)
    write_output(tmp_path, sketch, {"size": None}, steps, updates, rho=EXACT, count=8)
    (answer,) = Published(tmp_path).ask("r", since=3)
    assert (answer.query, answer.estimate) == ("size", sizes[8] - sizes[3])
    assert answer.stddev < 0.01
