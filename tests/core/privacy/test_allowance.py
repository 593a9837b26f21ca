"""The accounts, against the rule written out one event at a time."""

from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastgame_beam.core.events import Events
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.privacy.allowance import Account, Allowances
from fastgame_beam.core.privacy.allowance_schedule import LATE_PERIODS, Allowance
from fastgame_beam.core.steps import Steps

STEPS, SECOND = Steps("1970-01-01", "1s", 12), 10**6
PERIODS = Periods.even(3, 12)
# Each is a step, how many steps late it comes, a unit, a key and an amount.
STREAMS = st.lists(
    st.tuples(*(st.integers(*ends) for ends in ((1, 12), (0, 5), (0, 2), (0, 3), (-900, 900)))),
    max_size=120,
)
PROPERTY = settings(deadline=None, derandomize=True, max_examples=40)


def admitted(rows, account, steps=STEPS):
    """(number, step it counts from, amount) of the kept rows, saved and loaded at every step."""
    limit, dumps, found = Allowances(steps, [account]), [], []
    for now in range(1, steps.count + 1):
        own = [(n, *row) for n, row in enumerate(rows) if row[0] + row[1] == now]
        number, step, _, unit, key, amount = np.array(own, np.int64).reshape(-1, 6).T.copy()
        ones, units = np.ones_like(step), fingerprints(unit)[0].view(np.int64)
        updates = np.column_stack([key, amount if account.reach else ones])
        limit.add(Events((step - 1) * SECOND + number, ones, units, (ones,), (updates,)))
        for events, _ in limit.admit(steps.end(now), now):
            numbers = (events.time % SECOND).tolist()
            found += [
                (n, now, a) for n, a in zip(numbers, events.updates[0][:, 1].tolist(), strict=True)
            ]
        dumps.append(limit.dump(not dumps))
        limit = Allowances(steps, [account])
        for dump in dumps:
            limit.load(dump)
    return found


def by_the_rule(rows, allowance, apart, each_period):
    spent, held, found = Counter(), Counter(), []
    for now, step, number in sorted((row[0] + row[1], row[0], n) for n, row in enumerate(rows)):
        period, (unit, key) = (now + 2) // 3, rows[number][2:4]
        payer = (unit, (step + 2) // 3 if each_period else 0)
        cell = (payer, period, key * apart)
        limit = Fraction(allowance) ** 2 * (1 if each_period else Fraction(4 + 9 * period, 10))
        if now <= 12 and spent[payer] + 2 * held[cell] + 1 <= limit:
            spent[payer] += 2 * held[cell] + 1
            held[cell] += 1
            found.append((number, now, 1))
    return found


@pytest.mark.slow
@PROPERTY
@given(STREAMS, st.sampled_from([1, 1.5, 2, 3]), st.booleans(), st.booleans())
def test_the_kept_events_are_those_of_the_rule(rows, allowance, apart, each_period):
    account = Account(Allowance(allowance, PERIODS, each_period), apart)
    assert admitted(rows, account) == by_the_rule(rows, allowance, apart, each_period)


@pytest.mark.slow
@PROPERTY
@given(STREAMS)
def test_amounts_are_cut_to_fit_and_never_past_the_allowance(rows):
    held = Counter()
    for number, now, amount in admitted(rows, Account(Allowance(0.7, PERIODS), True, 1000)):
        assert amount * rows[number][4] >= 0 and abs(amount) <= abs(rows[number][4])
        held[rows[number][2], rows[number][3], (now + 2) // 3] += abs(amount)
    for unit in range(3):
        assert sum(n**2 for cell, n in held.items() if cell[0] == unit) <= 700**2 * 4


def test_the_amount_that_does_not_fit_is_cut():
    account = Account(Allowance(1, PERIODS, term=1), True, 1000)
    amounts = [amount for *_, amount in admitted([(1, 0, 0, 0, -600)] * 2, account)]
    assert amounts == [-600, pytest.approx(-400, abs=1)]


@PROPERTY
@given(STREAMS)
def test_one_periods_events_never_change_which_of_anothers_are_kept(rows):
    account = Account(Allowance(2, PERIODS, term=1), True)
    never = [(step, 99 if step <= 3 else late, *rest) for step, late, *rest in rows]
    others = [each for each in admitted(rows, account) if rows[each[0]][0] > 3]
    assert others == admitted(never, account)


def test_an_event_whose_account_is_gone_is_dropped():
    steps = Steps("1970-01-01", "1s", 40)
    account = Account(Allowance(1, Periods.even(1, 40), term=1), True)
    rows = [(1, LATE_PERIODS + late, unit, 0, 1) for unit in (0, 1) for late in (unit, 1)]
    assert admitted(rows, account, steps) == [(0, LATE_PERIODS + 1, 1)]
