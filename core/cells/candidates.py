"""A block of keys that have occurred. Their text is secret until their noisy count is high enough.

Every candidate is read at every step, so when a key is published says nothing of when its events
came. None is ever evicted, or one person could push out another's key.
"""

from collections.abc import Iterator

import numpy as np

from fastgame_beam.core.cells.cell_store import add_noise
from fastgame_beam.core.compiled import Ints, kernel
from fastgame_beam.core.events import stacked
from fastgame_beam.core.noise.randomness import RandomWords, derive
from fastgame_beam.core.packing import Format
from fastgame_beam.core.privacy.unit_table import UnitTable, row_of
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.discovered import BLOCKS, TEXT, Discovered

SIGHTINGS = Format(b"sght")
CANDIDATES = Format(b"cand")
_CHUNK = 4096


def sightings(steps: Ints, updates: Ints) -> Iterator[tuple[int, bytes]]:
    """The packed steps and updates of each block that holds some of their keys."""
    blocks = (updates[:, 1] >> 32) % BLOCKS
    for block in np.flatnonzero(np.bincount(blocks)).tolist():
        own = np.flatnonzero(blocks == block)
        yield block, SIGHTINGS.pack(steps[own], *updates.take(own, axis=0).T)


@kernel
def _number(table: Ints, prints: Ints, count: int) -> tuple[Ints, Ints]:
    """Each key's number, from 0, and where each new key first stands."""
    numbers, firsts, new = np.empty(len(prints), np.int64), np.empty(len(prints), np.int64), 0
    for i in range(len(prints)):
        row = row_of(table, prints[i, 0], prints[i, 1])
        if table[row, 2] == 0:
            firsts[new], new = i, new + 1
            table[row, 2] = count + new
        numbers[i] = table[row, 2] - 1
    return numbers, firsts[:new]


