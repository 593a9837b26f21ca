"""Reads a job's input into memory twice over: as it is, and as the releases would count it.

`fastgame evaluate` needs both. The first gives the true answers. The second has values clipped and
each *unit* (person) limited, so the gap between them is the error that is not noise. A *feed* is
one release's use of an input, and an *update* is the row that an event adds to a release's
counters.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from fastgame_beam.core.compiled import Mask
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.events import Events
from fastgame_beam.core.privacy.demand import UnitsByBin
from fastgame_beam.core.sketches.exact import Rows
from fastgame_beam.core.sketches.profile import profile_of
from fastgame_beam.pipelines.job_file.job import Job, Source
from fastgame_beam.pipelines.runs.input_summary import find_problems, inspect_batches
from fastgame_beam.transforms.inputs.events.chooser import choices_for, demand_of
from fastgame_beam.transforms.inputs.events.counting import count_repeated
from fastgame_beam.transforms.inputs.events.extraction import Extraction, fields_of
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.events.feed_keys import feed_keys, key_texts
from fastgame_beam.transforms.inputs.events.screening import repeats_among
from fastgame_beam.transforms.inputs.events.tally import Tally
from fastgame_beam.transforms.inputs.events.unit_accounts import bounding_tally, unit_limit
from fastgame_beam.transforms.inputs.formats.files import read_split, split_file
from fastgame_beam.transforms.inputs.formats.listing import list_files
from fastgame_beam.transforms.inputs.quality.inspection import Inspection
from fastgame_beam.transforms.inputs.quality.stop_rule import decide_strictly
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.planning.choices import has_auto, with_choices
from fastgame_beam.transforms.planning.job_plan import Plan

_SAMPLE_KEY = bytes(32)  # nothing here is private, so this need not be secret
_Inspected = tuple[Batch, Extraction, Inspection]


@dataclass(frozen=True)
class Reading:
    """A job's whole input, in memory. Each mapping is by release.

    Attributes:
        raw: the keys and numbers of the input, before any clipping, binning or unit's limit.
        kept: the updates that reach the sketch.
        events: those of all releases, before any unit's limit.
        seen_keys: each key's number of records, for a release that lists none.
        tally: what became of the records.
        notes: what the operator should hear of the input.
        demand: the exact counts from which `allowance: auto` chooses. `kept` and `tally` are then
            those of one sample run.
    """

    raw: dict[str, Rows]
    kept: dict[str, Rows]
    events: Events
    seen_keys: dict[str, Counter[str]]
    tally: Tally
    notes: list[str]
    demand: UnitsByBin = field(default_factory=dict)


def from_the_start(job: Job) -> Job:
    """Makes every key and release count from step 1, since test data may lie in any step."""
    # A release with a `last` step has been retired, and is left out. `added` lists later keys.
    live = [each for each in job.plan.releases if each.last is None]
    notes = [
        f"All of `{each.release.name}` is evaluated as if it counted from step 1."
        for each in live
        if each.first > 1 or each.added
    ]
    releases = tuple(replace(each, first=1, added=()) for each in live)
    return replace(job, plan=replace(job.plan, releases=releases), notes=(*job.notes, *notes))


def read_all(job: Job) -> Reading:
    """Reads every file of the job, and refuses what a first run would."""
    if job.live:
        raise FastGameError(
            "This job reads messages, and an evaluation needs files. Give `--input` a file of "
            "public or made-up events."
        )
    job.check_lookups(published=False)
    raw: dict[str, list[Rows]] = {each.release.name: [] for each in job.plan.releases}
    seen_keys = {name: Counter[str]() for name in raw}
    parts: list[Events] = []
    inspections = {
        source.label: _read_source(job, source, parts, raw, seen_keys) for source in job.sources
    }
    problems, _ = find_problems(job, inspections, (), first=True)
    notes = decide_strictly(problems)
    if not sum(map(len, parts)):
        raise FastGameError(
            "No event of the input counts in any release, so there is nothing to compare. "
            "`fastgame check` shows how it is read."
        )
    if empty := [name for name, rows in raw.items() if not rows]:
        raise FastGameError(f"The input of `{empty[0]}` is empty. Give it a file with events.")
    gathered = {name: Rows.gather(rows) for name, rows in raw.items()}
    events = Events.concatenate(parts)
    plan = job.plan
    demand: UnitsByBin = {}
    if has_auto(plan):
        last = last_step_of(plan, events)
        demand = demand_of(plan, events, last)
        plan = with_choices(plan, choices_for(plan, demand, last, _SAMPLE_KEY))
    kept, tally = kept_rows(plan, events)
    for inspection in inspections.values():
        tally.add(inspection.tally)
    return Reading(gathered, kept, events, seen_keys, tally, notes, demand)


def last_step_of(plan: Plan, events: Events) -> int:
    """Returns the step of the latest event, within the horizon."""
    return min(plan.steps.ended_by(int(events.time.max())) + 1, plan.steps.count)


def kept_rows(plan: Plan, events: Events) -> tuple[dict[str, Rows], Tally]:
    """The updates that reach each release's sketch, and what contribution bounding dropped."""
    events, tally = _within_limit(plan, events)
    kept = {}
    for index, each in enumerate(plan.releases):
        steps = plan.steps.counted_from(events.time, each.windowed)
        update_steps, updates = events.signed_updates(index, steps)
        kept[each.release.name] = Rows.gather([Rows(update_steps, updates[:, :-1], updates[:, -1])])
    return kept, tally


