"""Takes a made-up stream through a job's own filters, limit on each person, and sketches.

The audit compares the exact changes to the cells (counters) with and without one person. It uses
the code of a real run, since a model of that code would not have its bugs. A `Burst` is a batch of
made-up events, with the step in which they are dated and the step at which they arrive.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from fastgame_beam.core.cells.deltas import spread
from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.events import Events
from fastgame_beam.pipelines.job_file.job import Source
from fastgame_beam.pipelines.tools.audit.greedy_units import Burst
from fastgame_beam.pipelines.tools.audit.worst_record import events_of
from fastgame_beam.transforms.inputs.events.unit_accounts import unit_limit
from fastgame_beam.transforms.planning.job_plan import Plan


def counted_changes(plan: Plan, sources: Sequence[Source], bursts: Sequence[Burst]) -> list[Ints]:
    """Returns what a stream adds to each release's cells, after the limit and before any noise.

    Each release gets an array with a column for each change, and three rows: step, cell and amount.
    """
    found = [[np.empty((3, 0), np.int64)] for _ in plan.releases]
    for first, events in _kept(plan, sources, bursts):
        # A late event counts in the step at which it arrives.
        landing = np.maximum(plan.steps.containing(events.time), first)
        for index, each in enumerate(plan.releases):
            sketch = each.release.sketch
            steps, updates = events.signed_updates(index, landing)
            if not len(steps):
                continue
            if sketch.discovers:  # its cells lie in no array
                cells, amounts = sketch.touch(updates)
                columns = steps.repeat(cells.shape[1]), cells.ravel(), amounts.ravel()
                found[index].append(np.stack(columns))
                continue
            for _, deltas in spread(sketch, steps, updates, sketch.cells):
                of_change = np.repeat(deltas.steps, np.diff(deltas.ends, prepend=0))
                found[index].append(np.stack([of_change, deltas.cells, deltas.amounts]))
    return [np.hstack(parts) for parts in found]


def _kept(
    plan: Plan, sources: Sequence[Source], bursts: Sequence[Burst]
) -> Iterator[tuple[int, Events]]:
    """Yields each step at which events arrive, with those that contribution bounding keeps.

    The limit is saved and loaded again after every step, as between two runs of a job.
    """
    limit = unit_limit(plan)
    for first, last, parts in arrivals(plan, sources, bursts):
        if plan.unit is not None:
            for events in parts:
                limit.add(events)
            parts = [events for events, _ in limit.admit(plan.steps.end(last), first)]
            saved = limit.dump(True)
            limit = unit_limit(plan)
            limit.load(saved)
        yield from ((first, events) for events in parts)


def arrivals(
    plan: Plan, sources: Sequence[Source], bursts: Sequence[Burst]
) -> Iterator[tuple[int, int, list[Events]]]:
    """Cuts the horizon into runs of steps, and yields each one's first step, last step and events.

    A step at which events arrive is a run of its own. The steps between are runs with no events,
    in which a window of distinct units still counts.
    """
    by_step = defaultdict(list)
    for burst in bursts:
        by_step[burst.arrives].append(burst)
    released = 0
    for step in sorted(by_step):
        if step > released + 1:
            yield released + 1, step - 1, []
        yield step, step, [_events(plan, sources, burst) for burst in by_step[step]]
        released = step
    if released < plan.steps.count:
        yield released + 1, plan.steps.count, []


def _events(plan: Plan, sources: Sequence[Source], burst: Burst) -> Events:
    """Returns a burst's events. Each round of copies is a microsecond later than the last."""
    times = [plan.steps.end(burst.dated - 1)] * len(burst.records)
    once = events_of(plan, sources, burst.records, times, burst.sign)
    events = once.take(np.tile(np.arange(len(once)), burst.copies))
    events.time[:] += np.arange(burst.copies).repeat(len(once)).clip(0, plan.steps.every_micros - 1)
    return events
