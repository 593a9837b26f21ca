"""Partition selection: keys that have occurred stay secret until their noisy count is high enough.

Publishing every key that occurs would reveal a key that only one person sent, whatever the noise on
its count. So a release (one published statistic) with `keys: discover` keeps its counters here, and
not in a fixed `Block`. Its keys are hashed into `BLOCKS` groups, with a `Candidates` for each.

Events arrive as *sightings*: packed rows that each name a key and a step. Each key becomes a
*candidate* with exact counters. From the step at which its count first reaches `min_count`, it is
read with noise at every step, and compared with the threshold. Reading it only at steps with an
event would let the step of its publication reveal that event.

No candidate is evicted to make room, or one person could push out another's key. Under
`select: period`, all are dropped together when a period ends. docs/discovery-proof.md has the
argument.
"""

import itertools
from collections.abc import Iterator, Sequence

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
# A key's status is one of these, or else the step from which it is published.
_UNREAD = -1  # its count has never reached `min_count`, so it has no noise yet
_SECRET = 0
_LAST_READ = 0  # the word of a cell's noise state that holds the step of its last read


def sightings(steps: Ints, updates: Ints) -> Iterator[tuple[int, bytes]]:
    """Groups updates by the block that owns their key. Yields each block's number and message."""
    # Column 1 is the second word of the key's fingerprint, which is a 128-bit hash.
    blocks = (updates[:, 1] >> 32) % BLOCKS
    for block in np.flatnonzero(np.bincount(blocks)).tolist():
        rows = np.flatnonzero(blocks == block)
        yield block, SIGHTINGS.pack(steps[rows], *updates.take(rows, axis=0).T)


