"""The public clock: one key that decides, from the watermark and the wall clock, what is due."""

import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.events import EVENTS
from fastgame_beam.core.packing import Format
from fastgame_beam.core.steps import Steps, format_instant
from fastgame_beam.transforms.instructions import instructions
from fastgame_beam.transforms.plan import Plan, Run
from fastgame_beam.transforms.stage import KeyState, Message, counter
from fastgame_beam.transforms.ticks import QUERY, SHARDS, Admit, Query
from fastgame_beam.transforms.usability import ACCOUNTS, check_accounts, pack_accounts, summed

KEY = "clock"
SEED = Format(b"seed")
ARRIVALS = Format(b"arrv")
CLOCK = Format(b"clck", 2)
TICKED = Format(b"tckd")
ORDERS, ADMITS = "orders", "admits"

_LOG = logging.getLogger(__name__)
_RUNG = 4
_LAST_TIMER = 2**57  # microseconds; about the year 6500, and within every runner's range
_LONGEST_LEAD = 366 * 86_400 * 10**6


def due_at(steps: Steps, step: int) -> Timestamp:
    """The timer that fires when the watermark reaches a step's end plus the allowed lateness."""
    return Timestamp(micros=min(steps.end(step) + steps.lateness_micros, _LAST_TIMER) - 1)


def arrivals(events: bytes, steps: Steps) -> Message:
    """How many events each step got. Sending it ties the clock to the events' watermark."""
    of_step = steps.counted_from(EVENTS.view(events)[1].astype(np.int64))
    return KEY, ARRIVALS.pack(*np.unique(of_step, return_counts=True))


def horizon_notice(steps: Steps, before: int, released: int) -> str | None:
    """What to tell the operator after steps `before + 1` to `released`, if anything."""
    left = steps.count - released
    if not left:
        return f"All {steps.count:,} steps are released, and the budget is spent."
    # Once in the last tenth of the horizon, and again whenever what is left has halved.
    if left <= steps.count // 10 and (
        steps.count - before > steps.count // 10
        or left.bit_length() < (steps.count - before).bit_length()
    ):
        return (
            f"Only {left:,} of {steps.count:,} steps are left: the last one ends at "
            f"{format_instant(steps.end(steps.count))}. Going on after that takes a new job and "
            "a new budget."
        )
    return None


class Clock:
    """Sends ticks and orders for each run of steps that falls due.

    A timer cannot see how far the watermark has gone, and on some runners one that re-arms itself
    fires only once a bundle. So a live clock keeps a ladder of timers: rung j waits for the next
    multiple of 4^j steps. However far behind it is, it catches up in a few rounds.
    """

    def __init__(self, plan: Plan, run: Run, bounded: bool) -> None:
        self._plan, self._run, self._bounded = plan, run, bounded
        self._last = run.last or plan.steps.count
        self._digest = plan.digest()

    def receive(self, message: bytes, at: Timestamp, state: KeyState) -> None:
        if ARRIVALS.matches(message):
            steps, counts = ARRIVALS.unpack(message)
            counter("late_events").inc(int(counts[steps <= self._head(state)[0]].sum()))
        elif not SEED.matches(message):
            state.inbox.add(message)
        elif not state.head.read():  # a seed can come again after a restore
            if self._run.on_start:
                self._run.on_start()
            state.head.write(CLOCK.pack([self._run.released, 0], self._digest))
            for rung in range((self._last.bit_length() + 1) // 2 + 1):
                self._arm(rung, self._run.released, state)

    def wake(self, tag: str, at: Timestamp, state: KeyState) -> Iterator[Any]:
        steps, (released, taken_over) = self._plan.steps, self._head(state)
        # Runners keep timers to the millisecond, and steps end on one.
        watermark = (at.micros // 1000 + 1) * 1000 - steps.lateness_micros
        now = time.time_ns() // 1000
        passed = min(steps.ended_by(watermark), self._last)
        due = min(passed, steps.ended_by(now))
        if due > released:
            state.head.write(CLOCK.pack([due, taken_over], self._digest))
            yield from self._release(released + 1, due, taken_over, at, state)
        if self._bounded or max(due, released) == self._last:
            return
        if due == passed:
            self._arm(int(tag), max(due, released), state)
        elif (lead := watermark - now) < _LONGEST_LEAD:
            # The watermark is ahead of the wall clock. Doubling the lead rides out a skewed
            # clock, and soon gives up on a drain.
            state.wake_at(Timestamp(micros=at.micros + max(lead, 10**6)), tag)
        elif tag == "0":
            _LOG.warning("The watermark is over a year ahead of the clock: releases stop here.")

    def _release(
        self, first: int, last: int, taken_over: int, at: Timestamp, state: KeyState
    ) -> Iterator[Any]:
        messages, queries = state.drain(at), []
        if accounts := summed(filter(ACCOUNTS.matches, messages)):
            check_accounts(accounts, whole=self._bounded or last == self._last)
            state.inbox.add(pack_accounts(accounts))
        for message in filter(QUERY.matches, messages):
            if (query := Query.unpack(message)).step <= last:
                queries.append(query)
            else:
                state.inbox.add(message)
        ticks, orders = instructions(
            self._plan, first, last, queries, sweep=not self._bounded, taken_over=taken_over
        )
        ticked: dict[str, int] = {}  # each block's last step so far
        for keys, steps in map(TICKED.view, state.journal.read()):
            ticked = dict(zip(keys.tobytes().decode().split(), steps.tolist(), strict=True))
        yield from ((key, replace(t, after=ticked.get(key, 0)).pack()) for key, t in ticks.items())
        ticked |= dict.fromkeys(ticks, last)
        state.journal.clear()
        state.journal.add(TICKED.pack(" ".join(ticked).encode(), [*ticked.values()]))
        if self._plan.unit is not None:
            admit = Admit(first, last, frozenset(() if self._bounded else ticks)).pack()
            yield from (beam.pvalue.TaggedOutput(ADMITS, (str(s), admit)) for s in range(SHARDS))
        yield from (beam.pvalue.TaggedOutput(ORDERS, order) for order in orders)
        if not self._bounded and (notice := horizon_notice(self._plan.steps, first - 1, last)):
            _LOG.warning(notice)

    def _arm(self, rung: int, released: int, state: KeyState) -> None:
        if released < self._last:
            step = min((released // _RUNG**rung + 1) * _RUNG**rung, self._last)
            state.wake_at(due_at(self._plan.steps, step), str(rung))

    def _head(self, state: KeyState) -> tuple[int, int]:
        """The last step released, and `taken_over` as in an `Order`."""
        if not (head := state.head.read()):
            return self._run.released, 0
        numbers, digest = CLOCK.view(head)
        if digest.tobytes() != self._digest:
            raise FastGameError(
                "This job's privacy, steps or sketch settings differ from those that made its "
                "Beam state. Put them back; only queries may change."
            )
        released, *since_format_2 = numbers.tolist()
        return released, since_format_2[0] if since_format_2 else released + 1
