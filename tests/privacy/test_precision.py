"""Each step of docs/precision.md, against exact arithmetic and an exact count of all 2^64 words."""

import math
from dataclasses import replace
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from numpy.polynomial import Polynomial, chebyshev
from scipy import special, stats

from fastgame_beam.core import Dimension, Privacy, Sketch
from fastgame_beam.core.cells.cell_store import add_noise
from fastgame_beam.core.guarantee import guarantee
from fastgame_beam.core.noise.blt import BufferedToeplitz
from fastgame_beam.core.noise.fastgame import FastGaMe
from fastgame_beam.core.noise.gaussian import _POLYNOMIALS, GRID_ERROR, SAMPLER_ERROR
from fastgame_beam.core.noise.mechanism import ROUNDOFF
from fastgame_beam.core.privacy.precision import Exposure, excess
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.counts import keyed_totals
from fastgame_beam.core.sketches.join import join
from fastgame_beam.core.sketches.ranges import ranges

WORDS = 2**64


def quantile(tail):
    z = mpmath.mpf(-special.ndtri(float(tail)))
    for _ in range(2):
        z += (mpmath.ncdf(-z) - tail) / mpmath.npdf(z)
    return z


@pytest.mark.slow
@mpmath.workdps(40)
def test_the_sampler_s_error_is_proved_for_every_word():
    """The n-th derivative of the quantile is P_n(z) / density^n, which grows with z."""
    factors = [Polynomial([1])]
    for n in range(1, 13):
        factors.append(factors[-1].deriv() + Polynomial([0, n]) * factors[-1])
    worst = 0
    for index, row in enumerate(_POLYNOMIALS):
        octave, piece = divmod(index, 16)
        half = mpmath.ldexp(1, -octave - 7)
        middle = (33 + 2 * piece) * half
        z, end = quantile(middle), quantile(middle - half)

        def term(n, z, half=half):
            factor = sum(int(c) * z**k for k, c in enumerate(factors[n - 1].coef))
            return factor * (-half / mpmath.npdf(z)) ** n / math.factorial(n)

        taylor = [z, *(term(n, z) for n in range(1, 13))]
        apart = [float(a - b) for a, b in zip(taylor, [*row, 0, 0, 0, 0, 0], strict=True)]
        fit = np.abs(chebyshev.poly2cheb(apart)).sum() + abs(term(13, end))
        # Three sums involve the constant. No other term meets more than 8 roundings, and x is cut
        # to 51 bits, which moves the term of x^k by at most 4 k roundoffs.
        rounding = ROUNDOFF * np.abs(row) @ [3.01, *(8.01 + 4 * np.arange(1, 8))]
        worst = max(worst, fit + rounding)
    assert worst < SAMPLER_ERROR


def test_the_grid_error_covers_all_but_the_outer_words():
    ends = np.concatenate([np.arange(8, 4096), np.geomspace(4096, 2.0**63, 2000)])
    inner, outer = special.ndtri(ends[:-1] / WORDS), special.ndtri((ends[:-1] - 0.5) / WORDS)
    moved = np.where(ends[:-1] < 4096, inner - outer, 0.51 / WORDS / stats.norm.pdf(inner))
    assert 1.2 * math.sqrt(2 * np.diff(ends) @ moved**2 / WORDS) < GRID_ERROR


def first_noise(ranks):
    """The real noise of a single step, for the words in rising order of their value."""
    words = np.where(ranks < 2**63, ranks + np.uint64(2**63), ~ranks).repeat(2)
    state, out = np.zeros((4, len(ranks)), np.int64), np.empty(len(ranks))
    FastGaMe(1).advance(state, np.arange(len(ranks)), 1, words, out)
    return out


def words_by_bin(value, edges):
    """How many of all 2^64 words give a value in each bin, the two unbounded ones included."""
    last = np.zeros(len(edges), np.uint64)
    below = value(last) < edges
    for bit in reversed(range(64)):
        tried = last | np.uint64(1 << bit)
        last = np.where(value(tried) < edges, tried, last)
    return np.diff([0, *(last.astype(object) + 1) * below, WORDS]).astype(float)


