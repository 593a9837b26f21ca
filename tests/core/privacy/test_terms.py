"""Terms, and allowances that change, against dense matrices and the rule written out."""

from collections import Counter
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given

from benchmarks.terms import bound, flight_years, made_up_users
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.noise.sampler import Noise
from fastgame_beam.core.noise.stretches import Stretches
from fastgame_beam.core.privacy import allowance as accounts
from fastgame_beam.core.privacy.allowance import Account, Allowances
from fastgame_beam.core.privacy.allowance_schedule import LATE_PERIODS, Allowance, Auto
from fastgame_beam.core.privacy.budget import Privacy
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.counts import ListedKeys
from fastgame_beam.core.steps import Steps
from tests.core.privacy.test_allowance import PERIODS, PROPERTY, STREAMS, admitted

RHO = 0.5
# Three terms of two periods, each of two steps.
SCHEDULE = [30, 7, 90, 20, 20, 45]
CHANGING = Allowance(30, Periods.even(2, 12), 2, changes=((1, 7), (2, 90), (3, 20), (5, 45)))
CHOSEN = replace(CHANGING, events=1.0, changes=(), auto=Auto(), chosen=tuple(enumerate(SCHEDULE)))
SWITCHED = replace(CHOSEN, events=30, auto=Auto(1), chosen=CHOSEN.chosen[1:])


def release_with(allowance, mechanism="fastgame"):
    budget = Privacy(RHO, mechanism=mechanism).budget(12, allowance=allowance)
    return Release("hits", ListedKeys(None, ("a",)), budget)


def dense_covariance(release):
    steps = np.arange(1, 13)
    earlier, later = np.minimum.outer(steps, steps), np.maximum.outer(steps, steps)
    return release.scale**2 * release.budget.mechanism.covariance(earlier, later)


def flood(dated, lands=None):
    """More of one unit's events on one key than any allowance here keeps."""
    return [(dated, (lands or dated) - dated, 0, 0, 1)] * 130


def cost(release, rows):
    """The exact rho of the kept events, as a share of the release's, the looks included."""
    kept = admitted(rows, Account(release.budget.allowance, True))
    shift = np.cumsum(np.bincount([step for _, step, _ in kept], minlength=13)[1:])
    rho = shift @ np.linalg.solve(dense_covariance(release), shift) / 2
    return rho / RHO


def greediest(release, term):
    """Tries a unit that spends at one step, at every step, or late, in one term."""
    steps = range(4 * term + 1, 4 * term + 5)
    tries = [flood(step) for step in steps]
    tries.append([row for step in steps for row in flood(step)])
    tries += [flood(steps[0]) + flood(steps[-1], late) for late in range(steps[-1] + 1, 13, 2)]
    return max(cost(release, rows) for rows in tries)


@pytest.mark.parametrize(
    ("allowance", "mechanism"),
    [(CHANGING, "fastgame"), (CHANGING, "blt"), (CHOSEN, "fastgame"), (SWITCHED, "fastgame")],
)
def test_the_greediest_unit_costs_rho_a_term_and_no_more(allowance, mechanism):
    release = release_with(allowance, mechanism)
    for term in range(3):
        assert 0.9 < greediest(release, term) + release.budget.looks_rho / RHO <= 1


def test_an_account_that_is_not_rescaled_is_caught(monkeypatch):
    charge = accounts._charge
    monkeypatch.setattr(accounts, "_charge", lambda *given: charge(*given[:5], 1.0, *given[6:]))
    assert greediest(release_with(CHANGING), 0) > 2


def test_a_periods_noise_at_anothers_scale_is_caught(monkeypatch):
    def a_period_late(self, factors):
        return replace(self, factors=((1, 1.0), *((step + 2, f) for step, f in factors[:-1])))

    monkeypatch.setattr(Stretches, "scaled", a_period_late)
    assert greediest(release_with(CHANGING), 1) > 2


def test_looks_that_are_not_paid_for_are_caught(monkeypatch):
    monkeypatch.setattr(Allowance, "_left_by_looks", lambda *_: 1.0)
    release = release_with(replace(CHOSEN))
    assert greediest(release, 1) + release.budget.looks_rho / RHO > 1.02


def test_two_terms_cost_twice_rho_on_time_and_at_most_four_times_if_late():
    release = release_with(replace(CHANGING, changes=()))
    assert 1.9 < max(cost(release, flood(3 + at) + flood(7 + at)) for at in (0, 1)) <= 2
    assert 3.8 < max(cost(release, flood(4, at) + flood(at)) for at in (7, 8)) <= 4


