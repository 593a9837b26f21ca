"""The Beam stage that decides when to publish, from the watermark and the wall clock alone.

A job publishes noisy counts once for each *step* of time, such as a day, up to its last step, the
*horizon*. If a record's content could move the time of a publication, that time would reveal the
record. So one Beam key watches the time, and the other stages wait for its requests.

When steps have ended, the clock *releases* them by sending three kinds of request (`messages.py`):

- A *shard*, a fixed group of the protected people, is told to pass on its events of those steps.
- A *block*, a group of counters under one Beam key, is told which counters to read with noise.
- The *assembler* is told which queries to answer from those noisy values.

The clock also stores one-off queries until their step, counts late events, and judges *accounts*,
which are tallies of how many input records were usable.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import BytesCoder
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.events import EVENTS
from fastgame_beam.core.packing import Format
from fastgame_beam.core.steps import Steps, now_micros
from fastgame_beam.transforms.inputs.quality import stop_rule, usability
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.planning.ad_hoc_query import QUERY, AdHocQuery
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.planning.timing import horizon_notice
from fastgame_beam.transforms.stages.key_state import KeyState, Message
from fastgame_beam.transforms.stages.messages import SHARDS, StepsDue
from fastgame_beam.transforms.stages.requests import SWEPT_BLOCKS, requests_for

KEY = "clock"
SEED = Format(b"seed")  # the one message that starts the clock
ARRIVALS = Format(b"arrv")  # some steps, and how many events came for each
CLOCK = Format(b"clck", 2)  # the last step released and `taken_over`; the plan's digest
LAST_REQUESTED = Format(b"tckd")  # the keys of blocks, and the last step requested of each
TO_ASSEMBLE, TO_UNITS = "orders", "admits"  # output tags, which are part of the stored graph

_LOG = logging.getLogger(__name__)
_RUNG = 4  # each rung of the ladder of timers waits for this many times more steps
_LAST_TIMER = 2**57  # microseconds; about the year 6500, and within every runner's range
# A watermark further ahead of the wall clock than this means that the runner is draining the job.
_LONGEST_LEAD = 366 * 86_400 * 10**6


def due_at(steps: Steps, step: int) -> Timestamp:
    """The timer that fires when the watermark reaches a step's end plus the allowed lateness."""
    return Timestamp(micros=min(steps.end(step) + steps.lateness_micros, _LAST_TIMER) - 1)


def arrivals(events: bytes, steps: Steps) -> Message:
    """How many events each step got. Sending it ties the clock to the events' watermark."""
    of_step = steps.counted_from(EVENTS.view(events)[1].astype(np.int64))
    return KEY, ARRIVALS.pack(*np.unique(of_step, return_counts=True))


