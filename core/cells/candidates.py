"""Partition selection: keys that have occurred stay secret until their noisy count is high enough.

Every candidate is read at every step, so when a key is published says nothing of when its events
came. None is ever evicted, or one person could push out another's key.
"""

from collections.abc import Iterator

import numpy as np

from fastgame_beam.core.cells.cell_store import add_noise
from fastgame_beam.core.compiled import Ints, kernel
from fastgame_beam.core.events import stacked
from fastgame_beam.core.noise.randomness import RandomWords, derive
from fastgame_beam.core.noise.sampler import LANE_SHIFT
from fastgame_beam.core.packing import Format
from fastgame_beam.core.privacy.unit_table import UnitTable, row_of
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.discovered import BLOCKS, TEXT, Discovered

SIGHTINGS = Format(b"sght")
CANDIDATES = Format(b"cand")
_CHUNK = 4096  # cells whose random words are drawn at a time
# An update is a row: a key's fingerprint, a value, one or more words of the key's text, and a sign.
_FINGERPRINT = slice(0, 2)
_LEAST_COLUMNS = 5


def sightings(steps: Ints, updates: Ints) -> Iterator[tuple[int, bytes]]:
    """The packed steps and updates of each block that holds some of their keys."""
    blocks = (updates[:, 1] >> 32) % BLOCKS
    for block in np.flatnonzero(np.bincount(blocks)).tolist():
        rows = np.flatnonzero(blocks == block)
        yield block, SIGHTINGS.pack(steps[rows], *updates.take(rows, axis=0).T)


@kernel
def _number(table: Ints, prints: Ints, count: int) -> tuple[Ints, Ints]:
    """Each key's number, from 0, and where each new key first stands.

    `table` holds each known fingerprint with its number plus one, and `count` of them so far.
    """
    numbers = np.empty(len(prints), np.int64)
    firsts = np.empty(len(prints), np.int64)
    new = 0
    for i in range(len(prints)):
        row = row_of(table, prints[i, 0], prints[i, 1])
        if table[row, 2] == 0:
            firsts[new] = i
            new += 1
            table[row, 2] = count + new
        numbers[i] = table[row, 2] - 1
    return numbers, firsts[:new]


