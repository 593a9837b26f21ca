"""Notes the records and values that cannot be read, and describes the loss as `Problem`s.

Unreadable records are left out, so a wrong setting could silently drop most of the data. Yet a stop
that one person could cause would reveal that person's records. So unless `max_rejected` is set, a
job that has published stops only if the loss touches a *crowd*: about 100 privacy units.

The `observe_` functions run on workers, for each batch. `loss_problems` runs once, on the evidence
of a whole input, and `stop_rule.py` judges its result. A null is no loss, except in a time, a sign
or a unit. A feed is the part of an input that goes into one release, or into one side of a join.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Mask
from fastgame_beam.core.keys import unwrapped
from fastgame_beam.transforms.inputs.events.extraction import Extraction
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.quality.crowd import CROWD
from fastgame_beam.transforms.inputs.quality.evidence import (
    Check,
    Evidence,
    Observation,
    Observer,
    Subject,
)
from fastgame_beam.transforms.inputs.quality.examples import describe_fault, describe_value
from fastgame_beam.transforms.inputs.quality.stop_rule import Problem
from fastgame_beam.transforms.inputs.values import columns
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.where import Where

DEFAULT_MAX_REJECTED = 0.5
_WORDS_FOR_NULL = {"", "na", "n/a", "nan", "null", "none", "-"}


def accept_loss(share: float = 1) -> str:
    """The remedy that lets a run go on without a share of its records."""
    rounded_up = min(1, math.ceil(share * 100) / 100)
    return f"To accept the loss, set `max_rejected: {rounded_up:g}` on the input for this run."


def accepts_any_loss(input: Input) -> bool:
    return input.max_rejected == 1


def observe_records(observer: Observer, unit: str | None) -> Mask:
    """Notes the records that no release can use. Returns the others."""
    batch = observer.batch
    subject = Subject(Check.RECORD, batch.source)
    if faults := [fault for fault in batch.faults if not fault.kept]:
        observer.note_malformed(subject, len(faults), "their form", describe_fault(faults[0]))
    rows = np.ones(len(batch), bool)
    # Each lost record is blamed on the first of these that it lacks.
    for field, wanted, readable in (
        (batch.input.time, "time", batch.times()[1]),
        (batch.input.sign, "sign", batch.signs() != 0),
        (unit, "unit", observer.has_unit),
    ):
        if field is not None:
            _note_unreadable(observer, subject, rows & ~readable, field, wanted)
        rows = rows & readable
    observer.note_sound(subject, rows)
    return rows


def observe_filter(observer: Observer, feed: Feed, rows: Mask) -> None:
    """Notes the values among some rows that a feed's `where` cannot compare."""
    batch = observer.batch
    on_keys = Where(tuple(pair for pair in feed.where.conditions if pair[1].reads == "key"))
    for field, condition in feed.where.conditions:
        readable = condition.readable(batch, field)
        observer.note_sound(Subject(Check.FILTERED_FIELD, field=field), readable)
        # A record of another sort need not have a number or a time in this field.
        compared = rows if condition.reads == "key" else rows & on_keys.mask(batch)
        _observe_field(observer, feed, field, condition.reads, compared, readable)


def observe_values(observer: Observer, feed: Feed, extraction: Extraction) -> None:
    """Notes the keys and values that a feed cannot read in the records that it selects."""
    for use in extraction.field_uses[feed.label]:
        _observe_field(observer, feed, use.field, use.wanted, use.rows, use.readable)


def _observe_field(
    observer: Observer, feed: Feed, field: str, wanted: str, rows: Mask, readable: Mask
) -> None:
    """Notes each of `rows` as sound, unreadable or null in one field that a feed uses."""
    batch = observer.batch
    subject = Subject(Check.VALUE, batch.source, field, feed.label)
    observer.note_sound(subject, rows & readable)
    if (unread := rows & ~readable).any():
        unreadable = _has_value(batch.stored(field), unread)
        _note_unreadable(observer, subject, unreadable, field, wanted)
        observer.note_odd(replace(subject, check=Check.NULL), unread & ~unreadable)