class Clock(beam.DoFn):
    """Sends the other stages their requests for each run of steps that falls due.

    A timer cannot see how far the watermark has gone, and on some runners one that re-arms itself
    fires only once a bundle. So a live clock keeps a ladder of timers: rung j waits for the next
    multiple of 4^j steps. However far behind it is, it catches up in a few rounds.

    A block applies its queued changes only at a request. So in a stream, `swept` blocks of each
    statistic get one at every step, in rotation, even if no query reads them.

    `plan` has the job's lasting settings, and `run` has those of this launch. `bounded` says that
    the input is finite.
    """

    # Waiting queries, and accounts of the input.
    INBOX = userstate.BagStateSpec("inbox", BytesCoder())
    JOURNAL = userstate.BagStateSpec("journal", BytesCoder())  # each block's last request
    HEAD = userstate.ReadModifyWriteStateSpec("head", BytesCoder())  # the last step released
    TIMER = userstate.TimerSpec("due", TimeDomain.WATERMARK)  # a ladder of steps' ends

    def __init__(self, plan: Plan, run: Run, bounded: bool, swept: int = SWEPT_BLOCKS) -> None:
        self._swept = 0 if bounded else swept
        self._plan, self._run, self._bounded = plan, run, bounded
        self._last = run.last or plan.steps.count
        self._digest = plan.digest()

    def process(
        self,
        element: Message,
        at: Any = beam.DoFn.TimestampParam,
        inbox: Any = beam.DoFn.StateParam(INBOX),
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        head: Any = beam.DoFn.StateParam(HEAD),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> None:
        """Counts late events, stores queries and accounts, or starts the clock on its seed."""
        message, state = element[1], KeyState(element[0], inbox, journal, head, timer)
        if ARRIVALS.matches(message):
            self._take_up_changes(state)
            steps, counts = ARRIVALS.unpack(message)
            counter("late_events").inc(int(counts[steps <= self._head(state)[0]].sum()))
        elif not SEED.matches(message):
            state.inbox.add(message)
        elif not state.head.read():  # a seed can come again after a restore
            if self._run.on_start:
                self._run.on_start()
            state.head.write(CLOCK.pack([self._run.released, 0], self._digest))
            self._arm_all(self._run.released, state)

    @userstate.on_timer(TIMER)
    def wake(
        self,
        key: Any = beam.DoFn.KeyParam,
        tag: Any = beam.DoFn.DynamicTimerTagParam,
        at: Any = beam.DoFn.TimestampParam,
        inbox: Any = beam.DoFn.StateParam(INBOX),
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        head: Any = beam.DoFn.StateParam(HEAD),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> Iterator[Any]:
        """Releases the steps that have ended by both watermark and wall clock, and re-arms."""
        state = KeyState(key, inbox, journal, head, timer)
        self._take_up_changes(state)
        steps = self._plan.steps
        released, taken_over = self._head(state)
        # Runners keep timers to the millisecond, and steps end on one.
        watermark = (at.micros // 1000 + 1) * 1000 - steps.lateness_micros
        now = now_micros()
        due = min(steps.ended_by(watermark), steps.ended_by(now), self._last)
        if due > released:
            state.head.write(CLOCK.pack([due, taken_over], self._digest))
            yield from self._release(released + 1, due, taken_over, at, state)
        if not self._bounded:
            self._rearm(tag, at, max(due, released), watermark, now, state)

    def _rearm(
        self, tag: str, at: Timestamp, released: int, watermark: int, now: int, state: KeyState
    ) -> None:
        """Sets the timer that has just fired again, unless nothing more can fall due."""
        steps = self._plan.steps
        if released == self._last:
            if (
                self._plan.keeps_events_past_horizon
                and tag == "0"
                and watermark - now < _LONGEST_LEAD
            ):
                # The horizon may be raised, and an idle stream would not wake the clock. So the
                # lowest rung, whose tag is "0", keeps firing.
                wait = max(watermark - steps.end(self._last), steps.every_micros)
                state.wake_at(Timestamp(micros=at.micros + wait), tag)
            return
        if min(steps.ended_by(watermark), self._last) <= steps.ended_by(now):
            self._arm(int(tag), released, state)
        elif (lead := watermark - now) < _LONGEST_LEAD:
            # The watermark is ahead of the wall clock. Doubling the lead rides out a skewed
            # clock, and soon gives up on a drain.
            state.wake_at(Timestamp(micros=at.micros + max(lead, 10**6)), tag)
        elif tag == "0":
            _LOG.warning("The watermark is over a year ahead of the clock: releases stop here.")

    def _release(
        self, first: int, last: int, taken_over: int, at: Timestamp, state: KeyState
    ) -> Iterator[Any]:
        """Sends the requests for steps `first` to `last`, and keeps the queries of later ones."""
        messages, queries = state.drain(at), []
        self._judge_input(messages, first, last, state)
        for message in filter(QUERY.matches, messages):
            if (query := AdHocQuery.unpack(message)).step <= last:
                queries.append(query)
            else:
                state.inbox.add(message)
        requests, answer_requests = requests_for(
            self._plan, first, last, queries, self._swept, taken_over
        )
        requested: dict[str, int] = {}  # each block's last step so far
        for keys, steps in map(LAST_REQUESTED.view, state.journal.read()):
            requested = dict(zip(keys.tobytes().decode().split(), steps.tolist(), strict=True))
        for key, request in requests.items():
            yield key, replace(request, after=requested.get(key, 0)).pack()
        requested |= dict.fromkeys(requests, last)
        state.journal.clear()
        state.journal.add(LAST_REQUESTED.pack(" ".join(requested).encode(), [*requested.values()]))
        if self._plan.unit is not None or self._plan.steps.late == "drop":
            steps_due = StepsDue(first, last, frozenset(() if self._bounded else requests)).pack()
            for shard in range(SHARDS):
                yield beam.pvalue.TaggedOutput(TO_UNITS, (str(shard), steps_due))
        yield from (beam.pvalue.TaggedOutput(TO_ASSEMBLE, request) for request in answer_requests)
        notice = horizon_notice(
            self._plan, first - 1, last, job=self._plan.keeps_events_past_horizon
        )
        if notice and not self._bounded:
            _LOG.warning(notice)

    def _judge_input(self, messages: list[bytes], first: int, last: int, state: KeyState) -> None:
        """Refuses unusable input to a transform such as `PrivateCounts`, before step 1 is out.

        Later it only warns. A stream that stopped would meet the same records on every restart.
        """
        accounts = usability.summed(filter(usability.ACCOUNTS.matches, messages))
        if not accounts:
            return
        whole = self._bounded or last == self._last
        problems = list(usability.account_problems(accounts, whole=whole))
        if first == 1:
            stop_rule.decide_strictly(problems)
        for problem in problems:
            _LOG.warning(problem.message)
        state.inbox.add(usability.pack_accounts(accounts))

    def _take_up_changes(self, state: KeyState) -> None:
        """Sets all timers again if the plan has changed, since it may now have more steps."""
        if self._plan.earlier and (head := state.head.read()):
            released, taken_over = self._head(state)
            if CLOCK.view(head)[1].tobytes() != self._digest:
                state.head.write(CLOCK.pack([released, taken_over], self._digest))
                self._arm_all(released, state)

    def _arm_all(self, released: int, state: KeyState) -> None:
        # Enough rungs for the top one's stride, 4^rung, to reach the last step.
        for rung in range((self._last.bit_length() + 1) // 2 + 1):
            self._arm(rung, released, state)

    def _arm(self, rung: int, released: int, state: KeyState) -> None:
        """Sets a rung's timer for the next multiple of its stride."""
        if released < self._last:
            step = min((released // _RUNG**rung + 1) * _RUNG**rung, self._last)
            state.wake_at(due_at(self._plan.steps, step), str(rung))

    def _head(self, state: KeyState) -> tuple[int, int]:
        """Returns the last step released, and `taken_over`. Raises if the state is another plan's.

        `taken_over` is 0, unless the job was restored from state of format 1 (library 0.1.0). It is
        then the first step requested since. Such state could lag behind the output, so later stages
        need to know that steps from there on may be published already.
        """
        if not (head := state.head.read()):
            return self._run.released, 0
        numbers, digest = CLOCK.view(head)
        if digest.tobytes().hex() not in (self._digest.hex(), *self._plan.earlier):
            raise FastGameError(
                "This job's privacy, steps or releases differ from those that made its Beam state. "
                "Put them back. Only a job file can raise `count`, or add exact keys or releases."
            )
        released, *since_format_2 = numbers.tolist()
        return released, since_format_2[0] if since_format_2 else released + 1
