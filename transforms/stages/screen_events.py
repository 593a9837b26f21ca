"""The stage that leaves out late and repeated events, before they cost their unit anything.

It is in the graph only if `needs_screen`, and is keyed by a shard of the units or, with no unit, of
the records' ids. Packed events and the clock's `StepsDue` go in. The events that remain come out
under the same key, followed by the `StepsDue` if a later stage bounds units. The rule itself is in
`inputs/events/screening.py`.

To *screen* is to drop such events. A *unit* is whoever is protected, and only so many of its events
are kept, so a duplicate would both inflate a count and use up that limit. An event is *late* if its
step is already published. A *shard* is a fixed group of units or ids under one Beam key.
"""

import zlib
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import BytesCoder
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain

from fastgame_beam.core.events import EVENTS, Events
from fastgame_beam.transforms.inputs.events.screening import (
    SEEN_IDS,
    SeenIds,
    drops_late,
    without_late,
)
from fastgame_beam.transforms.inputs.events.tally import Tally
from fastgame_beam.transforms.inputs.values.columns import LAST_TIME
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.plain_data import to_json
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.stages.events_coder import unpacked
from fastgame_beam.transforms.stages.journal import Journal
from fastgame_beam.transforms.stages.key_state import SAVED, KeyState, Message
from fastgame_beam.transforms.stages.limit_units import by_shard
from fastgame_beam.transforms.stages.messages import SHARDS, STEPS_DUE, StepsDue
from fastgame_beam.transforms.stages.time_slices import in_time_order


def needs_screen(plan: Plan, *, bounded: bool) -> bool:
    """Whether the graph has this stage. A bounded run drops late events as it reads them."""
    return plan.has_ids or (drops_late(plan) and not bounded)


def to_screen(given: Events | bytes, plan: Plan) -> Iterator[Message]:
    """Divides events so that all deliveries of one record go to one key."""
    if plan.unit is not None:
        yield from by_shard(given)
        return
    events = unpacked(given)
    # Events with no id all go to one shard, picked by a hash of the batch's first times.
    shards = np.full(len(events), zlib.crc32(events.time[:8].tobytes()) % SHARDS)
    if events.ids is not None:  # an event with no id can go anywhere
        shards = np.where(events.ids.any(axis=1), (events.ids[:, 1] >> 32) % SHARDS, shards)
    for shard in np.unique(shards).tolist():
        yield str(shard), events.take(np.flatnonzero(shards == shard)).pack()


def events_of(screened: Any, *, packed: bool) -> Any:
    """Takes the keys off this stage's output, for a job with no unit."""
    events = screened | "Screened" >> beam.Values().with_output_types(bytes)
    if packed:
        return events
    return events | "Unpack" >> beam.Map(unpacked).with_output_types(Events)


def as_counted(events: Events, plan: Plan) -> Iterator[Message]:
    """Saved state that has these events' ids, for a job that counted them before it had `id`."""
    for shard, packed in to_screen(events, plan):
        seen = SeenIds(plan)
        seen.repeats(Events.unpack(packed))
        yield shard, seen.dump(whole=True)


class ScreenEvents(beam.DoFn):
    """Passes on the events that are neither dropped for being late nor repeats.

    Two records of a unit can share an id and still differ. They are held until their step is due,
    so that which is kept does not depend on which came first. With no unit a repeat equals its
    original, so a stream's events are passed on at once.
    """

    INBOX = userstate.BagStateSpec("inbox", BytesCoder())  # events, and notices that steps are due
    JOURNAL = userstate.BagStateSpec("journal", BytesCoder())  # the ids that have been counted
    HEAD = userstate.ReadModifyWriteStateSpec("head", BytesCoder())  # where the journal stands
    TIMER = userstate.TimerSpec("due", TimeDomain.WATERMARK)  # the end of the steps that are due

    def __init__(self, plan: Plan, run: Run, bounded: bool) -> None:
        self._plan = plan
        self._run = run
        self._bounded = bounded

    def process(
        self,
        element: Message,
        at: Any = beam.DoFn.TimestampParam,
        inbox: Any = beam.DoFn.StateParam(INBOX),
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        head: Any = beam.DoFn.StateParam(HEAD),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> list[Message]:
        key, message = element
        state = KeyState(key, inbox, journal, head, timer)
        if self._bounded:  # `wake` is then called once, with all of the key's messages
            state.inbox.add(message)
            state.wake_at(at)
        elif STEPS_DUE.matches(message):
            state.hold(message, at)
        elif self._plan.has_ids and self._plan.unit is not None:
            state.inbox.add(message)
        else:
            saved = self._open(state)
            kept = self._screen(Events.unpack(message), saved.value, Tally())
            saved.save()
            return [(key, packed) for packed in kept]
        return []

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
        """Screens the held events of the steps that are due, and passes the notices on."""
        state = KeyState(key, inbox, journal, head, timer)
        saved = self._open(state)
        seen = saved.value
        arrived: list[bytes] = []
        notices: list[StepsDue] = []
        for message in state.drain(at):
            if SEEN_IDS.matches(message):  # what an earlier bounded run saved
                seen.load(message)
            elif EVENTS.matches(message):
                arrived.append(message)
            else:
                notices.append(StepsDue.unpack(message))
        seen.advance(seen.released)  # `late: drop` may be new since the ids were saved

        last = max([self._run.last or 0, seen.released, *(notice.last for notice in notices)])
        end = LAST_TIME + 1 if self._bounded else self._plan.steps.end(last)
        tally = Tally()
        taken: list[Events] = []
        # Each round of the loop puts the next slice of time into `taken`, to bound memory.
        for _ in in_time_order(arrived, end, taken.append):
            if not taken:
                continue
            events = Events.concatenate([self._padded(part) for part in taken])
            taken.clear()
            if (later := events.time >= end).any():
                state.inbox.add(events.take(np.flatnonzero(later)).pack())
                events = events.take(np.flatnonzero(~later))
            yield from ((key, packed) for packed in self._screen(events, seen, tally))
        seen.advance(last)
        if self._plan.unit is not None:
            yield from ((key, notice.pack()) for notice in sorted(notices))

        if not self._bounded:
            saved.save()
        elif self._run.saves:
            yield beam.pvalue.TaggedOutput(SAVED, (f"ids/{key}", seen.dump(whole=True)))
            yield beam.pvalue.TaggedOutput(SAVED, ("tally/", to_json(tally)))

    def _open(self, state: KeyState) -> Journal[SeenIds]:
        return Journal(state, lambda _: SeenIds(self._plan, self._run.released))

    def _padded(self, events: Events) -> Events:
        return events.with_releases(len(self._plan.releases))

    def _screen(self, events: Events, seen: SeenIds, tally: Tally) -> list[bytes]:
        """The events that remain, as one packed batch or none."""
        if not self._bounded:
            events = without_late(self._plan, events, seen.released, tally)
        kept = seen.without_repeats(events, tally)
        counter("repeated_events").inc(len(events) - len(kept))
        return [kept.pack()] if len(kept) else []
