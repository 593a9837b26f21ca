import numpy as np
import pytest

from benchmarks.queries import flights_output, rank_error
from fastgame_beam.core import Dimension, FastGameError
from fastgame_beam.pipelines import Published
from tests.pipelines.tools.reader.outputs import write_counts, write_points


def test_quantiles_within_a_rectangle_and_since_a_step_are_those_of_its_points(tmp_path):
    random = np.random.default_rng(0)
    x = random.uniform(0, 1, 20_000)
    y, steps = x * random.uniform(0, 100, len(x)), random.integers(1, 5, len(x))
    y += 10 * steps
    dimensions = {"x": Dimension(0, 1, 10), "y": Dimension(-20, 180, 30)}
    published = Published(write_points(tmp_path, dimensions, np.c_[x, y], steps))
    rows = published.quantiles("r", "y", [0.1, 0.5, 0.9], within={"x": (0.5, None)}, since=2)
    assert [row.query for row in rows] == ["y p10", "y p50", "y p90"]
    truths = np.quantile(y[(x >= 0.5) & (steps > 2)], [0.1, 0.5, 0.9])
    for row, truth in zip(rows, truths, strict=True):
        assert row.estimate == pytest.approx(truth, abs=0.5)
        assert row.low <= truth <= row.high < row.low + 7


def test_whole_numbers_in_bins_of_their_own_stay_whole(tmp_path):
    published = Published(write_points(tmp_path, {"x": Dimension(-4, 4, 8)}, [-3, -2, -2, -2, 3]))
    assert published.quantiles("r", "x", 0.5)[0].estimate == -2


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["haar", "dyadic"])
def test_the_interval_covers_the_true_quantile_19_times_in_20(tmp_path, basis):
    points, shares = np.random.default_rng(0).normal(size=2000), [0.1, 0.3, 0.5, 0.7, 0.9]
    truths, covered = np.quantile(points, shares), []
    for seed in range(80):
        options = {"rho": 0.02, "basis": basis, "count": 1, "seed": seed}
        write_points(tmp_path, {"x": Dimension(-5, 5, 1024)}, points, **options)
        rows = Published(tmp_path).quantiles("r", "x", shares)
        covered += [row.low <= x <= row.high for row, x in zip(rows, truths, strict=True)]
    assert 0.91 < np.mean(covered) < 0.99


@pytest.mark.parametrize("basis", ["haar", "dyadic"])
@pytest.mark.parametrize("points", [0, 30, 300])
def test_quantiles_and_their_bounds_never_cross_even_when_asked_apart(tmp_path, basis, points):
    shares = np.linspace(0.01, 0.99, 99)
    for seed in range(10):
        values = np.random.default_rng(seed).normal(size=points)
        options = {"rho": 0.02, "basis": basis, "count": 1, "seed": seed}
        published = Published(
            write_points(tmp_path, {"x": Dimension(-5, 5, 64)}, values, **options)
        )
        rows = published.quantiles("r", "x", shares)
        numbers = np.array([(row.low, row.estimate, row.high) for row in rows])
        assert np.all(np.diff(numbers, axis=0) >= 0)
        assert np.all(np.diff(numbers, axis=1) >= 0)
        assert published.quantiles("r", "x", shares[::-7]) == rows[::-7]


def test_an_empty_release_rules_no_value_out(tmp_path):
    published = Published(write_points(tmp_path, {"x": Dimension(0, 64, 64)}, [], rho=0.5))
    assert {(row.low, row.high) for row in published.quantiles("r", "x")} == {(0, 64)}


@pytest.mark.slow
def test_the_median_and_90th_percentile_of_flight_delays_are_within_1_percent_in_rank(tmp_path):
    published = flights_output(tmp_path, bytes(32))
    shares = (0.5, 0.9)
    for share, row in zip(shares, published.quantiles("delays", "dep_delay", shares), strict=True):
        assert rank_error(row.estimate, share) < 0.01


def test_a_share_or_a_release_that_has_no_quantile_is_refused(tmp_path):
    with pytest.raises(FastGameError, match="above 0 and below 1"):
        Published(write_points(tmp_path / "a", {"x": Dimension(0, 1, 2)}, [])).quantiles(
            "r", "x", 50
        )
    with pytest.raises(FastGameError, match="kind: ranges"):
        Published(write_counts(tmp_path / "b", "a")).quantiles("r", "x")
