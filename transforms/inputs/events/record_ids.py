"""Gives each record the fingerprint by which `screening.py` recognises a second delivery of it.

`Extraction` calls this for an input that has an `id`. The fingerprint covers more than the id,
because a record that is left out as a repeat is *displaced* by another, and the noise covers only
what a person's own records add:

- With a privacy unit, it covers the unit. Otherwise anyone could erase other people's records by
  guessing their ids.
- With no unit, it covers all that the releases read of the record. Otherwise one event could
  remove another as well as add itself, which is twice the change that the noise hides.
- It covers the sign, so that a deletion is no repeat of its insertion.

State stores these fingerprints. After any change to the recipe, old records would count again.

A unit is the person or thing protected. A release is a published statistic, and a feed says which
fields go into it. The sign is +1 for an insertion and -1 for a deletion. A fingerprint is a 128-bit
hash, held as two 64-bit words.
"""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Ints, Mask, Words
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.sketches.key_lists import key_fields
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import Column, among, column_keys, hash_rows
from fastgame_beam.transforms.inputs.values.uuids import with_usual_uuids
from fastgame_beam.transforms.planning.job_plan import Plan

_EXACT_IN_A_FLOAT = 2**53


def record_ids(plan: Plan, feeds: Sequence[Feed], batch: Batch, source: str) -> Ints:
    """Each record's fingerprint as two words, or zeros for a record that has no id.

    `source` is the input's lasting name, since two inputs may number their records alike.
    """
    fields = batch.input.id
    parts, present = zip(*(_read_id(batch, field) for field in fields), strict=True)
    # Tie the id to its unit, or with no unit to the record's content, as explained above.
    whose = _content(plan, feeds, batch) if plan.unit is None else batch.units(plan.unit)[0]
    ids = hash_rows(_label(batch, source, *fields), batch.signs(), whose, *parts)
    ids[~np.logical_and.reduce(present)] = 0
    return ids.view(np.int64)


def _read_id(batch: Batch, field: str) -> tuple[Words, Mask]:
    """The fingerprints of one field of the id, and which records have a value there.

    Values match as a join's keys do, but whatever `types` says, since that may change in a job.
    """
    column = batch.stored(field)
    words, present = column_keys(with_usual_uuids(column))
    # Text such as "" or NA is no id. If it were, all such records would be repeats of the first.
    placeholders = fingerprints(["", *batch.input.missing_cells])[0]
    return words, present & ~among(words, placeholders) & ~_rounded(column)


def _rounded(column: Column) -> Mask:
    """Which values are floats too large to hold every digit, so that many ids look alike."""
    if isinstance(column, list):
        large = (isinstance(value, float) and abs(value) >= _EXACT_IN_A_FLOAT for value in column)
        return np.fromiter(large, bool, len(column))
    if column.type != pa.float64():
        return np.zeros(len(column), bool)
    return np.abs(column.to_numpy(zero_copy_only=False)) >= _EXACT_IN_A_FLOAT


def _content(plan: Plan, feeds: Sequence[Feed], batch: Batch) -> Words:
    """A hash of each record's time, and of all else that decides what it adds to a release."""
    times = batch.times()[0]
    # A broker stamps each delivery anew, so of its time only the step can be compared.
    content = hash_rows(times if batch.input.time else plan.steps.containing(times))
    for feed in sorted(feeds, key=lambda feed: feed.label):
        planned = plan.named(feed.release)
        read = _read_by(feed, planned.release.sketch, batch)
        with_feed = hash_rows(content, _label(batch, feed.label), *read)
        # A release that was added later must leave the fingerprints of earlier records alone.
        counts = planned.counted_from(plan.steps, times) > 0
        content[counts] = with_feed[counts]
    return content


def _read_by(feed: Feed, sketch: LinearSketch, batch: Batch) -> Iterator[NDArray[Any]]:
    """Integer columns that stand for what a feed reads of each record.

    A field from a lookup is represented by the lookup's key, so that a record is still recognised
    after the table has changed.
    """
    input = batch.input
    yield feed.where.on_own_fields(input).mask(batch)
    looked_up = [field for field in feed.fields if input.lookup_of(field)]
    for field in input.own_fields((*key_fields(feed.key), *looked_up)):
        # A join, which has no `query_field`, and a lookup both take a UUID in any spelling.
        as_join = sketch.query_field is None or field not in key_fields(feed.key)
        words, present = batch.join_keys(field) if as_join else batch.keys(field)
        yield present
        yield np.where(present[:, None], words, 0)
    for field in feed.values:
        if not input.lookup_of(field):
            values, readable = sketch.read_value(batch, field)
            yield readable
            yield _as_integers(values, readable)


def _as_integers(values: NDArray[Any], readable: Mask) -> NDArray[Any]:
    """Integers that are equal only where the values are, with zeros for unreadable values."""
    if values.dtype == object:  # a vector's updates
        spelt = [np.asarray(value).tobytes().hex() if value is not None else "" for value in values]
        return fingerprints(spelt, as_written=True)[0]
    values = values.copy()
    values[~readable] = 0
    # Adding zero turns -0.0 into 0.0.
    return (values + 0.0).view(np.int64) if values.dtype == np.float64 else values


def _label(batch: Batch, *names: str) -> Words:
    """The fingerprint of some names, once for each record."""
    return fingerprints([json.dumps(names)], as_written=True)[0].repeat(len(batch), axis=0)
