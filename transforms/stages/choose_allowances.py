"""The second stage of `allowance: auto`: one key that adds noise to the counts, and chooses.

The clock's requests pass through here. Each waits until every look up to its last step is taken,
and leaves with all the choices so far. So no unit is limited and no cell is read under another
allowance than its period's, which would leave the noise too small for what was kept.

Exact counts come in from `MeasureDemand`, and only public choices go out.

An *allowance* limits what one *unit* (a person, say) adds in each *period* of steps. A *look*
chooses one from noisy counts of units by their *demand*, the allowance that each would need. The
counts come from every *shard*, a fixed group of units. A *block* is a group of counters under one
Beam key, and the *journal* keeps this stage's object in Beam state.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain

from fastgame_beam.core.packing import Format
from fastgame_beam.transforms.inputs.events.chooser import CHOOSER_STATE, Chooser
from fastgame_beam.transforms.inputs.events.unit_accounts import last_step_without_auto
from fastgame_beam.transforms.planning.choices import schedule_of, too_few_notices
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.stages import messages
from fastgame_beam.transforms.stages.clock import TO_ASSEMBLE, TO_UNITS
from fastgame_beam.transforms.stages.journal import Journal
from fastgame_beam.transforms.stages.key_state import SAVED, KeyState, Message
from fastgame_beam.transforms.stages.messages import (
    CHOOSER,
    SHARDS,
    AnswerRequest,
    ChoicesMade,
    ReadRequest,
    ShardDemand,
)
from fastgame_beam.transforms.stages.noise_keys import NoiseKeys

RELAYED = Format(b"rlay")  # a request's last step, the key that it is for, and the request

_LOG = logging.getLogger(__name__)


def via_chooser(request: Message) -> Message:
    """Readdresses one of the clock's requests, for a block or the assembler, to this stage."""
    key, message = request
    kind = ReadRequest if messages.READ_REQUEST.matches(message) else AnswerRequest
    return CHOOSER, RELAYED.pack([kind.unpack(message).last], key.encode(), message)


class ChooseAllowances(beam.DoFn):
    """Its outputs are the clock's: to blocks, to the shards of units, and to the assembler."""

    INBOX = userstate.BagStateSpec("inbox", BytesCoder())  # counts and requests that wait
    JOURNAL = userstate.BagStateSpec("journal", BytesCoder())  # the choices so far
    HEAD = userstate.ReadModifyWriteStateSpec("head", BytesCoder())  # where the journal stands
    TIMER = userstate.TimerSpec("due", TimeDomain.WATERMARK)  # the end of the steps that are due

    def __init__(self, plan: Plan, run: Run, bounded: bool) -> None:
        self._plan = plan
        self._saves = run.saves
        self._bounded = bounded
        self._keys = NoiseKeys(plan, run)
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
        KeyState(key, inbox, journal, head, timer).hold(message, at)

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
        """Takes the looks that all shards have reported for, and forwards the requests they free.

        Each look's choices go to every shard. Counts and requests that must still wait return to
        the inbox. Then the state is saved.
        """
        state = KeyState(key, inbox, journal, head, timer)
        saved = Journal(state, lambda _: Chooser(self._plan))
        chooser = saved.value
        requests = []
        demands: defaultdict[tuple[int, int], list[ShardDemand]] = defaultdict(list)
        for message in state.drain(at):
            if CHOOSER_STATE.matches(message):  # the state that an earlier bounded run saved
                chooser.load(message)
            elif RELAYED.matches(message):
                requests.append(message)
            else:
                demand = ShardDemand.unpack(message)
                demands[demand.first, demand.last].append(demand)

        for (first, last), of_shards in sorted(demands.items()):
            # Wait if a shard is missing, or if these counts overtook those of earlier steps.
            if len(of_shards) < SHARDS or first > max(chooser.step, self._without_auto) + 1:
                for demand in of_shards:
                    state.inbox.add(demand.pack())
                continue
            counts = [demand.units_by_bin for demand in of_shards]
            made = chooser.take_looks(last, counts, self._keys.for_new_steps(saved.secret))
            if not self._saves:  # a job's bounded run warns from the files that it published
                for notice in too_few_notices(made):
                    _LOG.warning(notice)
            for_shards = ChoicesMade(last, chooser.choices).pack()
            for shard in range(SHARDS):
                yield beam.pvalue.TaggedOutput(TO_UNITS, (str(shard), for_shards))

        for relayed in requests:
            (last_step,), address, request = RELAYED.view(relayed)
            if int(last_step) > max(chooser.step, self._without_auto):
                state.inbox.add(relayed)
            else:
                yield self._with_choices(address.tobytes().decode(), request.tobytes(), chooser)

        if not self._bounded:
            saved.save()
        elif self._saves:
            yield beam.pvalue.TaggedOutput(SAVED, (f"units/{CHOOSER}", chooser.dump(True)))

    def _with_choices(self, key: str, request: bytes, chooser: Chooser) -> Any:
        """Adds the choices to a request, and addresses it to the assembler or to its block."""
        if messages.ANSWER_REQUEST.matches(request):
            answer = AnswerRequest.unpack(request)._replace(choices=chooser.choices)
            packed = answer.pack(messages.expected_parts(request))
            return beam.pvalue.TaggedOutput(TO_ASSEMBLE, (key, packed))
        index, _ = messages.parse_block_key(key)
        release = self._plan.releases[index].release
        if made := chooser.choices.get(release.name):
            chosen = schedule_of(release, made)
            request = replace(ReadRequest.unpack(request), chosen=chosen).pack()
        return key, request
