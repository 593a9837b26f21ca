"""Join sizes: the median over rows of the inner product of two noisy CountSketches."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgame_beam.core.budget import Budget
from fastgame_beam.core.compiled import Floats, Ints, Words, kernel
from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.median import median_variance, narrowed_by_rows
from fastgame_beam.core.sizing import Sketch, power_of_two
from fastgame_beam.core.sketch import MAX_CELLS, LinearSketch
from fastgame_beam.core.tables import Tables

# Every release reads every bucket, so time caps the width well before the paper's balance point.
MAX_DEFAULT_WIDTH = 2**14
_LIMB = 20


@kernel
def _products(cells: Ints, noisy: Ints, rows: int, width: int, sides: int) -> Ints:
    """For each row, the sums of left * right, left^2 and right^2 over the given buckets.

    Each sum is kept as three integer limbs, so that it cannot overflow and is the same however
    the buckets are split into blocks.
    """
    sums = np.zeros((rows, 3, 3), np.int64)
    ends = np.searchsorted(cells, np.arange(1, rows + 1) * width * sides) // sides
    for row in range(rows):
        ab0 = ab1 = ab2 = aa0 = aa1 = aa2 = bb0 = bb1 = bb2 = 0
        for i in range(ends[row - 1] if row else 0, ends[row]):
            a, b = noisy[np.uint64(i * sides)], noisy[np.uint64(i * sides + sides - 1)]
            a1, a0, b1, b0 = a >> _LIMB, a & (2**_LIMB - 1), b >> _LIMB, b & (2**_LIMB - 1)
            a0, b0 = a0 - (a0 >> (_LIMB - 1) << _LIMB), b0 - (b0 >> (_LIMB - 1) << _LIMB)
            a1, b1 = a1 + (a0 < 0), b1 + (b0 < 0)
            ab0, ab1, ab2 = ab0 + a0 * b0, ab1 + a0 * b1 + a1 * b0, ab2 + a1 * b1
            aa0, aa1, aa2 = aa0 + a0 * a0, aa1 + 2 * a0 * a1, aa2 + a1 * a1
            bb0, bb1, bb2 = bb0 + b0 * b0, bb1 + 2 * b0 * b1, bb2 + b1 * b1
        for at, limb in enumerate((ab0, ab1, ab2, aa0, aa1, aa2, bb0, bb1, bb2)):
            sums[row, at // 3, at % 3] = limb
    return sums.ravel()


@dataclass(frozen=True)
class Join(LinearSketch):
    """`sides` is 2, or 1 for a self-join. A bucket's sides are neighbouring cells.

    `disjoint` says that no event can feed both sides. Buckets are read on a public schedule: all
    at step 1, and then one in `refresh_every` a step, in rotation.
    """

    layout = "join"
    rows: int
    width: int
    seed: int
    sides: int
    disjoint: bool
    refresh_every: int

    def __post_init__(self) -> None:
        if self.cells > MAX_CELLS:
            raise FastGameError(f"A join may have {MAX_CELLS:,} cells. Make `width` smaller.")
        every = whole_number("refresh_every", self.refresh_every, 1, self.width)
        object.__setattr__(self, "refresh_every", every)

    @functools.cached_property
    def tables(self) -> Tables:
        return Tables([0], self.rows, self.width, self.seed)

    @property
    def kind(self) -> str:
        return "join"

    @property
    def cells(self) -> int:
        return self.rows * self.width * self.sides

    @property
    def squared_sensitivity(self) -> int:
        return self.rows * (1 if self.disjoint else self.sides)

    def most_touched(self, events: int) -> int:
        return min(events * self.squared_sensitivity, self.cells)

    @property
    def columns(self) -> int:
        return 3

    @property
    def adjacent(self) -> int:
        return self.sides

    def updates(self, keys: Words, side: int) -> Ints:
        updates = np.ones((len(keys), 3), np.int64)
        updates[:, 0], updates[:, 1] = keys[:, 0].astype(np.int64), side
        return updates

    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        buckets, changes = self.tables.touch(updates[:, :1], updates[:, 2:])
        return buckets * self.sides + updates[:, 1:2], changes

    def refreshed(self, step: int, start: int, stop: int) -> Ints:
        """The cells from `start` to `stop` that the schedule reads at a step."""
        every = self.refresh_every if step > 1 else 1
        first = start // self.sides
        buckets = np.arange(first + (step - 1 - first) % every, stop // self.sides, every)
        return (buckets[:, None] * self.sides + np.arange(self.sides)).ravel()

    def query(self, asked: Any) -> None:
        """A join has one answer, whatever is asked."""

    def estimator(self, queries: Sequence[Any]) -> "InnerProduct":
        return InnerProduct(self, len(queries))

    def summarise(self, cells: Ints, noisy: Ints) -> Ints:
        return _products(cells, noisy, self.rows, self.width, self.sides)

    def merge(self, summaries: Sequence[Ints]) -> Ints:
        return np.sum(summaries, axis=0)

    def row_variances(
        self, size: Floats, left: Floats, right: Floats, variance: Floats
    ) -> tuple[Floats, Floats]:
        """One row's variance from collisions and from noise, given each side's self-join size."""
        collisions = (left * right + size**2) / self.width
        noise = variance * (left + right) + self.width * variance**2
        return collisions, noise * (2 if self.sides == 1 else 1)


class InnerProduct:
    """Estimates the join size from the summed products of each row."""

    def __init__(self, join: Join, queries: int) -> None:
        self._join, self._queries = join, queries
        self.cells = np.arange(join.cells)

    def moments(self, summaries: Ints, variances: Floats) -> tuple[Floats, Floats, Floats]:
        """Each step's size by row, and the self-join sizes of the two sides."""
        join = self._join
        limbs = summaries.reshape(len(summaries), join.rows, 3, 3).astype(float)
        products = limbs[..., 0] + 2.0**_LIMB * (limbs[..., 1] + 2.0**_LIMB * limbs[..., 2])
        # A cell times itself is too high by the variance of its noise, rounding included.
        products[:, :, join.sides - 1 :] -= join.width * _once_rounded(variances)[:, None, None]
        left, right = np.maximum(np.median(products[..., 1:], axis=1), 0).T
        return products[..., 0], left, right

    def estimate(self, summaries: Ints, variances: Floats) -> tuple[Floats, Floats]:
        by_row, left, right = self.moments(summaries, variances)
        size = np.median(by_row, axis=1)
        collisions, noise = self._join.row_variances(size, left, right, _once_rounded(variances))
        one_row = collisions + noise
        if self._join.rows > 2:
            one_row = np.maximum(narrowed_by_rows(one_row, by_row), noise)
        stddev = np.sqrt(median_variance(self._join.rows) * one_row)
        return size[:, None].repeat(self._queries, 1), stddev[:, None].repeat(self._queries, 1)


def _once_rounded(variances: Floats) -> Floats:
    """The variance of Gaussian noise after rounding to an integer, by Poisson summation."""
    k, v = np.arange(1, 41), variances[:, None]
    ripple = (-1.0) ** k * (4 * v + 1 / (np.pi * k) ** 2) * np.exp(-2 * (np.pi * k) ** 2 * v)
    return np.where(variances < 0.005, 0, variances + 1 / 12 + ripple.sum(axis=1))


def join(
    budget: Budget, sketch: Sketch, sides: int, disjoint: bool = False, refresh_every: int = 1
) -> Join:
    """A join of the size asked for, or else as wide as the paper's balance (n^2 / s^2)^(2/3)."""
    rows = sketch.rows or 3
    deviation = budget.deviation(rows * (1 if disjoint else sides))
    balance = (sketch.expected_events / deviation) ** (4 / 3)
    width = sketch.width or power_of_two(balance, 256, MAX_DEFAULT_WIDTH)
    return Join(rows, width, sketch.seed, sides, disjoint, refresh_every)
