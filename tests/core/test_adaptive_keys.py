"""One guarantee holds however people choose their keys, and a job gets the one it asks for."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from fastgame_beam.core import Counts, Privacy, Sketch
from fastgame_beam.core.guarantee import fitted, guarantee
from fastgame_beam.core.noise.blt import BufferedToeplitz
from fastgame_beam.core.noise.fastgame import FastGaMe
from fastgame_beam.core.privacy.known_state import known_state_factor
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.counts import keyed_totals
from fastgame_beam.core.sketches.discovered import Discovered
from fastgame_beam.transforms.planning.statement import statement

ASKED = {"epsilon": 1, "delta": 1e-6}
# By horizon, the rho and the threshold that the last release of edition 1 fitted.
RELEASED = {366: (0.02624, 6.158404961727714), 8784: (0.02624, 6.643571468121629)}


def sensitivity_given_state(mechanism, reads):
    """Of an event just after the reads, from the real sampler's response to each random word.

    The sampler is linear in its normal draws. So with the state held fixed, flipping the sign of
    one later draw gives one column of a factor of the later steps' covariance.
    """
    later = range(max(reads, default=0) + 1, mechanism.horizon + 1)
    per_read = 2 * mechanism.lanes
    draws = len(later) * per_read
    size = stats.norm.isf(0.25)  # of the draw that the word 2^62 gives
    words = np.full((draws + 1, draws), 2**62, np.uint64)
    words[np.arange(draws), np.arange(draws)] += np.uint64(2**63)
    state, slots = np.zeros((mechanism.words, draws + 1), np.int64), np.arange(draws + 1)
    values = np.empty((len(later), draws + 1))
    for step in reads:
        same = np.full(per_read * len(slots), 2**61, np.uint64)
        mechanism.advance(state, slots, step, same, values[0])
    for row, step in enumerate(later):
        random = words[:, row * per_read : (row + 1) * per_read].flatten()
        mechanism.advance(state, slots, step, random, values[row])
    factor = (values[:, -1:] - values[:, :-1]) / (2 * size)
    precision = np.linalg.inv(factor @ factor.T)
    return max(precision[first:, first:].sum() for first in range(len(later)))


@pytest.mark.parametrize("horizon", [1, 2, 8, 32])
def test_the_tree_s_factor_is_the_real_sampler_s_worst(horizon):
    tree = FastGaMe(horizon)
    worst = max(sensitivity_given_state(tree, range(1, last + 1)) for last in range(horizon))
    assert known_state_factor(tree) * tree.sensitivity == pytest.approx(worst, rel=1e-7)


def test_no_choice_of_earlier_reads_tells_more():
    tree = FastGaMe(8)
    for chosen in itertools.product((False, True), repeat=7):
        reads = [*itertools.compress(range(1, 8), chosen)]
        assert sensitivity_given_state(tree, reads) <= known_state_factor(tree) * tree.sensitivity


def test_knowing_blt_s_state_tells_nothing():
    blt = BufferedToeplitz.fitted(32)
    assert known_state_factor(blt) == 1
    for reads in ([], [1], [3, 4, 20], range(1, 10)):
        assert sensitivity_given_state(blt, reads) <= blt.sensitivity


def discovery(privacy, horizon, edition=2, max_events=1):
    budget = privacy.budget(horizon, max_events=max_events)
    return fitted(privacy, [Release("top", Discovered("counts", None), budget)], edition)


def least_delta(release, epsilon):
    """By scipy, for exact noise whose state is known, and keys of count zero."""
    budget = release.budget
    mu = math.sqrt(2 * budget.rho * known_state_factor(budget.mechanism))
    cdf = stats.norm.cdf
    gaussian = cdf(mu / 2 - epsilon / mu) - math.exp(epsilon) * cdf(-mu / 2 - epsilon / mu)
    false_keys = budget.max_events * budget.mechanism.horizon * stats.norm.sf(release.deviations)
    return gaussian + math.exp(epsilon) * false_keys


@pytest.mark.parametrize("mechanism", ["fastgame", "blt"])
@pytest.mark.parametrize(("horizon", "max_events"), [(366, 1), (8784, 20)])
def test_discovery_gets_what_it_asks_for_with_no_condition(mechanism, horizon, max_events):
    privacy, releases = discovery(Privacy(**ASKED, mechanism=mechanism), horizon, 2, max_events)
    stated = statement(privacy, releases, "user")
    assert stated["adaptive_keys"] == {key: stated[key] for key in ASKED} == ASKED
    assert "condition" not in stated["guarantee"]
    assert 0.7e-6 < least_delta(releases[0], 1) <= 1e-6


def test_a_large_sketch_gets_it_too_and_a_short_list_pays_next_to_nothing():
    privacy = Privacy(**ASKED)
    budget = privacy.budget(8784)
    rho = {}
    for name, sketch in {"list": None, "sketch": Sketch(5, 2**22)}.items():
        release = Release(name, keyed_totals(budget, ("a", "b"), sketch), budget)
        stated = statement(*fitted(privacy, [release]), None)
        assert stated["adaptive_keys"] == ASKED
        rho[name] = stated["rho"]
    assert rho["list"] > 0.999 * privacy.rho
    factor = known_state_factor(budget.mechanism)
    assert rho["sketch"] == pytest.approx(privacy.rho / factor, rel=0.002)


@pytest.mark.parametrize("horizon", [366, 8784])
def test_a_job_of_edition_1_keeps_its_noise_and_names_its_condition(horizon):
    privacy, (release,) = discovery(Privacy(**ASKED), horizon, edition=1)
    assert (privacy.rho, release.deviations) == pytest.approx(RELEASED[horizon], rel=1e-12)
    stated = statement(privacy, [release], None, edition=1)
    assert {key: stated[key] for key in ASKED} == ASKED
    epsilon, delta = stated["adaptive_keys"].values()
    assert "on condition that the keys" in stated["guarantee"]
    assert f"it holds with epsilon = {epsilon} and delta = 1e-06" in stated["guarantee"]
    assert epsilon > 1
    assert least_delta(release, epsilon) <= delta


def test_a_threshold_that_is_too_low_shows_in_the_guarantee():
    privacy, (release,) = discovery(Privacy(**ASKED), 366)
    low = replace(release, deviations=5.0)
    epsilon, delta = guarantee(privacy, [low])
    assert 1e-4 < least_delta(low, epsilon) <= delta


def test_a_noise_key_repeats_edition_1_and_states_the_true_figure():
    options = {"privacy": Privacy(**ASKED), "horizon": 366}
    assert Counts("discover", **options).guarantee == (1, 1e-6)
    assert Counts("discover", noise_key=bytes(32), **options).guarantee.epsilon > 1.1
