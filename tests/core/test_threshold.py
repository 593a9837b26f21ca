"""The threshold for discovery, against exact privacy curves and a search over units."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from fastgame_beam.core import Privacy
from fastgame_beam.core.guarantee import fitted, guarantee
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.privacy.allowance_schedule import Allowance, Auto
from fastgame_beam.core.privacy.threshold import Selection
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.discovered import Discovered

COUNTS = Discovered("counts", None)


def release_for(privacy, budget, selection=None, edition=2):
    stated = Release("a", COUNTS, budget, selection=selection or Selection())
    _, (release,) = fitted(privacy, [stated], edition)
    return release


def outcomes(release, count):
    """The chances that a key of one step is withheld, and that it is published as each number."""
    stddev = math.sqrt(release.variance(1))
    edges = math.ceil(release.threshold(1)) - 0.5 + np.arange(400)
    if count < release.selection.min_count:
        return np.append(1.0, np.zeros(399))
    above = stats.norm.sf(edges, count, stddev)
    return np.append(stats.norm.cdf(edges[0], count, stddev), -np.diff(above))


def worst_delta(release, epsilon):
    events = release.budget.max_events
    worst = 0
    for count in range(release.selection.min_count + 60):
        pair = outcomes(release, count), outcomes(release, count + events)
        for one, other in (pair, pair[::-1]):
            worst = max(worst, np.clip(one - math.exp(epsilon) * other, 0, None).sum())
    return worst


@pytest.mark.parametrize("min_count", [1, 12])
@pytest.mark.parametrize(("rho", "events"), [(0.02, 1), (0.5, 1), (0.5, 3), (2, 4)])
def test_the_exact_curve_of_one_key_meets_the_stated_guarantee(rho, events, min_count):
    privacy = Privacy(rho)
    release = release_for(privacy, privacy.budget(1, 1, events), Selection(min_count=min_count))
    epsilon, delta = guarantee(privacy, [release])
    assert worst_delta(release, epsilon) <= delta == 1e-6


def test_the_exact_curve_breaks_if_min_count_does_not_raise_the_threshold(monkeypatch):
    privacy = Privacy(0.5)
    release = release_for(privacy, privacy.budget(1), Selection(min_count=12))
    real = Selection.least_count
    monkeypatch.setattr(Selection, "least_count", lambda *given: real(*given) - 11)
    assert worst_delta(release, guarantee(privacy, [release]).epsilon) > 0.5


@pytest.mark.parametrize("rho", [0.01, 0.5, 8, 1e12])
def test_a_new_job_never_has_a_higher_threshold_than_one_of_edition_1(rho):
    privacy = Privacy(rho)
    new = release_for(privacy, privacy.budget(30, 1, 3))
    first_term = replace(new, selection=Selection())
    assert release_for(privacy, privacy.budget(30, 1, 3), edition=1).selection == Selection()
    for step in (1, 30):
        stddev = math.sqrt(new.variance(step))
        second_term = 3 + stddev * stats.norm.isf(5e-7 / (3 * 30)) + 0.5
        assert new.threshold(step) == pytest.approx(min(first_term.threshold(step), second_term))


@pytest.mark.parametrize("by_period", [False, True])
def test_without_noise_the_threshold_is_above_all_that_one_unit_can_send(by_period):
    """Searches every way to spend an allowance of 3 on one key over four periods."""
    privacy = Privacy(1e12)
    periods = Periods.even(1, 4)
    budget = privacy.budget(4, 1, 1, Allowance(3, periods))
    release = release_for(privacy, budget, Selection(periods if by_period else None))
    sent = np.array([*itertools.product(range(8), repeat=4)])
    limits = 9 * (0.4 + 0.9 * np.arange(1, 5))
    kept = sent[np.all((sent**2).cumsum(axis=1) <= limits, axis=1)]
    most = (kept if by_period else kept.cumsum(axis=1)).max(axis=0)
    thresholds = np.array([release.threshold(step) for step in range(1, 5)])
    assert np.all(most + 0.5 < thresholds) and np.all(thresholds < most + 2)


@pytest.mark.parametrize("by_period", [False, True])
@pytest.mark.parametrize("rho", [0.05, 50])
def test_all_checks_stay_within_delta_whatever_allowances_are_chosen(rho, by_period):
    privacy = Privacy(rho)
    periods = Periods.even(1, 4)
    budget = privacy.budget(4, 1, 1, Allowance(1, periods, auto=Auto()))
    unchosen = release_for(privacy, budget, Selection(periods if by_period else None, 5))
    epsilon, _ = guarantee(privacy, [unchosen])
    for chosen in ([1, 60, 2, 30], [40, 1, 1, 1], [1, 1, 1, 64]):
        release = unchosen.with_chosen([*enumerate(chosen)])
        for step in range(1, 5):
            since = step - 1 if by_period else 0
            counted = np.array(chosen[since:step])
            most_of_a_unit = int(math.sqrt((0.4 + 0.9 * step) * np.sum(counted**2)))
            noise = stats.norm(scale=math.sqrt(release.variance(step, since)))
            level = release.threshold(step) - 4.5
            without_unit = np.logaddexp(0, epsilon) + noise.logsf(level)
            log_cost = min(without_unit, noise.logsf(level - most_of_a_unit))
            checks = 4 * counted.max() ** 2 * (1 if by_period else 4)
            assert log_cost + math.log(checks) <= math.log(5e-7)
