"""Varies a record, so that the audit's made-up user can spread over keys or pick colliding ones.

A limit that is right for one key could still be cheated with many keys, or with keys that hash to
one cell (counter) of a sketch and so add up there. Copies of a single record would show neither
fault. A *unit* is the protected person, and a *feed* says which fields of an input go to a release.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.sketches.key_lists import key_fields
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.sketches.profile import profile_of
from fastgame_beam.core.steps import Steps
from fastgame_beam.pipelines.job_file.job import Source
from fastgame_beam.pipelines.tools.audit.worst_record import Record, candidates, events_of
from fastgame_beam.transforms.planning.job_plan import Plan

_MADE_UP = 4096  # enough for some pairs to collide in the widest sketch
_KEYS = 8


def variants(plan: Plan, sources: Sequence[Source], record: Record) -> list[Record]:
    """Returns the record, then others of its unit that differ in one field, or in one key."""
    values = candidates(plan, sources)
    feeds = [feed for source in sources for feed in source.feeds]
    keys = {field for feed in feeds for field in key_fields(feed.key)}
    for field in keys & values.keys():
        values[field] += [f"made up {number}" for number in range(_MADE_UP)]
    changes = [{field: value} for field, tried in values.items() for value in tried]
    sketches = {each.release.name: each.release.sketch for each in plan.releases}
    for feed in feeds:
        # A key of several fields is listed as a JSON array, and its fields must change together.
        if len(fields := key_fields(feed.key)) > 1:
            listed = profile_of(sketches[feed.release]).extremes().keys[:_KEYS]
            changes += [dict(zip(fields, json.loads(key), strict=True)) for key in listed]
    return [record, *(record | change for change in changes if plan.unit not in change)]


def spread_out(plan: Plan, sources: Sequence[Source], pool: list[Record]) -> list[Record]:
    """Picks from the pool, for each release, a few records that it counts under different keys."""
    chosen = [owners[:_KEYS] for _, owners, _ in _items(plan, sources, pool)]
    return [pool[i] for i in sorted({i for owners in chosen for i in owners.tolist()})]


def colliding(plan: Plan, sources: Sequence[Source], pool: list[Record]) -> list[list[Record]]:
    """Picks, for each release that has any, different keys that push one cell the same way."""
    found = []
    for sketch, owners, updates in _items(plan, sources, pool):
        cells, changes = sketch.touch(updates)
        pushes = 2 * cells + (changes > 0)  # a cell and a direction, as one number
        values, counts = np.unique(pushes[changes != 0], return_counts=True)
        if counts.max(initial=0) > 1:
            together = owners[np.any(pushes == values[counts.argmax()], axis=1)]
            found.append([pool[i] for i in together[:_KEYS]])
    return found


def _items(
    plan: Plan, sources: Sequence[Source], pool: list[Record]
) -> Iterator[tuple[LinearSketch, Ints, Ints]]:
    """Yields each release's sketch, and the different items that the pool's records are to it.

    An item is what the sketch tells apart, such as a key. The two arrays give, for each item, the
    index in the pool of its first record, and that record's update (its row of input to the
    sketch). A release that no record reaches is skipped.
    """
    # Microseconds number the records, and the steps of a short horizon would not hold them all.
    plan = replace(plan, steps=Steps("1970-01-01", "1s", 1))
    events = events_of(plan, sources, pool, range(len(pool)))
    for each, counts, updates in zip(plan.releases, events.counts, events.updates, strict=True):
        if len(updates):
            sketch = each.release.sketch
            items = updates[:, :1] if sketch.keys_apart else updates[:, :-1]
            rows = np.sort(np.unique(items, axis=0, return_index=True)[1])
            yield sketch, np.repeat(events.time, counts)[rows], updates[rows]