def _read_source(
    job: Job,
    source: Source,
    events: list[Events],
    raw: dict[str, list[Rows]],
    seen_keys: dict[str, Counter[str]],
) -> Inspection:
    """Reads one input's files, and returns what was seen of their quality.

    It appends to `events` and `raw`, and counts keys in `seen_keys` for releases that list none. A
    record that repeats another's `id` is left out of all three.
    """
    plan, inspections = job.plan, []
    unlisted = {each.release.name for each in plan.releases if not each.queries}
    fields = fields_of(plan, source.feeds)
    splits = [s for f in list_files(source.input) for s in split_file(f, source.input, fields)]
    batches = (batch for split in splits for batch in read_split(split))
    inspected = inspect_batches(job, source, batches)
    for (batch, extraction, inspection), repeats in _with_repeats(plan, inspected):
        count_repeated(inspection.tally, plan, extraction.events, repeats)
        events.append(extraction.events.take(np.flatnonzero(~repeats)))
        is_repeat = np.zeros(len(batch), bool)
        if repeats.any():
            # `repeats` is by event, and only the `counted` records made an event.
            is_repeat[np.flatnonzero(extraction.counted)[repeats]] = True
        inspections.append(inspection)
        for feed in source.feeds:
            rows, chosen = _raw_rows(plan, feed, batch, is_repeat)
            raw[feed.release].append(rows)
            if feed.key is not None and feed.release in unlisted:
                texts, places, _ = key_texts(batch, feed.key)
                for text, count in zip(texts, np.bincount(places[chosen]).tolist(), strict=False):
                    if count:
                        seen_keys[feed.release][text] += count
    return Inspection.merged(inspections)


def _with_repeats(plan: Plan, inspected: Iterable[_Inspected]) -> Iterable[tuple[_Inspected, Mask]]:
    """Pairs each batch with which of its events repeat another's `id`.

    Only a job with ids needs all its batches in memory together.
    """
    if not plan.has_ids:
        return ((each, np.zeros(len(each[1].events), bool)) for each in inspected)
    held = list(inspected)
    repeats = repeats_among(plan, [extraction.events for _, extraction, _ in held])
    return zip(held, repeats, strict=True)


def _raw_rows(plan: Plan, feed: Feed, batch: Batch, is_repeat: Mask) -> tuple[Rows, Mask]:
    """Returns a feed's rows before any clipping or limit, and a mask of the records used.

    A record is used if it lies within the job's steps, passes the filter, is no repeat, and has a
    readable sign, unit, key and value.
    """
    times, timed = batch.times()
    signs = batch.signs().astype(float)
    planned = plan.named(feed.release)
    steps = plan.steps.counted_from(times, planned.windowed)
    chosen = timed & (signs != 0) & (steps > 0) & (steps <= plan.steps.count)
    chosen &= feed.where.mask(batch) & ~is_repeat
    units, known = feed_keys(batch, None) if plan.unit is None else batch.units(plan.unit)
    chosen &= known
    profile = profile_of(planned.release.sketch)
    numbers = [profile.read_numbers(batch, name) for name in feed.values]
    chosen &= np.isfinite(numbers).all(axis=0)
    if feed.key is None and not planned.release.sketch.keyed:
        return Rows(steps[chosen], np.column_stack(numbers)[chosen], signs[chosen]), chosen
    prints, known = feed_keys(batch, feed.key, joins=planned.release.sketch.query_field is None)
    # An item is the key's fingerprint, the side of a join, the sign, and the unit's fingerprint.
    columns = prints[:, 0], np.full(len(batch), feed.side), signs, units[:, 0]
    items = np.column_stack([column.astype(np.int64) for column in columns])
    chosen &= known
    return Rows(steps[chosen], items[chosen], (signs * np.prod(numbers, axis=0))[chosen]), chosen


def _within_limit(plan: Plan, events: Events) -> tuple[Events, Tally]:
    """Applies the limit on each unit, and returns the kept events and a tally of the dropped."""
    if plan.unit is None:
        return events, Tally()
    limit = unit_limit(plan)
    limit.add(events)
    end = max(plan.steps.end(last_step_of(plan, events)), int(events.time.max()) + 1)
    kept, dropped = zip(*limit.admit(end), strict=True)
    return Events.concatenate(kept), bounding_tally(plan, limit, sum(dropped))
