"""Keeps at most `max_events` events of each privacy unit, over the whole horizon.

Without signs, a unit's earliest events are kept. With signs, an event is kept only if the unit has
room for two, and the second place is held for the event that undoes it: the same fields with the
other sign. So a kept insertion never loses its deletion.

A release of distinct units is first left with only a unit's first event on each key. `Allowances`
does all this too, with its own rule for what is kept.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask, kernel, mix
from fastgame_beam.core.events import Events
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.packing import Format
from fastgame_beam.core.privacy.unit_table import UnitTable, row_of

UNITS = Format(b"unit", 2)
_BATCH = 2**19
# A table's name is stored. It is four numbers: a release, one of these, and two periods.
SPENT, HELD, _SEEN = 0, 1, 2
_PLACES = (-1, 0, 0, 0)  # the one table of `max_events`, which all releases share


@kernel
def _admit(
    table: Ints, order: Ints, units: Ints, signs: Ints, tags: Ints, limit: int, signed: bool
) -> tuple[Mask, Ints]:
    """Which events are kept, and the rows that changed.

    A unit's row holds the places that it has spent. The row of a unit and a tag holds the sum of
    the signs of such events that have not been undone.
    """
    kept, changed = np.zeros(len(signs), np.bool_), np.empty(2 * len(order), np.int64)
    count = 0
    for i in order:
        unit = row_of(table, units[i, 0], units[i, 1])
        room = table[unit, 2] + 1 + signed <= limit
        if signed:
            pair = row_of(table, units[i, 0] ^ np.int64(mix(tags[i])), units[i, 1] + 2)
            undoes = table[pair, 2] * signs[i] < 0
            if undoes or room:
                table[pair, 2] += signs[i]
                kept[i], changed[count] = True, pair
                count += 1
            room = room and not undoes
        if room:
            table[unit, 2] += 1 + signed
            kept[i], changed[count] = True, unit
            count += 1
    return kept, changed[:count]


@kernel
def _fold(tags: Ints, counts: Ints, updates: Ints) -> None:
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
    start = 0
    for end in range(1, len(order) + 1):
        if end == len(order) or times[order[end]] != times[order[start]]:
            if end - start > 1:
                run = order[start:end].copy()
                order[start:end] = run[np.argsort(ranks[run])]
            start = end


@kernel
def _first_seen(table: Ints, units: Ints, keys: Ints) -> tuple[Mask, Ints]:
    new, rows = np.empty(len(keys), np.bool_), np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        rows[i] = row_of(table, units[i, 0] ^ np.int64(mix(keys[i])), units[i, 1])
        new[i], table[rows[i], 2] = table[rows[i], 2] == 0, 1
    return new, rows[new]


def _starts(values: Ints) -> list[int]:
    return list(np.flatnonzero(np.diff(values, prepend=-1)).tolist())


class Firsts(NamedTuple):
    """A release that counts a unit once on each key in each period."""

    release: int
    periods: Periods
    each_period: bool
    counted_from: Callable[[Ints], Ints]


class UnitLimit:
    """Holds events until they are due, then lets through those within their unit's limit.

    Events are taken in order of time and then of content, so which of a unit's events are kept
    depends neither on other units nor on the order in which due events arrived.
    """

    def __init__(
        self, max_events: int, signed: bool, firsts: Sequence[Firsts] = (), releases: int = 1
    ) -> None:
        self._releases = releases
        self.step = 0  # the caller's note of the last step admitted, kept in dumps
        self._limit, self._signed, self._firsts = max_events, signed, firsts
        self.offered: Counter[int] = Counter()  # events by release, since this was built
        self.dropped: Counter[int] = Counter()
        self._tables: dict[tuple[int, ...], UnitTable] = {}
        self._waiting: list[tuple[int, Events]] = []  # each with its earliest time
        self._saved = 0  # how many of those the last dump knew of
        self._before = -(2**63)  # the instant up to which saved events have been taken

    @property
    def nbytes(self) -> int:
        tables = sum(table.rows.nbytes for table in self._tables.values())
        return tables + 64 * sum(len(events) for _, events in self._waiting)

    def add(self, events: Events) -> None:
        if len(events):
            self._waiting.append((int(events.time.min()), events.with_releases(self._releases)))

    def admit(self, before: int, first: int = 1) -> Iterator[tuple[Events, int]]:
        """The kept events among those before an instant, with the number dropped, in batches.

        Late ones count from step `first`.
        """
        due = self._take_due(before)
        if not due:
            return
        events = Events.concatenate(due)
        due.clear()
        tags = np.zeros(len(events), np.int64)
        for counts, updates in zip(events.counts, events.updates, strict=True):
            # Any further columns spell a key, and how many there are depends on others' keys.
            _fold(
                tags, counts, updates if updates.shape[1] < 5 else updates[:, [0, 1, 2, -1]].copy()
            )
        order = np.argsort(events.time)
        _break_ties(order, events.time, (tags & ~1) + (events.sign < 0))
        for firsts in self._firsts:
            events = self._only_firsts(firsts, events, order, first)
        order = order[np.any(events.counts, axis=0)[order]] if self._firsts else order
        events, kept = self._keep(events, order, tags, first)
        short = np.zeros(len(events), bool)
        for release, (counts, own) in enumerate(zip(events.counts, kept, strict=True)):
            self.offered[release] += int(np.count_nonzero(counts))
            self.dropped[release] += int(np.count_nonzero(lost := (counts > 0) & ~own))
            short |= lost
        events = events.only(kept)
        counted = np.any(events.counts, axis=0)
        for start in range(0, len(order), _BATCH):
            batch = order[start : start + _BATCH]
            yield events.take(batch[counted[batch]]), int(np.count_nonzero(short[batch]))

    def _only_firsts(self, firsts: Firsts, events: Events, order: Ints, first: int) -> Events:
        """Takes from one release each event whose unit was already seen on its key."""
        release, periods = firsts.release, firsts.periods
        steps, counts = firsts.counted_from(events.time), events.counts[release]
        landing = periods.number(np.maximum(steps, first))
        counted = (counts > 0) & (steps > 0)
        if firsts.each_period:  # one period's events must not decide whether another's count
            counted &= periods.number(steps) == landing
        chosen = order[counted[order]]
        keys = events.updates[release][(np.cumsum(counts) - counts)[chosen], 0]
        kept, starts = [np.ones(len(events), bool) for _ in events.counts], _starts(landing[chosen])
        kept[release][:] = False
        for own in map(slice, starts, [*starts[1:], len(chosen)]):
            period, rows = int(landing[chosen[own.start]]), chosen[own]
            self._forget(release, _SEEN, period)
            table = self._table((release, _SEEN, period, 0), len(rows))
            kept[release][rows], changed = _first_seen(table.rows, events.unit[rows], keys[own])
            table.used(changed)
        return events.only(kept)

    def _forget(self, release: int, what: int, period: int) -> None:
        """Drops a release's tables of one sort, for the periods before one."""
        for name in [n for n in self._tables if n[:2] == (release, what) and 0 <= n[2] < period]:
            del self._tables[name]

    def _keep(
        self, events: Events, order: Ints, tags: Ints, first: int
    ) -> tuple[Events, list[Mask]]:
        """The events, perhaps with smaller amounts, and for each release which are kept."""
        table = self._table(_PLACES, len(events) * (1 + self._signed))
        kept, changed = _admit(
            table.rows, order, events.unit, events.sign, tags, self._limit, self._signed
        )
        table.used(changed)
        return events, [kept] * len(events.counts)

    def _table(self, name: tuple[int, ...], room: int) -> UnitTable:
        if name not in self._tables:
            self._tables[name] = UnitTable()
        self._tables[name].reserve(room)
        return self._tables[name]

    def dump(self, whole: bool) -> bytes:
        """What changed since the last dump, or everything. It names every table that is left."""
        parts = {name: table.dump(whole) for name, table in self._tables.items()}
        rows = np.concatenate([np.empty((0, 3), np.int64), *parts.values()])
        names = [number for name, part in parts.items() for number in (*name, len(part))]
        waiting = [events.pack() for _, events in self._waiting[0 if whole else self._saved :]]
        before, self._saved, self._before = self._before, len(self._waiting), -(2**63)
        return UNITS.pack([before, self.step, *names], rows[:, :2], rows[:, 2], *waiting)

    def load(self, data: bytes) -> None:
        """Applies a dump. One of format 1 has a single table, and no names."""
        numbers, keys, values, *waiting = UNITS.view(data)
        before, self.step, *names = numbers.tolist()
        self._take_due(before)
        rows, tables = np.column_stack([keys.reshape(-1, 2), values]).astype(np.int64), {}
        for *name, length in np.reshape(names or [*_PLACES, len(rows)], (-1, 5)).tolist():
            table = tables[*name,] = self._table((*name,), 0)
            table.load(rows[:length])
            rows = rows[length:]
        self._tables = tables
        for packed in waiting:
            self.add(Events.unpack(packed.tobytes()))
        self._saved, self._before = len(self._waiting), -(2**63)

    def _take_due(self, before: int) -> list[Events]:
        waiting, saved = self._waiting, self._saved
        self._waiting, self._saved, self._before = [], 0, max(self._before, before)
        due = []
        for index, (earliest, events) in enumerate(waiting):
            if earliest >= before:
                self._waiting.append((earliest, events))
            elif (early := events.time < before).all():
                due.append(events)
            else:
                due.append(events.take(np.flatnonzero(early)))
                self.add(events.take(np.flatnonzero(~early)))
            if index < saved:
                self._saved = len(self._waiting)
        return due
