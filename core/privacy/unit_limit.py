"""Contribution bounding: keeps at most `max_events` events of each privacy unit, over all steps.

A privacy unit is whoever the job protects, such as a person. The Beam stage `LimitUnits` keeps one
`UnitLimit` for each shard (a fixed part of the units), and only the events that it lets through
reach a release's counters. The noise is scaled for that many events, and would not hide more.

A *release* is one published statistic. A unit has `max_events` *places*, and a kept event takes
one. An event's *sign* is +1 for an insertion and -1 for a deletion.

Without signs, a unit's earliest events are kept. With signs, an event is kept only if the unit has
room for two, and the second place is held for the event that undoes it: the same fields with the
other sign. So a kept insertion never loses its deletion.

Before the limit applies, a release of distinct units drops all but a unit's first event on each
key. One with a window then counts its units afresh at every step, as `presence.py` describes.

The subclass `Allowances` replaces `max_events` with an allowance: a limit for each release that is
renewed in every period.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask, kernel, mix
from fastgame_beam.core.events import Events
from fastgame_beam.core.noise.mechanism import MAX_HORIZON
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.packing import Format
from fastgame_beam.core.privacy import presence
from fastgame_beam.core.privacy.lost_amounts import LostAmounts
from fastgame_beam.core.privacy.presence import PRESENCE, Presence, Window, hash_pairs
from fastgame_beam.core.privacy.unit_table import VALUE, UnitTable, row_of
from fastgame_beam.core.steps import Steps

if TYPE_CHECKING:
    from fastgame_beam.core.release import Release

UNITS = Format(b"unit", 2)
_BATCH = 2**19
_EARLIEST = -(2**63)  # an instant before all others

# A table is stored under four numbers: a release, one of these sorts, and two periods.
SPENT = 0  # each unit's sum of squares, under an allowance
HELD = 1  # its kept events on each key in a period, under an allowance
_SEEN = 2  # the keys that it was seen on, in a release of distinct units
_PLACES = (-1, 0, 0, 0)  # the one table of `max_events`, which all releases share


@kernel
def _admit(
    table: Ints, order: Ints, units: Ints, signs: Ints, tags: Ints, limit: int, signed: bool
) -> tuple[Mask, Ints]:
    """Takes events in `order`. Returns which are kept, and the rows of the table that changed.

    A unit has `limit` places, and its row holds how many it has used. A tag is a hash of an event's
    content, which a deletion shares with its insertion. Where events are `signed`, there is also a
    row for each unit and tag, with the sum of the signs of such events that were kept.
    """
    kept = np.zeros(len(signs), np.bool_)
    changed = np.empty(2 * len(order), np.int64)
    changes = 0
    places = 2 if signed else 1  # a signed event also takes a place for the one that undoes it
    for i in order:
        unit = row_of(table, units[i, 0], units[i, 1])
        takes_places = table[unit, VALUE] + places <= limit
        if signed:
            # Adding 2 keeps this row apart from the unit's own, since the table ignores the lowest
            # bit.
            pair = row_of(table, units[i, 0] ^ np.int64(mix(tags[i])), units[i, 1] + 2)
            undoes = table[pair, VALUE] * signs[i] < 0
            if undoes or takes_places:
                table[pair, VALUE] += signs[i]
                kept[i] = True
                changed[changes] = pair
                changes += 1
            if undoes:  # its place was paid for already
                takes_places = False
        if takes_places:
            table[unit, VALUE] += places
            kept[i] = True
            changed[changes] = unit
            changes += 1
    return kept, changed[:changes]


@kernel
def _hash_into(tags: Ints, counts: Ints, updates: Ints) -> None:
    """Mixes each event's updates of one release into its tag."""
    row = 0
    for i in range(len(tags)):
        tag = np.uint64(tags[i])
        for _ in range(counts[i]):
            for value in updates[row]:
                tag = mix(tag + np.uint64(value) + np.uint64(1))
            row += 1
        tags[i] = np.int64(mix(tag + np.uint64(1)))


