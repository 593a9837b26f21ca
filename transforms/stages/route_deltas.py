"""Addresses the deltas of events to the blocks that they touch."""

import functools
from collections.abc import Iterator

import numpy as np

from fastgame_beam.core.cells.candidates import sightings
from fastgame_beam.core.cells.deltas import ReadSchedule, spread
from fastgame_beam.core.events import Events
from fastgame_beam.transforms.planning.job_plan import Plan, Run
from fastgame_beam.transforms.stages.key_state import Message
from fastgame_beam.transforms.stages.messages import block_key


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
        events = events.with_releases(len(self._plan.releases))
        for index, each in enumerate(self._plan.releases):
            of_event = each.counted_from(self._plan.steps, events.time)
            steps, updates = events.signed_updates(index, of_event)
            if not len(steps):
                continue
            steps = np.maximum(steps, first)
            sketch, schedule = each.release.sketch, self._schedules[index]
            if sketch.discovers:
                yield from ((block_key(index, b), data) for b, data in sightings(steps, updates))
                continue
            for block, deltas in spread(sketch, steps, updates, each.block_size, schedule):
                yield block_key(index, block), deltas.pack()


def spread_packed(events: bytes, spreader: Spreader) -> Iterator[Message]:
    return spreader.spread(Events.unpack(events))
