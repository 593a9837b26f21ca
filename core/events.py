"""Events as columns of integers, reduced to what the releases of a job need of them.

Whole batches can then be limited, counted and sent between workers with no Python object for each
record. A *fingerprint* is a 128-bit hash, and a *privacy unit* is whoever the job protects.

`Extraction` makes events from records. They travel in batches to contribution bounding and then
to the counters. A *release* is one published statistic. An *update* is one row of integers that
tells a release's sketch what to add: it starts with the key or the point, and ends with the amount.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask
from fastgame_beam.core.packing import Format

EVENTS = Format(b"evts", 2)  # version 2 ends with the events' ids
_WITHOUT_IDS = Format(b"evts", 1)


def stacked(parts: Sequence[Ints]) -> Ints:
    """Joins arrays of updates end to end.

    Updates that carry their key's text are as wide as their batch's longest key. Narrower ones are
    padded with zeros, before the amount in their last column.
    """
    if len(parts) == 1:
        return parts[0]
    rows = np.zeros((sum(map(len, parts)), max(part.shape[1] for part in parts)), np.int64)
    start = 0
    for part in parts:
        target = rows[start : start + len(part)]
        target[:, : part.shape[1] - 1] = part[:, :-1]
        target[:, -1] = part[:, -1]
        start += len(part)
    return rows


@dataclass(frozen=True)
class Events:
    """A batch of events. It is exact data, and secret.

    Attributes:
        time: each event's instant, in microseconds.
        sign: +1 for an insertion, and -1 for a deletion.
        unit: the fingerprint of each event's privacy unit, as two words; zeros if there is no unit.
        counts: `counts[r][i]` is how many updates event i has in release r, usually 0 or 1.
        updates: `updates[r]` has those as rows, in the order of the events. Their amounts leave the
            sign out, so that a deletion has the same rows as its insertion.
        ids: for an input with an `id`, the fingerprint of each event's record as two words, or
            zeros if it has no id. They are dropped once repeats have been left out.
    """

    time: Ints
    sign: Ints
    unit: Ints
    counts: tuple[Ints, ...]
    updates: tuple[Ints, ...]
    ids: Ints | None = None

    def __len__(self) -> int:
        return len(self.time)

    def first_rows(self, release: int) -> Ints:
        """Returns where each event's updates start, among those of a release."""
        counts = self.counts[release]
        return np.cumsum(counts) - counts

    def take(self, chosen: Ints) -> "Events":
        """Returns the events at the given positions."""
        all_counts = []
        all_updates = []
        for counts, updates in zip(self.counts, self.updates, strict=True):
            taken = counts[chosen]
            if _is_one_each(counts, updates):
                rows = chosen
            else:
                # How far each chosen event's updates lie from where they will be.
                shifts = np.cumsum(counts)[chosen] - np.cumsum(taken)
                rows = np.repeat(shifts, taken) + np.arange(taken.sum())
            all_counts.append(taken)
            all_updates.append(updates.take(rows, axis=0))
        unit = self.unit.take(chosen, axis=0)
        ids = None if self.ids is None else self.ids.take(chosen, axis=0)
        return Events(
            self.time[chosen], self.sign[chosen], unit, tuple(all_counts), tuple(all_updates), ids
        )

    def with_releases(self, count: int) -> "Events":
        """Pads to so many releases. Events saved before one was added have no updates for it."""
        added = count - len(self.counts)
        if added <= 0:
            return self
        counts = self.counts + (np.zeros_like(self.time),) * added
        updates = self.updates + (np.empty((0, 2), np.int64),) * added
        return replace(self, counts=counts, updates=updates)

    def only(self, kept_by_release: Sequence[Mask]) -> "Events":
        """Returns the same events, each without its updates in the releases that dropped it.

        `kept_by_release[r][i]` says whether release r keeps event i.
        """
        all_counts = []
        all_updates = []
        for counts, updates, kept in zip(self.counts, self.updates, kept_by_release, strict=True):
            all_counts.append(counts * kept)
            if kept.all():
                all_updates.append(updates)
            else:
                all_updates.append(updates.compress(np.repeat(kept, counts), axis=0))
        return replace(self, counts=tuple(all_counts), updates=tuple(all_updates))

    def signed_updates(self, release: int, steps: Ints) -> tuple[Ints, Ints]:
        """Returns the step of each of a release's updates, and the updates with signs applied.

        `steps` has a step for each event. An event whose step is 0 is left out.
        """
        counts = self.counts[release]
        updates = self.updates[release]
        if self.sign.min(initial=1) < 0:
            updates = updates.copy()
            updates[:, -1] *= np.repeat(self.sign, counts)
        if not _is_one_each(counts, updates):
            steps = np.repeat(steps, counts)
        if steps.all():
            return steps, updates
        return steps[steps > 0], updates[steps > 0]

    @classmethod
    def concatenate(cls, parts: Sequence["Events"]) -> "Events":
        if len(parts) == 1:
            return parts[0]
        ids = None
        if any(part.ids is not None for part in parts):
            ids = np.concatenate(
                [np.zeros_like(part.unit) if part.ids is None else part.ids for part in parts]
            )
        return cls(
            np.concatenate([part.time for part in parts]),
            np.concatenate([part.sign for part in parts]),
            np.concatenate([part.unit for part in parts]),
            tuple(map(np.concatenate, zip(*(part.counts for part in parts), strict=True))),
            tuple(map(stacked, zip(*(part.updates for part in parts), strict=True))),
            ids,
        )

    def pack(self) -> bytes:
        """Stores each column of updates apart, so that each gets the narrowest type."""
        widths = [rows.shape[1] for rows in self.updates]
        columns = [column for rows in self.updates for column in rows.T]
        arrays = [np.array(widths), self.time, self.sign, self.unit, *self.counts, *columns]
        return _WITHOUT_IDS.pack(*arrays) if self.ids is None else EVENTS.pack(*arrays, self.ids)

    @staticmethod
    def times_in(data: bytes) -> Ints:
        """Returns the times of packed events, without unpacking the rest."""
        return EVENTS.view(data)[1]

    @classmethod
    def unpack(cls, data: bytes) -> "Events":
        widths, time, sign, unit, *rest = EVENTS.unpack(data)
        counts = rest[: len(widths)]
        columns = iter(rest[len(widths) :])
        updates = [np.column_stack([next(columns) for _ in range(width)]) for width in widths]
        # Format 2 has one array left over after the updates' columns, which holds the ids.
        ids = next((words.reshape(-1, 2) for words in columns), None)
        return cls(time, sign, unit.reshape(-1, 2), tuple(counts), tuple(updates), ids)


def _is_one_each(counts: Ints, updates: Ints) -> bool:
    """Whether every event has exactly one update, so that its row is its own position."""
    return len(updates) == len(counts) and bool(counts.all())
