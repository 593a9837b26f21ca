"""Addresses the deltas of events to the blocks that they touch."""

import functools
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows

from fastgame_beam.core.cells.candidates import sightings
from fastgame_beam.core.cells.deltas import ReadSchedule, spread
from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.events import Events
from fastgame_beam.transforms.planning.job_plan import Plan, Run
from fastgame_beam.transforms.stages.key_state import Message
from fastgame_beam.transforms.stages.messages import block_key

_GATHERED = 2**21  # updates, of all releases together


class Spreader:
    """`scheduled` says that every read is known: the run is bounded and has no ad hoc query."""

    def __init__(self, plan: Plan, run: Run, scheduled: bool) -> None:
        self._plan, self._last, self._scheduled = plan, run.last or plan.steps.count, scheduled

    @functools.cached_property
    def _schedules(self) -> list[ReadSchedule | None]:
        schedules: list[ReadSchedule | None] = []
        for each in self._plan.releases:
            schedule = None
            if self._scheduled and len(each.estimator.cells) < each.release.sketch.cells:
                watched = np.zeros(each.release.sketch.cells, bool)
                watched[each.estimator.cells] = True
                schedule = ReadSchedule(watched, self._plan.snapshot_every, self._last)
            schedules.append(schedule)
        return schedules

    def spread(self, events: Events, first: int = 1) -> Iterator[Message]:
        """Late events go to step `first`, where a unit was charged for them."""
        for index, steps, updates in self.updates(events, first):
            yield from self.messages(index, steps, updates)

    def updates(self, events: Events, first: int = 1) -> Iterator[tuple[int, Ints, Ints]]:
        """Each release that has updates, with their steps."""
        events = events.with_releases(len(self._plan.releases))
        for index, each in enumerate(self._plan.releases):
            of_event = each.counted_from(self._plan.steps, events.time)
            steps, updates = events.signed_updates(index, of_event)
            if len(steps):
                yield index, np.maximum(steps, first), updates

    def messages(self, index: int, steps: Ints, updates: Ints) -> Iterator[Message]:
        each = self._plan.releases[index]
        if (sketch := each.release.sketch).discovers:
            yield from ((block_key(index, b), data) for b, data in sightings(steps, updates))
            return
        schedule = self._schedules[index]
        for block, deltas in spread(sketch, steps, updates, each.block_size, schedule):
            yield block_key(index, block), deltas.pack()

    def gains_by_gathering(self, index: int, updates: Ints) -> bool:
        """Whether changes are summed over many steps, and take more room than their updates."""
        sketch = self._plan.releases[index].release.sketch
        if sketch.discovers or not self._schedules[index]:
            return False
        return sketch.touch(updates[:1])[0].size > 4 * sketch.columns


class SpreadGathered(beam.DoFn):
    """For a run on files. The more updates are spread at once, the more of their changes sum."""

    def __init__(self, spreader: Spreader) -> None:
        self._spreader = spreader

    def start_bundle(self) -> None:
        self._held: dict[int, list[tuple[Ints, Ints]]] = {}
        self._count = 0

    def process(self, events: bytes) -> Iterator[Message]:
        for index, steps, updates in self._spreader.updates(Events.unpack(events)):
            if self._spreader.gains_by_gathering(index, updates):
                self._held.setdefault(index, []).append((steps, updates))
                self._count += len(steps)
            else:
                yield from self._spreader.messages(index, steps, updates)
        if self._count >= _GATHERED:
            yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        return map(GlobalWindows.windowed_value, self._flush())

    def _flush(self) -> Iterator[Message]:
        self._count = 0
        for index in [*self._held]:
            steps, updates = map(np.concatenate, zip(*self._held.pop(index), strict=True))
            yield from self._spreader.messages(index, steps, updates)


def spread_packed(events: bytes, spreader: Spreader) -> Iterator[Message]:
    return spreader.spread(Events.unpack(events))
