"""An allowance: each unit pays, in each release, what its events really cost.

With n its kept events on one key in one period, a unit has spent the sum of n^2 over keys and
periods. docs/privacy.md has the proof.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask, kernel, mix
from fastgame_beam.core.events import Events
from fastgame_beam.core.privacy.budget import LATE_PERIODS, Allowance
from fastgame_beam.core.privacy.unit_limit import HELD, SPENT, Firsts, UnitLimit
from fastgame_beam.core.privacy.unit_table import row_of
from fastgame_beam.core.steps import Steps


@dataclass(frozen=True)
class Account:
    """How one release charges for an event.

    Attributes:
        keys_apart: whether each key has an exact cell. Otherwise all count as one key.
        reach: if an event is charged by its amount, the amount of one whole event; else 0.
        counted_from: the step of each instant, or 0, if not as the steps have it.
        discovers: whether a threshold relies on a period's events on one key being within the
            allowance together, in however many periods they land.
    """

    allowance: Allowance
    keys_apart: bool
    reach: int = 0
    counted_from: Callable[[Ints], Ints] | None = None
    discovers: bool = False

    @property
    def held_for(self) -> int:
        """For how many more periods a unit's n on each key is kept."""
        return LATE_PERIODS * (self.discovers and self.allowance.each_period)


@kernel
def _charge(
    spent: Ints, held: Ints, units: Ints, keys: Ints, sizes: Ints, limit: float, may_cut: bool
) -> tuple[Ints, Ints, Ints]:
    """How much of each size fits, and the rows of the two tables that each event used.

    `spent` holds a unit's sum of squares as a float, and `held` its n on a key.
    """
    fits = np.zeros(len(sizes), np.int64)
    accounts, counts = np.empty_like(fits), np.empty_like(fits)
    squares = spent.view(np.float64)
    for i in range(len(sizes)):
        accounts[i] = account = row_of(spent, units[i, 0], units[i, 1])
        counts[i] = count = row_of(held, units[i, 0] ^ np.int64(mix(keys[i])), units[i, 1])
        n, size, left = float(held[count, 2]), sizes[i], limit - squares[account, 2]
        if (2 * n + size) * size > left:
            size = int(max(left, 0) / (np.sqrt(n * n + max(left, 0)) + n + 1)) if may_cut else 0
        if size:
            total = squares[account, 2] + (2 * n + size) * size
            # Past 2^53 a sum is rounded, and a small cost must not vanish in it.
            squares[account, 2] = total if total < 2.0**53 else np.nextafter(total, np.inf)
            held[count, 2] += size
            fits[i] = size
    return fits, accounts, counts


class Allowances(UnitLimit):
    """Keeps an account for each unit and release, so one release never uses up another's.

    A late event is charged in the period that it counts from, since that is whose noise hides it.
    """

    def __init__(
        self, steps: Steps, accounts: Sequence[Account], firsts: Sequence[Firsts] = ()
    ) -> None:
        super().__init__(0, False, firsts, len(accounts))
        self._steps, self._accounts = steps, accounts

    def admit(self, before: int, first: int = 1) -> Iterator[tuple[Events, int]]:
        yield from super().admit(before, first)
        for release, account in enumerate(self._accounts):
            self._close(
                release, int(account.allowance.periods.number(self._steps.ended_by(before) + 1))
            )

    def _keep(
        self, events: Events, order: Ints, tags: Ints, first: int
    ) -> tuple[Events, list[Mask]]:
        kept: list[Mask] = []
        updates = list(events.updates)
        for release, account in enumerate(self._accounts):
            own_steps = (account.counted_from or self._steps.counted_from)(events.time)
            counts = events.counts[release]
            chosen = order[(counts[order] > 0) & (own_steps[order] > 0)]
            rows = (np.cumsum(counts) - counts)[chosen]
            amounts = updates[release][rows, -1]
            sizes = np.abs(amounts) if account.reach else np.ones_like(rows)
            keys = updates[release][rows, 0] * account.keys_apart
            fits = self._fits(release, events.unit[chosen], keys, sizes, own_steps[chosen], first)
            if account.reach:
                updates[release] = updates[release].copy()
                updates[release][rows, -1] = np.sign(amounts) * fits
            kept.append(np.ones(len(events), bool))
            kept[-1][chosen] = (fits > 0) | (sizes == 0)
        return replace(events, updates=(*updates,)), kept

    def _fits(
        self, release: int, units: Ints, keys: Ints, sizes: Ints, steps: Ints, first: int
    ) -> Ints:
        account = self._accounts[release]
        allowance, fits = account.allowance, np.zeros_like(sizes)
        landing = allowance.periods.number(np.maximum(steps, first))
        # Where each period is protected alone, its events must not crowd out another's.
        payer = (
            allowance.periods.number(steps) if allowance.each_period else np.full_like(steps, -1)
        )
        starts = np.flatnonzero(np.diff(landing, prepend=-1) | np.diff(payer, prepend=-1))
        for own in map(slice, starts, [*starts[1:], len(sizes)]):
            period, paying = int(landing[own.start]), int(payer[own.start])
            if allowance.each_period and period - paying > LATE_PERIODS:
                continue
            spent = self._table((release, SPENT, paying, 0), len(sizes[own]))
            counted_in = paying if account.held_for else period
            held = self._table((release, HELD, counted_in, paying), len(sizes[own]))
            limit = allowance.limit(period) * float(account.reach or 1) ** 2
            fits[own], accounts, counts = _charge(
                spent.rows, held.rows, units[own], keys[own], sizes[own], limit, account.reach > 0
            )
            spent.used(accounts)
            held.used(counts)
            self._close(release, period)
        return fits

    def _close(self, release: int, period: int) -> None:
        """Drops what only the periods before this one needed."""
        self._forget(release, HELD, period - self._accounts[release].held_for)
        self._forget(release, SPENT, period - LATE_PERIODS)
