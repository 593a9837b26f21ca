"""The first stage of `allowance: auto`: counts units by their demand, in shards of the units.

It gets the same events and `StepsDue` as `LimitUnits`. For each `StepsDue` it sends the stage in
`choose_allowances.py` one message of exact counts, even if no look is due, so that the receiver can
tell when it has heard from every shard. `core/privacy/demand.py` has the rule.

An *allowance* limits what one *unit* (a person, say) adds in a period. Too low a one drops events,
and too high a one adds needless noise. A unit's *demand* is about the least allowance that would
keep all its events. A *look* is an occasion on which one is chosen from these counts, with noise. A
*shard* is a fixed group of units under one Beam key.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain

from fastgame_beam.core.events import EVENTS, Events
from fastgame_beam.core.privacy.unit_limit import UNITS
from fastgame_beam.transforms.inputs.events.unit_accounts import (
    last_step_without_auto,
    unit_demands,
)
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.stages.journal import Journal
from fastgame_beam.transforms.stages.key_state import SAVED, KeyState, Message
from fastgame_beam.transforms.stages.messages import CHOOSER, DEMAND, ShardDemand, StepsDue
from fastgame_beam.transforms.stages.time_slices import in_time_order


class MeasureDemand(beam.DoFn):
    """Holds events until their step is due, so that a late one is told from one on time."""

    INBOX = userstate.BagStateSpec("inbox", BytesCoder())  # events, and notices that steps are due
    JOURNAL = userstate.BagStateSpec("journal", BytesCoder())  # units' demand; later events
    HEAD = userstate.ReadModifyWriteStateSpec("head", BytesCoder())  # where the journal stands
    TIMER = userstate.TimerSpec("due", TimeDomain.WATERMARK)  # the end of the steps that are due

    def __init__(self, plan: Plan, run: Run, bounded: bool) -> None:
        self._plan = plan
        self._saves = run.saves
        self._bounded = bounded
        self._without_auto = last_step_without_auto(plan)

    def process(
        self,
        element: Message,
        at: Any = beam.DoFn.TimestampParam,
        inbox: Any = beam.DoFn.StateParam(INBOX),
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        head: Any = beam.DoFn.StateParam(HEAD),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> None:
        key, message = element
        state = KeyState(key, inbox, journal, head, timer)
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
        """Measures the events of the steps that are due, sends the counts, and saves the state."""
        state = KeyState(key, inbox, journal, head, timer)
        saved = Journal(state, lambda _: unit_demands(self._plan))
        demands = saved.value
        notices: list[StepsDue] = []
        arrived: list[bytes] = []
        for message in state.drain(at):
            if UNITS.matches(message):  # the state that an earlier bounded run saved
                demands.load(message)
            elif EVENTS.matches(message):
                arrived.append(message)
            else:
                notices.append(StepsDue.unpack(message))
        for due in sorted(notices):
            if due.first > max(demands.step, self._without_auto) + 1:
                state.inbox.add(due.pack())  # it overtook the one before it
                continue
            demands.step = max(demands.step, due.last)
            for instant in in_time_order(arrived, self._plan.steps.end(due.last), demands.add):
                demands.measure(instant, due.first)
            yield CHOOSER, ShardDemand(due.first, due.last, demands.take_looks(due.last)).pack()
        for message in arrived:  # those of later steps
            demands.add(Events.unpack(message))
        if not self._bounded:
            saved.save()
        elif self._saves:
            yield beam.pvalue.TaggedOutput(SAVED, (f"units/{DEMAND}{key}", demands.dump(True)))
