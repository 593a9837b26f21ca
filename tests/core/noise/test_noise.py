import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, solve_triangular, toeplitz
from scipy.special import ndtr

from benchmarks.eager_tree import reconstruction_matrix
from fastgame_beam.core import FastGameError
from fastgame_beam.core.noise.blt import BufferedToeplitz
from fastgame_beam.core.noise.fastgame import FastGaMe
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.noise.sampler import Noise
from fastgame_beam.core.noise.stretches import Stretches

KEY = bytes(32)
SCHEDULES = {
    "dense": list(range(1, 33)),
    "sparse": [1, 64, 128, 200],
    "uneven": [3, 4, 5, 17, 18, 31, 32, 33, 97, 128, 129, 199, 200],
}


def toeplitz_of(blt):
    powers = np.array(blt.decays) ** np.arange(blt.horizon - 1)[:, None]
    return np.tril(toeplitz([1, *(powers @ np.array(blt.weights))]))


def dense_covariance(mechanism):
    if isinstance(mechanism, Stretches):
        lengths = [length for length, repeats in mechanism.periods.runs for _ in range(repeats)]
        kinds = np.repeat(mechanism.kinds, [repeats for _, repeats in mechanism.periods.runs])
        own = [mechanism.mechanisms[kind] for kind in kinds]
        gains = [max(each.sensitivity / own[0].sensitivity, 1) for each in own]
        blocks = [
            g * dense_covariance(m)[:n, :n] for g, m, n in zip(gains, own, lengths, strict=True)
        ]
        total = np.eye(sum(lengths))  # adds each earlier stretch's last value
        for end in np.cumsum(lengths):
            total[end:, end - 1] = 1
        return total @ block_diag(*blocks) @ total.T
    if isinstance(mechanism, FastGaMe):
        factor = reconstruction_matrix(mechanism.height)
    else:
        factor = toeplitz_of(mechanism)
    return factor @ factor.T


def implied_covariance(mechanism, steps):
    """Noise is linear in its normal draws: setting each to 1 in turn gives its exact covariance."""
    draws = 2 * mechanism.lanes
    cells = draws * len(steps)
    one, zero = int(2 * ndtr(-1.0) * 2**63), 2**63 - 1
    state, rows = np.zeros((mechanism.words, cells), np.int64), np.empty((len(steps), cells))
    for index, step in enumerate(steps):
        random = np.full((cells, draws), zero, np.uint64)
        random[index * draws + np.arange(draws), np.arange(draws)] = one
        mechanism.advance(state, np.arange(cells), step, random.ravel(), rows[index])
    return rows @ rows.T


MECHANISMS = pytest.mark.parametrize(
    "mechanism", [FastGaMe(200), BufferedToeplitz.fitted(200)], ids=["fastgame", "blt"]
)
STRETCHES = pytest.mark.parametrize(
    "mechanism",
    [
        Stretches.repeating(FastGaMe(1), Periods.even(1, 200), 200),
        Stretches.repeating(FastGaMe(7), Periods.even(7, 200), 200),
        Stretches.repeating(BufferedToeplitz.fitted(16), Periods.even(16, 200), 200),
        Stretches.repeating(FastGaMe(31), Periods.of_lengths([31, 28, 31, 30, 31, 30, 31]), 200),
        Stretches(
            200,
            Periods.of_lengths([4, 60, 136]),
            (0, 1, 2),
            tuple(map(BufferedToeplitz.fitted, (4, 60, 136))),
        ),
    ],
    ids=["each step", "weeks", "blt", "months", "longer and longer"],
)


@pytest.mark.slow
@MECHANISMS
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_sampled_noise_has_the_dense_covariance(mechanism, schedule):
    steps, noise = np.array(SCHEDULES[schedule]), Noise(mechanism, KEY, 60_000)
    samples = np.array([noise.read(step, np.arange(60_000)) for step in steps])
    wanted = dense_covariance(mechanism)[np.ix_(steps - 1, steps - 1)]
    assert np.allclose(np.cov(samples), wanted, atol=0.025 * wanted.max())
    assert np.abs(samples.mean(axis=1)).max() < 0.05
    assert abs(np.corrcoef(samples[-1, 1:], samples[-1, :-1])[0, 1]) < 0.02


@pytest.mark.slow
@MECHANISMS
@settings(deadline=None, derandomize=True, max_examples=40)
@given(steps=st.lists(st.integers(1, 200), min_size=1, max_size=12).map(sorted))
def test_any_schedule_gives_exactly_the_dense_covariance(mechanism, steps):
    at = np.array(steps)
    wanted = dense_covariance(mechanism)[np.ix_(at - 1, at - 1)]
    assert np.allclose(implied_covariance(mechanism, steps), wanted, atol=1e-9)
    stated = mechanism.covariance(np.minimum.outer(at, at), np.maximum.outer(at, at))
    assert np.allclose(stated, wanted, atol=1e-9)