class Candidates:
    """One block of the keys that a release has seen, with their counters and their noise.

    Keys are numbered in order of arrival, and key k has the cells from `k * width` on. The arrays
    have spare room past the last key.
    """

    def __init__(self, release: Release, sketch: Discovered, job_key: bytes) -> None:
        if not release.deviations > 0:
            raise RuntimeError(f"`{release.name}` has no threshold, and would publish every key.")
        self.step = 0
        self.reads = 0
        self._release = release
        self._sketch = sketch
        self._mechanism = release.budget.mechanism
        key = release.noise_key(job_key)
        self._random = RandomWords(key)
        self._address_cipher = RandomWords(derive(key, "addresses"))
        self._table = UnitTable()  # from fingerprint to number
        self._count = 0
        self._keys = np.zeros((0, _LEAST_COLUMNS), np.int64)  # each one's first update, unsigned
        self._published = np.zeros(0, np.int64)  # the first step of each, or 0
        self._counters = np.zeros(0, np.int64)
        self._addresses = np.zeros((0, 2), np.uint64)  # of random words; never stored
        self._state = np.zeros((self._mechanism.words, 0), np.int64)  # of each cell's noise
        self._past: dict[int, Ints] = {}  # noisy totals that later answers subtract, by step
        self._waiting: list[tuple[Ints, Ints]] = []  # steps and updates

    @property
    def nbytes(self) -> int:
        arrays = [self._table.rows, self._keys, self._addresses, self._state, *self._past.values()]
        return sum(array.nbytes for array in (*arrays, *(rows for _, rows in self._waiting)))

    def take(self, message: bytes) -> None:
        """Holds sightings until their step. A late one counts from the first step not yet read."""
        if CANDIDATES.matches(message):
            self.load(message)
            return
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
        updates_by_step = np.split(updates, when.searchsorted(steps[:-1], "right"))
        by_step = []
        for step, due in zip(steps, updates_by_step, strict=True):
            self._apply(step, due)
            by_step.append(self._judge(step))

        published, _ = by_step[-1]  # a key that is published stays so
        cells = np.zeros((len(steps), len(published), self._sketch.width), np.int64)
        for row, (numbers, answers) in zip(cells, by_step, strict=True):
            row[published.searchsorted(numbers)] = answers
        keys = np.column_stack([self._published[published], self._keys[published, TEXT]])
        return keys, cells.reshape(len(steps), -1)

    def _judge(self, step: int) -> tuple[Ints, Ints]:
        """Reads every key. Returns the numbers of those published by now, and their answers."""
        width = self._sketch.width
        noisy = self._noisy(step, 0)
        first_steps = self._published[: self._count]
        passes = noisy[::width] >= self._release.threshold(step)
        first_steps[passes & (first_steps == 0)] = step

        before = self._past.get(int(self._release.since(step)))
        answers = noisy if before is None else noisy - before[: len(noisy)]
        needed = self._release.remembered(step + 1)
        if step in needed:
            self._past[step] = noisy
        self._past = {earlier: self._past[earlier] for earlier in needed}

        self.step = step
        self.reads += len(noisy)
        numbers = np.flatnonzero(first_steps)
        return numbers, answers.reshape(-1, width)[numbers]

    def _due(self, last: int) -> tuple[Ints, Ints]:
        """Takes out the sightings up to a step, in order of step."""
        if not self._waiting:
            return np.empty(0, np.int64), np.empty((0, _LEAST_COLUMNS), np.int64)
        if len(self._waiting) == 1:  # as the last call left it, so nothing needs copying
            when, updates = self._waiting[0]
        else:
            when = np.concatenate([when for when, _ in self._waiting])
            updates = stacked([rows for _, rows in self._waiting])
        if np.any(when[1:] < when[:-1]):
            order = np.argsort(when, kind="stable")
            when = when[order]
            updates = updates.take(order, axis=0)
        end = when.searchsorted(last, "right")
        self._waiting = [(when[end:], updates[end:])]
        return when[:end], updates[:end]

    def _apply(self, step: int, updates: Ints) -> None:
        """Adds one step's updates to the counters, and makes candidates of their new keys."""
        old = self._count
        width = self._sketch.width
        self._table.reserve(len(updates))
        numbers, firsts = _number(self._table.rows, updates[:, _FINGERPRINT].copy(), old)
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
        """Makes room for new keys, each given by an update, and gives their cells addresses."""
        old = self._count
        width = self._sketch.width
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
        prints = np.repeat(keys[:, _FINGERPRINT].astype(np.uint64), width, axis=0)
        addresses = self._address_cipher.at(prints.ravel()).reshape(-1, 2)
        addresses[:, 0] ^= np.tile(np.arange(width, dtype=np.uint64), len(keys))
        self._addresses[old * width : self._count * width] = addresses

    def _noisy(self, step: int, first: int) -> Ints:
        """The noisy running totals of the cells from `first` on."""
        cells = np.arange(first, self._count * self._sketch.width)
        addresses = self._addresses[first : first + len(cells)]
        lanes = np.arange(self._mechanism.lanes)
        step_marks = np.zeros((len(lanes), 2), np.uint64)
        step_marks[:, 1] = step + (lanes << LANE_SHIFT)
        noise = np.empty(len(cells))
        for start in range(0, len(cells), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            words = self._random.at((addresses[chunk, None] ^ step_marks).ravel())
            self._mechanism.advance(self._state, cells[chunk], step, words, noise[chunk])
        release = self._release
        return add_noise(self._counters, cells, noise, release.scale, release.dropped_bits)

    def dump(self, whole: bool) -> bytes:
        """Always everything, since every step changes every key's noise."""
        count = self._count
        cells = count * self._sketch.width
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
        """Replaces everything by a dump."""
        numbers, stored_keys, published, counters, state, *rest = CANDIDATES.view(data)
        self.step, columns, *past_steps = numbers.tolist()
        past_totals = rest[: len(past_steps)]
        waiting = rest[len(past_steps) :]
        keys = stored_keys.astype(np.int64).reshape(-1, columns)
        self._table = UnitTable()
        self._count = 0
        self._add_keys(keys)
        self._table.reserve(len(keys))
        _number(self._table.rows, keys[:, _FINGERPRINT].copy(), 0)
        self._published[: len(keys)] = published
        self._counters[: len(counters)] = counters
        self._state[:, : len(counters)] = state.reshape(len(self._state), len(counters))
        self._past = {
            step: totals.astype(np.int64)
            for step, totals in zip(past_steps, past_totals, strict=True)
        }
        self._waiting = []
        for message in waiting:
            self.take(message.tobytes())
