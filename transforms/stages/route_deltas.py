"""Addresses the deltas of events to the blocks that they touch."""

import functools
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows

from fastgame_beam.core.cells.candidates import sightings
from fastgame_beam.core.cells.deltas import Deltas, ReadSchedule, by_block, spread
from fastgame_beam.core.cells.dense_sums import StepTable, fan_of
from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.events import Events
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.stages.key_state import Message
from fastgame_beam.transforms.stages.messages import block_key

_GATHERED = 2**21  # updates, of all releases together
_TABLE_CELLS = 2**21  # steps times cells, of all releases together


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
                yield index, steps if first == 1 else np.maximum(steps, first), updates

    def messages(self, index: int, steps: Ints, updates: Ints) -> Iterator[Message]:
        each = self._plan.releases[index]
        if (sketch := each.release.sketch).discovers:
            yield from ((block_key(index, b), data) for b, data in sightings(steps, updates))
            return
        deltas = spread(sketch, steps, updates, each.block_size, self._schedules[index])
        yield from _addressed(index, deltas)

    def tables(self) -> dict[int, StepTable]:
        """For the releases that have few enough cells to sum a whole run's changes in place."""
        tables, room = {}, _TABLE_CELLS
        for index, each in enumerate(self._plan.releases):
            sketch = each.release.sketch
            if not sketch.discovers and (size := self._last * sketch.cells) <= room:
                tables[index], room = StepTable(sketch, range(1, self._last + 1)), room - size
        return tables

    def messages_of(self, index: int, table: StepTable) -> Iterator[Message]:
        each = self._plan.releases[index]
        return _addressed(index, by_block(table.rows(), each.block_size, each.release.sketch.cells))

    def gains_by_gathering(self, index: int, updates: Ints) -> bool:
        """Whether changes are summed over many steps, and take more room than their updates."""
        sketch = self._plan.releases[index].release.sketch
        if sketch.discovers or not self._schedules[index]:
            return False
        return fan_of(sketch, updates) > 4 * sketch.columns


def _addressed(index: int, blocks: Iterator[tuple[int, Deltas]]) -> Iterator[Message]:
    return ((block_key(index, block), deltas.pack()) for block, deltas in blocks)


class SpreadGathered(beam.DoFn):
    """For a run on files. The more updates are spread at once, the more of their changes sum."""

    def __init__(self, spreader: Spreader) -> None:
        self._spreader = spreader

    def start_bundle(self) -> None:
        self._held: dict[int, list[tuple[Ints, Ints]]] = {}
        self._count, self._tables = 0, self._spreader.tables()

    def process(self, events: Events) -> Iterator[Message]:
        for index, steps, updates in self._spreader.updates(events):
            if index in self._tables and self._tables[index].covers(steps):
                self._tables[index].add(steps, updates)
            elif self._spreader.gains_by_gathering(index, updates):
                self._held.setdefault(index, []).append((steps, updates))
                self._count += len(steps)
            else:
                yield from self._spreader.messages(index, steps, updates)
        if self._count >= _GATHERED:
            yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        yield from map(GlobalWindows.windowed_value, self._flush())
        for index in [*self._tables]:
            messages = self._spreader.messages_of(index, self._tables.pop(index))
            yield from map(GlobalWindows.windowed_value, messages)

    def _flush(self) -> Iterator[Message]:
        self._count = 0
        for index in [*self._held]:
            steps, updates = map(np.concatenate, zip(*self._held.pop(index), strict=True))
            yield from self._spreader.messages(index, steps, updates)


def spread_packed(events: bytes, spreader: Spreader) -> Iterator[Message]:
    return spreader.spread(Events.unpack(events))