@pytest.mark.parametrize("mechanism", ["fastgame", "blt"])
@pytest.mark.parametrize("read_at", [range(1, 13), [1, 4, 9, 12], [6, 7], [11]])
def test_the_drawn_noise_has_each_periods_scale_though_choices_come_late(mechanism, read_at):
    unchosen = release_with(replace(CHOSEN, chosen=()), mechanism)
    cells = np.arange(40_000)
    noise = Noise(unchosen.budget.mechanism, bytes(32), len(cells))
    drawn = []
    for step in read_at:
        known = unchosen.with_chosen(CHOSEN.chosen[: (step + 1) // 2])
        noise.change_mechanism(known.budget.mechanism)
        drawn.append(unchosen.scale * noise.read(step, cells))
    # Built apart from `Stretches`: each period adds its own noise, whose last value then stays.
    one = Privacy(RHO, mechanism=mechanism).noise(2)
    wanted = 0
    for period, events in enumerate(SCHEDULE):
        places = np.clip(np.array(read_at) - 2 * period, 0, 2)
        earlier, later = np.minimum.outer(places, places), np.maximum.outer(places, places)
        own = one.covariance(np.maximum(earlier, 1), np.maximum(later, 1)) * (earlier > 0)
        wanted += events**2 * 2 * one.sensitivity / (2 * RHO * 0.94) * own
    whitened = np.linalg.solve(np.linalg.cholesky(wanted), np.array(drawn))
    assert np.abs(whitened @ whitened.T / len(cells) - np.eye(len(drawn))).max() < 0.03
    at = np.array(read_at) - 1
    assert dense_covariance(release_with(CHOSEN, mechanism))[np.ix_(at, at)] == pytest.approx(
        wanted
    )


@pytest.mark.slow
@PROPERTY
@given(STREAMS)
def test_the_kept_events_are_those_of_the_rule_in_periods_worth(rows):
    allowances = [2, 3, 1, 4]
    spent, held, wanted = Counter(), Counter(), []
    arrivals = sorted((row[0] + row[1], row[0], number) for number, row in enumerate(rows))
    for now, step, number in (each for each in arrivals if each[0] <= 12):
        _, _, unit, key, _ = rows[number]
        period, term = (now - 1) // 3, (step - 1) // 6
        price = Fraction(2 * held[unit, key, period, term] + 1, allowances[period] ** 2)
        if spent[unit, term] + price <= (Fraction(11, 10) if period == 2 * term else 2):
            spent[unit, term] += price
            held[unit, key, period, term] += 1
            wanted.append((number, now, 1))
    allowance = Allowance(2, PERIODS, 2, changes=((1, 3), (2, 1), (3, 4)))
    assert admitted(rows, Account(allowance.with_head_start(cuts_events=False), True)) == wanted


@pytest.mark.slow
@PROPERTY
@given(STREAMS)
def test_one_terms_events_never_decide_which_of_anothers_are_kept(rows):
    account = Account(Allowance(1, PERIODS, 2, changes=((2, 1.5),)), True, discovers=True)
    for term in (0, 1):
        inside = [(step - 1) // 6 == term for step, *_ in rows]
        # An event that comes after the last step is as good as absent, and keeps its number.
        alone = [
            row if own else (row[0], 99, *row[2:]) for row, own in zip(rows, inside, strict=True)
        ]
        assert [each for each in admitted(rows, account) if inside[each[0]]] == admitted(
            alone, account
        )


@pytest.mark.parametrize("events", [0.45, 0.7, 3, 7])
def test_every_period_of_a_renewed_term_has_room_for_its_allowance_and_for_one_event(events):
    allowance = Allowance(events, Periods.even(1, 156), 52).with_head_start(cuts_events=False)
    worth = np.array([allowance.worth(period) for period in range(52, 104)])
    assert (worth >= np.arange(1, 53)).all()
    assert worth.max() == worth[-1] == 52
    assert allowance.limit(52) >= 1


def test_the_account_of_a_job_that_protected_all_time_pays_late_events_and_is_then_dropped():
    steps = Steps("1970-01-01", "1s", 60)
    first = Allowance(1, Periods.even(1, 4))
    limit = Allowances(steps, [Account(first, True)])
    one = np.ones(9, np.int64)

    def kept(step):
        return np.count_nonzero(limit._charge_periods(0, np.c_[one, one], one, one, one, step))

    assert kept(1) == 1
    limit.use(0, replace(first, periods=Periods.even(1, 60), term=4))
    assert [kept(step) for step in (5, 6, 7, 8)] == [1, 1, 1, 0]  # what is left of its 4
    assert list(limit.admit(steps.end(4 + LATE_PERIODS))) == []
    assert not limit._tables


def test_a_choice_that_finite_precision_does_not_cover_is_refused():
    release = release_with(replace(CHOSEN, chosen=()))
    assert release.range_after(640)[0] == 10
    for chosen in ([(0, 640), (1, 9)], [(0, 2**21)], [(1, 5), (0, 5)]):
        with pytest.raises(ValueError, match="cannot have"):
            release.with_chosen(chosen)


@pytest.mark.parametrize(
    ("stream", "allowance"),
    [
        (lambda: made_up_users(2000, 156), 4),
        pytest.param(lambda: flight_years("dest"), 2.5, marks=pytest.mark.slow),
        pytest.param(lambda: flight_years("carrier"), 7, marks=pytest.mark.slow),
    ],
)
def test_the_kept_share_runs_on_across_terms_and_the_state_does_not_grow(stream, allowance):
    outcome = bound(stream(), allowance, 52)
    assert outcome.kept.mean() < 0.99  # so the allowance binds
    assert abs(outcome.largest_jump(52)) <= 3
    _, second, third = outcome.state_bytes.reshape(3, 52)
    assert third.max() < 1.05 * second.max()
    assert third[-1] < 1.05 * outcome.state_bytes[51]