@kernel
def _break_ties(order: Ints, times: Ints, ranks: Ints) -> None:
    """Within an `order` by time, sorts each run of equal times by rank, in place."""
    start = 0
    for end in range(1, len(order) + 1):
        if end == len(order) or times[order[end]] != times[order[start]]:
            if end - start > 1:
                run = order[start:end].copy()
                order[start:end] = run[np.argsort(ranks[run])]
            start = end


@kernel
def _first_seen(table: Ints, units: Ints, keys: Ints) -> tuple[Mask, Ints]:
    """Marks each pair of a unit and a key as seen. Returns which are new, and their rows."""
    is_new = np.empty(len(keys), np.bool_)
    rows = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        rows[i] = row_of(table, units[i, 0] ^ np.int64(mix(keys[i])), units[i, 1])
        is_new[i] = table[rows[i], VALUE] == 0
        table[rows[i], VALUE] = 1
    return is_new, rows[is_new]


def runs_of(*columns: Ints) -> list[slice]:
    """Cuts columns of one length into the longest stretches in which none of them changes."""
    length = len(columns[0])
    if not length:
        return []
    changes = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    edges = [0, *(np.flatnonzero(changes) + 1).tolist(), length]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def content_tags(events: Events) -> Ints:
    """Hashes what each event does to every release. A deletion has its insertion's tag."""
    tags = np.zeros(len(events), np.int64)
    for counts, updates in zip(events.counts, events.updates, strict=True):
        if updates.shape[1] >= 5:
            # The middle columns spell a discovered key, padded to the length of other units' keys.
            # Its fingerprint, value and amount say as much, and depend on this event alone.
            _hash_into(tags, counts, updates[:, [0, 1, 2, -1]].copy())
        else:
            _hash_into(tags, counts, updates)
    return tags


def _only_in(events: Events, release: int, kept: Mask) -> Events:
    """Removes the events that are not `kept` from one release, and leaves them in the others."""
    kept_by_release = [np.ones(len(events), bool)] * len(events.counts)
    kept_by_release[release] = kept
    return events.only(kept_by_release)


class Firsts(NamedTuple):
    """A release of distinct units, which counts a unit once on each key in each period.

    Attributes:
        release: its place among the job's releases.
        periods: the steps after which a unit counts again.
        term: how many periods the budget protects together, or 0 for all of them.
        counted_from: gives the step that each instant counts from, or 0 if it does not count.
        value_column: with `of`, the column of an update whose every value counts apart.
        window: if the release has one, its schedule. `periods` are then single steps.
        steps: with a window, the job's steps.
    """

    release: int
    periods: Periods
    term: int
    counted_from: Callable[[Ints], Ints]
    value_column: int | None = None
    window: Window | None = None
    steps: Steps | None = None

    @classmethod
    def of(
        cls, index: int, release: "Release", steps: Steps, counted_from: Callable[[Ints], Ints]
    ) -> Self:
        """Describes a release whose sketch is `once_per_unit`, and has place `index` in its job."""
        allowance = release.budget.allowance
        term = allowance.term if allowance else 0
        value_column = release.sketch.value_column
        if not release.sketch.recounts:
            periods = release.resets or Periods.even(MAX_HORIZON, 1)
            return cls(index, periods, term, counted_from, value_column)

        def term_of(dated: Ints) -> Ints:
            return allowance.term_of(allowance.periods.number(dated)) if allowance else 0 * dated

        window = Window(release.window_start, term_of)
        each_step = Periods.even(1, MAX_HORIZON)
        return cls(index, each_step, term, counted_from, value_column, window, steps)

    def keys_and_values(self, events: Events, chosen: Ints) -> tuple[Ints, Ints]:
        """Returns the key of each chosen event, and the hash of its `of` value or else 0."""
        updates = events.updates[self.release]
        rows = events.first_rows(self.release)[chosen]
        values = updates[rows, self.value_column] if self.value_column else np.zeros_like(rows)
        return updates[rows, 0], values


