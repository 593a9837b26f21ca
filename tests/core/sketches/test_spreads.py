"""Quantiles and standard deviations, in memory, against NumPy."""

import numpy as np
import pytest

from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.core.cells.local_release import LocalRelease
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.kinds import Terms
from fastgame_beam.core.sketches.quantiles import quantiles
from fastgame_beam.core.sketches.stddevs import stddevs
from tests.support import KEY

VALUE = "x", Bounds(-10, 90)
QUANTILES = [0.01, 0.25, 0.5, 0.9]


def answers(design, values, rho, **arguments):
    """Rows of estimate, stddev, low and high. Key number k has `values[k]`."""
    budget = Privacy(rho).budget(1)
    keys = [str(key) for key in range(len(values))]
    made = design(Terms(budget), VALUE, "key", keys, **arguments)
    local = LocalRelease(Release("r", made.sketch, budget), KEY)
    prints, _ = fingerprints(np.repeat(keys, [len(each) for each in values]))
    local.add_at(1, made.sketch.extract(prints, [np.concatenate(values)], 0)[1])
    return np.array(local.read(1, [query for _, query in made.queries]))


def skewed(keys, events):
    return list(np.random.default_rng(0).gamma(3, 9, (keys, events)) - 12)


@pytest.mark.parametrize("bins", [2, 7, 100, 256])
def test_without_noise_a_quantile_is_in_the_bin_of_the_true_one(bins):
    values = [*skewed(2, 1001), np.array([33.0]), np.array([-50.0, 90, 1e300])]
    estimate, _, low, high = answers(quantiles, values, 1e12, quantiles=QUANTILES, bins=bins).T
    truth = [np.quantile(each.clip(-10, 90), QUANTILES, method="inverted_cdf") for each in values]
    truth = np.ravel(truth)
    assert np.abs(estimate - truth).max() <= 100 / bins
    assert np.all((low <= truth) & (truth <= high) & (low <= estimate) & (estimate <= high))


def test_without_noise_a_standard_deviation_is_that_of_the_clipped_values():
    values = [*skewed(2, 500), np.array([33.0] * 9), np.array([-50.0, 1e300])]
    truth = [each.clip(-10, 90).std() for each in values]
    assert answers(stddevs, values, 1e16)[:, 0] == pytest.approx(truth, abs=0.01)


@pytest.mark.parametrize("rho", [0.003, 0.05])
def test_intervals_cover_the_truth(rho):
    values = [each.clip(-10, 90) for each in skewed(400, 1000)]
    for found, truth in (
        (answers(stddevs, values, rho), np.std(values, axis=1)),
        (
            answers(quantiles, values, rho, quantiles=[0.5, 0.9]),
            np.quantile(values, [0.5, 0.9], axis=1, method="inverted_cdf").T.ravel(),
        ),
    ):
        assert 0.92 <= np.mean((found[:, 2] <= truth) & (truth <= found[:, 3])) <= 0.995


def test_noisy_quantiles_rise_and_lie_in_their_intervals():
    found = answers(quantiles, skewed(100, 30), 0.05, quantiles=QUANTILES).reshape(100, -1, 4)
    assert np.all(np.diff(found[..., 0], axis=1) >= 0)
    assert np.all((found[..., 2] <= found[..., 0]) & (found[..., 0] <= found[..., 3]))


@pytest.mark.parametrize(("design", "ends"), [(quantiles, [-10, 90]), (stddevs, [0, 50])])
def test_a_key_with_no_events_has_an_interval_of_all_that_is_possible(design, ends):
    empty, _ = answers(design, [np.empty(0), np.ones(5)], 1e12)
    assert empty[2:].tolist() == pytest.approx(ends)
    assert ends[0] <= empty[0] <= ends[1]


@pytest.mark.parametrize("design", [quantiles, stddevs])
def test_no_value_moves_the_cells_past_the_sensitivity_and_a_bound_reaches_it(design):
    sketch = design(Terms(Privacy(1).budget(1)), VALUE).sketch
    values = np.append(np.linspace(-20, 100, 1201), [-1e300, 1e300])
    _, updates = sketch.extract(fingerprints(["total"] * len(values))[0], [values], 0)
    cells, amounts = sketch.touch(updates)
    assert (amounts**2).sum(axis=1).max() == sketch.squared_sensitivity
    assert all(len(set(row)) == len(row) for row in cells.tolist())


@pytest.mark.parametrize(
    ("key", "keys", "asked", "name"),
    [
        (None, (), "0.50", "0.5"),
        ("a", ["x,y"], ("x,y", 0.5), '["x,y","0.5"]'),
        (("a", "b"), [("x", 7)], '["x", 7, 0.5]', '["x","7","0.5"]'),
    ],
)
def test_a_query_is_its_key_and_then_its_quantile(key, keys, asked, name):
    design = quantiles(Terms(Privacy(1).budget(1)), VALUE, key, keys)
    assert design.queries == [(name, name)]
    assert design.sketch.query(asked) == name
    for wrong in ("x", 1, ["unlisted", 0.5], None):
        with pytest.raises(FastGameError):
            design.sketch.query(wrong)
