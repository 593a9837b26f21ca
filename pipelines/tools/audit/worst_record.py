"""Makes up the record that moves a job's releases the most."""

import itertools
import json
import math
import random
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.events import Events
from fastgame_beam.core.sketches.profile import profile_of
from fastgame_beam.core.steps import as_datetime
from fastgame_beam.pipelines.job_file.job import Source
from fastgame_beam.transforms.inputs.events.extraction import Extraction, fields_of
from fastgame_beam.transforms.inputs.events.feed_keys import key_fields
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.where import During, OneOf
from fastgame_beam.transforms.planning.job_plan import Plan

Record = dict[str, Any]

_SIGN = "\0sign"
_COMMON_KEYS = 16
_MOST_VARIANTS = 4096
_TOUCHED_AT_ONCE = 256


def events_of(
    plan: Plan,
    sources: Sequence[Source],
    records: Sequence[Record],
    times: Sequence[int],
    sign: int = 1,
) -> Events:
    """What the job makes of records that turn up in each of the sources."""
    columns = {field: [record[field] for record in records] for field in records[0]}
    batch = Batch.from_columns(columns | {_SIGN: [sign] * len(records)}, times, _SIGN)
    return Events.concatenate([Extraction(plan, source.feeds, batch).events for source in sources])


def worst_record(plan: Plan, sources: Sequence[Source]) -> tuple[Record, Sequence[Source]]:
    """The record, and the sources to put it in.

    Two inputs can be the same files, so a lone record goes in all of them. Under `max_events`
    a unit pays for every copy, and does most with all its events in one source.
    """
    options = candidates(plan, sources)
    choices = (
        [[source] for source in sources] if plan.limit and plan.limit.max_events else [sources]
    )
    found = [(*_search(plan, chosen, options), chosen) for chosen in choices]
    return max(found, key=lambda each: each[0])[1:]


def candidates(plan: Plan, sources: Sequence[Source]) -> dict[str, list[Any]]:
    """For each field, the keys that the job names, the ends of intervals, and a value to clip."""
    sketches = {each.release.name: each.release.sketch for each in plan.releases}
    feeds = [feed for source in sources for feed in source.feeds]
    values: dict[str, list[Any]] = {field: [] for field in fields_of(plan, feeds)}
    keys: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def listed(field: str, own: Sequence[str]) -> None:
        values[field].append(own[0])
        keys[field].update(own)

    for feed in feeds:
        only, numbers = profile_of(sketches[feed.release]).extremes()
        fields = key_fields(feed.key)
        parts = [json.loads(key) if len(fields) > 1 else [key] for key in only]
        for field, own_keys in zip(fields, zip(*parts, strict=True), strict=False):
            listed(field, own_keys)
        for field, ends in zip(feed.values, numbers, strict=True):
            values[field] += ends
        for field, condition in feed.where.conditions:
            if isinstance(condition, OneOf):
                listed(field, condition.keys)
            elif isinstance(condition, During):
                values[field] += map(as_datetime, (condition.min, condition.max - 1))
            else:
                values[field] += [condition.min, math.nextafter(condition.max, condition.min)]
    for field, own in values.items():
        own += [key for key, _ in keys[field].most_common(_COMMON_KEYS)]
    return {field: list(dict.fromkeys(own)) or ["made up"] for field, own in values.items()}


def _search(
    plan: Plan, sources: Sequence[Source], candidates: dict[str, list[Any]]
) -> tuple[float, Record]:
    """Varies all fields together, then the fields of each release, and keeps the best so far."""
    feeds = [feed for source in sources for feed in source.feeds]
    groups = dict.fromkeys(
        fields_of(plan, [feed for feed in feeds if feed.release == each.release.name])
        for each in plan.releases
    )
    generator = random.Random(0)
    best, loss = {field: own[0] for field, own in candidates.items()}, 0.0
    for fields in (tuple(candidates), *groups, *groups):
        options = [candidates[field] for field in fields]
        if math.prod(map(len, options)) <= _MOST_VARIANTS:
            variants = list(itertools.product(*options))
        else:
            variants = [(*map(generator.choice, options),) for _ in range(_MOST_VARIANTS)]
        records = [best, *(best | dict(zip(fields, each, strict=True)) for each in variants)]
        losses = _losses(plan, sources, records)
        best, loss = records[losses.argmax()], float(losses.max())
    return loss, best


def _losses(plan: Plan, sources: Sequence[Source], records: Sequence[Record]) -> Floats:
    """The squared norm of each record's changes, in units of each release's noise."""
    first = plan.steps.start_micros  # the microseconds of step 1 number the records
    events = events_of(plan, sources, records, range(first, first + len(records)))
    losses = np.zeros(len(records))
    for each, counts, updates in zip(plan.releases, events.counts, events.updates, strict=True):
        if len(updates):
            parts = np.split(updates, range(_TOUCHED_AT_ONCE, len(updates), _TOUCHED_AT_ONCE))
            norms = [np.linalg.norm(each.release.sketch.touch(own)[1], axis=1) for own in parts]
            sizes = np.concatenate(norms) / each.release.scale
            np.add.at(losses, np.repeat(events.time - first, counts), sizes**2)
    return losses
