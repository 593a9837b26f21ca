"""Error bars and bias, over many seeds, against answers counted directly."""

import itertools

import numpy as np
import pytest

from fastgame_beam.core import Counts, Dimension, JoinSize, Privacy, RangeCounts, Sketch, Sums
from fastgame_beam.core.sketches.median import median_variance, probe_weights

STEPS = 32
RANDOM = np.random.default_rng(0)
KEYS = {"uniform": RANDOM.integers(2000, size=8000), "zipf": RANDOM.zipf(1.3, 8000) % 2000}


def seeded(run, mechanism="fastgame", rho=0.5):
    privacy = Privacy(rho, mechanism=mechanism)
    return {"privacy": privacy, "horizon": STEPS, "noise_key": run.to_bytes(32, "little")}


def assert_honest(runs, truth, highest=0.98):
    """`runs[run][query]` is an `Estimate`."""
    estimates, _, lows, highs = np.moveaxis(np.array(runs), 2, 0)
    assert 0.92 <= np.mean((lows <= truth) & (truth <= highs)) <= highest
    means = np.mean(estimates - truth, axis=1)
    assert abs(means.mean()) < 3.5 * means.std() / np.sqrt(len(means))


@pytest.mark.parametrize("mechanism", ["fastgame", "blt"])
@pytest.mark.parametrize("step", [1, 17, STEPS])
def test_listed_sums_are_covered_at_every_step(mechanism, step):
    runs = []
    for run in range(20):
        sums = Sums(range(100), bounds=(0, 50), **seeded(run, mechanism))
        sums.add(1, range(100), np.arange(100) / 2)
        runs.append([*sums.read(step).values()])
    assert_honest(runs, np.arange(100) / 2)


@pytest.mark.parametrize("shape", KEYS)
@pytest.mark.parametrize(("rows", "width"), [(5, 4096), (5, 64), (3, 64), (4, 64)])
def test_sketched_counts_are_covered_whether_noise_or_collisions_lead(shape, rows, width):
    runs = []
    for run in range(40):
        counts = Counts(sketch=Sketch(rows, width, seed=run), **seeded(run, rho=5))
        counts.add(1, KEYS[shape])
        runs.append([*counts.read(STEPS, range(100)).values()])
    assert_honest(runs, np.bincount(KEYS[shape])[:100])


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["haar", "dyadic"])
@pytest.mark.parametrize("width", [None, 16])
def test_ranges_are_covered_with_deletions(basis, width):
    random = np.random.default_rng(1)
    points = 64 * random.beta(2, 5, (20_000, 2))
    boxes = np.sort([random.choice(65, 2, replace=False) for _ in range(40)]).reshape(20, 2, 2)
    left = points[5000:]
    truth = [np.all((left >= box[:, 0]) & (left < box[:, 1]), axis=1).sum() for box in boxes]
    runs = []
    for run in range(40):
        square = {name: Dimension(0, 64, 64) for name in "xy"}
        ranges = RangeCounts(
            square, basis=basis, sketch=Sketch(width=width, seed=run), **seeded(run, rho=5)
        )
        ranges.add(1, points)
        ranges.add(2, points[:5000], -1)
        runs.append([ranges.read(STEPS, {"x": x, "y": y}) for x, y in boxes])
    assert_honest(runs, np.array(truth))


def joins(left, right, width, count=400):
    runs = []
    for run in range(count):
        sketch = Sketch(width=width, seed=run)
        size = JoinSize(self_join=not len(right), sketch=sketch, **seeded(run))
        size.add(1, left, right)
        runs.append([size.read(STEPS)])
    other = right if len(right) else left
    return runs, np.bincount(left, minlength=2000) @ np.bincount(other, minlength=2000)


@pytest.mark.slow
@pytest.mark.parametrize("right", [KEYS["uniform"][4000:], []], ids=["join", "self-join"])
@pytest.mark.parametrize("width", [32, 2048])
def test_joins_are_covered_whether_noise_or_collisions_lead(right, width):
    assert_honest(*joins(KEYS["uniform"][:4000], right, width))


def test_a_join_of_one_heavy_key_is_not_charged_for_collisions():
    heavy = np.zeros(20_000, int)
    runs, truth = joins(heavy, heavy, 256, count=100)
    assert_honest(runs, truth, highest=1)
    estimates, stddevs = np.array(runs)[:, 0, :2].T
    assert np.median(stddevs) < 2.5 * np.std(estimates)


@pytest.mark.parametrize("rows", [1, 2, 3, 4, 5, 8, 31])
def test_the_median_s_variance_matches_sampling(rows):
    medians = np.median(np.random.default_rng(rows).standard_normal((100_000, rows)), axis=1)
    assert median_variance(rows) == pytest.approx(medians.var(), rel=0.03)


def test_probe_weights_average_the_median_over_every_draw_and_sign():
    sample = np.array([0.5, 1, 2, 3, 40, 1000])
    draws = np.array(list(itertools.combinations(sample, 3)))
    signs = np.array(list(itertools.product((1, -1), repeat=3)))
    expected = np.mean(np.median(draws[:, None] * signs, axis=2) ** 2)
    assert probe_weights(3, len(sample)) @ sample**2 == pytest.approx(expected)
