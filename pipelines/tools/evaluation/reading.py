"""Reads a job's input into memory twice over: as it is, and as the releases would count it."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from fastgame_beam.core.compiled import Mask
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.events import Events
from fastgame_beam.core.sketches.exact import Rows
from fastgame_beam.pipelines.job_file.job import Job, Source
from fastgame_beam.pipelines.runs.input_summary import check_usable, read_source
from fastgame_beam.transforms.inputs.events.extraction import Feed, fields_of
from fastgame_beam.transforms.inputs.events.feed_keys import feed_keys, key_texts
from fastgame_beam.transforms.inputs.events.unit_accounts import tally_of, unit_limit
from fastgame_beam.transforms.inputs.formats.files import split_file
from fastgame_beam.transforms.inputs.formats.listing import list_files
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.planning.job_plan import Plan


@dataclass(frozen=True)
class Reading:
    """Each mapping is by release.

    Attributes:
        raw: the keys and numbers of the input, before any clipping, binning or unit's limit.
        kept: the updates that reach the sketch.
        events: those of all releases, before any unit's limit.
        seen_keys: each key's number of records, for a release that lists none.
    """

    raw: dict[str, Rows]
    kept: dict[str, Rows]
    events: Events
    seen_keys: dict[str, Counter[str]]
    tally: Counter[str]
    notes: list[str]


def from_the_start(job: Job) -> Job:
    """Test data need not lie in the steps for which a key or a release was added."""
    live = [each for each in job.plan.releases if each.last is None]
    notes = [
        f"All of `{each.release.name}` is evaluated as if it counted from step 1."
        for each in live
        if each.first > 1 or each.added
    ]
    releases = tuple(replace(each, first=1, added=()) for each in live)
    return replace(job, plan=replace(job.plan, releases=releases), notes=(*job.notes, *notes))


def read_all(job: Job) -> Reading:
    if job.live:
        raise FastGameError(
            "This job reads messages, and an evaluation needs files. Give `--input` a file of "
            "public or made-up events."
        )
    raw: dict[str, list[Rows]] = {each.release.name: [] for each in job.plan.releases}
    seen_keys = {name: Counter[str]() for name in raw}
    parts, notes, tally = list[Events](), list[str](), Counter[str]()
    for source in job.sources:
        own: Counter[str] = Counter()
        parts += _read(job, source, own, raw, seen_keys)
        notes += check_usable(job, source, own, first=True)
        tally.update(own)
    if not sum(map(len, parts)):
        raise FastGameError(
            "No event of the input counts in any release, so there is nothing to compare. "
            "`fastgame check` shows how it is read."
        )
    if empty := [name for name, rows in raw.items() if not rows]:
        raise FastGameError(f"The input of `{empty[0]}` is empty. Give it a file with events.")
    gathered = {name: Rows.gather(rows) for name, rows in raw.items()}
    events = Events.concatenate(parts)
    return Reading(gathered, kept_rows(job.plan, events, tally), events, seen_keys, tally, notes)


def kept_rows(plan: Plan, events: Events, tally: Counter[str]) -> dict[str, Rows]:
    """The updates that reach each release's sketch. What is dropped goes into `tally`."""
    events, kept = _within_limit(plan, events, tally), {}
    for index, each in enumerate(plan.releases):
        steps = plan.steps.counted_from(events.time, each.windowed)
        own, updates = events.signed_updates(index, steps)
        kept[each.release.name] = Rows.gather([Rows(own, updates[:, :-1], updates[:, -1])])
    return kept


def dropped_share(tally: Counter[str], release: str) -> float:
    return tally[f"dropped from {release}"] / max(tally[f"offered to {release}"], 1)


def _read(
    job: Job,
    source: Source,
    tally: Counter[str],
    raw: dict[str, list[Rows]],
    seen_keys: dict[str, Counter[str]],
) -> list[Events]:
    """A source's events. It adds to the last three arguments."""
    plan, parts = job.plan, []
    unlisted = {each.release.name for each in plan.releases if not each.queries}
    fields = fields_of(plan, source.feeds)
    splits = [s for f in list_files(source.input) for s in split_file(f, source.input, fields)]
    for batch, extraction in read_source(job, source, splits, tally):
        parts.append(extraction.events)
        for feed in source.feeds:
            rows, chosen = _raw_rows(plan, feed, batch)
            raw[feed.release].append(rows)
            if feed.key is not None and feed.release in unlisted:
                texts, places, _ = key_texts(batch, feed.key)
                for text, count in zip(texts, np.bincount(places[chosen]).tolist(), strict=False):
                    if count:
                        seen_keys[feed.release][text] += count
    return parts


def _raw_rows(plan: Plan, feed: Feed, batch: Batch) -> tuple[Rows, Mask]:
    """Also which records they come from."""
    (times, timed), signs = batch.times(), batch.signs().astype(float)
    planned = plan.named(feed.release)
    steps = plan.steps.counted_from(times, planned.windowed)
    chosen = timed & (signs != 0) & (steps > 0) & (steps <= plan.steps.count)
    chosen &= feed.where.mask(batch)
    units, known = feed_keys(batch, plan.unit)
    chosen &= known
    numbers = [batch.numbers(name) for name in feed.values]
    chosen &= np.isfinite(numbers).all(axis=0)
    if feed.key is None and not planned.release.sketch.keyed:
        return Rows(steps[chosen], np.column_stack(numbers)[chosen], signs[chosen]), chosen
    prints, known = feed_keys(batch, feed.key)
    columns = prints[:, 0], np.full(len(batch), feed.side), signs, units[:, 0]
    items = np.column_stack([column.astype(np.int64) for column in columns])
    chosen &= known
    return Rows(steps[chosen], items[chosen], (signs * np.prod(numbers, axis=0))[chosen]), chosen


def _within_limit(plan: Plan, events: Events, tally: Counter[str]) -> Events:
    if plan.unit is None:
        return events
    limit = unit_limit(plan)
    limit.add(events)
    kept, dropped = zip(*limit.admit(int(events.time.max()) + 1), strict=True)
    tally["over the unit's limit"] = sum(dropped)
    tally.update(tally_of(plan, limit))
    return Events.concatenate(kept)
