"""Reduces batches of records to the events that a plan's releases need."""

import functools
import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask
from fastgame_beam.core.events import Events, stacked
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.noise.mechanism import MAX_HORIZON
from fastgame_beam.core.sketches.discovered import MAX_KEY_BYTES
from fastgame_beam.core.sketches.key_lists import Key
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.transforms.inputs.events.feed_keys import feed_keys, key_fields, spelt_keys
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import FIRST_TIME, LAST_TIME
from fastgame_beam.transforms.inputs.values.where import Where
from fastgame_beam.transforms.planning.job_plan import Plan

_YEAR = 366 * 86_400 * 10**6


@dataclass(frozen=True)
class Feed:
    """Which fields of an input go into a release, or into one side of a join."""

    release: str
    key: Key = None
    values: tuple[str, ...] = ()
    where: Where = field(default_factory=Where)
    side: int = 0

    @property
    def label(self) -> str:
        return f"{self.release} (right)" if self.side else self.release

    def describe(self) -> dict[str, Any]:
        return {
            "key": [*self.key] if isinstance(self.key, tuple) else self.key,
            "values": [*self.values],
            "where": self.where.describe(),
        }


def fields_of(plan: Plan, feeds: Sequence[Feed]) -> tuple[str, ...]:
    """The fields that an input must have, besides its time and sign."""
    named = [
        name for feed in feeds for name in (*key_fields(feed.key), *feed.values, *feed.where.fields)
    ]
    return tuple(dict.fromkeys(name for name in (*named, plan.unit) if name is not None))


def as_lines(rejects: Sequence[dict[str, str]]) -> bytes:
    return "".join(f"{json.dumps(reject)}\n" for reject in rejects).encode()


