"""The stage that bounds each privacy unit's events, keyed by a shard of the units."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core.events import EVENTS, Events
from fastgame_beam.core.units import UNITS, UnitLimit
from fastgame_beam.transforms.journal import Journal
from fastgame_beam.transforms.plan import Plan, Run
from fastgame_beam.transforms.spreading import Spreader
from fastgame_beam.transforms.stage import SAVED, KeyState, Message, counter
from fastgame_beam.transforms.ticks import SHARDS, Admit, Share


def by_shard(packed: bytes) -> Iterator[Message]:
    events = Events.unpack(packed)
    shards = (events.unit[:, 1] >> 32) % SHARDS
    for shard in np.flatnonzero(np.bincount(shards)):
        yield str(shard), events.take(np.flatnonzero(shards == shard)).pack()


class LimitUnits:
    """Holds events until their step is due, so that a unit's earliest are the ones kept."""

    def __init__(self, plan: Plan, run: Run, bounded: bool, spreader: Spreader) -> None:
        self._plan, self._spreader = plan, spreader
        self._saves, self._bounded = run.saves, bounded

    def receive(self, message: bytes, at: Timestamp, state: KeyState) -> None:
        if EVENTS.matches(message) or UNITS.matches(message):
            state.inbox.add(message)
        else:
            state.hold(message, at)

    def wake(self, tag: str, at: Timestamp, state: KeyState) -> Iterator[Any]:
        journal = Journal(state, lambda _: UnitLimit(self._plan.max_events, self._plan.signed))
        limit, admits, dropped = journal.value, [], 0
        for message in sorted(state.drain(at), key=EVENTS.matches):
            if UNITS.matches(message):
                limit.load(message)
            elif EVENTS.matches(message):
                limit.add(Events.unpack(message))
            else:
                admits.append(Admit.unpack(message))
        for admit in sorted(admits):
            if admit.first > limit.step + 1:
                state.inbox.add(admit.pack())  # it overtook the one before it
                continue
            limit.step = admit.last
            shares: defaultdict[str, list[bytes]] = defaultdict(list)
            for kept, count in limit.admit(self._plan.steps.end(admit.last)):
                dropped += count
                for key, deltas in self._spreader.spread(kept):
                    if key in admit.waiting:
                        shares[key].append(deltas)
                    else:
                        yield key, deltas
            for key in sorted(admit.waiting):
                own = shares[key] or [b""]
                yield from ((key, Share(admit.last, state.key, len(own), d).pack()) for d in own)
        counter("events_over_unit_limit").inc(dropped)
        if not self._bounded:
            journal.save()
        elif self._saves:
            tally = json.dumps({"over the unit's limit": dropped}).encode()
            yield beam.pvalue.TaggedOutput(SAVED, (f"units/{state.key}", limit.dump(True)))
            yield beam.pvalue.TaggedOutput(SAVED, ("tally/", tally))