@kernel
def _number(table: Ints, prints: Ints, count: int) -> tuple[Ints, Ints]:
    """Returns each fingerprint's key number, from 0, and the first row of each new key.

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


def _on_a_diagonal(tables: Sequence[Ints]) -> Ints:
    """Joins tables so that each has rows and columns of its own. All other entries are zero."""
    joined = np.zeros(np.sum([table.shape for table in tables], axis=0), np.int64)
    row = column = 0
    for table in tables:
        joined[row : row + table.shape[0], column : column + table.shape[1]] = table
        row += table.shape[0]
        column += table.shape[1]
    return joined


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
        key = release.noise_key(job_key)
        self._random = RandomWords(key)
        self._address_cipher = RandomWords(derive(key, "addresses"))
        self._waiting: list[tuple[Ints, Ints]] = []  # steps and updates
        self._drop_keys()

    def _drop_keys(self) -> None:
        self._table = UnitTable()  # from fingerprint to number
        self._count = 0
        self._keys = np.zeros((0, _LEAST_COLUMNS), np.int64)  # each one's first update, unsigned
        self._status = np.zeros(0, np.int64)
        self._counters = np.zeros(0, np.int64)
        self._addresses = np.zeros((0, 2), np.uint64)  # of random words; never stored
        self._state = np.zeros((self._release.budget.mechanism.words, 0), np.int64)  # of the noise
        # By step, the totals that later answers subtract. Those of an unread key are still exact.
        self._past: dict[int, Ints] = {}

    def use(self, release: Release) -> None:
        """Swaps in a newer copy of the release, which knows later periods' limits on a person."""
        self._release = release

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
        """Notes that a step has passed unread, which happens once the release has been retired.

        Unlike a `Block`, this applies waiting updates only in `read`.
        """
        self.step = max(self.step, step)

    def read(self, steps: range) -> tuple[Ints, Ints]:
        """Counts each step's events, and compares the keys' noisy counts with the threshold.

        Returns:
            A row for each published key, with its first step and its text; and their noisy cells,
            with a row a step, which are zero where a key is not published. Under `select: period`,
            a key is listed once for each period in which it passes.
        """
        periods = itertools.groupby(steps, self._release.selection.since)
        found, cells = zip(*(self._read_period([*within]) for _, within in periods), strict=True)
        if len(found) == 1:
            return found[0], cells[0]
        columns = max(keys.shape[1] for keys in found)
        padded = [np.pad(keys, ((0, 0), (0, columns - keys.shape[1]))) for keys in found]
        return np.vstack(padded), _on_a_diagonal(cells)

    def _read_period(self, steps: list[int]) -> tuple[Ints, Ints]:
        """Does `read` for steps of one selection period, within which no candidate is dropped."""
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
        keys = np.column_stack([self._status[published], self._keys[published, TEXT]])
        if self._release.selection.since(self.step + 1) == self.step:  # the period has ended
            self._drop_keys()
        return keys, cells.reshape(len(steps), -1)

    def _judge(self, step: int) -> tuple[Ints, Ints]:
        """Reads the keys. Returns the numbers of those published by now, and their answers."""
        width = self._sketch.width
        totals = self._totals(step)
        status = self._status[: self._count]
        # A key's first cell is its count. A second cell, if there is one, is its sum.
        passes = totals[::width] >= self._release.threshold(step)
        status[passes & (status == _SECRET)] = step

        # A window or a period subtracts the totals from just before it began.
        before = self._past.get(int(self._release.since(step)))
        answers = totals if before is None else totals - before[: len(totals)]
        self._past[step] = totals
        self._past = {earlier: self._past[earlier] for earlier in self._remembered(step + 1)}

        self.step = step
        numbers = np.flatnonzero(status > _SECRET)
        return numbers, answers.reshape(-1, width)[numbers]

    def _totals(self, step: int) -> Ints:
        """Returns every cell's total: noisy if its key is being read, and otherwise exact."""
        cells = self._cells_being_read()
        self.reads += len(cells)
        noisy = self._noisy(step, cells, self._counters)
        all_cells = self._count * self._sketch.width
        if len(cells) == all_cells:
            return noisy
        totals = self._counters[:all_cells].copy()
        totals[cells] = noisy
        return totals

    def _cells_being_read(self) -> Ints:
        if self._release.selection.min_count == 1:
            return np.arange(self._count * self._sketch.width)
        return self._cells_of(np.flatnonzero(self._status[: self._count] != _UNREAD))

    def _cells_of(self, numbers: Ints) -> Ints:
        width = self._sketch.width
        return (numbers[:, None] * width + np.arange(width)).ravel()

    def _remembered(self, step: int) -> list[int]:
        """Returns the earlier steps whose totals the answers from this step on will subtract."""
        begun = self._release.selection.since(step)  # the counters were zero then
        return [earlier for earlier in self._release.remembered(step) if earlier > begun]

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
        """Adds one step's updates to the counters, and begins to read the keys that are due."""
        old = self._count
        self._table.reserve(len(updates))
        numbers, firsts = _number(self._table.rows, updates[:, _FINGERPRINT].copy(), old)
        self._add_keys(updates[firsts])
        np.add.at(self._counters, self._cells_of(numbers), self._sketch.amounts(updates).ravel())

        min_count = self._release.selection.min_count
        if min_count == 1:  # also a key whose first event is a deletion
            self._begin_reading(step, np.arange(old, self._count))
            return
        counts = self._counters[:: self._sketch.width][numbers]
        # One event adds `reach` to a key's count cell.
        is_due = (counts >= min_count * self._sketch.reach) & (self._status[numbers] == _UNREAD)
        self._begin_reading(step, np.unique(numbers[is_due]))

    def _add_keys(self, keys: Ints) -> None:
        """Makes room for new keys, each given by an update. They are unread, with totals of 0."""
        old = self._count
        width = self._sketch.width
        self._count += len(keys)
        if self._count > len(self._keys) or keys.shape[1] > self._keys.shape[1]:
            # Grow by a spare quarter, so that the arrays are seldom copied.
            more = max(self._count * 5 // 4 - len(self._keys), 0)
            self._keys = stacked([self._keys, np.zeros((more, keys.shape[1]), np.int64)])
            self._status = np.pad(self._status, (0, more))
            self._counters = np.pad(self._counters, (0, more * width))
            self._addresses = np.pad(self._addresses, ((0, more * width), (0, 0)))
            self._state = np.pad(self._state, ((0, 0), (0, more * width)))
        self._keys[old : self._count, : keys.shape[1] - 1] = keys[:, :-1]
        self._status[old : self._count] = _UNREAD
        for earlier, totals in self._past.items():
            if len(totals) < self._count * width:
                self._past[earlier] = np.pad(totals, (0, len(self._counters) - len(totals)))

    def _begin_reading(self, step: int, numbers: Ints) -> None:
        """Gives keys their noise, as if they had been read all along.

        A window must subtract a noisy total even from before a key was read. Otherwise the error
        of its answers would tell when the key first came, or first reached `min_count`.
        """
        if not len(numbers):
            return
        self._status[numbers] = _SECRET
        self._address(numbers)
        cells = self._cells_of(numbers)
        # Noise starts afresh in each period. A state of zeros that was last read when the period
        # began leaves out the noise of earlier periods, as the counters leave out their events.
        self._state[_LAST_READ, cells] = self._release.selection.since(step)
        for earlier in self._remembered(step):
            totals = self._past.setdefault(earlier, np.zeros(len(self._counters), np.int64))
            totals[cells] = self._noisy(earlier, cells, totals)

    def _address(self, numbers: Ints) -> None:
        """Encrypts keys' fingerprints, so that nobody can choose two keys that share noise."""
        width = self._sketch.width
        prints = np.repeat(self._keys[numbers, _FINGERPRINT].astype(np.uint64), width, axis=0)
        addresses = self._address_cipher.at(prints.ravel()).reshape(-1, 2)
        addresses[:, 0] ^= np.tile(np.arange(width, dtype=np.uint64), len(numbers))
        self._addresses[self._cells_of(numbers)] = addresses

    def _noisy(self, step: int, cells: Ints, exact: Ints) -> Ints:
        """Returns `exact[cells]` plus those cells' noise at a step. `cells` must be in order."""
        release = self._release
        mechanism = release.budget.mechanism
        is_prefix = len(cells) and cells[-1] == len(cells) - 1
        addresses = self._addresses[: len(cells)] if is_prefix else self._addresses[cells]
        lanes = np.arange(mechanism.lanes)
        # Random words are the encryption of a cell's address, XORed with the step and the lane. A
        # lane is one pair of the words that a noise value needs.
        step_marks = np.zeros((len(lanes), 2), np.uint64)
        step_marks[:, 1] = step + (lanes << LANE_SHIFT)
        noise = np.empty(len(cells))
        for start in range(0, len(cells), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            words = self._random.at((addresses[chunk, None] ^ step_marks).ravel())
            mechanism.advance(self._state, cells[chunk], step, words, noise[chunk])
        return add_noise(exact, cells, noise, release.scale, release.dropped_bits_at(step))

    def dump(self, whole: bool) -> bytes:
        """Serialises the secret state. It ignores `whole`, since each step changes all noise."""
        count = self._count
        cells = count * self._sketch.width
        read = self._cells_being_read()
        waiting = [SIGHTINGS.pack(when, *rows.T) for when, rows in self._waiting if len(when)]
        return CANDIDATES.pack(
            [self.step, self._keys.shape[1], *self._past],
            self._keys[:count],
            self._status[:count],
            self._counters[:cells],
            self._state[:, :cells] if len(read) == cells else self._state[:, read],
            *(totals[:cells] for totals in self._past.values()),
            *waiting,
        )

    def load(self, data: bytes) -> None:
        """Replaces everything by a dump."""
        numbers, stored_keys, status, counters, state, *rest = CANDIDATES.view(data)
        self.step, columns, *past_steps = numbers.tolist()
        past_totals = rest[: len(past_steps)]
        waiting = rest[len(past_steps) :]
        keys = stored_keys.astype(np.int64).reshape(-1, columns)
        self._drop_keys()
        self._add_keys(keys)
        self._table.reserve(len(keys))
        _number(self._table.rows, keys[:, _FINGERPRINT].copy(), 0)
        self._status[: len(keys)] = status
        self._counters[: len(counters)] = counters
        self._address(np.flatnonzero(status != _UNREAD))
        read = self._cells_being_read()
        self._state[:, read] = state.reshape(len(self._state), len(read))
        self._past = {
            step: totals.astype(np.int64)
            for step, totals in zip(past_steps, past_totals, strict=True)
        }
        self._waiting = []
        for message in waiting:
            self.take(message.tobytes())
