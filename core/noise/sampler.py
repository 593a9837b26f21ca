"""Keeps the noise of an array of cells (counters), and draws it only for those that are read.

A cell's noise is correlated over steps, so each cell needs state. A large sketch has millions of
cells of which few are read, so a cell gets a *slot*, a column of the state matrix, only at its
first read. Its random 64-bit words are the AES encryption of an *address*: its number and the step.
A *lane* is one AES block of the several that a mechanism may need for one value.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastgame_beam.core.compiled import Floats, Ints, Words, kernel
from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.noise.mechanism import Mechanism
from fastgame_beam.core.noise.randomness import RandomWords
from fastgame_beam.core.tracked_arrays import Touched

_CHUNK = 4096  # the addresses and random words of this many cells stay in the processor's cache
LANE_SHIFT = 56  # a step's further AES blocks are told apart in the top byte of its address word
_HEAD_WORDS = 2  # of a cell's state, from which its mechanism can tell how many more are in use


@kernel
def _address(
    cells: Ints,
    step: int,
    first: int,
    lanes: int,
    slot_of: NDArray[np.uint32],
    used: int,
) -> tuple[Ints, Words, int]:
    """Each cell's column of state, the addresses of its random words, and the columns now in use.

    A cell takes a column at its first read. The result stops short at a cell that does not exist.
    """
    slots = np.empty(len(cells), np.int64)
    addresses = np.empty(2 * lanes * len(cells), np.uint64)
    for i in range(len(cells)):
        cell = np.uint64(cells[i])
        if cell >= len(slot_of):
            return slots[:i], addresses, used
        if slot_of[cell] == 0:
            used += 1
            slot_of[cell] = used
        slots[i] = slot_of[cell]
    if lanes == 1:  # the same as below, in a form that vectorises
        for i in range(len(cells)):
            addresses[2 * i] = first + cells[i]
            addresses[2 * i + 1] = step
    else:
        for i in range(len(cells)):
            for lane in range(lanes):
                at = 2 * (i * lanes + lane)
                addresses[at] = first + cells[i]
                addresses[at + 1] = step + (lane << LANE_SHIFT)
    return slots, addresses, used


class Noise:
    """A mechanism's noise, at unit scale, for `size` cells whose addresses start at `first`.

    A value depends on the key, the cell's address and the steps at which that cell was read, and
    on nothing else. Only cells that have been read take room for their state.
    """

    def __init__(self, mechanism: Mechanism, key: bytes, size: int, first: int = 0) -> None:
        self._mechanism = mechanism
        self._first = first
        self._random = RandomWords(key)
        self._slot_of = np.zeros(size, np.uint32)  # a cell's column, or 0 if it was never read
        self._used = 0
        self._state = np.zeros((mechanism.words, 1), np.int64)
        self._touched = Touched(size)
        self._step = 0

    @property
    def nbytes(self) -> int:
        return self._slot_of.nbytes + self._state.nbytes

    def change_key(self, key: bytes) -> None:
        """Draws from another key from now on. The noise that is drawn already stays."""
        self._random = RandomWords(key)

    def change_mechanism(self, mechanism: Mechanism) -> None:
        """Swaps in a copy of the mechanism that differs only in the scale of unread periods."""
        self._mechanism = mechanism

    def read(self, step: int, cells: ArrayLike) -> Floats:
        """The noise of the given cells. Reading the latest step again gives the same values."""
        step = whole_number("step", step, 1, self._mechanism.horizon)
        if step < self._step:
            raise FastGameError(
                f"Step {step} cannot be read after step {self._step}: noise is kept only for the "
                "latest step. Read steps in order."
            )
        self._step = step
        cells = np.ascontiguousarray(cells, np.int64)
        out = np.empty(len(cells))
        for start in range(0, len(cells), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            slots, addresses = self._locate(cells[chunk])
            self._mechanism.advance(
                self._state, slots, step, self._random.at(addresses), out[chunk]
            )
        self._touched.add(cells)
        return out

    def read_unseen(self, steps: Sequence[int], cells: Ints) -> list[Floats]:
        """Returns the noise of never-read cells at each of `steps`, which may be in the past."""
        if self._slot_of[cells].any():
            raise FastGameError("A cell that has been read cannot be read at an earlier step.")
        latest = self._step
        self._step = 0
        values = [self.read(step, cells) for step in steps]
        self._step = max(self._step, latest)
        return values

    def dump(self, whole: bool) -> list[Ints]:
        """The state of the cells read since the last dump, or of all cells ever read.

        The arrays are the cells, their first words, their second words, and then the third word of
        each cell that uses one, the fourth of each, and so on, all in a row.
        """
        cells = self._touched.take(whole, self._slot_of)
        slots = self._slot_of[cells].astype(np.int64)
        head = self._state[:_HEAD_WORDS, slots]
        lengths = self._mechanism.words_in_use(head)
        rest = [np.empty(0, np.int64)]
        for word in range(_HEAD_WORDS, lengths.max(initial=0)):
            rest.append(self._state[word, slots[lengths > word]])
        return [cells, head[0], head[1], np.concatenate(rest)]

    def load(self, cells: Ints, last: Ints, second: Ints, rest: Ints) -> None:
        """Applies the four arrays of a `dump`. `last` has the step of each cell's last read."""
        slots, _ = self._locate(cells)
        head = np.stack([last, second])
        self._state[:_HEAD_WORDS, slots] = head
        lengths = self._mechanism.words_in_use(head)
        for word in range(_HEAD_WORDS, lengths.max(initial=0)):
            having = slots[lengths > word]
            self._state[word, having] = rest[: len(having)]
            rest = rest[len(having) :]
        self._step = max(self._step, int(last.max(initial=0)))

    def _locate(self, cells: Ints) -> tuple[Ints, Words]:
        """The cells' columns of state, and the addresses of their random words at this step."""
        slots, addresses, self._used = _address(
            cells, self._step, self._first, self._mechanism.lanes, self._slot_of, self._used
        )
        if self._used >= self._state.shape[1]:
            self._grow()
        if len(slots) < len(cells):
            raise FastGameError(
                f"There is no cell {cells[len(slots)]}: the last is {len(self._slot_of) - 1}."
            )
        return slots, addresses

    def _grow(self) -> None:
        """Widens the state matrix to about four times the columns in use, or to all cells."""
        words, capacity = self._state.shape
        wanted = min(4 * self._used, len(self._slot_of))
        # An odd number of cache lines a row, or one cell's words would compete for one line.
        grown = np.zeros((words, wanted // 16 * 16 + 24), np.int64)
        depth = self._mechanism.words_in_use(self._state).max()  # deeper rows stay untouched
        grown[:depth, :capacity] = self._state[:depth]
        self._state = grown
