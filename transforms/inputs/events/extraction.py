"""Reduces batches of records to the events that a plan's releases need.

Every path into the engine comes through `Extraction`: files, messages and a user's PCollection.
Each record is judged by its own fields alone. Otherwise one person's record could change how
other people's count, which the noise does not cover. Contribution bounding comes later, in
`LimitUnits`. A *unit* is the person, or other thing, whose privacy is protected.

A *release* is one published statistic, and its *sketch* lays out its counters. A *feed* says which
fields go into a release, or into one side of a join. An *update* is one change that an event makes
to a sketch. A *step* is the stretch of time, such as a day, after which the job publishes, and the
*horizon* is its last step. A record's *sign* is +1 to insert an event or -1 to delete one.
"""

import functools
import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask, Words
from fastgame_beam.core.events import Events, stacked
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.noise.mechanism import MAX_HORIZON
from fastgame_beam.core.sketches.discovered import MAX_KEY_BYTES
from fastgame_beam.core.sketches.key_lists import key_fields
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.transforms.inputs.events.counting import count_feed
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.events.feed_keys import feed_keys, spelt_keys
from fastgame_beam.transforms.inputs.events.lookups import join_lookups
from fastgame_beam.transforms.inputs.events.record_ids import record_ids
from fastgame_beam.transforms.inputs.events.tally import FeedTally, Rejection, Tally
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import FIRST_TIME, LAST_TIME
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.planned_release import PlannedRelease

_YEAR_MICROS = 366 * 86_400 * 10**6
_AMBIGUOUS_TIME = "an ambiguous time, which needs `time_format` or `time_unit`"


def fields_of(plan: Plan, feeds: Sequence[Feed]) -> tuple[str, ...]:
    """The fields that an input must have or look up, besides its time, sign and id."""
    named = [name for feed in feeds for name in feed.fields]
    return tuple(dict.fromkeys(name for name in (*named, plan.unit) if name is not None))


def as_lines(rejects: Sequence[dict[str, str]]) -> bytes:
    """Rejects as JSON Lines, for a file in the state folder."""
    return "".join(f"{json.dumps(reject)}\n" for reject in rejects).encode()


class FieldUse(NamedTuple):
    """One field that a feed tried to read, kept so that unusable input can be explained.

    Attributes:
        field: The field's name.
        wanted: What it was read as, in a word, such as "key" or "number".
        rows: The records for which it was needed.
        readable: The records in which it could be read so.
    """

    field: str
    wanted: str
    rows: Mask
    readable: Mask


class _Updates(NamedTuple):
    """A sketch's updates, one a row, and for each the row of the batch that it comes from."""

    owners: Ints
    rows: Ints

    def where(self, kept: Mask) -> "_Updates":
        return _Updates(self.owners[kept], self.rows[kept])