class Extraction:
    """The events of one batch, and an account of what was left out. The account is secret.

    A record with no time, sign or unit is left out of every release. One that lacks a key or a
    value is left out of the releases that need it, and counts in the others.
    """

    def __init__(self, plan: Plan, feeds: Sequence[Feed], batch: Batch) -> None:
        self._batch = batch
        self._refused: list[tuple[Ints, str]] = []
        self.tally: Counter[str] = Counter(records=len(batch) + len(batch.faults))

        self.tally.update(f"because: {reason}" for _, reason in batch.faults)
        times, timed = batch.times()
        signs = batch.signs().astype(np.int64)
        valid = self._require(np.ones(len(batch), bool), timed, "no usable time")
        valid = self._require(valid, signs != 0, "the sign is neither +1 nor -1")
        units = np.zeros((len(batch), 2), np.int64)
        if plan.unit is not None:
            prints, known = batch.keys(plan.unit)
            valid = self._require(valid, known, f"no unit in `{plan.unit}`")
            units = prints.view(np.int64)
        self.times, valid = self._dated(plan, times, valid)

        self._left_out: defaultdict[str, Mask] = defaultdict(lambda: np.zeros(len(batch), bool))
        counts, updates = [], []
        for each in plan.releases:
            sketch, name = each.release.sketch, each.release.name
            parts = [self._updates(sketch, feed, valid) for feed in feeds if feed.release == name]
            if sketch.disjoint and len(parts) > 1:
                parts = self._on_one_side(parts)
            parts = parts or [(np.empty(0, np.int64), np.empty((0, sketch.columns), np.int64))]
            owners = np.concatenate([owners for owners, _ in parts])
            rows = stacked([rows for _, rows in parts])
            if each.added:  # before a key counts, its events must cost their unit nothing
                begun = each.counted_from(plan.steps, times[owners]) >= each.key_starts(rows[:, 0])
                owners, rows = owners[begun], rows[begun]
            counts.append(np.bincount(owners, minlength=len(batch)))
            updates.append(rows[np.argsort(owners, kind="stable")] if len(parts) > 1 else rows)
        self.events = Events(times, signs, units, (*counts,), (*updates,))
        counted = functools.reduce(np.logical_or, counts, np.zeros(len(batch), bool))
        # One that no release counts must not use up a limit.
        if self.tally["before the start"] or any(each.first > 1 for each in plan.releases):
            first = [each.counted_from(plan.steps, times) for each in plan.releases]
            counted = np.any(np.logical_and(counts, first), axis=0)
        if not counted.all():
            self.events = self.events.take(np.flatnonzero(counted))

        refused = np.concatenate([np.empty(0, np.int64), *(rows for rows, _ in self._refused)])
        self.tally["rejected"] = len(np.unique(refused)) + len(batch.faults)
        self.tally.update({why: _count(rows) for why, rows in self._left_out.items()})
        self.tally["usable"] = len(self.times)

    def rejects(self) -> list[dict[str, str]]:
        """Where each rejected record stands, and why. Its values are never copied."""
        batch = self._batch
        rows = sorted((row, why) for rows, why in self._refused for row in rows.tolist())
        return [
            {"file": batch.source, "position": position, "reason": why}
            for position, why in (*batch.faults, *((batch.position(row), why) for row, why in rows))
        ]

    def _dated(self, plan: Plan, times: Ints, valid: Mask) -> tuple[Ints, Mask]:
        """Tallies times outside the steps. Returns those before the horizon, and what is kept."""
        steps, first, last = plan.steps, times.min(initial=LAST_TIME), times.max(initial=FIRST_TIME)
        if first < steps.start_micros:
            self.tally["before the start"] = _count(valid & (times < steps.start_micros))
            long_ago = steps.start_micros - _YEAR
            self.tally["long before the start"] = _count(valid & (times < long_ago))
        if steps.containing(np.array([last]))[0] <= steps.count:
            return _where(valid, times), valid
        own = steps.containing(times)
        self.tally["past the horizon"] = _count(valid & (own > steps.count))
        kept = valid & (own <= (MAX_HORIZON if plan.holds else steps.count))
        return times[valid & (own <= steps.count)], kept

    def _require(self, candidates: Mask, good: Mask, reason: str) -> Mask:
        if len(bad := np.flatnonzero(candidates & ~good)):
            self._refused.append((bad, reason))
            self.tally[f"because: {reason}"] += len(bad)
        return candidates & good

    def _updates(self, sketch: LinearSketch, feed: Feed, valid: Mask) -> tuple[Ints, Ints]:
        """A feed's updates, and the row of the batch that each comes from."""
        batch, where = self._batch, f", so left out of {feed.label}"
        chosen = valid & feed.where.mask(batch)
        self.tally[f"selected by {feed.label}"] = _count(chosen)
        named, columns = "`, `".join(key_fields(feed.key)), []
        keys, known, *short = (spelt_keys if sketch.discovers else feed_keys)(batch, feed.key)
        chosen = self._require(chosen, known, f"no key in `{named}`{where}")
        for fits in short:
            chosen = self._require(chosen, fits, f"a key of over {MAX_KEY_BYTES} bytes{where}")
        for name in feed.values:
            column, usable = sketch.read_value(batch, name)
            chosen = self._require(chosen, usable, f"no {sketch.value_noun} in `{name}`{where}")
            columns.append(column)
        rows, keys = np.flatnonzero(chosen), _where(chosen, keys)
        owners, updates = sketch.extract(keys, [_where(chosen, own) for own in columns], feed.side)
        owners = owners if len(rows) == len(batch) else rows[owners]
        chosen[owners] = False
        self._left_out[sketch.left_out] |= chosen
        self.tally[f"usable for {feed.label}"] = len(rows)
        self.tally[f"counted in {feed.label}"] = len(rows) - _count(chosen)
        if sketch.query_field is None:
            # R writes NA for a missing value. Where no key is ever named, it would pass for one.
            self.tally[f"NA as a key {feed.label}"] = _count(keys[:, 0] == _not_available())
        return owners, updates

    def _on_one_side(self, sides: list[tuple[Ints, Ints]]) -> list[tuple[Ints, Ints]]:
        """A disjoint join's noise covers one side a record, so one that feeds both is left out."""
        fed = sum(np.bincount(owners, minlength=len(self._batch)) for owners, _ in sides)
        alone = self._require(np.not_equal(fed, 0), np.equal(fed, 1), "on both disjoint sides")
        return [(owners[alone[owners]], rows[alone[owners]]) for owners, rows in sides]


def _count(rows: Mask) -> int:
    return int(np.count_nonzero(rows))


def _where(chosen: Mask, column: Any) -> Any:
    return column if chosen.all() else column.compress(chosen, axis=0)


@functools.cache
def _not_available() -> int:
    return int(fingerprints(["NA"])[0][0, 0])