@pytest.mark.parametrize("horizon", [1, 2, 3, 2**40])
def test_the_extreme_horizons_have_the_covariance_of_common_prefixes(horizon):
    steps = sorted({1, horizon // 3 + 1, horizon // 2 + 1, max(horizon - 1, 1), horizon})
    height = (horizon - 1).bit_length()
    wanted = [[height + 1 - ((s - 1) ^ (t - 1)).bit_length() for s in steps] for t in steps]
    assert np.allclose(implied_covariance(FastGaMe(horizon), steps), wanted)
    blt, at = BufferedToeplitz.fitted(horizon), np.array(steps)
    stated = blt.covariance(np.minimum.outer(at, at), np.maximum.outer(at, at))
    assert np.allclose(implied_covariance(blt, steps), stated, rtol=1e-8)


@pytest.mark.parametrize("horizon", [1, 2, 5, 64, 366, 1024])
def test_blt_sensitivity_is_the_longest_column_of_its_strategy(horizon):
    blt = BufferedToeplitz.fitted(horizon)
    strategy = solve_triangular(toeplitz_of(blt), np.tri(horizon), lower=True)
    dense = np.sum(strategy**2, axis=0).max()
    assert dense <= blt.sensitivity <= dense * (1 + 1e-8)


@pytest.mark.parametrize("height", range(6, 21))
def test_blt_is_within_two_percent_of_the_square_root_factorisation(height):
    k, blt = np.arange(1, 2**height), BufferedToeplitz.fitted(2**height)
    optimum = (1 + np.sum(np.cumprod((k - 0.5) / k) ** 2)) ** 2
    assert blt.sensitivity * blt.covariance(2**height, 2**height) <= 1.02 * optimum


@MECHANISMS
def test_a_value_depends_only_on_its_own_cell_and_its_reads(mechanism):
    whole, part = Noise(mechanism, KEY, 5000), Noise(mechanism, KEY, 10, first=4990)
    for step in (2, 9, 150):
        values = whole.read(step, np.arange(5000))
        assert np.array_equal(part.read(step, [7, 3, 7]), values[[4997, 4993, 4997]])
        assert np.array_equal(whole.read(step, np.arange(5000)), values)


@MECHANISMS
def test_dumps_of_changes_rebuild_the_state(mechanism):
    generator, noise, copy = np.random.default_rng(2), *(Noise(mechanism, KEY, 900) for _ in "ab")
    for step in range(1, 190, 7):
        noise.read(step, generator.choice(900, generator.choice([3, 950])))
        copy.load(*noise.dump(whole=False))
    assert np.array_equal(copy.read(200, np.arange(900)), noise.read(200, np.arange(900)))


@pytest.mark.parametrize(
    ("step", "cells", "message"),
    [(4, [0], "in order"), (9, [0], "from 1 to 8"), (6, [3], "no cell 3"), (6, [-1], "no cell")],
)
def test_impossible_reads_are_refused(step, cells, message):
    noise = Noise(FastGaMe(8), KEY, 3)
    noise.read(5, [1])
    with pytest.raises(FastGameError, match=message):
        noise.read(step, cells)


@STRETCHES
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_noise_across_stretches_has_the_dense_covariance(mechanism, schedule):
    steps = np.array(SCHEDULES[schedule])
    wanted = dense_covariance(mechanism)[np.ix_(steps - 1, steps - 1)]
    assert np.allclose(implied_covariance(mechanism, steps), wanted, rtol=1e-9)
    stated = mechanism.covariance(np.minimum.outer(steps, steps), np.maximum.outer(steps, steps))
    assert np.allclose(stated, wanted, rtol=1e-9)


@STRETCHES
def test_cells_read_at_gaps_of_their_own_and_saved_in_between_have_it_too(mechanism):
    cells, wanted = np.arange(40_000), dense_covariance(mechanism)
    schedules, samples = [SCHEDULES["uneven"], SCHEDULES["sparse"]], [[], []]
    noise = Noise(mechanism, KEY, len(cells))
    for step in sorted({*schedules[0], *schedules[1]}):
        read = cells[np.isin(cells % 2, [i for i in (0, 1) if step in schedules[i]])]
        values = noise.read(step, read)
        assert np.array_equal(noise.read(step, read), values)
        for i in {*(read[:2] % 2)}:
            samples[i].append(values[read % 2 == i])
        saved, noise = noise.dump(True), Noise(mechanism, KEY, len(cells))
        noise.load(*saved)
    for steps, own in zip(map(np.array, schedules), samples, strict=True):
        whitened = np.linalg.solve(np.linalg.cholesky(wanted[np.ix_(steps - 1, steps - 1)]), own)
        assert np.allclose(np.cov(whitened), np.eye(len(steps)), atol=0.04)


@STRETCHES
def test_no_event_in_any_stretch_exceeds_the_sensitivity(mechanism):
    updates = np.tril(np.ones((200, 200)))
    costs = np.diag(updates.T @ np.linalg.solve(dense_covariance(mechanism)[:200, :200], updates))
    assert 0.9 * mechanism.sensitivity < costs.max() <= mechanism.sensitivity * (1 + 1e-9)