class Extraction:
    """The events of one batch, and a secret account of what was left out.

    A record with no time, sign or unit is left out of every release. One that lacks a key or a
    value is left out of the releases that need it, and counts in the others.

    Args:
        plan: The job's plan.
        feeds: The releases that read this input.
        batch: The records. It is given the columns of its input's lookups.
        source: The input's name in saved state, which goes into the fingerprints of ids. The
            default is the name that a new job gives it.

    Attributes:
        events: One for each record that counts in some release.
        counted: Which records those are.
        tally: What became of the records.
        times: The times of the records that `tally.in_time` counts.
        long_before_start: The rows that `tally.long_before_start` counts.
        field_uses: For each feed's label, the keys and values that it tried to read.
    """

    def __init__(self, plan: Plan, feeds: Sequence[Feed], batch: Batch, source: str = "") -> None:
        join_lookups(batch, fields_of(plan, feeds))
        self._batch = batch
        self._rejected: list[tuple[Ints, Rejection]] = []
        self._faults = [fault for fault in batch.faults if not fault.kept]
        self._unlisted = self._no_rows()
        self._out_of_range = self._no_rows()
        self.long_before_start = self._no_rows()
        self.field_uses: dict[str, list[FieldUse]] = {}
        self.tally = Tally(records=len(batch) + len(self._faults))
        self.tally.rejections.update(Rejection(fault.reason) for fault in self._faults)

        # First, the checks that apply to every release: time, sign and unit.
        times, has_time = batch.times()
        signs = batch.signs().astype(np.int64)
        valid = self._require(~self._no_rows(), ~self._ambiguous_times(), _AMBIGUOUS_TIME)
        valid = self._require(valid, has_time, "no usable time")
        valid = self._require(valid, signs != 0, "the sign is neither +1 nor -1")
        units = np.zeros((len(batch), 2), np.int64)
        if plan.unit is not None:
            unit_fingerprints, has_unit = batch.units(plan.unit)
            valid = self._require(valid, has_unit, f"no unit in `{plan.unit}`")
            units = unit_fingerprints.view(np.int64)
        self.times, valid = self._place_in_steps(plan, times, valid)

        # Then each release's updates, and for each record how many of them are its own.
        updates = [self._release_updates(plan, each, feeds, valid) for each in plan.releases]
        counts = tuple(np.bincount(each.owners, minlength=len(batch)) for each in updates)
        ids = None
        if batch.input.id:
            ids = record_ids(plan, feeds, batch, source or min(feed.label for feed in feeds))
            self.tally.without_id = _count(valid & ~ids.any(axis=1))
        self.events = Events(times, signs, units, counts, tuple(each.rows for each in updates), ids)
        self.counted = counted = self._counted_somewhere(plan, counts)
        if not counted.all():  # a record that no release counts must not use up its unit's limit
            self.events = self.events.take(np.flatnonzero(counted))
        self._finish_tally(counted)

    def rejects(self) -> list[dict[str, str]]:
        """Where each record that was left out stands, and why. Its values are never copied."""
        batch = self._batch
        rows = sorted((row, str(why)) for rows, why in self._rejected for row in rows.tolist())
        found = [(fault.position, fault.reason) for fault in self._faults]
        found += [(batch.position(row), why) for row, why in rows]
        return [{"file": batch.source, "position": place, "reason": why} for place, why in found]

    def _no_rows(self) -> Mask:
        return np.zeros(len(self._batch), bool)

    def _ambiguous_times(self) -> Mask:
        """Marks the records whose time was left unread because it could mean several things."""
        rows = self._no_rows()
        for doubt in self._batch.doubts:
            if doubt.field == self._batch.input.time:
                rows[doubt.rows] = True
        return rows & ~self._batch.times()[1]

    def _require(self, candidates: Mask, good: Mask, cause: str, feed: str | None = None) -> Mask:
        """Rejects the candidates that are not good, from one feed or all. Returns the rest."""
        if len(bad := np.flatnonzero(candidates & ~good)):
            rejection = Rejection(cause, feed)
            self._rejected.append((bad, rejection))
            self.tally.rejections[rejection] += len(bad)
        return candidates & good

    def _place_in_steps(self, plan: Plan, times: Ints, valid: Mask) -> tuple[Ints, Mask]:
        """Tallies times outside the steps. Returns those up to the last step, and the rows kept.

        A job whose horizon can still be raised keeps the events that lie past it.
        """
        steps = plan.steps
        if times.min(initial=LAST_TIME) < steps.start_micros:
            self.tally.before_start = _count(valid & (times < steps.start_micros))
            self.long_before_start = valid & (times < steps.start_micros - _YEAR_MICROS)
        latest = np.array([times.max(initial=FIRST_TIME)])
        if steps.containing(latest)[0] <= steps.count:
            return times[valid], valid
        step = steps.containing(times)
        self.tally.past_horizon = _count(valid & (step > steps.count))
        last_kept = MAX_HORIZON if plan.keeps_events_past_horizon else steps.count
        return times[valid & (step <= steps.count)], valid & (step <= last_kept)

    def _release_updates(
        self, plan: Plan, planned: PlannedRelease, feeds: Sequence[Feed], valid: Mask
    ) -> _Updates:
        """The updates of all of a release's feeds, in the order of their records."""
        sketch, name = planned.release.sketch, planned.release.name
        sides = [self._feed_updates(sketch, feed, valid) for feed in feeds if feed.release == name]
        if not sides:
            return _Updates(np.empty(0, np.int64), np.empty((0, sketch.columns), np.int64))
        if sketch.disjoint and len(sides) > 1:
            sides = self._on_one_side(sides)
        owners = np.concatenate([side.owners for side in sides])
        updates = _Updates(owners, stacked([side.rows for side in sides]))
        if planned.added:  # before a key counts, its events must cost their unit nothing
            steps = planned.counted_from(plan.steps, self._batch.times()[0][owners])
            updates = updates.where(steps >= planned.key_starts(updates.rows[:, 0]))
        if len(sides) > 1:
            order = np.argsort(updates.owners, kind="stable")
            updates = _Updates(updates.owners[order], updates.rows[order])
        return updates

    def _feed_updates(self, sketch: LinearSketch, feed: Feed, valid: Mask) -> _Updates:
        """Turns the `valid` records into one feed's updates, and tallies what became of them.

        It applies the feed's filter, rejects records whose key or values cannot be read, and hands
        the rest to the sketch. A record that gets no update has an unlisted key or is out of range.
        """
        batch = self._batch
        selected = valid & feed.where.mask(batch)
        keys, usable = self._read_keys(sketch, feed, selected)
        values = []
        for name in feed.values:
            column, readable = sketch.read_value(batch, name)
            wanted = sketch.value_noun.removeprefix("finite ")
            self.field_uses[feed.label].append(FieldUse(name, wanted, usable, readable))
            cause = f"no {sketch.value_noun} in `{name}`"
            usable = self._require(usable, readable, cause, feed.label)
            values.append(column)

        keys = keys.compress(usable, axis=0)
        values = [column.compress(usable, axis=0) for column in values]
        owners, rows = sketch.extract(keys, values, feed.side)
        # The sketch saw only the usable rows, so map its row numbers back to the batch's.
        owners = np.flatnonzero(usable)[owners]
        unmatched = usable.copy()
        unmatched[owners] = False
        if sketch.query_field == "range":
            self._out_of_range |= unmatched
        else:
            self._unlisted |= unmatched

        counts = FeedTally(_count(selected), _count(usable), _count(usable & ~unmatched))
        # Only a join has no `query_field`.
        if sketch.query_field is None:
            # R writes NA for a missing value. Where no key is ever named, it would pass for one.
            counts.keys_spelt_na = _count(keys[:, 0] == _fingerprint_of_na())
        self.tally.feeds[feed.label] = counts
        count_feed(self.tally, feed.label, sketch, values, ~unmatched[usable])
        return _Updates(owners, rows)

    def _read_keys(self, sketch: LinearSketch, feed: Feed, selected: Mask) -> tuple[Words, Mask]:
        """Each record's key, and which of the selected records have one that can be used."""
        batch, fields = self._batch, key_fields(feed.key)
        self.field_uses[feed.label] = [
            FieldUse(name, "key", selected, batch.keys(name)[1]) for name in fields
        ]
        if sketch.discovers:
            keys, has_key, short_enough = spelt_keys(batch, feed.key)
        else:
            keys, has_key = feed_keys(batch, feed.key, joins=sketch.query_field is None)
            short_enough = has_key
        usable = self._require(selected, has_key, f"no key in `{'`, `'.join(fields)}`", feed.label)
        too_long = f"a key of over {MAX_KEY_BYTES} bytes"
        return keys, self._require(usable, short_enough, too_long, feed.label)

    def _on_one_side(self, sides: list[_Updates]) -> list[_Updates]:
        """A disjoint join's noise covers one side a record, so one that feeds both is left out."""
        fed = sum(np.bincount(side.owners, minlength=len(self._batch)) for side in sides)
        alone = self._require(np.not_equal(fed, 0), np.equal(fed, 1), "on both disjoint sides")
        return [side.where(alone[side.owners]) for side in sides]

    def _counted_somewhere(self, plan: Plan, counts: Sequence[Ints]) -> Mask:
        """Which records have an update for a release that counts events of their time."""
        some_are_early = self.tally.before_start or any(each.first > 1 for each in plan.releases)
        counted = self._no_rows()
        for planned, count in zip(plan.releases, counts, strict=True):
            has_update = count > 0
            if some_are_early:
                has_update &= planned.counted_from(plan.steps, self._batch.times()[0]) != 0
            counted |= has_update
        return counted

    def _finish_tally(self, counted: Mask) -> None:
        left_out = self._no_rows()
        for rows, _ in self._rejected:
            left_out[rows] = True
        tally = self.tally
        tally.rejected = _count(left_out & ~counted) + len(self._faults)
        tally.partly_rejected = _count(left_out & counted)
        tally.in_time = len(self.times)
        tally.long_before_start = _count(self.long_before_start)
        tally.unlisted = _count(self._unlisted)
        tally.out_of_range = _count(self._out_of_range)


def _count(rows: Mask) -> int:
    return int(np.count_nonzero(rows))


@functools.cache
def _fingerprint_of_na() -> int:
    return int(fingerprints(["NA"])[0][0, 0])
