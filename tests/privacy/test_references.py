"""The accounting against dp-accounting, and the sampler against scipy."""

import math

import dp_accounting
import numba
import numpy as np
import pytest
from scipy import special, stats

from fastgame_beam.core import Privacy, epsilon_for, rho_for
from fastgame_beam.core.noise.blt import BufferedToeplitz, _factor_gap
from fastgame_beam.core.noise.fastgame import FastGaMe
from fastgame_beam.core.noise.gaussian import normal
from fastgame_beam.core.noise.sampler import Noise
from tests.support import KEY


@pytest.mark.parametrize("delta", [1e-3, 1e-6, 1e-12])
@pytest.mark.parametrize("rho", [1e-4, 0.125, 0.5, 8, 500])
def test_epsilon_is_that_of_dp_accounting_rounded_up(rho, delta):
    reference = dp_accounting.get_epsilon_gaussian(1 / math.sqrt(2 * rho), delta)
    assert reference <= epsilon_for(rho, delta) <= reference * (1 + 1e-7)


@pytest.mark.parametrize("delta", [1e-3, 1e-6, 1e-12])
@pytest.mark.parametrize("epsilon", [0.05, 1, 4, 50])
def test_rho_is_that_of_dp_accounting_rounded_down(epsilon, delta):
    reference = 1 / (2 * dp_accounting.get_sigma_gaussian(epsilon, delta) ** 2)
    assert reference * (1 - 1e-7) <= rho_for(epsilon, delta) <= reference


def test_releases_that_split_a_budget_compose_to_its_epsilon():
    privacy, accountant = Privacy(epsilon=2, delta=1e-6), dp_accounting.pld.PLDAccountant()
    for share in (0.5, 0.3, 0.2):
        budget = privacy.budget(366, share, max_events=4)
        multiplier = budget.scale(5) / (4 * math.sqrt(5 * budget.mechanism.sensitivity))
        accountant.compose(dp_accounting.GaussianDpEvent(multiplier))
    assert accountant.get_epsilon(1e-6) == pytest.approx(2, rel=1e-4)


@numba.njit
def sampled(words):
    return np.array([normal(word) for word in words])


def quantiles(words):
    """What each word stands for, in extended precision where the platform has it."""
    tails = ((words << np.uint64(1)) | np.uint64(1)) * 2.0**-65
    return np.where(words >> np.uint64(63), 1, -1) * special.ndtri(tails).astype(np.longdouble)


def random_words(*shape):
    return np.random.default_rng(1).integers(0, 2**64, shape, np.uint64)


def test_the_sampler_is_the_normal_quantile_function_out_to_its_last_word():
    tails = (random_words(63, 4000) >> np.arange(1, 64, dtype=np.uint64)[:, None]).ravel()
    words = np.concatenate([tails, tails | np.uint64(2**63)])
    values = sampled(words)
    assert np.abs(values - quantiles(words)).max() < 1e-14
    assert values.max() == -values.min() == pytest.approx(stats.norm.isf(2.0**-65))


def test_drawn_noise_is_normal_in_the_middle_and_in_both_tails():
    values = Noise(FastGaMe(1), KEY, 2**21).read(1, np.arange(2**21))
    edges = stats.norm.ppf([0, *np.logspace(-5, -1, 9), *np.linspace(0.12, 0.5, 20)])
    edges = np.concatenate([edges, -edges[-2::-1]])
    expected = len(values) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(values, edges)[0], expected).pvalue > 0.001


def exact_tree(mechanism, normals):
    """Steps in a row, each from the deepest node that it shares with the one before."""
    depth = mechanism.height + 1
    sums = {0: 0}
    for before, (leaf, bridge) in enumerate(normals):
        shared = depth - (before ^ (before - 1)).bit_length() if before else 0
        if shared not in sums:
            above = max(level for level in sums if level < shared)
            below = min(level for level in sums if level > shared)
            weight = np.longdouble(below - shared) / (below - above)
            sums[shared] = weight * sums[above] + (1 - weight) * sums[below]
            sums[shared] += np.sqrt(weight * (shared - above)) * bridge
        sums = {level: value for level, value in sums.items() if level <= shared}
        sums[depth] = sums[shared] + np.sqrt(np.longdouble(depth - shared)) * leaf
        yield sums[depth]


def exact_blt(mechanism, normals):
    decays, weights = np.array([mechanism.decays, mechanism.weights], np.longdouble)
    buffers = np.zeros((len(decays), normals.shape[2]), np.longdouble)
    for fresh in normals[:, 0]:
        yield fresh + weights @ buffers
        buffers = decays[:, None] * buffers + fresh


def mean_rounding_error(mechanism, exact, steps, cells=64):
    words = random_words(steps, cells, 2 * mechanism.lanes)
    state, values = np.zeros((mechanism.words, cells), np.int64), np.empty((steps, cells))
    for step in range(steps):
        mechanism.advance(state, np.arange(cells), step + 1, words[step].flatten(), values[step])
    normals = quantiles(words[..., :2]).transpose(0, 2, 1)
    return float(np.abs(values - np.array([*exact(mechanism, normals)])).mean())


@pytest.mark.parametrize("horizon", [2**12, 2**40])
def test_the_noise_stays_within_its_stated_rounding_error(horizon):
    assert mean_rounding_error(FastGaMe(horizon), exact_tree, 2**12) < 2e-15
    assert mean_rounding_error(BufferedToeplitz.fitted(horizon), exact_blt, 2**12) < 2e-15


@pytest.mark.parametrize("height", range(1, 41, 3))
def test_blt_draws_no_less_noise_for_a_gap_than_its_steps_would(height):
    logs = np.log(np.array(BufferedToeplitz.fitted(2**height).decays, np.longdouble))
    for gap in (1, 2, 7, 2 ** (height // 2), 2**height):
        out = np.zeros((len(logs) + 1, len(logs)))
        _factor_gap(logs.astype(float), gap, out)
        factor = out[:-1].astype(np.longdouble)
        exact = np.expm1(gap * (logs + logs[:, None])) / np.expm1(logs + logs[:, None])
        surplus = (factor @ factor.T - exact) / np.sqrt(np.outer(*[exact.diagonal()] * 2))
        assert np.linalg.eigvalsh(surplus.astype(float)).min() > 5e-14
