"""The schedule, the noise and the exact counts of `allowance: auto`'s looks, and its search."""

import math
from collections import Counter

import numpy as np
import pytest

from fastgame_beam.core import Privacy
from fastgame_beam.core.events import Events
from fastgame_beam.core.noise.randomness import derive
from fastgame_beam.core.privacy.auto_allowance import Memory, choose
from fastgame_beam.core.privacy.demand import BINS, events_at
from fastgame_beam.core.privacy.looks import KEPT_BITS, Look, Looks, NoisyCounts
from fastgame_beam.core.release import COARSE_BITS
from fastgame_beam.transforms import PrivateCounts, Steps, Unit
from fastgame_beam.transforms.inputs.events.unit_accounts import unit_demands
from tests.support import DAY, KEY


def plan_of(count, per, protect, rho=0.5):
    unit = Unit("user", allowance="auto", per=per, protect=protect)
    steps = Steps("1970-01-01", "1d", count)
    return PrivateCounts("key", keys=["a", "b"], steps=steps, privacy=Privacy(rho), unit=unit)._plan


def release_of(*arguments, **more):
    return plan_of(*arguments, **more).releases[0].release


@pytest.mark.parametrize(
    ("count", "per", "protect", "term_steps"),
    [
        (52, "1d", "all", 52),
        (156, "1d", "52d", 52),
        (210, "7d", "70d", 70),
        (28, "7d", "period", 7),
        (9, "1d", "period", 1),
    ],
)
@pytest.mark.parametrize("from_step", [1, 5])
def test_each_step_is_seen_once_and_each_term_pays_for_its_own_looks(
    count, per, protect, term_steps, from_step
):
    release = release_of(count, per, protect)
    looks = list(Looks.of(release, from_step).taken_in(1, count))
    seen = [step for look in looks for step in range(look.first, look.last + 1)]
    assert seen == [*range(from_step, count + 1)]
    spent = Counter()
    for look in looks:
        assert (look.first - 1) // term_steps == (look.last - 1) // term_steps
        spent[(look.last - 1) // term_steps] += look.rho
    assert [*spent.values()] == pytest.approx([0.06 * 0.5] * len(spent))
    # No period changes its allowance once one of its steps is released.
    starts = [release.budget.allowance.periods.first_step(look.period) for look in looks]
    assert all(start >= look.last for start, look in zip(starts[1:], looks[1:], strict=True))
    assert starts == sorted(set(starts))


def test_a_count_has_whole_noise_of_the_stated_size_that_no_other_count_shares():
    release = release_of(52, "1d", "all")
    units = np.zeros(BINS, np.int64)
    units[[10, 11]] = 1000, 500
    draws = []
    for step in range(1, 1501):
        counts = NoisyCounts(release, KEY, Look(step, step, 0, 0.01), units)
        draws.append([counts.above(9, 0.5), counts.above(10, 0.5)])
    assert all(isinstance(count, int) for count in draws[0])
    assert np.mean(draws, axis=0) == pytest.approx([1500, 500], abs=1)
    assert np.cov(np.transpose(draws)) == pytest.approx(100 * np.eye(2), abs=12)
    assert abs(np.corrcoef(np.array(draws)[1:, 0], np.array(draws)[:-1, 0])[0, 1]) < 0.1


def test_a_count_is_rounded_as_coarsely_as_the_guarantee_assumes():
    assert KEPT_BITS <= COARSE_BITS
    look = Look(1, 1, 0, 1e-8)
    counts = NoisyCounts(release_of(52, "1d", "all"), KEY, look, np.ones(BINS, int))
    noisy = [counts.above(bin, 0.125) for bin in range(8)]
    assert look.stddev(0.125) / math.gcd(*noisy) <= 2**COARSE_BITS


def test_a_look_refuses_a_count_that_it_has_not_paid_for():
    counts = NoisyCounts(release_of(52, "1d", "all"), KEY, Look(1, 1, 0, 1), np.zeros(BINS, int))
    counts.above(0, 0.6)
    with pytest.raises(AssertionError, match="paid"):
        counts.above(0, 0.6)


def events_of(days, units, keys):
    ones = np.ones(len(days), np.int64)
    prints = np.column_stack([units * 0x9E3779B97F4A7C1, 2 * units + 1])
    return Events(days * DAY, ones, prints, (ones,), (np.column_stack([keys, ones]),))


@pytest.mark.slow
def test_demand_equals_a_brute_force_count_however_often_it_is_saved():
    plan = plan_of(96, "2d", "all")
    looks = Looks.of(plan.releases[0].release)
    random = np.random.default_rng(1)
    days, units, keys = (random.integers(0, most, 4000) for most in (96, 40, 2))
    demands = unit_demands(plan)
    demands.add(events_of(days, units, keys))
    found = {}
    journal = [demands.dump(True)]
    for first in range(1, 97, 3):
        demands = unit_demands(plan)
        for dump in journal:
            demands.load(dump)
        demands.measure((first + 2) * DAY, first)
        found |= demands.take_looks(first + 2)
        journal.append(demands.dump(False))

    look = looks.seeing(40)
    assert (look.first, look.last) == (37, 48)
    expected = np.zeros(BINS, int)
    for unit in range(40):
        own = Counter(zip(days[units == unit] // 2, keys[units == unit], strict=True))
        squares = sorted(own[period, 0] ** 2 + own[period, 1] ** 2 for period in range(18, 24))
        demand = math.sqrt(sum(squares[:-1]) / 5 + squares[-1] / (4.8 + 0.9 * 25))
        expected[next(bin for bin in range(BINS) if events_at(bin) >= demand)] += 1
    assert found[0, 48].tolist() == expected.tolist()
    assert len(found) == len([*looks.taken_in(1, 96)])
    assert demands.nbytes < 1000  # nothing is left of any unit


@pytest.mark.parametrize(("dated", "seen"), [(3, 0), (4, 1)])
def test_a_late_event_is_seen_only_within_its_own_term(dated, seen):
    demands = unit_demands(plan_of(12, "1d", "4d"))
    demands.add(events_of(*np.array([[dated], [1], [0]])))
    demands.measure(6 * DAY, 6)
    assert sum(counts.sum() for counts in demands.take_looks(12).values()) == seen


def choices(release, populations, run=0):
    """What each look chooses, if it finds so many units with all the same demand."""
    looks = Looks.of(release)
    memory = Memory()
    made = []
    for look, (units, demand) in zip(looks.taken_in(1, 52), populations, strict=False):
        by_bin = np.zeros(BINS, np.int64)
        by_bin[next(bin for bin in range(BINS) if events_at(bin) >= demand)] = units
        counts = NoisyCounts(release, derive(KEY, str(run)), look, by_bin)
        made.append(choose(release, 2, look, counts, memory))
    return made


def test_units_that_all_have_one_demand_are_kept_whole():
    release = release_of(52, "1d", "all")
    made = [choices(release, [(5000, 30)] * 11, run) for run in range(10)]
    allowances = np.array(made)[:, :, 0]
    assert np.mean(allowances >= 30) > 0.9
    assert np.median(allowances) < 40


def test_an_empty_start_takes_the_floor_and_an_outage_keeps_the_allowance():
    crowd, nobody = (5000, 30), (0, 1)
    made = choices(release_of(52, "1d", "all"), [nobody, crowd, nobody, crowd])
    assert [too_few for _, too_few in made] == [True, False, True, False]
    assert made[0][0] == 1
    assert 28 < made[1][0] == made[2][0] < 45


def test_a_level_that_is_lost_is_found_again():
    made = choices(release_of(52, "1d", "all"), [(5000, 2)] + [(5000, 5000)] * 3)
    assert 4000 < made[-1][0] < 15_000