def true_delta(release, epsilon):
    """Of the integers that the store publishes, for a sum of 0 and for a sum of one value."""
    reach, width = release.sketch.value.reach, 2 ** release.dropped_bits_at(1)
    edges = np.arange(-10 * release.scale // width, (10 * release.scale + reach) // width) * width
    cells, scale, dropped = (
        np.zeros(len(edges), np.int64),
        release.scale,
        release.dropped_bits_at(1),
    )
    p, q = (
        words_by_bin(lambda r, n=n: add_noise(n, cells, first_noise(r), scale, dropped), edges)
        for n in (np.array([0]), np.array([reach]))
    )
    return max(np.maximum(a - math.exp(epsilon) * b, 0).sum() for a, b in ((p, q), (q, p))) / WORDS


@pytest.mark.parametrize(
    ("rho", "delta", "gaussian_is_false"),
    [(0.5, 1e-6, False), (0.5, 1e-12, False), (0.5, 1e-15, True), (8, 1e-6, True)],
)
def test_the_stated_guarantee_is_on_or_above_the_enumerated_curve(rho, delta, gaussian_is_false):
    privacy = Privacy(rho, delta=delta)
    budget = privacy.budget(1)
    release = Release("r", keyed_totals(budget, ("a",), None, Bounds(0, 3)), budget)
    stated = guarantee(privacy, [release])
    assert stated.delta / 20 < true_delta(release, stated.epsilon) <= stated.delta
    if gaussian_is_false:
        assert true_delta(release, privacy.epsilon) > 2 * delta


@pytest.mark.parametrize("bins", [3, 200, 2047])
def test_the_excess_of_a_read_covers_the_enumerated_one(bins):
    """At each mean for a mechanism with no jitter, and on average for one that has it."""
    thetas, found = np.array([1e-1, 1e-2, 1e-4]), []
    for mean in np.random.default_rng(0).random(12):
        edges = (np.arange(-10 * bins, -4 * bins) + mean) / bins
        real = words_by_bin(first_noise, edges)[:-1]
        exact = np.diff(special.ndtr(edges), prepend=0) * WORDS
        found.append(
            [
                [2 * np.maximum((1 - theta) * a - b, 0).sum() for theta in thetas]
                for a, b in ((real, exact), (exact, real))
            ]
        )
    for jitter, truth in ((0, np.max(found, axis=(0, 1))), (1, np.mean(found, axis=0).max(axis=0))):
        rounding = replace(FastGaMe(1).rounding, reads=10**6, draws=0, drift=0, jitter=jitter)
        bound = excess([Exposure(1, rounding, bins, 1)], thetas) * WORDS / 10**6
        assert np.all(truth <= bound)
        assert bins == 3 or np.all(bound < 8 * truth)


@mpmath.workdps(40)
@pytest.mark.parametrize("mechanism", [FastGaMe(2**40), BufferedToeplitz.fitted(2**14)])
def test_a_value_is_within_its_error_of_the_mean_plus_an_exact_draw(mechanism):
    """With draws of about 7 deviations, which build up a large state."""
    generator, state = np.random.default_rng(0), np.zeros((mechanism.words, 1), np.int64)
    out, scale, stored = np.empty(1), 1234.567, state.view(np.float64)[:, 0]
    for step in range(1, 200):
        words = generator.integers(0, 2**26, 2 * mechanism.lanes, np.uint64)
        words[1:] |= generator.integers(0, 2, len(words) - 1, np.uint64) << np.uint64(63)
        z, before = quantile(mpmath.ldexp(2 * int(words[0]) + 1, -65)), stored[2:].tolist()
        mechanism.advance(state, np.zeros(1, np.int64), step, words, out)
        if isinstance(mechanism, FastGaMe):
            variance = ((step - 1) ^ (step - 2)).bit_length() if step > 1 else 41
            mean = mpmath.mpf(stored[mechanism.words_in_use(state)[0] - 2])
        else:
            variance, mean = 1, mpmath.fdot(mechanism.weights, before)
        error = (mpmath.mpf(out[0] * scale) / scale - mean) / mpmath.sqrt(variance) - z
        assert abs(error) < mechanism.rounding.error


def tree_draws(height, steps):
    """Each draw's variance, and the weights that its mean gives to earlier draws."""
    draws, path = [], {0: None}
    for before, step in zip([None, *steps], steps, strict=False):
        shared = 0 if before is None else height + 1 - (before ^ step).bit_length()
        if shared:
            above = max(level for level in path if level < shared)
            below = min(level for level in path if level > shared)
            weight = (below - shared) / (below - above)
            draws.append(
                (weight * (shared - above), {path[above]: weight, path[below]: 1 - weight})
            )
            path = {level: path[level] for level in path if level < shared}
            path[shared] = len(draws) - 1
        draws.append((height + 1 - shared, {path[shared]: 1}))
        path[height + 1] = len(draws) - 1
    return draws


@pytest.mark.parametrize("share_read", [1, 0.5, 0.05])
def test_the_tree_s_terms_cover_any_choice_of_reads(share_read):
    horizon, rounding = 366, FastGaMe(366).rounding
    steps = np.flatnonzero(np.random.default_rng(0).random(horizon) < share_read).tolist()
    draws = tree_draws(9, steps)
    variances, shifts = np.array([each[0] for each in draws]), np.zeros((len(draws),) * 2)
    for row, (variance, parents) in enumerate(draws):
        for parent in parents.keys() - {None}:
            shifts[row, parent] = parents[parent] / math.sqrt(variance)
    leaves, bridges = variances[::2], variances[1::2]
    assert leaves.sum() / horizon <= rounding.mean_variance
    assert leaves.max() <= rounding.most_variance
    assert bridges.min() >= rounding.jitter**2 - 1e-15
    slips = (4 * leaves.sum() + bridges.sum()) * GRID_ERROR**2
    assert np.linalg.norm(shifts, 2) ** 2 * slips <= rounding.drift * horizon


@pytest.mark.parametrize("share_read", [1, 0.5, 0.05])
def test_blt_s_buffers_do_not_amplify_errors_in_its_values(share_read):
    blt = BufferedToeplitz.fitted(366)
    apart, shifts = np.zeros((len(blt.decays), 366)), np.zeros((366, 366))
    for step, read in enumerate(np.random.default_rng(0).random(366) < share_read):
        shifts[step] = read * (blt.weights @ apart)
        apart = np.array(blt.decays)[:, None] * apart + read * np.eye(366)[step] - shifts[step]
    assert np.linalg.norm(shifts, 2) ** 2 * (2 * GRID_ERROR) ** 2 <= blt.rounding.drift


BUDGET = Privacy(0.5).budget(8, max_events=6)
AXES = {"x": Dimension(0, 64, 64), "y": Dimension(0, 16, 16)}


@pytest.mark.parametrize(
    "sketch",
    [
        keyed_totals(BUDGET, tuple("abcd"), None),
        keyed_totals(BUDGET, (), Sketch(3, 64)),
        ranges(BUDGET, AXES, "haar", Sketch(3, 16)),
        join(BUDGET, Sketch(3, 64), 2, disjoint=True),
    ],
    ids=lambda sketch: sketch.layout,
)
def test_a_unit_that_touches_more_cells_uses_less_of_rho(sketch):
    release, generator = Release("r", sketch, BUDGET), np.random.default_rng(0)
    limits = {"listed": [4], "countsketch": [999], "ranges": [64, 16], "join": [999, 2]}
    seen = set()
    for _ in range(300):
        items = generator.integers(0, limits[sketch.layout], (6, sketch.columns - 1))
        items[generator.integers(1, 7) :] = items[0]
        cells, changes = sketch.touch(np.column_stack([items, np.ones(6, np.int64)]))
        moved = np.bincount(cells.ravel(), np.abs(changes).ravel())
        used = Fraction(int(moved @ moved), 36 * sketch.squared_sensitivity)
        assert np.count_nonzero(moved) <= release.exposure(float(1 - used) * BUDGET.rho).cells
        seen.add(np.count_nonzero(moved))
    assert min(seen) == release.exposure(0).cells < max(seen) <= release.exposure().cells
