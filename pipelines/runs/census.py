"""Counts the events, and if need be the privacy units, in each step that a run is to release.

Workers call `take_census` on each batch of events, new or held from an earlier run. The launcher
merges the results before it commits, to see whether a step must wait for more units (`waiting.py`)
or looks empty (`mishaps.py`). A census is exact, and so secret.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask
from fastgame_beam.core.events import Events
from fastgame_beam.core.packing import Format
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.run_files import pieces_of
from fastgame_beam.pipelines.runs.state_folder import Commit
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.settings.wait_for import WaitFor

# Steps, the events in each, and how many of those have no id; then a step for each id, and the ids.
_CENSUS = Format(b"cens")
# Units are counted this far past the number that a step waits for. Noise takes as much off a count
# less than once in 10^20 tests.
_SPARE_UNITS = 300
_MERGE_AT = 2**21  # ids


@dataclass(frozen=True)
class Census:
    """Counts by the step in which events lie. A late event is in its own step, and not the next.

    Attributes:
        events: the events that count in some release.
        units: the units behind those, up to a limit, or if the job has no unit the events, with
            the copies of a record that has an `input.id` counted once. It is filled only for a job
            that waits for units. One unit moves each count by at most 1.
    """

    events: Counter[int]
    units: Counter[int]


def take_census(plan: Plan, events: Events, wait_for: WaitFor | None) -> bytes:
    """Returns the packed census of one batch, which must have an event."""
    limit = _unit_limit(plan, wait_for)
    first, last = plan.steps.containing(np.array([events.time.min(), events.time.max()]))
    if first == last and not limit:  # the usual case, which needs no pass over the events
        return _CENSUS.pack([first], [len(events)], b"", b"", b"")
    steps = plan.steps.containing(events.time)
    if last - first <= len(steps):
        distinct = np.arange(first, last + 1)
        counts = np.bincount(steps - first)
    else:
        distinct, counts = np.unique(steps, return_counts=True)
    if not limit:
        return _CENSUS.pack(distinct, counts, b"", b"", b"")
    if plan.unit is not None:
        ids = events.unit[:, 0]
        has_id: Mask = np.ones(len(events), bool)
    elif events.ids is not None:  # Repeats are still among the events, and must not release a step.
        ids = events.ids[:, 0]
        has_id = np.asarray(events.ids.any(axis=1))
    else:
        return _CENSUS.pack(distinct, counts, counts, b"", b"")
    without_id = np.bincount(np.searchsorted(distinct, steps[~has_id]), minlength=len(distinct))
    lowest = _lowest_ids([steps[has_id]], [ids[has_id]], limit)
    return _CENSUS.pack(distinct, counts, without_id, *lowest)


def held_censuses(job: Job, commit: Commit) -> list[bytes]:
    """Takes the census of the events that earlier runs held for later steps, for `check`."""
    pieces = pieces_of(commit.packs, f"{job.state}/{commit.run}", "held")
    return [take_census(job.plan, Events.unpack(data), job.wait_for) for _, data in pieces]


def merge_censuses(plan: Plan, packed: Iterable[bytes], wait_for: WaitFor | None) -> Census:
    """Adds up the results of `take_census`. A unit that is in several of them counts once."""
    limit = _unit_limit(plan, wait_for)
    events: Counter[int] = Counter()
    units: Counter[int] = Counter()
    steps: list[Ints] = []
    ids: list[Ints] = []
    unmerged = 0
    for data in packed:
        event_steps, counts, without_id, unit_steps, unit_ids = _CENSUS.unpack(data)
        events.update(dict(zip(event_steps.tolist(), counts.tolist(), strict=True)))
        if limit:
            units.update(dict(zip(event_steps.tolist(), without_id.tolist(), strict=True)))
        steps.append(unit_steps)
        ids.append(unit_ids)
        unmerged += len(unit_ids)
        if unmerged > _MERGE_AT:
            merged_steps, merged_ids = _lowest_ids(steps, ids, limit)
            steps = [merged_steps]
            ids = [merged_ids]
            unmerged = 0
    if plan.unit is None and not limit:
        return Census(events, events)
    if limit and ids:
        distinct, counts = np.unique(_lowest_ids(steps, ids, limit)[0], return_counts=True)
        units.update(dict(zip(distinct.tolist(), counts.tolist(), strict=True)))
    return Census(events, units)


def _unit_limit(plan: Plan, wait_for: WaitFor | None) -> int:
    """How many ids to keep for each step: those of units, or with no unit those of records."""
    if (plan.unit is None and not plan.has_ids) or wait_for is None or wait_for.units is None:
        return 0
    return wait_for.units + _SPARE_UNITS


def _lowest_ids(step_parts: list[Ints], id_parts: list[Ints], limit: int) -> tuple[Ints, Ints]:
    """Returns the steps and ids of the different pairs, with at most `limit` ids for each step.

    Keeping the lowest makes the result the same however the events were divided among workers.
    """
    steps = np.concatenate(step_parts)
    ids = np.concatenate(id_parts)
    order = np.lexsort((ids, steps))
    steps = steps[order]
    ids = ids[order]
    is_first = np.ones(len(ids), bool)
    is_first[1:] = (steps[1:] != steps[:-1]) | (ids[1:] != ids[:-1])
    steps = steps[is_first]
    ids = ids[is_first]
    kept = np.arange(len(steps)) - np.searchsorted(steps, steps) < limit
    return steps[kept], ids[kept]
