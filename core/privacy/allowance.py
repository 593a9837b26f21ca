"""Contribution bounding by an allowance: each unit pays, in each release, what its events cost.

Noise can hide only a bounded contribution, so without this limit a very active person would show in
the figures. A *unit* is that person, a *release* is one statistic, and an *allowance* is a number
of events for each *period* of steps, such as 6 a week.

With n its kept events on one key in one period, a unit has spent the sum of n^2 over keys and
periods, each divided by the square of that period's noise factor. That sum is what the unit adds to
the release's squared L2 sensitivity. An event is kept only if the sum stays within
`Allowance.limit`. A unit has one such account for each *term*: the run of periods that the budget
protects together. `allowance_schedule.py` has the public rules, and docs/proof.md the proof.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask, kernel, mix
from fastgame_beam.core.events import Events
from fastgame_beam.core.privacy.allowance_schedule import LATE_PERIODS, Allowance
from fastgame_beam.core.privacy.unit_limit import HELD, SPENT, Firsts, UnitLimit, runs_of
from fastgame_beam.core.privacy.unit_table import VALUE, row_of
from fastgame_beam.core.steps import Steps

_ALL_TIME = -1  # an account is named by the last period of its term, or by this if it has no end
# Fractional prices are rounded up as they are added, and events that fit exactly must still be
# kept. The noise's own margin, `ROUND_UP`, is twenty times this.
_SLACK = 1 + 1e-10


@dataclass(frozen=True)
class Account:
    """How one release charges for an event.

    Attributes:
        allowance: what a unit may spend.
        keys_apart: whether each key has an exact cell. Otherwise all count as one key.
        reach: if an event is charged by its amount, the amount of one whole event; else 0.
        counted_from: gives the step that each instant counts from, or 0 if it does not count.
            By default, that is the job's own rule.
        discovers: whether keys are found in the data. The threshold for publishing one relies on
            a term's events on one key being within the allowance together, also those that
            come after the term has ended.
        late_periods: for how many periods after its term an account still pays for late events.
        steps_paid: multiplies the limit. A window of distinct units counts a unit again at each
            step, and one event of the allowance buys this many such recounts.
    """

    allowance: Allowance
    keys_apart: bool
    reach: int = 0
    counted_from: Callable[[Ints], Ints] | None = None
    discovers: bool = False
    late_periods: int = LATE_PERIODS
    steps_paid: float = 1

    @property
    def held_for(self) -> int:
        """For how many more periods a unit's n on each key is kept."""
        return self.late_periods if self.discovers and self.allowance.term else 0


@kernel
def _charge(
    spent: Ints,
    held: Ints,
    units: Ints,
    keys: Ints,
    sizes: Ints,
    price: float,
    limit: float,
    may_cut: bool,
) -> tuple[Ints, Ints, Ints]:
    """Charges events to their units' accounts, in order.

    Args:
        spent: a unit table of each unit's sum of squares, stored as a float.
        held: a unit table of n, for each pair of a unit and a key.
        units: each event's unit, as two words.
        keys: each event's key.
        sizes: what each event would add to n.
        price: the factor on these events' squares.
        limit: the most that a unit's sum of squares may be.
        may_cut: whether a size that does not fit is cut to fit, or else dropped whole.

    Returns:
        How much of each size is kept, and the rows of `spent` and of `held` that each event used.
    """
    fits = np.zeros(len(sizes), np.int64)
    spent_rows = np.empty_like(fits)
    held_rows = np.empty_like(fits)
    squares = spent.view(np.float64)
    for i in range(len(sizes)):
        spent_row = spent_rows[i] = row_of(spent, units[i, 0], units[i, 1])
        held_row = held_rows[i] = row_of(held, units[i, 0] ^ np.int64(mix(keys[i])), units[i, 1])
        n = float(held[held_row, VALUE])
        size = sizes[i]
        left = (limit - squares[spent_row, VALUE]) / price
        if (2 * n + size) * size > left:  # the cost is (n + size)^2 - n^2
            # A cut size is just under sqrt(n^2 + left) - n, in a form in which nothing cancels.
            size = int(max(left, 0) / (np.sqrt(n * n + max(left, 0)) + n + 1)) if may_cut else 0
        if size:
            total = squares[spent_row, VALUE] + (2 * n + size) * size * price
            # Where the sum is rounded, a small cost must not vanish in it.
            is_exact = price == 1 and total < 2.0**53
            squares[spent_row, VALUE] = total if is_exact else np.nextafter(total, np.inf)
            held[held_row, VALUE] += size
            fits[i] = size
    return fits, spent_rows, held_rows


def _clipped(amounts: Ints, allowance: Allowance, steps: Ints) -> Ints:
    """Clips a sum's amounts to the bounds of the periods in which they count.

    They were read under the widest bounds that the release has had.
    """
    starts, lows, highs = np.array(allowance.clips).T
    in_force = starts.searchsorted(allowance.periods.number(steps), "right") - 1
    return np.clip(amounts, lows[in_force], highs[in_force])


