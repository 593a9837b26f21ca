"""Makes up the record that moves a job's releases the most, for the audit to attack with.

A record that is filtered out, or has a small value, would pass the audit even with too little
noise.

It tries values that the job itself suggests: listed keys, the bounds of values, and what each
filter lets through. A record is judged by running it through the job's own extraction.
A source is one of the job's inputs, and a feed says which of its fields go to which release.
"""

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
from fastgame_beam.core.sketches.key_lists import key_fields
from fastgame_beam.core.sketches.profile import profile_of
from fastgame_beam.core.steps import as_datetime
from fastgame_beam.pipelines.job_file.job import Source
from fastgame_beam.transforms.inputs.events.extraction import Extraction, fields_of
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import FIRST_TIME, LAST_TIME
from fastgame_beam.transforms.inputs.values.where import Condition, During, Not, OneOf
from fastgame_beam.transforms.planning.job_plan import Plan

Record = dict[str, Any]

_SIGN = "\0sign"  # a field that no job can name
_UNLISTED = "made up"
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
    """Returns the events that the job makes of records, if each of the sources holds them."""
    columns = {field: [record[field] for record in records] for field in records[0]}
    batch = Batch.from_columns(columns | {_SIGN: [sign] * len(records)}, times, _SIGN)
    return Events.concatenate([Extraction(plan, source.feeds, batch).events for source in sources])


def worst_record(plan: Plan, sources: Sequence[Source]) -> tuple[Record, Sequence[Source]]:
    """Returns the record, and the sources to put it in.

    Two inputs can be the same files, so a lone record goes in all of them. Under `max_events`
    a unit pays for every copy, and does most with all its events in one source.
    """
    options = candidates(plan, sources)
    if not (plan.limit and plan.limit.max_events):
        _, record = _search(plan, sources, options)
        return record, sources
    found = [(*_search(plan, [source], options), source) for source in sources]
    _, record, source = max(found, key=lambda each: each[0])
    return record, [source]


def candidates(plan: Plan, sources: Sequence[Source]) -> dict[str, list[Any]]:
    """Returns the values worth trying in each field that the job reads."""
    sketches = {each.release.name: each.release.sketch for each in plan.releases}
    feeds = [feed for source in sources for feed in source.feeds]
    values: dict[str, list[Any]] = {field: [] for field in fields_of(plan, feeds)}
    mentions: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def note_list(field: str, keys: Sequence[str]) -> None:
        """Tries the first key of every list, and later the keys that most lists share."""
        values[field].append(keys[0])
        mentions[field].update(keys)

    for feed in feeds:
        extremes = profile_of(sketches[feed.release]).extremes()
        fields = key_fields(feed.key)
        parts = [json.loads(key) if len(fields) > 1 else [key] for key in extremes.keys]
        # `parts` has each key's values, one for each field. Transposed, it has each field's values.
        for field, keys in zip(fields, zip(*parts, strict=True), strict=False):
            note_list(field, keys)
        for field, numbers in zip(feed.values, extremes.values, strict=True):
            values[field] += numbers
        for field, condition in feed.where.conditions:
            if isinstance(condition, OneOf):
                note_list(field, condition.keys)
            else:
                values[field] += _values_that_pass(condition)
    for field, tried in values.items():
        tried += [key for key, _ in mentions[field].most_common(_COMMON_KEYS)]
    return {field: list(dict.fromkeys(tried)) or [_UNLISTED] for field, tried in values.items()}


def _values_that_pass(condition: Condition) -> list[Any]:
    """Returns values that meet a filter: those at the ends of what it lets through.

    A range of numbers or times includes its `min` and excludes its `max`.
    """
    if isinstance(condition, OneOf):
        return list(condition.keys)
    if isinstance(condition, During):
        return [as_datetime(condition.min), as_datetime(condition.max - 1)]
    if not isinstance(condition, Not):
        return [condition.min, math.nextafter(condition.max, condition.min)]
    excluded = condition.condition
    if isinstance(excluded, OneOf):
        return [_UNLISTED]
    if isinstance(excluded, During):
        instants = (excluded.min - 1, excluded.max)
        return [as_datetime(each) for each in instants if FIRST_TIME <= each <= LAST_TIME]
    return [math.nextafter(excluded.min, -math.inf), excluded.max]


def _search(
    plan: Plan, sources: Sequence[Source], candidates: dict[str, list[Any]]
) -> tuple[float, Record]:
    """Returns the largest loss that it finds, and the record that has it.

    It varies all fields together, then twice over the fields of each release, and always goes on
    from the best record so far. Where there are too many combinations, it tries a sample.

    A record's *loss* is how far it moves the releases, relative to their noise (`_losses`).
    """
    feeds = [feed for source in sources for feed in source.feeds]
    fields_by_release = dict.fromkeys(
        fields_of(plan, [feed for feed in feeds if feed.release == each.release.name])
        for each in plan.releases
    )
    generator = random.Random(0)
    best = {field: options[0] for field, options in candidates.items()}
    loss = 0.0
    for fields in (tuple(candidates), *fields_by_release, *fields_by_release):
        options = [candidates[field] for field in fields]
        if math.prod(map(len, options)) <= _MOST_VARIANTS:
            variants = list(itertools.product(*options))
        else:
            variants = [tuple(map(generator.choice, options)) for _ in range(_MOST_VARIANTS)]
        records = [best, *(best | dict(zip(fields, each, strict=True)) for each in variants)]
        losses = _losses(plan, sources, records)
        best = records[losses.argmax()]
        loss = float(losses.max())
    return loss, best


def _losses(plan: Plan, sources: Sequence[Source], records: Sequence[Record]) -> Floats:
    """Returns the squared norm of each record's changes, in units of each release's noise."""
    first = plan.steps.start_micros  # the microseconds of step 1 number the records
    events = events_of(plan, sources, records, range(first, first + len(records)))
    losses = np.zeros(len(records))
    for each, counts, updates in zip(plan.releases, events.counts, events.updates, strict=True):
        if len(updates):
            parts = np.split(updates, range(_TOUCHED_AT_ONCE, len(updates), _TOUCHED_AT_ONCE))
            norms = [np.linalg.norm(each.release.sketch.touch(part)[1], axis=1) for part in parts]
            sizes = np.concatenate(norms) / each.release.scale
            np.add.at(losses, np.repeat(events.time - first, counts), sizes**2)
    return losses