class UnitLimit:
    """Holds events until they are due, then lets through those within their unit's limit.

    Events are taken in order of time and then of content, so which of a unit's events are kept
    depends neither on other units nor on the order in which due events arrived.

    Args:
        max_events: the most events of a unit that are kept.
        signed: whether events can be deletions.
        firsts: the releases that count distinct units.
        releases: how many releases the job has.
    """

    def __init__(
        self, max_events: int, signed: bool, firsts: Sequence[Firsts] = (), releases: int = 1
    ) -> None:
        self._releases = releases
        self.step = 0  # the caller's note of the last step admitted, kept in dumps
        self._limit = max_events
        # An allowance, which has no `max_events`, charges a window's recounts. `max_events` charges
        # the events instead, and the noise allows for every step at which one is recounted.
        self._charges_recounts = not max_events
        self._signed = signed
        self._firsts = firsts
        self._presence = {each.release: Presence(each.window) for each in firsts if each.window}
        self.offered: Counter[int] = Counter()  # events by release, since this was built
        self.dropped: Counter[int] = Counter()
        self.amounts = LostAmounts()
        self._tables: dict[tuple[int, ...], UnitTable] = {}
        self._waiting: list[tuple[int, Events]] = []  # each with its earliest time
        self._saved = 0  # how many of those the last dump knew of
        self._before = _EARLIEST  # the instant up to which saved events have been taken

    @property
    def nbytes(self) -> int:
        tables = sum(table.rows.nbytes for table in self._tables.values())
        tables += sum(each.sightings.nbytes for each in self._presence.values())
        return tables + 64 * sum(len(events) for _, events in self._waiting)

    def add(self, events: Events) -> None:
        """Holds events until `admit` is called for a later instant."""
        if len(events):
            self._waiting.append((int(events.time.min()), events.with_releases(self._releases)))

    def admit(self, before: int, first: int = 1) -> Iterator[tuple[Events, int]]:
        """Bounds the waiting events that are dated before an instant.

        Args:
            before: the instant, in microseconds.
            first: the first step that is not yet released, from which late events count.

        Yields:
            Batches of kept events in order of time, each with the number of events that at least
            one release dropped. Then, for each release of distinct units that has a window,
            made-up events: one for each unit in the window of each step that has now ended.
        """
        yield from self._admit_due(before, first)
        for firsts in self._firsts:
            if firsts.window:
                yield from ((events, 0) for events in self._recount(firsts, before, first))

    def _admit_due(self, before: int, first: int) -> Iterator[tuple[Events, int]]:
        """Does `admit` for the real events.

        1. Sort the due events by time, and then by content.
        2. In each release of distinct units, drop a unit's repeats on a key.
        3. Apply the limit, and tally what it dropped.
        4. Yield the events that still count in some release, in batches.

        A window of distinct units takes its events out as sightings: before step 3 under an
        allowance, which charges the recounts instead, and after it under `max_events`.
        """
        due = self._take_due(before)
        if not due:
            return
        events = Events.concatenate(due)
        due.clear()  # frees the parts' memory
        tags = content_tags(events)
        order = np.argsort(events.time)
        # The lowest bit of the rank puts an insertion before its deletion.
        _break_ties(order, events.time, (tags & ~1) + (events.sign < 0))
        for firsts in self._firsts:
            events = self._only_firsts(firsts, events, order, first)
        if self._charges_recounts:
            events = self._note_sightings(events)
        if self._firsts:  # a repeat that now counts nowhere must not use up a place
            order = order[np.any(events.counts, axis=0)[order]]
        offered = events
        events, kept = self._keep(offered, order, tags, first)
        self.amounts.add(offered, events, kept)
        dropped = self._tally(events, kept)
        events = events.only(kept)
        if not self._charges_recounts:
            events = self._note_sightings(events)
        counted = np.any(events.counts, axis=0)
        for start in range(0, len(order), _BATCH):
            batch = order[start : start + _BATCH]
            yield events.take(batch[counted[batch]]), int(np.count_nonzero(dropped[batch]))

    def _tally(self, events: Events, kept_by_release: Sequence[Mask]) -> Mask:
        """Adds to `offered` and `dropped`. Returns which events some release dropped."""
        dropped_anywhere = np.zeros(len(events), bool)
        for release, (counts, kept) in enumerate(zip(events.counts, kept_by_release, strict=True)):
            dropped = (counts > 0) & ~kept
            self.offered[release] += int(np.count_nonzero(counts))
            self.dropped[release] += int(np.count_nonzero(dropped))
            dropped_anywhere |= dropped
        return dropped_anywhere

    def _only_firsts(self, firsts: Firsts, events: Events, order: Ints, first: int) -> Events:
        """Removes from one release each event whose unit was already seen on its key."""
        release = firsts.release
        steps = firsts.counted_from(events.time)
        landing = firsts.periods.number(np.maximum(steps, first))  # the period that it counts in
        counted = (events.counts[release] > 0) & (steps > 0)
        if firsts.term and not firsts.window:
            # A late event is dropped past its term, or it could make a later term's event a repeat.
            counted &= firsts.periods.number(steps) // firsts.term == landing // firsts.term
        chosen = order[counted[order]]
        keys, values = firsts.keys_and_values(events, chosen)
        if firsts.value_column:
            keys = hash_pairs(keys, values)
        if firsts.window:  # a late event lapses sooner, so an event on time is no repeat of it
            keys = hash_pairs(keys, steps[chosen])
        is_first = np.zeros(len(events), bool)
        for run in runs_of(landing[chosen]):
            rows = chosen[run]
            period = int(landing[rows[0]])
            self._forget(release, _SEEN, period)
            table = self._table((release, _SEEN, period, 0), len(rows))
            is_first[rows], changed = _first_seen(table.rows, events.unit[rows], keys[run])
            table.used(changed)
        return _only_in(events, release, is_first)

    def _note_sightings(self, events: Events) -> Events:
        """Moves the events of each release that recounts its units into its `Presence`."""
        for firsts in self._firsts:
            if firsts.window:
                chosen = np.flatnonzero(events.counts[firsts.release])
                keys, values = firsts.keys_and_values(events, chosen)
                dated = firsts.counted_from(events.time[chosen])
                self._presence[firsts.release].add(events.unit[chosen], keys, values, dated)
                events = _only_in(events, firsts.release, np.zeros(len(events), bool))
        return events

    def _recount(self, firsts: Firsts, before: int, first: int) -> Iterator[Events]:
        """Yields an event for each unit in the window of each step that ended by an instant."""
        assert firsts.steps is not None
        release = firsts.release
        present = self._presence[release]
        last = firsts.steps.ended_by(before)
        batch: list[Events] = []
        for step, sightings in present.windows(first, last):
            order = present.by_term(sightings)
            paid = np.empty(len(sightings), bool)
            units, keys, dated = (
                sightings[order, column] for column in (presence.UNIT, presence.KEY, presence.DATED)
            )
            paid[order] = self._keep_recounts(release, units, keys, dated, step)
            # Steps have independent noise, so one step's n on a key does not add to the next's.
            self._forget(release, HELD, MAX_HORIZON + 1)
            kept = presence.one_of_each(sightings[paid])
            if self._charges_recounts:
                offered = len(presence.one_of_each(sightings))
                self.offered[release] += offered
                self.dropped[release] += offered - len(kept)
            batch.append(self._as_events(firsts, kept, firsts.steps.end(step) - 1))
            if sum(map(len, batch)) >= _BATCH:
                yield Events.concatenate(batch)
                batch = []
        if batch:
            yield Events.concatenate(batch)
        self._forget(release, _SEEN, last)  # the repeats of steps that have ended

    def _keep_recounts(self, release: int, units: Ints, keys: Ints, dated: Ints, step: int) -> Mask:
        """Returns which recounts of one step are kept: here all, since their events have paid.

        `Allowances` overrides this. `dated` has the step at which each unit was seen.
        """
        return np.ones(len(keys), bool)

    def _as_events(self, firsts: Firsts, sightings: Ints, instant: int) -> Events:
        """Returns an event at an instant for each sighting, which counts in one release only."""
        ones = np.ones(len(sightings), np.int64)
        counts = [np.zeros_like(ones)] * self._releases
        updates = [np.empty((0, 2), np.int64)] * self._releases
        counts[firsts.release] = ones
        columns = slice(presence.KEY, presence.DATED if firsts.value_column else presence.KEY + 1)
        updates[firsts.release] = np.column_stack([sightings[:, columns], ones])
        units = sightings[:, presence.UNIT]
        return Events(instant * ones, ones, units, tuple(counts), tuple(updates))

    def _forget(self, release: int, sort: int, before_period: int) -> None:
        """Drops a release's tables of one sort, for the periods before one."""
        for name in list(self._tables):
            its_release, its_sort, period, _ = name
            if (its_release, its_sort) == (release, sort) and 0 <= period < before_period:
                del self._tables[name]

    def _keep(
        self, events: Events, order: Ints, tags: Ints, first: int
    ) -> tuple[Events, list[Mask]]:
        """Returns the events, perhaps with smaller amounts, and for each release which are kept."""
        rows_an_event = 2 if self._signed else 1
        table = self._table(_PLACES, len(events) * rows_an_event)
        kept, changed = _admit(
            table.rows, order, events.unit, events.sign, tags, self._limit, self._signed
        )
        table.used(changed)
        return events, [kept] * len(events.counts)

    def _table(self, name: tuple[int, ...], room: int) -> UnitTable:
        """Returns the named table, which may be new, with room for so many more rows."""
        if name not in self._tables:
            self._tables[name] = UnitTable()
        self._tables[name].reserve(room)
        return self._tables[name]

    def dump(self, whole: bool) -> bytes:
        """Serialises the changes since the last dump, or with `whole` the entire state.

        Its first array holds `_before`, `step`, and the name and number of rows of every table
        that is left. The tables' keys and values follow, and then the events that wait. Last
        comes the whole `Presence` of each release that has one.
        """
        parts = {name: table.dump(whole) for name, table in self._tables.items()}
        header = [self._before, self.step]
        for name, part in parts.items():
            header += [*name, len(part)]
        rows = np.concatenate([np.empty((0, 3), np.int64), *parts.values()])
        unsaved = self._waiting if whole else self._waiting[self._saved :]
        waiting = [events.pack() for _, events in unsaved]
        present = [each.dump(release) for release, each in self._presence.items()]
        self._mark_saved()
        return UNITS.pack(header, rows[:, :VALUE], rows[:, VALUE], *waiting, *present)

    def load(self, data: bytes) -> None:
        """Applies a dump. One of format 1 has a single table, and no names."""
        header, keys, values, *records = UNITS.view(data)
        before, self.step, *listing = header.tolist()
        self._take_due(before)  # the dump's tables already count these
        rows = np.column_stack([keys.reshape(-1, 2), values]).astype(np.int64)
        tables = {}
        for *numbers, length in np.reshape(listing or [*_PLACES, len(rows)], (-1, 5)).tolist():
            name = tuple(numbers)
            tables[name] = self._table(name, 0)
            tables[name].load(rows[:length])
            rows = rows[length:]
        self._tables = tables
        for record in (packed.tobytes() for packed in records):
            if PRESENCE.matches(record):
                self._presence[presence.release_of(record)].load(record)
            else:
                self.add(Events.unpack(record))
        self._mark_saved()

    def _mark_saved(self) -> None:
        self._saved = len(self._waiting)
        self._before = _EARLIEST

    def _take_due(self, before: int) -> list[Events]:
        """Removes and returns the waiting events that are dated before an instant."""
        waiting = self._waiting
        saved = self._saved
        self._waiting = []
        self._saved = 0
        self._before = max(self._before, before)
        due = []
        for index, (earliest, events) in enumerate(waiting):
            if earliest >= before:
                self._waiting.append((earliest, events))
            elif (is_due := events.time < before).all():
                due.append(events)
            else:
                due.append(events.take(np.flatnonzero(is_due)))
                self.add(events.take(np.flatnonzero(~is_due)))
            if index < saved:  # what is left of a saved batch is still saved
                self._saved = len(self._waiting)
        return due
