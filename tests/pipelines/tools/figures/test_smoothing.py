"""The smoother against made-up truths, with seeded noise."""

import numpy as np
import pytest

from fastgame_beam.pipelines.tools.figures.smoothing import smooth

NOISE = 20.0
LEVELS = np.geomspace(20, 2000, 30)


def smoothed(truth, season=None, **options):
    """The smoothed error as a share of the raw one, and where the intervals hold the truth."""
    noisy = truth + NOISE * np.random.default_rng(1).standard_normal(truth.shape)
    estimates, stddevs = smooth(noisy, np.full(truth.shape, NOISE), season=season, **options)
    ratio = np.linalg.norm(estimates - truth) / np.linalg.norm(noisy - truth)
    return ratio, np.abs(estimates - truth) <= 1.96 * stddevs


def test_a_drifting_level_is_followed_nearly_as_well_as_by_the_filter_that_knows_its_law():
    drift = NOISE / 4
    truth = 300 + np.cumsum(drift * np.random.default_rng(2).standard_normal((200, 30)), axis=0)
    variance = NOISE**2
    for _ in range(200):  # the Riccati recursion, to its fixed point
        variance = 1 / (1 / (variance + drift**2) + 1 / NOISE**2)
    ratio, covered = smoothed(truth)
    assert 0.97 < ratio / (np.sqrt(variance) / NOISE) < 1.12
    assert 0.92 < covered.mean() < 0.98


def test_a_weekly_rhythm_of_each_keys_own_is_learnt():
    week = 200 + 80 * np.random.default_rng(2).standard_normal((7, 12))
    with_rhythm, covered = smoothed(np.tile(week, (25, 1)), season=7)
    assert with_rhythm < 0.6 < 0.9 < smoothed(np.tile(week, (25, 1)))[0]
    assert covered.mean() > 0.92


def test_what_keys_have_in_common_is_used():
    factor = 1 + 0.2 * np.random.default_rng(2).standard_normal(60)
    truth = np.outer(factor, np.full(40, 400.0))
    ratio, covered = smoothed(truth)
    assert ratio < 0.55 < 0.9 < smoothed(truth[:, :1])[0]
    assert covered.mean() > 0.92


@pytest.mark.parametrize("changed", [slice(None, None, 10), slice(None)], ids=["some", "all"])
@pytest.mark.parametrize("change", ["jump", "spike", "fall"])
def test_a_real_change_of_six_deviations_is_believed(change, changed):
    truth = np.tile(np.tile(LEVELS, 20), (40, 1))
    if change == "fall":
        truth[:30, changed] = 6 * NOISE
        truth[30:, changed] = 0
    else:
        truth[30 : 31 if change == "spike" else None, changed] += 6 * NOISE
    assert smoothed(truth)[1][30:32, changed].mean() >= 0.88


@pytest.mark.parametrize(("mean", "scatter"), [(0, 200), (200, 60), (10**5, 60), (2000, 600)])
def test_independent_values_lose_next_to_nothing(mean, scatter):
    truth = mean + scatter * np.random.default_rng(2).standard_normal((52, 40))
    ratio, covered = smoothed(truth, season=7)
    assert ratio < 1.05
    assert covered.mean() > 0.92


@pytest.mark.parametrize("window", [1, 3])
def test_a_step_depends_on_no_later_step_and_a_gap_stays_a_gap(window):
    random = np.random.default_rng(3)
    values = LEVELS + NOISE * random.standard_normal((30, 30))
    values[random.random(values.shape) < 0.2] = np.nan
    values[:20, -1] = np.nan  # a key that comes later
    stddevs = np.full(values.shape, NOISE)
    whole = smooth(values, stddevs, season=7, window=window)
    start = smooth(values[:20, :-1], stddevs[:20, :-1], season=7, window=window)
    for of_whole, of_start in zip(whole, start, strict=True):
        np.testing.assert_allclose(of_whole[:20, :-1], of_start, rtol=1e-9)
    assert (np.isnan(whole[0]) == np.isnan(values)).all()


def test_overlapping_windows_are_not_taken_for_independent_evidence():
    daily = NOISE * np.random.default_rng(4).standard_normal((150, 60))
    noise = sum(daily[lag : lag + 140] for lag in range(7))
    estimates, stddevs = smooth(
        500 + noise, np.full(noise.shape, NOISE * 7**0.5), season=7, window=7
    )
    assert np.mean(np.abs(estimates - 500) <= 1.96 * stddevs) > 0.93
    assert np.std(estimates) < 0.7 * np.std(noise)


def test_running_totals_and_numbers_without_noise_stay_as_they_are():
    values = np.cumsum(np.random.default_rng(5).poisson(50, (20, 5)), axis=0).astype(float)
    assert (smooth(values, np.full(values.shape, NOISE), season=None, window=0)[0] == values).all()
    np.testing.assert_allclose(smooth(values, 0 * values, season=7)[0], values, rtol=1e-6)