class Candidates:
    """Its arrays have spare room. Key k has the cells from `k * width` on."""

    def __init__(self, release: Release, sketch: Discovered, job_key: bytes) -> None:
        if not release.deviations > 0:
            raise RuntimeError(f"`{release.name}` has no threshold, and would publish every key.")
        self.step = self.reads = 0
        self._release, self._sketch, self._mechanism = release, sketch, release.budget.mechanism
        key = release.noise_key(job_key)
        self._random, self._hidden = RandomWords(key), RandomWords(derive(key, "addresses"))
        self._table, self._count = UnitTable(), 0
        self._keys = np.zeros((0, 5), np.int64)  # an update of each, with no value
        self._published = np.zeros(0, np.int64)  # the first step of each, or 0
        self._counters = np.zeros(0, np.int64)
        self._addresses = np.zeros((0, 2), np.uint64)
        self._state = np.zeros((self._mechanism.words, 0), np.int64)
        self._past: dict[int, Ints] = {}  # noisy totals that later answers subtract, by step
        self._waiting: list[tuple[Ints, Ints]] = []  # steps and updates

    @property
    def nbytes(self) -> int:
        arrays = [self._table.rows, self._keys, self._addresses, self._state, *self._past.values()]
        return sum(array.nbytes for array in (*arrays, *(rows for _, rows in self._waiting)))

    def take(self, message: bytes) -> None:
        """Holds sightings until their step. A late one counts from the first step not yet read."""
        if CANDIDATES.matches(message):
            return self.load(message)
        steps, *columns = SIGHTINGS.unpack(message)
        self._waiting.append((steps, np.column_stack(columns)))

    def advance(self, step: int) -> None:
        """Nothing is applied but by a read. A release that is no longer read has retired."""
        self.step = max(self.step, step)

    def read(self, steps: range) -> tuple[Ints, Ints]:
        """The keys published by the last step: for each its first step and text, and their cells.

        The cells have a row a step, and are zero before a key's first.
        """
        when, updates = self._due(steps[-1])
        found, width = [], self._sketch.width
        for step, due in zip(
            steps, np.split(updates, when.searchsorted(steps, "right")), strict=False
        ):
            self._apply(step, due)
            noisy = self._noisy(step, 0)
            published = self._published[: self._count]
            published[(published == 0) & (noisy[::width] >= self._release.threshold(step))] = step
            before = self._past.get(int(self._release.since(step)))
            answers = noisy if before is None else noisy - before[: len(noisy)]
            if step in (needed := self._release.remembered(step + 1)):
                self._past[step] = noisy
            self._past = {earlier: self._past[earlier] for earlier in needed}
            found.append((own := np.flatnonzero(published), answers.reshape(-1, width)[own]))
            self.step, self.reads = step, self.reads + len(noisy)
        cells = np.zeros((len(steps), len(last := found[-1][0]), width), np.int64)
        for row, (own, answers) in zip(cells, found, strict=True):
            row[last.searchsorted(own)] = answers
        keys = np.column_stack([self._published[last], self._keys[last, TEXT]])
        return keys, cells.reshape(len(steps), -1)

    def _due(self, last: int) -> tuple[Ints, Ints]:
        """Takes out the sightings up to a step, in order of step."""
        waiting = [(np.empty(0, np.int64), np.empty((0, 5), np.int64))]
        if len(self._waiting) == 1:  # as this left it
            when, updates = self._waiting[0]
        else:
            when = np.concatenate([when for when, _ in waiting + self._waiting])
            updates = stacked([rows for _, rows in waiting + self._waiting])
        if np.any(when[1:] < when[:-1]):
            order = np.argsort(when, kind="stable")
            when, updates = when[order], updates.take(order, axis=0)
        end = when.searchsorted(last, "right")
        self._waiting = [(when[end:], updates[end:])]
        return when[:end], updates[:end]

    def _apply(self, step: int, updates: Ints) -> None:
        old, width = self._count, self._sketch.width
        self._table.reserve(len(updates))
        numbers, firsts = _number(self._table.rows, updates[:, :2].copy(), old)
        self._add_keys(updates[firsts])
        # Had a key been a candidate all along, it would have had this noise on a count of zero.
        for earlier in self._release.remembered(step):
            known = self._past.get(earlier, np.empty(0, np.int64))
            if len(known) < self._count * width:
                known = np.pad(known, (0, len(self._counters) - len(known)))
            known[old * width : self._count * width] = self._noisy(earlier, old * width)
            self._past[earlier] = known
        cells = numbers[:, None] * width + np.arange(width)
        np.add.at(self._counters, cells.ravel(), self._sketch.amounts(updates).ravel())

    def _add_keys(self, keys: Ints) -> None:
        old, width = self._count, self._sketch.width
        self._count += len(keys)
        if self._count > len(self._keys) or keys.shape[1] > self._keys.shape[1]:
            more = max(self._count * 5 // 4 - len(self._keys), 0)
            self._keys = stacked([self._keys, np.zeros((more, keys.shape[1]), np.int64)])
            self._published = np.pad(self._published, (0, more))
            self._counters = np.pad(self._counters, (0, more * width))
            self._addresses = np.pad(self._addresses, ((0, more * width), (0, 0)))
            self._state = np.pad(self._state, ((0, 0), (0, more * width)))
        self._keys[old : self._count, : keys.shape[1] - 1] = keys[:, :-1]
        # Under a secret key, so that nobody can choose two keys that share their noise.
        prints = np.repeat(keys[:, :2].astype(np.uint64), width, axis=0)
        addresses = self._hidden.at(prints.ravel()).reshape(-1, 2)
        addresses[:, 0] ^= np.tile(np.arange(width, dtype=np.uint64), len(keys))
        self._addresses[old * width : self._count * width] = addresses

    def _noisy(self, step: int, first: int) -> Ints:
        """The noisy running totals of the cells from `first` on."""
        cells, lanes = np.arange(first, self._count * self._sketch.width), self._mechanism.lanes
        noise, marks = np.empty(len(cells)), np.zeros((lanes, 2), np.uint64)
        marks[:, 1] = step + (np.arange(lanes) << 56)
        for start in range(0, len(cells), _CHUNK):
            own = cells[start : start + _CHUNK]
            words = self._random.at((self._addresses[own[0] : own[-1] + 1, None] ^ marks).ravel())
            self._mechanism.advance(self._state, own, step, words, noise[start : start + _CHUNK])
        release = self._release
        return add_noise(self._counters, cells, noise, release.scale, release.dropped_bits)

    def dump(self, whole: bool) -> bytes:
        """Always everything, since every step changes every key's noise."""
        count, cells = self._count, self._count * self._sketch.width
        waiting = [SIGHTINGS.pack(when, *rows.T) for when, rows in self._waiting if len(when)]
        return CANDIDATES.pack(
            [self.step, self._keys.shape[1], *self._past],
            self._keys[:count],
            self._published[:count],
            self._counters[:cells],
            self._state[:, :cells],
            *(totals[:cells] for totals in self._past.values()),
            *waiting,
        )

    def load(self, data: bytes) -> None:
        numbers, keys, published, counters, state, *rest = CANDIDATES.view(data)
        self.step, columns, *past = numbers.tolist()
        self._table, self._count, self._waiting = UnitTable(), 0, []
        self._add_keys(keys := keys.astype(np.int64).reshape(-1, columns))
        self._table.reserve(len(keys))
        _number(self._table.rows, keys[:, :2].copy(), 0)
        self._published[: len(keys)], self._counters[: len(counters)] = published, counters
        self._state[:, : len(counters)] = state.reshape(len(self._state), len(counters))
        self._past = {step: own.astype(np.int64) for step, own in zip(past, rest, strict=False)}
        for message in rest[len(past) :]:
            self.take(message.tobytes())