def _note_unreadable(
    observer: Observer, subject: Subject, rows: Mask, field: str, wanted: str
) -> None:
    if rows.any():
        example = describe_value(observer.batch, field, int(rows.argmax()), wanted)
        observer.note_odd(subject, rows, f"no usable {wanted} in `{field}`", example)


def _has_value(column: columns.Column, rows: Mask) -> Mask:
    """Which of some rows hold anything but a null, or a usual word for one."""

    def is_value(value: Any) -> bool:
        value = unwrapped(value)
        word = str(value).strip().lower() if isinstance(value, str | float) else None
        return value is not None and word not in _WORDS_FOR_NULL

    found = rows & columns.present(column)
    found[found] = columns.each_distinct(columns.take(column, np.flatnonzero(found)), is_value)
    return found


def has_losses(evidence: Evidence) -> bool:
    """Whether `loss_problems` could have anything to say of some file in the evidence."""
    return any(seen.odd for subject, seen in evidence.observations.items() if subject.file)


def loss_problems(input: Input, evidence: Evidence, *, first: bool) -> Iterator[Problem]:
    """A problem for the records, and for each field of each feed, if any were lost.

    `first` says that the job has published nothing.
    """
    by_file: defaultdict[Subject, dict[str, Observation]] = defaultdict(dict)
    for subject, seen in (evidence.of(Check.RECORD) | evidence.of(Check.VALUE)).items():
        by_file[replace(subject, file="")][subject.file] = seen
    for subject, files in by_file.items():
        if any(seen.odd for seen in files.values()):
            yield _loss_problem(input, subject, files, first)

    all_null: dict[Subject, str] = {}  # the first file for each field and feed
    for subject in evidence.of(Check.NULL):
        # With no VALUE observation, no row of this file had a value, readable or not.
        if replace(subject, check=Check.VALUE) not in evidence.observations:
            all_null.setdefault(replace(subject, file=""), subject.file)
    for subject, file in all_null.items():
        yield Problem(f"{file} has no {_noun(subject)}. Check that the field was not renamed.")


def _loss_problem(
    input: Input, subject: Subject, files: dict[str, Observation], first: bool
) -> Problem:
    """Describes the file that lost the largest fraction, and says whether that may stop the run.

    A `max_rejected` that the operator set is a hard limit. Without one, a loss of over half refuses
    a first run, and stops a later one only if it also touches a crowd.
    """
    stated = input.max_rejected is not None
    limit = DEFAULT_MAX_REJECTED if input.max_rejected is None else input.max_rejected
    lossy = sorted(file for file, seen in files.items() if seen.odd)
    file = max(lossy, key=lambda name: files[name].odd / files[name].total)
    seen = files[file]
    message = (
        f"{file}: {seen.odd:,} of {seen.total:,} {_noun(subject)} cannot be read, most for "
        f"{seen.main_cause}. {seen.examples[seen.main_cause]}"
    )
    if len(lossy) > 1:
        message += f" {len(lossy):,} files have such losses."

    # A topic cannot be mended, so a few bad messages stop only a first run that has no other.
    judged = not input.live or seen.total >= CROWD or (first and not seen.sound)
    over_limit = judged and seen.odd / seen.total > limit
    if stated:
        return Problem(message, accept_loss(seen.odd / seen.total), forbidden=over_limit)
    # One file may be broken among sound ones, or all of many files that are each too small.
    together = Observation.merged(list(files.values()))
    excess = max(each.excess(limit) for each in (*files.values(), together))
    remedy = accept_loss(seen.odd / seen.total)
    return Problem(message, remedy, doubtful=over_limit, excess=excess)


def _noun(subject: Subject) -> str:
    return f"values of `{subject.field}` for {subject.feed}" if subject.field else "records"
