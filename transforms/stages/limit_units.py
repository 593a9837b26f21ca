"""Contribution bounding as a Beam stage, keyed by a shard of the privacy units.

A job publishes once for each *step* of time, such as a day. The clock, an earlier stage, sends a
`StepsDue` when some steps have ended. This stage holds events until then, and emits the deltas of
those that their unit's limit covers, keyed by block of cells. A shard is one of 16 fixed groups of
units, so one key sees all of a unit's events. The rule itself is in `core/privacy/`.

Under `allowance: auto`, another stage chooses each period's allowance from the data, and sends it
here in a `ChoicesMade`. A step then waits for that message too.

A *privacy unit* is whoever is protected, such as a customer. The noise hides only a bounded
contribution, so without this stage a very active unit would show in the output. A *delta* is an
exact change to a counter (a *cell*), and a *block* is a run of cells under one Beam key. An
*allowance* is a unit's limit in each period.
"""

from collections import defaultdict
from collections.abc import Generator, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import BytesCoder
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain

from fastgame_beam.core.cells.deltas import stable_order
from fastgame_beam.core.events import EVENTS, Events
from fastgame_beam.core.privacy.unit_limit import UNITS, UnitLimit
from fastgame_beam.transforms.inputs.events.unit_accounts import (
    bounding_tally,
    last_step_without_auto,
    unit_limit,
    use_choices,
)
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.plain_data import to_json
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.stages.events_coder import unpacked
from fastgame_beam.transforms.stages.journal import Journal
from fastgame_beam.transforms.stages.key_state import SAVED, KeyState, Message
from fastgame_beam.transforms.stages.messages import (
    CHOICES_MADE,
    SHARDS,
    ChoicesMade,
    ShardDeltas,
    StepsDue,
)
from fastgame_beam.transforms.stages.route_deltas import Spreader
from fastgame_beam.transforms.stages.time_slices import in_time_order


def by_shard(given: Events | bytes) -> Iterator[Message]:
    """Divides events so that all of one unit's go to one key."""
    events = unpacked(given)
    # `events.unit` holds each unit's hash in two words. The top half of the second picks the shard.
    shards = (events.unit[:, 1] >> 32) % SHARDS
    for shard, rows in enumerate(np.split(stable_order(shards), np.cumsum(np.bincount(shards)))):
        if len(rows):
            yield str(shard), events.take(rows).pack()


class LimitUnits(beam.DoFn):
    """Holds events until their step is due, so that a unit's earliest are the ones kept."""

    INBOX = userstate.BagStateSpec("inbox", BytesCoder())  # events, and notices that steps are due
    JOURNAL = userstate.BagStateSpec("journal", BytesCoder())  # what units have spent; later events
    HEAD = userstate.ReadModifyWriteStateSpec("head", BytesCoder())  # where the journal stands
    TIMER = userstate.TimerSpec("due", TimeDomain.WATERMARK)  # the end of the steps that are due

    def __init__(self, plan: Plan, run: Run, bounded: bool, spreader: Spreader) -> None:
        self._plan = plan
        self._spreader = spreader
        self._saves = run.saves
        self._bounded = bounded  # in Beam's sense: the input is finite, and not a stream
        self._last_fixed_step = last_step_without_auto(plan)

    def process(
        self,
        element: Message,
        at: Any = beam.DoFn.TimestampParam,
        inbox: Any = beam.DoFn.StateParam(INBOX),
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        head: Any = beam.DoFn.StateParam(HEAD),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> None:
        message, state = element[1], KeyState(element[0], inbox, journal, head, timer)
        if EVENTS.matches(message) or UNITS.matches(message):
            state.inbox.add(message)
        else:
            state.hold(message, at)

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
        """Limits the events of the steps that are due, in order, and yields their deltas.

        It loads what each unit has spent, sorts the inbox by kind of message, and handles each
        `StepsDue` whose turn has come. Later events are kept, and the state is saved.
        """
        state = KeyState(key, inbox, journal, head, timer)
        saved = Journal(state, lambda _: unit_limit(self._plan))
        limit = saved.value
        notices: list[StepsDue] = []
        arrived: list[bytes] = []
        made = ChoicesMade(self._last_fixed_step, {})
        for message in state.drain(at):
            if UNITS.matches(message):  # what an earlier bounded run saved
                limit.load(message)
            elif EVENTS.matches(message):
                arrived.append(message)
            elif CHOICES_MADE.matches(message):
                made = max(made, ChoicesMade.unpack(message), key=lambda each: each.last)
            else:
                notices.append(StepsDue.unpack(message))
        use_choices(limit, self._plan, made.choices)
        dropped = 0
        for steps_due in sorted(notices):
            if steps_due.first > limit.step + 1 or steps_due.last > made.last:
                state.inbox.add(steps_due.pack())  # earlier steps or its allowances are missing
            else:
                dropped += yield from self._admit(limit, arrived, steps_due, state.key)
        # Choices that came ahead of their steps' notices are kept for a later firing.
        if made.last > max(limit.step, self._last_fixed_step):
            state.inbox.add(made.pack())
        for message in arrived:  # those of later steps
            limit.add(Events.unpack(message))
        counter("events_over_unit_limit").inc(dropped)
        if not self._bounded:
            saved.save()
        elif self._saves:
            tally = bounding_tally(self._plan, limit, dropped)
            yield beam.pvalue.TaggedOutput(SAVED, (f"units/{state.key}", limit.dump(whole=True)))
            yield beam.pvalue.TaggedOutput(SAVED, ("tally/", to_json(tally)))

    def _admit(
        self, limit: UnitLimit, arrived: list[bytes], steps_due: StepsDue, shard: str
    ) -> Generator[Message, None, int]:
        """Yields the deltas of the due events that are kept. Returns how many were dropped.

        `steps_due.waiting` has the blocks that the clock asked to read these steps. Each gets a
        message from every shard, even an empty one, so that it can tell when all its deltas have
        come. Other blocks only queue their deltas.
        """
        limit.step = steps_due.last
        dropped = 0
        awaited: defaultdict[str, list[bytes]] = defaultdict(list)
        for instant in in_time_order(arrived, self._plan.steps.end(steps_due.last), limit.add):
            for kept, count in limit.admit(instant, steps_due.first):
                dropped += count
                for block, deltas in self._spreader.spread(kept, steps_due.first):
                    if block in steps_due.waiting:
                        awaited[block].append(deltas)
                    else:
                        yield block, deltas
        for block in sorted(steps_due.waiting):
            parts = awaited[block] or [b""]
            for part in parts:
                yield block, ShardDeltas(steps_due.last, shard, len(parts), part).pack()
        return dropped