class Allowances(UnitLimit):
    """Keeps an account for each unit and release, so one release never uses up another's.

    A late event is charged in the period that it counts from, since that is whose noise hides it.
    """

    def __init__(
        self, steps: Steps, accounts: Sequence[Account], firsts: Sequence[Firsts] = ()
    ) -> None:
        super().__init__(0, False, firsts, len(accounts))  # no `max_events`, and no deletions
        self._steps = steps
        self._accounts = list(accounts)

    def use(self, release: int, allowance: Allowance) -> None:
        """Swaps in a newer copy of a release's allowance, which has later periods' sizes."""
        self._accounts[release] = replace(self._accounts[release], allowance=allowance)

    def admit(self, before: int, first: int = 1) -> Iterator[tuple[Events, int]]:
        yield from super().admit(before, first)
        next_step = self._steps.ended_by(before) + 1
        for release, account in enumerate(self._accounts):
            self._forget_before(release, int(account.allowance.periods.number(next_step)))

    def _keep(
        self, events: Events, order: Ints, tags: Ints, first: int
    ) -> tuple[Events, list[Mask]]:
        """Charges the events to each release's accounts, taking them in `order`.

        A count's event has size 1, and is kept or dropped whole. A sum's has the size of its
        amount, which may be cut to fit. Returns the events with those cuts, and a mask of kept
        events for each release. `first` is the first step that is not yet published.
        """
        kept_by_release = []
        updates = list(events.updates)
        for release, account in enumerate(self._accounts):
            steps = (account.counted_from or self._steps.counted_from)(events.time)
            counts = events.counts[release]
            charged = order[(counts[order] > 0) & (steps[order] > 0)]
            rows = events.first_rows(release)[charged]
            amounts = updates[release][rows, -1]
            if account.allowance.clips:
                amounts = _clipped(amounts, account.allowance, np.maximum(steps[charged], first))
            sizes = np.abs(amounts) if account.reach else np.ones_like(rows)
            keys = updates[release][rows, 0] if account.keys_apart else np.zeros_like(rows)
            units = events.unit[charged]
            fits = self._charge_periods(release, units, keys, sizes, steps[charged], first)
            if account.reach:  # amounts may have been cut to fit
                updates[release] = updates[release].copy()
                updates[release][rows, -1] = np.sign(amounts) * fits
            kept = np.ones(len(events), bool)
            kept[charged] = (fits > 0) | (sizes == 0)
            kept_by_release.append(kept)
        return replace(events, updates=tuple(updates)), kept_by_release

    def _keep_recounts(self, release: int, units: Ints, keys: Ints, dated: Ints, step: int) -> Mask:
        """Charges for counting units again in a window at `step`, and returns which fit.

        Each is charged as a late event of the step at which its unit was seen, given in `dated`.
        """
        if not self._accounts[release].keys_apart:
            keys = np.zeros_like(keys)
        return self._charge_periods(release, units, keys, np.ones_like(keys), dated, step) > 0

    def _charge_periods(
        self, release: int, units: Ints, keys: Ints, sizes: Ints, steps: Ints, first: int
    ) -> Ints:
        """Returns how much of each size is kept, for one release's events in order of time.

        An event *lands* in the period whose noise hides it, which for a late one is that of step
        `first`, and that period sets its price. It is *paid* from the account of the term that it
        is dated in, so that it cannot crowd out the events of another term.
        """
        account = self._accounts[release]
        allowance = account.allowance
        landings = allowance.periods.number(np.maximum(steps, first))
        terms = allowance.term_of(allowance.periods.number(steps))
        fits = np.zeros_like(sizes)
        for run in runs_of(landings, terms):
            landing = int(landings[run.start])
            term = int(terms[run.start])
            last_period = allowance.last_period_of(term)
            if allowance.term and landing > last_period + account.late_periods:
                continue  # its account is gone, so nothing fits
            # Where keys are discovered, a late event adds to the n of its term's last period, at
            # the higher of the two periods' prices.
            counted_in = min(landing, last_period) if account.held_for else landing
            price = min(allowance.factor(landing), allowance.factor(counted_in)) ** -2
            limit = allowance.limit(landing, term) * float(account.reach or 1) ** 2
            limit *= account.steps_paid * (_SLACK if allowance.varies else 1)
            payer = self._account_name(release, term)
            spent = self._table((release, SPENT, payer, 0), len(sizes[run]))
            held = self._table((release, HELD, counted_in, payer), len(sizes[run]))
            fits[run], spent_rows, held_rows = _charge(
                spent.rows,
                held.rows,
                units[run],
                keys[run],
                sizes[run],
                price,
                limit,
                account.reach > 0,
            )
            spent.used(spent_rows)
            held.used(held_rows)
            self._forget_before(release, landing)
        return fits

    def _account_name(self, release: int, term: int) -> int:
        """Returns the number in the name of a term's table: its last period, or `_ALL_TIME`.

        A job that began by protecting all time, and was then extended, keeps its `_ALL_TIME` table
        as the account of term 0.
        """
        allowance = self._accounts[release].allowance
        began_with_all = term == 0 and (release, SPENT, _ALL_TIME, 0) in self._tables
        if began_with_all or not allowance.term:
            return _ALL_TIME
        return allowance.last_period_of(term)

    def _forget_before(self, release: int, period: int) -> None:
        """Drops the tables that only the periods before this one needed."""
        account = self._accounts[release]
        self._forget(release, HELD, period - account.held_for)
        self._forget(release, SPENT, period - account.late_periods)
        if 0 < account.allowance.term <= period - account.late_periods:
            self._tables.pop((release, SPENT, _ALL_TIME, 0), None)
