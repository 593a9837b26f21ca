"""Keeps at most `max_events` events of each privacy unit, over the whole horizon.

Without signs, a unit's earliest events are kept. With signs, an event is kept only if the unit has
room for two, and the second place is held for the event that undoes it: the same fields with the
other sign. So a kept insertion never loses its deletion.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask, inline, kernel, mix
from fastgame_beam.core.events import Events
from fastgame_beam.core.packing import Format
from fastgame_beam.core.tracked_arrays import Touched

UNITS = Format(b"unit")
_BATCH = 2**19


@inline
def _row(table: Ints, first: int, second: int) -> Any:
    """The row of a 128-bit key, taken if need be. A row is free while its second word is 0."""
    mask = np.uint64(len(table) - 1)
    row = np.uint64(first) & mask
    while table[row, 1] != 0 and (table[row, 0] != first or table[row, 1] != second | 1):
        row = (row + np.uint64(1)) & mask
    table[row, 0], table[row, 1] = first, second | 1
    return row


@kernel
def _insert(table: Ints, entries: Ints) -> Ints:
    rows = np.empty(len(entries), np.int64)
    for i in range(len(entries)):
        rows[i] = _row(table, entries[i, 0], entries[i, 1])
        table[rows[i], 2] = entries[i, 2]
    return rows


@kernel
def _admit(
    table: Ints, order: Ints, units: Ints, signs: Ints, tags: Ints, limit: int, signed: bool
) -> tuple[Mask, Ints, int]:
    """Which events are kept, the rows that changed, and how many rows were newly taken.

    A unit's row holds the places that it has spent. The row of a unit and a tag holds the sum of
    the signs of such events that have not been undone.
    """
    kept, changed = np.zeros(len(order), np.bool_), np.empty(2 * len(order), np.int64)
    count = taken = 0
    for i in order:
        unit = _row(table, units[i, 0], units[i, 1])
        room = table[unit, 2] + 1 + signed <= limit
        taken += table[unit, 2] == 0
        if signed:
            pair = _row(table, units[i, 0] ^ np.int64(mix(tags[i])), units[i, 1] + 2)
            undoes = table[pair, 2] * signs[i] < 0
            taken += table[pair, 2] == 0
            if undoes or room:
                table[pair, 2] += signs[i]
                kept[i], changed[count] = True, pair
                count += 1
            room = room and not undoes
        if room:
            table[unit, 2] += 1 + signed
            kept[i], changed[count] = True, unit
            count += 1
    return kept, changed[:count], taken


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


class UnitLimit:
    """Holds events until they are due, then lets through those within their unit's limit.

    Events are taken in order of time and then of content, so which of a unit's events are kept
    depends neither on other units nor on the order in which due events arrived.
    """

    def __init__(self, max_events: int, signed: bool) -> None:
        self.step = 0  # the caller's note of the last step admitted, kept in dumps
        self._limit, self._signed = max_events, signed
        self._table = np.zeros((16, 3), np.int64)
        self._taken = 0  # at least the number of rows in use
        self._touched = Touched(len(self._table))
        self._waiting: list[tuple[int, Events]] = []  # each with its earliest time
        self._saved = 0  # how many of those the last dump knew of
        self._before = -(2**63)  # the instant up to which saved events have been taken

    @property
    def nbytes(self) -> int:
        return self._table.nbytes + 64 * sum(len(events) for _, events in self._waiting)

    def add(self, events: Events) -> None:
        if len(events):
            self._waiting.append((int(events.time.min()), events))

    def admit(self, before: int) -> Iterator[tuple[Events, int]]:
        """The kept events among those before an instant, with the number dropped, in batches."""
        due = self._take_due(before)
        if not due:
            return
        events = Events.concatenate(due)
        due.clear()
        tags = np.zeros(len(events), np.int64)
        for counts, updates in zip(events.counts, events.updates, strict=True):
            _fold(tags, counts, updates)
        order = np.argsort(events.time)
        _break_ties(order, events.time, (tags & ~1) + (events.sign < 0))
        self._reserve(len(events) * (1 + self._signed))
        kept, changed, taken = _admit(
            self._table, order, events.unit, events.sign, tags, self._limit, self._signed
        )
        self._taken += taken
        self._touched.add(changed)
        for start in range(0, len(order), _BATCH):
            batch = order[start : start + _BATCH]
            chosen = batch[kept[batch]]
            yield events.take(chosen), len(batch) - len(chosen)

    def dump(self, whole: bool) -> bytes:
        """What changed since the last dump, or everything."""
        rows = self._table[self._touched.take(whole, self._table[:, 1])]
        if whole:
            rows = rows[rows[:, 2] != 0]
        waiting = [events.pack() for _, events in self._waiting[0 if whole else self._saved :]]
        before, self._saved, self._before = self._before, len(self._waiting), -(2**63)
        return UNITS.pack([before, self.step], rows[:, :2], rows[:, 2], *waiting)

    def load(self, data: bytes) -> None:
        """Applies a dump."""
        numbers, keys, values, *waiting = UNITS.view(data)
        before, self.step = numbers.tolist()
        self._take_due(before)
        self._reserve(len(values))
        _insert(self._table, np.column_stack([keys.reshape(-1, 2), values]).astype(np.int64))
        self._taken += len(values)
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

    def _reserve(self, more: int) -> None:
        """Keeps the table under two thirds full, dropping rows that hold nothing as it grows."""
        if 3 * (self._taken + more) <= 2 * len(self._table):
            return
        unsaved = self._table[self._touched.take(False, self._table[:, 1])]
        entries = self._table[self._table[:, 2] != 0]
        self._taken = len(entries) + int(np.count_nonzero(unsaved[:, 2] == 0))
        self._table = np.zeros((1 << (2 * self._taken + 3 * more // 2).bit_length(), 3), np.int64)
        _insert(self._table, entries)
        self._touched = Touched(len(self._table))
        self._touched.add(_insert(self._table, unsaved))
