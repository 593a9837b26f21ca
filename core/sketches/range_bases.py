"""Two ways to write an interval of 2^depth bins as a few entries of a hierarchy.

A range release keeps a noisy counter for each entry. Adding up single bins would add up the noise
of them all, whereas an interval needs only two entries of each level.

The hierarchy is a binary tree over the bins. Its nodes are the *dyadic intervals*: the two halves
of the axis, their halves, and so on. A *level* is one layer of the tree, and an *entry* is one
node's counter. A *range release* publishes counts of the points in intervals or rectangles.
"""

from typing import NamedTuple, Protocol

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints


class Level(NamedTuple):
    """A point in bin x updates entry `x >> shift`: by -1 if `x & negate`, or else by +1."""

    shift: int
    negate: int


class Basis(Protocol):
    """What a point updates on an axis of 2^depth bins, and what an interval reads."""

    def levels(self, depth: int) -> list[Level]:
        """Returns the levels, in each of which a point updates one entry."""

    def decompose(self, depth: int, low: Ints, high: Ints) -> tuple[Ints, Floats]:
        """Returns the entries and factors whose weighted sum counts each [low, high) of bins.

        Both are indexed by interval, level and end: an interval needs at most one entry of a level
        at each of its ends. A factor of 0 marks an entry that is not needed.
        """


class Dyadic:
    """The plain basis: each entry counts the points in one dyadic interval."""

    def levels(self, depth: int) -> list[Level]:
        return [Level(shift, 0) for shift in range(depth)]

    def decompose(self, depth: int, low: Ints, high: Ints) -> tuple[Ints, Floats]:
        shifts = np.arange(depth)
        # On each level, the entries from `first` up to `end` lie inside the interval. One at either
        # end is taken if its sibling lies outside, since their parent cannot be.
        first = -(-low[:, None] >> shifts)  # divides by 2^shift, rounding up
        end = high[:, None] >> shifts
        # The halves have no parent, so the whole domain is both of them.
        both = (shifts == depth - 1) & (end - first == 2)
        taken = (np.stack([first, end], axis=2) % 2 == 1) | both[..., None]
        return np.stack([first, end - 1], axis=2), 1.0 * (taken & (first < end)[..., None])


class Haar:
    """The total, then for each dyadic interval its left half's count minus its right half's.

    A query reads the total, and only those intervals that one of its two edges cuts. Their factors
    are at most 1/2 in size, so each adds little noise.
    """

    def levels(self, depth: int) -> list[Level]:
        return [Level(depth, 0), *(Level(s, 1 << (s - 1)) for s in range(1, depth + 1))]

    def decompose(self, depth: int, low: Ints, high: Ints) -> tuple[Ints, Floats]:
        shifts = np.array([level.shift for level in self.levels(depth)])[:, None]
        edges = np.stack([low, high], axis=1)[:, None]
        # The count is what lies below the high edge, less what lies below the low one.
        entries = edges >> shifts
        inside = edges % (1 << shifts)
        # An edge's factor is its distance to the nearer end of the entry's interval, as a fraction
        # of that interval. `[-1, 1]` subtracts the low edge and adds the high one.
        factors = np.minimum(inside, (1 << shifts) - inside) / (1 << shifts) * [-1, 1]
        entries[:, 0] = 0  # level 0 is the total
        factors[:, 0] = edges[:, 0] / 2**depth * [-1, 1]
        # Where both edges fall in one entry, it is read once.
        same = entries[..., 0] == entries[..., 1]
        factors[..., 1] += factors[..., 0] * same
        factors[..., 0] *= ~same
        return entries, factors


BASES: dict[str, Basis] = {"haar": Haar(), "dyadic": Dyadic()}
