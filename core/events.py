"""Events as columns, reduced to what the releases of a job need of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask
from fastgame_beam.core.packing import Format

EVENTS = Format(b"evts")


def stacked(parts: Sequence[Ints]) -> Ints:
    """Updates end to end. Those that spell keys differ in width, and get zeros before the last."""
    if len(parts) == 1:
        return parts[0]
    rows = np.zeros((sum(map(len, parts)), max(part.shape[1] for part in parts)), np.int64)
    for part, own in zip(parts, np.split(rows, np.cumsum([*map(len, parts)])), strict=False):
        own[:, : part.shape[1] - 1], own[:, -1] = part[:, :-1], part[:, -1]
    return rows


@dataclass(frozen=True)
class Events:
    """`unit` is each event's fingerprint, as two words, or zeros where events stand alone.

    For release r, event i has `counts[r][i]` rows of `updates[r]`, in the order of the events.
    Their amounts leave the sign out, so that a deletion has the same rows as its insertion.
    """

    time: Ints
    sign: Ints
    unit: Ints
    counts: tuple[Ints, ...]
    updates: tuple[Ints, ...]

    def __len__(self) -> int:
        return len(self.time)

    def take(self, chosen: Ints) -> "Events":
        """The events at the given positions."""
        counts, updates = [], []
        for count, rows in zip(self.counts, self.updates, strict=True):
            taken = count[chosen]
            places = chosen
            if len(rows) != len(count) or not count.all():
                shifts = np.cumsum(count)[chosen] - np.cumsum(taken)
                places = np.repeat(shifts, taken) + np.arange(taken.sum())
            counts.append(taken)
            updates.append(rows.take(places, axis=0))
        unit = self.unit.take(chosen, axis=0)
        return Events(self.time[chosen], self.sign[chosen], unit, (*counts,), (*updates,))

    def with_releases(self, count: int) -> "Events":
        """Events that were saved before a release was added have no updates for it."""
        if (more := count - len(self.counts)) <= 0:
            return self
        counts, updates = (np.zeros_like(self.time),) * more, (np.empty((0, 2), np.int64),) * more
        return replace(self, counts=self.counts + counts, updates=self.updates + updates)

    def only(self, kept: Sequence[Mask]) -> "Events":
        """With each release's updates of the events that it keeps, and no others."""
        counts, updates = [], []
        for count, rows, own in zip(self.counts, self.updates, kept, strict=True):
            counts.append(count * own)
            updates.append(rows if own.all() else rows.compress(np.repeat(own, count), axis=0))
        return replace(self, counts=(*counts,), updates=(*updates,))

    def signed_updates(self, release: int, steps: Ints) -> tuple[Ints, Ints]:
        """A release's updates with their signs applied, and the step of each but for step 0."""
        counts, updates = self.counts[release], self.updates[release]
        if self.sign.min(initial=1) < 0:
            updates = updates.copy()
            updates[:, -1] *= np.repeat(self.sign, counts)
        if len(updates) != len(counts) or not counts.all():
            steps = np.repeat(steps, counts)
        return (steps, updates) if steps.all() else (steps[steps > 0], updates[steps > 0])

    @classmethod
    def concatenate(cls, parts: Sequence["Events"]) -> "Events":
        if len(parts) == 1:
            return parts[0]
        return cls(
            np.concatenate([part.time for part in parts]),
            np.concatenate([part.sign for part in parts]),
            np.concatenate([part.unit for part in parts]),
            tuple(map(np.concatenate, zip(*(part.counts for part in parts), strict=True))),
            tuple(map(stacked, zip(*(part.updates for part in parts), strict=True))),
        )

    def pack(self) -> bytes:
        widths = [rows.shape[1] for rows in self.updates]
        columns = [column for rows in self.updates for column in rows.T]
        return EVENTS.pack(widths, self.time, self.sign, self.unit, *self.counts, *columns)

    @staticmethod
    def times_in(data: bytes) -> Ints:
        """The times of packed events, as they are stored."""
        return EVENTS.view(data)[1]

    @classmethod
    def unpack(cls, data: bytes) -> "Events":
        widths, time, sign, unit, *rest = EVENTS.unpack(data)
        counts, columns = rest[: len(widths)], iter(rest[len(widths) :])
        updates = [np.column_stack([next(columns) for _ in range(width)]) for width in widths]
        return cls(time, sign, unit.reshape(-1, 2), (*counts,), (*updates,))
