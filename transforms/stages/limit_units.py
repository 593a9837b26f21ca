"""The stage that bounds each privacy unit's events, keyed by a shard of the units."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import BytesCoder
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain

from fastgame_beam.core.cells.deltas import stable_order
from fastgame_beam.core.events import EVENTS, Events
from fastgame_beam.core.privacy.unit_limit import UNITS
from fastgame_beam.transforms.inputs.events.unit_accounts import tally_of, unit_limit
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.stages.events_coder import unpacked
from fastgame_beam.transforms.stages.journal import Journal
from fastgame_beam.transforms.stages.key_state import SAVED, KeyState, Message
from fastgame_beam.transforms.stages.messages import SHARDS, ShardDeltas, StepsDue
from fastgame_beam.transforms.stages.route_deltas import Spreader
from fastgame_beam.transforms.stages.time_slices import in_time_order


def by_shard(given: Events | bytes) -> Iterator[Message]:
    events = unpacked(given)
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
        self._plan, self._spreader = plan, spreader
        self._saves, self._bounded = run.saves, bounded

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
        state = KeyState(key, inbox, journal, head, timer)
        saved = Journal(state, lambda _: unit_limit(self._plan))
        limit, notices, dropped = saved.value, [], 0
        arrived: list[bytes] = []
        for message in state.drain(at):
            if UNITS.matches(message):
                limit.load(message)
            elif EVENTS.matches(message):
                arrived.append(message)
            else:
                notices.append(StepsDue.unpack(message))
        for steps_due in sorted(notices):
            if steps_due.first > limit.step + 1:
                state.inbox.add(steps_due.pack())  # it overtook the one before it
                continue
            limit.step = steps_due.last
            shares: defaultdict[str, list[bytes]] = defaultdict(list)
            instants = in_time_order(arrived, self._plan.steps.end(steps_due.last), limit.add)
            for kept, count in (one for at in instants for one in limit.admit(at, steps_due.first)):
                dropped += count
                for key, deltas in self._spreader.spread(kept, steps_due.first):
                    if key in steps_due.waiting:
                        shares[key].append(deltas)
                    else:
                        yield key, deltas
            for key in sorted(steps_due.waiting):
                own = shares[key] or [b""]
                yield from (
                    (key, ShardDeltas(steps_due.last, state.key, len(own), d).pack()) for d in own
                )
        for message in arrived:
            limit.add(Events.unpack(message))
        counter("events_over_unit_limit").inc(dropped)
        if not self._bounded:
            saved.save()
        elif self._saves:
            tally = {"over the unit's limit": dropped, **tally_of(self._plan, limit)}
            yield beam.pvalue.TaggedOutput(SAVED, (f"units/{state.key}", limit.dump(True)))
            yield beam.pvalue.TaggedOutput(SAVED, ("tally/", json.dumps(tally).encode()))
