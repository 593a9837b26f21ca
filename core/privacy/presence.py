"""Remembers which units are in the window of a release that counts distinct units.

A *unit* is a protected person. A *release* is one statistic, such as users by city in the last 7
days, and it is published for each *key* (a city) at each *step* (a day). A *sighting* records that
a unit had an event on a key in a step. A release with the setting `of` counts each unit's distinct
values of a field, such as its baskets, so its sightings hold that value too.

Other windows subtract one running total from another. That fails for distinct units, since a unit
that is seen on two days must count once. So at the end of each step, `UnitLimit` asks `Presence`
for the sightings in that step's window. Each adds 1 to its key's counter, which is a *recount*, and
the step's answer is the noisy sum of that step's recounts alone.

One event thus shows in several answers, and the privacy budget must cover them all. Under an
*allowance* (a limit on what a unit adds in each period), each recount is charged to its unit, and
one that the unit cannot pay for is left out. Under `max_events`, an event pays for all its recounts
before it becomes a sighting.

A *term* is the span of a unit's events that the budget protects together. A unit's sightings in
different terms are kept apart, and each pays for its own recounts. If a sighting in one term could
stand for one in the next, removing it would change how much of its limit the unit has left in the
next term, which the budget does not cover.

docs/kinds.md has the proof.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask, kernel, mix
from fastgame_beam.core.packing import Format

PRESENCE = Format(b"pres")

# The columns of a sighting: its unit, an integer for its key, the hash of its `of` value or else 0,
# and the step that it is dated in. The unit is a 128-bit hash, or *fingerprint*, in two columns.
UNIT = slice(0, 2)
KEY = 2
_VALUE = 3
DATED = 4
_COLUMNS = 5


class Window(NamedTuple):
    """The public schedule of one release's window. Each function takes an array of steps.

    Attributes:
        start: gives the last step before each step's window.
        term_of: gives the term that each step lies in.
    """

    start: Callable[[Ints], Ints]
    term_of: Callable[[Ints], Ints]


@kernel
def hash_pairs(first: Ints, second: Ints) -> Ints:
    """Hashes each pair of words to one."""
    hashes = np.empty(len(first), np.int64)
    for i in range(len(first)):
        hashes[i] = np.int64(mix(mix(first[i]) + np.uint64(second[i])))
    return hashes


class Presence:
    """Holds the sightings that the windows of future steps will need. It is exact, and secret."""

    def __init__(self, window: Window) -> None:
        self._window = window
        self._counted_to = 0  # the last step whose window was counted
        self.sightings = np.empty((0, _COLUMNS), np.int64)

    def add(self, units: Ints, keys: Ints, values: Ints, dated: Ints) -> None:
        """Notes sightings. A late one leaves the window when it would have, had it come on time."""
        self.sightings = np.vstack([self.sightings, np.column_stack([units, keys, values, dated])])

    def windows(self, first: int, last: int) -> Iterator[tuple[int, Ints]]:
        """Yields each step from `first` to `last` that is not yet counted, with its sightings.

        A step has the latest sighting of each unit, key and value in each term. A step with none
        is skipped. Sightings that no later step needs are forgotten.
        """
        step = max(self._counted_to + 1, first)
        if step > last:
            return
        by_date = self.sightings[np.argsort(self.sightings[:, DATED], kind="stable")]
        dates = by_date[:, DATED].copy()
        present = by_date[:0]
        taken = 0
        while step <= last:
            begun = int(dates.searchsorted(step, "right"))
            present = np.vstack([present, by_date[taken:begun]])
            present = self._latest(self._not_lapsed(present, step))
            taken = begun
            if len(present):
                yield step, present
                step += 1
            else:
                # The window is empty, so jump to the step of the next sighting.
                step = int(dates[taken]) if taken < len(dates) else last + 1
        self.sightings = np.vstack([self._not_lapsed(present, last + 1), by_date[taken:]])
        self._counted_to = last

    def by_term(self, sightings: Ints) -> Ints:
        """Returns the order that sorts sightings by term, and leaves each term's as they are."""
        return np.argsort(self._window.term_of(sightings[:, DATED]), kind="stable")

    def _not_lapsed(self, sightings: Ints, step: int) -> Ints:
        return sightings[sightings[:, DATED] > self._window.start(np.array([step]))]

    def _latest(self, sightings: Ints) -> Ints:
        """Keeps the latest sighting of each unit, key and value in each term.

        A unit's sightings come out in an order that depends on them alone. It is shuffled by the
        unit's fingerprint, so that units who are over their allowance do not all lose one key.
        """
        unit_high, unit_low, keys, values, dated = sightings.T
        shuffled = hash_pairs(hash_pairs(unit_high, keys), values)
        ordered = sightings[np.lexsort((dated, values, keys, shuffled, unit_low, unit_high))]
        terms = self._window.term_of(ordered[:, DATED])
        return ordered[_ends_a_run(np.column_stack([ordered[:, :DATED], terms]))]

    def dump(self, release: int) -> bytes:
        """Serialises the whole state, under the release's place in the job."""
        return PRESENCE.pack([release, self._counted_to], *self.sightings.T)

    def load(self, data: bytes) -> None:
        """Replaces the whole state by a dump."""
        (_, counted_to), *columns = PRESENCE.unpack(data)
        self._counted_to = int(counted_to)
        self.sightings = np.column_stack(columns)


def release_of(dump: bytes) -> int:
    """Returns the place in the job of the release that a dump belongs to."""
    return int(PRESENCE.view(dump)[0][0])


def one_of_each(sightings: Ints) -> Ints:
    """Keeps one sighting of each unit, key and value, where several terms each have one.

    The sightings must be in the order that `Presence.windows` gives, with equal ones adjacent.
    """
    return sightings[_ends_a_run(sightings[:, :DATED])]


def _ends_a_run(rows: Ints) -> Mask:
    """Marks each row that differs from the next, and the last."""
    is_last = np.ones(len(rows), bool)
    is_last[:-1] = np.any(rows[1:] != rows[:-1], axis=1)
    return is_last
