"""Turns events into messages for `ReadCells`, each keyed by the block of cells that it changes.

Events come here after contribution bounding. An event holds an *update* for each release that it
counts in. Updates are summed into *deltas*, the changes of cells at each step. A release that
discovers its keys has no fixed cells, so its updates travel whole, as *sightings*.

Summing before the shuffle means that far less is sent than one message for each event. A *cell* is
one counter of a *release* (a published statistic), and a *block* is a run of cells under one Beam
key. To *spread* events is to turn them into these messages.
"""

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
    """Turns events into messages of deltas, or of sightings of keys, each keyed by its block.

    `scheduled` says that every read is known: the run is bounded and has no ad hoc query.
    """

    def __init__(self, plan: Plan, run: Run, scheduled: bool) -> None:
        self._plan = plan
        self._last = run.last or plan.steps.count
        self._scheduled = scheduled

    @functools.cached_property
    def _schedules(self) -> list[ReadSchedule | None]:
        """For each release, the steps at which its cells are read, or None if any may be read.

        Changes to a cell that only snapshots read can be summed over all the steps between two of
        them.
        """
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
        """Yields the messages of all releases.

        A late event is moved to step `first`, the first that is not yet released. Its unit paid
        for it in that step's period, so the noise of no other period would cover it.
        """
        for index, steps, updates in self.updates(events, first):
            yield from self.messages(index, steps, updates)

    def updates(self, events: Events, first: int = 1) -> Iterator[tuple[int, Ints, Ints]]:
        """Yields, for each release that has updates, its index, their steps and the updates."""
        events = events.with_releases(len(self._plan.releases))
        for index, each in enumerate(self._plan.releases):
            of_event = each.counted_from(self._plan.steps, events.time)
            steps, updates = events.signed_updates(index, of_event)
            if first > 1:
                steps = np.maximum(steps, first)
            if len(steps):
                yield index, steps, updates

    def messages(self, index: int, steps: Ints, updates: Ints) -> Iterator[Message]:
        """The messages for some updates of one release."""
        each = self._plan.releases[index]
        sketch = each.release.sketch
        if sketch.discovers:
            for block, message in sightings(steps, updates):
                yield block_key(index, block), message
            return
        deltas = spread(sketch, steps, updates, each.block_size, self._schedules[index])
        yield from _addressed(index, deltas)

    def tables(self) -> dict[int, StepTable]:
        """Makes a table of steps by cells for each release that is small enough, by its index."""
        tables = {}
        room = _TABLE_CELLS
        for index, each in enumerate(self._plan.releases):
            sketch = each.release.sketch
            size = self._last * sketch.cells
            if not sketch.discovers and size <= room:
                tables[index] = StepTable(sketch, range(1, self._last + 1))
                room -= size
        return tables

    def messages_of(self, index: int, table: StepTable) -> Iterator[Message]:
        """The messages for all that one of `tables` has summed."""
        each = self._plan.releases[index]
        return _addressed(index, by_block(table.rows(), each.block_size, each.release.sketch.cells))

    def gains_by_gathering(self, index: int, updates: Ints) -> bool:
        """Whether holding a release's updates back, to spread many at once, would send less.

        It does if changes are summed over many steps, and take more room than their updates.
        """
        sketch = self._plan.releases[index].release.sketch
        if sketch.discovers or not self._schedules[index]:
            return False
        return fan_of(sketch, updates) > 4 * sketch.columns


def _addressed(index: int, blocks: Iterator[tuple[int, Deltas]]) -> Iterator[Message]:
    return ((block_key(index, block), deltas.pack()) for block, deltas in blocks)


class SpreadGathered(beam.DoFn):
    """Spreads the events of a run on files, holding them back so that more changes are summed.

    A small release is summed in a table until the bundle ends, and the updates of one that
    touches many cells are gathered. Any other release is spread batch by batch.
    """

    def __init__(self, spreader: Spreader) -> None:
        self._spreader = spreader

    def start_bundle(self) -> None:
        self._held: dict[int, list[tuple[Ints, Ints]]] = {}
        self._count = 0
        self._tables = self._spreader.tables()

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
    """Spreads one serialised batch at once, as a composite or a stream needs."""
    return spreader.spread(Events.unpack(events))
