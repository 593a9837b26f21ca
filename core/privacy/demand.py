"""Measures each unit's demand, from which `allowance: auto` chooses an allowance.

A *unit* is a protected person, and an *allowance* limits its events in each period of a *release*
(a statistic). A *look* is one occasion of choosing that limit, from noisy counts of the histogram
that is built here. A *term* is the run of periods that the privacy budget covers together.

A unit's *demand* is about the least allowance that would keep all its events, judged by the steps
that one look sees (see `looks.py`). It is measured before any limit applies, so it does not depend
on the allowance, and the Beam pipeline needs no cycle.

Privacy needs two things of this file. A unit falls in at most one bin of a look, by its own events
alone. And a look sees only events that are dated in its own term, which is the term that pays for
it. How demand is defined bears only on accuracy. All that is kept here is exact, and secret.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints, kernel, mix
from fastgame_beam.core.events import Events
from fastgame_beam.core.privacy.allowance import Account, Allowances
from fastgame_beam.core.privacy.looks import Look, Looks
from fastgame_beam.core.privacy.unit_limit import HELD, Firsts, runs_of
from fastgame_beam.core.privacy.unit_table import VALUE, row_of
from fastgame_beam.core.steps import Steps

# Bins of demand are on a log scale, from 2^-17 to 2^20 events. An octave is a doubling.
BINS_AN_OCTAVE = 8
_BIN_OF_ONE_EVENT = 17 * BINS_AN_OCTAVE
BINS = _BIN_OF_ONE_EVENT + 20 * BINS_AN_OCTAVE + 1

# Exact numbers of units in each bin, by a release's place in the job and a look's last step.
UnitsByBin = dict[tuple[int, int], Ints]

# A table's stored name is a release, one of these sorts, a period or 0, and its look's last step.
# Each holds sums of squares as floats, for each unit.
_CURRENT = 8  # of the period that is under way
_LARGEST = 9  # of the unit's busiest earlier period in this look
_OTHERS = 10  # of its other earlier periods in this look, added up


def events_at(level: float) -> float:
    """Returns the demand, in whole events, at the upper edge of a bin."""
    return float(2 ** ((level - _BIN_OF_ONE_EVENT) / BINS_AN_OCTAVE))


_SQUARED_EDGES = np.array([events_at(2 * edge - _BIN_OF_ONE_EVENT) for edge in range(BINS - 1)])


@kernel
def _add_squares(
    current: Ints, held: Ints, units: Ints, keys: Ints, sizes: Ints
) -> tuple[Ints, Ints]:
    """Adds what events would cost with no limit. Returns the rows of both tables that changed."""
    current_rows = np.empty(len(sizes), np.int64)
    held_rows = np.empty_like(current_rows)
    squares = current.view(np.float64)
    for i in range(len(sizes)):
        row = current_rows[i] = row_of(current, units[i, 0], units[i, 1])
        held_row = held_rows[i] = row_of(held, units[i, 0] ^ np.int64(mix(keys[i])), units[i, 1])
        squares[row, VALUE] += (2 * float(held[held_row, VALUE]) + sizes[i]) * sizes[i]
        held[held_row, VALUE] += sizes[i]
    return current_rows, held_rows


@kernel
def _fold(ended: Ints, largest: Ints, others: Ints) -> tuple[Ints, Ints]:
    """Moves the rows of a period that has ended into its look's two tables.

    Returns the rows of `largest` and of `others` that it used.
    """
    largest_rows = np.empty(len(ended), np.int64)
    other_rows = np.empty_like(largest_rows)
    squares = ended.view(np.float64)
    most = largest.view(np.float64)
    rest = others.view(np.float64)
    for i in range(len(ended)):
        row = largest_rows[i] = row_of(largest, ended[i, 0], ended[i, 1])
        other = other_rows[i] = row_of(others, ended[i, 0], ended[i, 1])
        rest[other, VALUE] += min(most[row, VALUE], squares[i, VALUE])
        most[row, VALUE] = max(most[row, VALUE], squares[i, VALUE])
    return largest_rows, other_rows


@kernel
def _values_for(units: Ints, table: Ints) -> Floats:
    """Looks up the float that a table holds for each unit."""
    values = np.empty(len(units))
    squares = table.view(np.float64)
    for i in range(len(units)):
        values[i] = squares[row_of(table, units[i, 0], units[i, 1]), VALUE]
    return values


class Demands(Allowances):
    """Runs the logic of `Allowances` to note what each event would cost, but lets none through.

    It inherits how events wait, how repeats are dropped and what an event's key and size are. So
    demand follows the account's cost in every kind of release.

    Args:
        steps: the job's steps.
        accounts: how each release charges, as for `Allowances`.
        firsts: the releases that count distinct units.
        looks: the looks of each release under `auto`, by its place in the job.
    """

    def __init__(
        self,
        steps: Steps,
        accounts: Sequence[Account],
        firsts: Sequence[Firsts],
        looks: Mapping[int, Looks],
    ) -> None:
        super().__init__(steps, accounts, firsts)
        self._looks = looks
        self._finished: UnitsByBin = {}

    def add(self, events: Events) -> None:
        """Leaves out history from before the start, which says nothing of one period's demand."""
        if (is_history := events.time < self._steps.start_micros).any():
            events = events.take(np.flatnonzero(~is_history))
        super().add(events)

    def measure(self, before: int, first: int) -> None:
        """Takes in the waiting events that are dated before an instant, as `admit` would."""
        for _ in self.admit(before, first):
            pass

    def take_looks(self, last: int) -> UnitsByBin:
        """Returns the counts of the looks that end by a step, and forgets their units.

        All events up to that step must have been measured. A look that saw none is left out.
        """
        for release in self._looks:
            self._close_before(release, last + 1)
        finished, self._finished = self._finished, {}
        return finished

    def _charge_periods(
        self, release: int, units: Ints, keys: Ints, sizes: Ints, steps: Ints, first: int
    ) -> Ints:
        """Adds events to their units' demand, and keeps none of them."""
        nothing = np.zeros_like(sizes)
        looks = self._looks.get(release)
        if looks is None:
            return nothing
        # A late event counts at `first`, the first step that is not yet published.
        landings = np.maximum(steps, first)
        seen = steps >= looks.opening
        if (steps < first).any():
            # An event that came after its term would be seen by a look that the next term pays for.
            seen &= looks.term_of_step(steps) == looks.term_of_step(landings)
        if not seen.all():
            units, keys, sizes, landings = units[seen], keys[seen], sizes[seen], landings[seen]
        periods = looks.allowance.periods.number(landings)
        for run in runs_of(periods, landings == looks.opening):
            step = int(landings[run.start])
            self._close_before(release, step)
            place = int(periods[run.start]), looks.seeing(step).last
            current = self._table((release, _CURRENT, *place), len(sizes[run]))
            held = self._table((release, HELD, *place), len(sizes[run]))
            current_rows, held_rows = _add_squares(
                current.rows, held.rows, units[run], keys[run], sizes[run]
            )
            current.used(current_rows)
            held.used(held_rows)
        return nothing

    def _close_before(self, release: int, step: int) -> None:
        """Finishes the periods and looks that end before a step.

        Each such period's sums move into its look's `_LARGEST` and `_OTHERS` tables. Each such look
        then becomes a histogram in `_finished`.
        """
        looks = self._looks[release]
        now = int(looks.allowance.periods.number(step))
        for _, _, period, last in self._names(release, _CURRENT):
            if period < now or last < step:
                self._tables.pop((release, HELD, period, last), None)
                ended = self._tables.pop((release, _CURRENT, period, last)).dump(whole=True)
                largest = self._table((release, _LARGEST, 0, last), len(ended))
                others = self._table((release, _OTHERS, 0, last), len(ended))
                largest_rows, other_rows = _fold(ended, largest.rows, others.rows)
                largest.used(largest_rows)
                others.used(other_rows)
        for _, _, _, last in self._names(release, _LARGEST):
            if last < step:
                self._finished[release, last] = self._count(release, looks.seeing(last))

    def _names(self, release: int, sort: int) -> list[tuple[int, ...]]:
        return [name for name in self._tables if name[:2] == (release, sort)]

    def _count(self, release: int, look: Look) -> Ints:
        """Returns how many units have their demand in each bin, and drops the look's tables."""
        units = self._tables.pop((release, _LARGEST, 0, look.last)).dump(whole=True)
        others = _values_for(units, self._table((release, _OTHERS, 0, look.last), len(units)).rows)
        del self._tables[release, _OTHERS, 0, look.last]
        account = self._accounts[release]
        one_event = float(account.reach or 1) ** 2 * account.steps_paid
        largest = units.view(np.float64)[:, VALUE]
        squared = _squared_demand(account, look, largest / one_event, others / one_event)
        return np.bincount(_SQUARED_EDGES.searchsorted(squared), minlength=BINS)


def _squared_demand(account: Account, look: Look, largest: Floats, others: Floats) -> Floats:
    """Estimates the squared allowance that each unit needs.

    Unused allowance carries over, so one busy period needs far less than many would. The busiest
    period is therefore spread over those savings, and only the others count as a habit: the unit's
    usual activity in a period.

    Args:
        account: the release's account.
        look: the look.
        largest: each unit's sum of squares in its busiest period.
        others: the same for all its other periods, added up.
    """
    allowance = account.allowance
    first, last = allowance.periods.number([look.first, look.last]).tolist()
    if first < last:
        savings = allowance.worth(allowance.protected_periods // 2)
        return others / (last - first) + largest / savings
    # One period cannot tell a burst from a habit, so this lies halfway between the two. If only
    # some of its steps were seen, a whole period's squares are that share's inverse to a power from
    # 1, for events that do not meet on a key, to 2.
    length = allowance.periods.first_step(first + 1) - allowance.periods.first_step(first)
    unseen = length / (look.last - look.first + 1)
    return largest * unseen**1.5 / math.sqrt(allowance.worth(0))
