"""Join sizes: the median over rows of the inner product of two noisy CountSketches.

Both sides use the same hash functions, so the sum over a row's buckets of left times right
estimates the sum over keys of the two sides' counts multiplied, which is the size of their join.

So a join's size can be published from noisy counters, with no list of keys. A CountSketch hashes
each key to one *bucket* in each of its rows, and a *cell* is one side's counter in a bucket.
Workers each hold a *block* of adjacent cells, and their partial sums are added up. "The paper" is
the one whose mechanism, FastGaMe, this library implements.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Words, kernel
from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.privacy.budget import Budget
from fastgame_beam.core.prose import counted
from fastgame_beam.core.settings import Option
from fastgame_beam.core.sketches.cell_map import MAX_CELLS, CellMap
from fastgame_beam.core.sketches.exact import KEY, SIDE, Rows, Spans
from fastgame_beam.core.sketches.expected import Expected
from fastgame_beam.core.sketches.kinds import KINDS, Design, Kind, Terms
from fastgame_beam.core.sketches.linear import LinearSketch, Queries
from fastgame_beam.core.sketches.median import median_variance, narrowed_by_rows
from fastgame_beam.core.sketches.profile import Profile
from fastgame_beam.core.sketches.sizing import Sketch, power_of_two

# Every release reads every bucket, so time caps the width well before the paper's balance point.
MAX_DEFAULT_WIDTH = 2**14
_LIMB = 20  # bits in the low part of a cell's value, when it is split for exact products


@kernel
def _products(cells: Ints, noisy: Ints, rows: int, width: int, sides: int) -> Ints:
    """For each row, the sums of left * right, left^2 and right^2 over the given buckets.

    Each sum is kept as three integer limbs, so that it cannot overflow and is the same however
    the buckets are split into blocks.

    `noisy` holds the values of the sorted cell numbers in `cells`. The result is a flattened array
    indexed by row, product and limb. A limb is one digit of the sum in base 2^_LIMB.
    """
    sums = np.zeros((rows, 3, 3), np.int64)
    # ends[row] is how many of the given buckets lie in that row or an earlier one.
    ends = np.searchsorted(cells, np.arange(1, rows + 1) * width * sides) // sides
    for row in range(rows):
        # With a = a1 * 2^_LIMB + a0 on the left and b likewise on the right, ab0, ab1 and ab2 are
        # the limbs of the sum of a * b. Local variables keep all nine sums in registers.
        ab0 = ab1 = ab2 = aa0 = aa1 = aa2 = bb0 = bb1 = bb2 = 0
        for i in range(ends[row - 1] if row else 0, ends[row]):
            a, b = noisy[np.uint64(i * sides)], noisy[np.uint64(i * sides + sides - 1)]
            a1, a0, b1, b0 = a >> _LIMB, a & (2**_LIMB - 1), b >> _LIMB, b & (2**_LIMB - 1)
            # Centre the low parts on zero, so that small values have no high part.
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
    """A CountSketch for each side. A bucket's two sides are neighbouring cells.

    An update is a key's hash, its side and a sign.

    Attributes:
        rows: how many rows the CountSketch has.
        width: how many buckets each row has.
        seed: the seed of its public hash functions.
        sides: 2, or 1 for a self-join.
        disjoint: whether no event can feed both sides, which halves the sensitivity.
        refresh_every: all buckets are read at step 1, and after it one in this many a step, in
            rotation. The schedule is public, so an answer's moving reveals no event.
    """

    layout = "join"
    kind = "join"
    query_field = None
    columns = 3
    noise_bits = 32  # its products have to fit their limbs
    summed = True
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
    def cell_map(self) -> CellMap:
        return CellMap([0], self.rows, self.width, self.seed)

    @property
    def cells(self) -> int:
        return self.rows * self.width * self.sides

    @property
    def squared_sensitivity(self) -> int:
        return self.rows * (1 if self.disjoint else self.sides)

    def most_touched(self, events: int) -> int:
        return min(events * self.squared_sensitivity, self.cells)

    @property
    def adjacent(self) -> int:
        return self.sides

    def updates(self, keys: Words, side: int) -> Ints:
        """Returns an update for each key's fingerprint. The left side is 0, and the right 1."""
        updates = np.ones((len(keys), 3), np.int64)
        updates[:, KEY] = keys[:, 0].astype(np.int64)
        updates[:, SIDE] = side
        return updates

    def extract(self, keys: Words, values: list[NDArray[Any]], side: int) -> tuple[Ints, Ints]:
        return np.arange(len(keys)), self.updates(keys, side)

    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        keys, sides, signs = np.hsplit(updates, 3)
        buckets, changes = self.cell_map.touch(keys, signs)
        return buckets * self.sides + sides, changes

    def query(self, asked: Any) -> None:
        """A join has one answer, whatever is asked."""

    def query_name(self, asked: Any) -> str:
        return "size"

    def estimator(self, queries: Sequence[Any]) -> "InnerProduct":
        return InnerProduct(self, len(queries))

    def summarise(self, cells: Ints, noisy: Ints) -> Ints:
        return _products(cells, noisy, self.rows, self.width, self.sides)

    def change(self, before: Ints, after: Ints, noise: Floats) -> tuple[float, float]:
        """Estimates the change in size between two snapshots, and its standard deviation.

        Let a and b be the sides' true vectors, s and t steps, and c a cell's noise covariance.
        With d = (-1, 1), one row's change has as its variance the sum over s and t of d_s d_t times

            collisions   (<a_s, a_t> <b_s, b_t> + <a_s, b_t> <b_s, a_t>) / width
            noise        c_st (<a_s, a_t> + <b_s, b_t>) + width c_st^2, twice in a self-join.

        Both shrink as the steps draw together, where adding two answers' variances would not.
        """
        variances = noise.diagonal()
        noise = noise + np.diag(np.minimum(variances, 1 / 12))  # rounding adds at most this

        estimator = self.estimator([None])
        summaries = np.stack([self.summarise(estimator.cells, cells) for cells in (before, after)])
        by_row = np.diff(estimator.moments(summaries, variances)[0], axis=0)

        # Inner products of every side and step with every other, less what their noise adds.
        by_side = np.stack([before, after]).reshape(2, -1, self.sides).transpose(2, 0, 1)
        vectors = by_side.reshape(2 * self.sides, -1).astype(float)
        products = vectors @ vectors.T / self.rows - self.width * np.kron(np.eye(self.sides), noise)
        # Noise can give this matrix negative eigenvalues, which true inner products cannot have.
        values, axes = np.linalg.eigh(products)
        products = axes * np.maximum(values, 0) @ axes.T  # clipped, as true products would be
        left = products[:2, :2]
        right = products[-2:, -2:]
        across = products[:2, -2:]

        change = np.array([-1, 1])
        collisions = max(change @ (left * right + across * across.T) @ change, 0) / self.width
        from_noise = max(change @ (noise * (left + right) + self.width * noise**2) @ change, 0)
        from_noise *= 2 if self.sides == 1 else 1
        one_row = collisions + from_noise
        if self.rows > 2:
            one_row = max(narrowed_by_rows(np.array([one_row]), by_row)[0], from_noise)
        return float(np.median(by_row)), float(np.sqrt(median_variance(self.rows) * one_row))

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
        self._join = join
        self._queries = queries
        self.cells = np.arange(join.cells)

    def moments(self, summaries: Ints, variances: Floats) -> tuple[Floats, Floats, Floats]:
        """Returns each step's join size by row, and the self-join sizes of the two sides."""
        join = self._join
        limbs = summaries.reshape(len(summaries), join.rows, 3, 3).astype(float)
        products = limbs[..., 0] + 2.0**_LIMB * (limbs[..., 1] + 2.0**_LIMB * limbs[..., 2])
        # A cell times itself is too high by the variance of its noise, rounding included.
        products[:, :, join.sides - 1 :] -= join.width * _once_rounded(variances)[:, None, None]
        left, right = np.maximum(np.median(products[..., 1:], axis=1), 0).T
        return products[..., 0], left, right

    def estimate(self, summaries: Ints, variances: Floats) -> tuple[Floats, Floats]:
        """Returns the join's size and its standard deviation, with a row a step.

        A join has only one answer, so it is repeated in each query's column.
        """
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
    k = np.arange(1, 41)
    v = variances[:, None]
    ripple = (-1.0) ** k * (4 * v + 1 / (np.pi * k) ** 2) * np.exp(-2 * (np.pi * k) ** 2 * v)
    return np.where(variances < 0.005, 0, variances + 1 / 12 + ripple.sum(axis=1))


def join(
    budget: Budget, sketch: Sketch, sides: int, disjoint: bool = False, refresh_every: int = 1
) -> Join:
    """Builds a `Join` of the shape asked for, and picks the width if none was given.

    A wider sketch has fewer collisions, but sums the noise of more buckets. The two balance at (n^2
    / s^2)^(2/3), for n expected events and a standard deviation s of one cell's noise.
    """
    rows = sketch.rows or 3
    deviation = budget.deviation(rows * (1 if disjoint else sides))
    balance = (sketch.expected_events / deviation) ** (4 / 3)
    width = sketch.width or power_of_two(balance, 256, MAX_DEFAULT_WIDTH)
    return Join(rows, width, sketch.seed, sides, disjoint, refresh_every)


def join_size(
    terms: Terms, left: str, right: str | None = None, refresh_every: int | None = None
) -> Design:
    """Designs the join of the key fields `left` and `right`, or with no `right` a self-join."""
    keys = [left] if right is None else [left, right]
    every = 1 if refresh_every is None else refresh_every
    sketch = join(terms.budget, terms.shape, len(keys), terms.disjoint, every)
    fixed = {"sides that no record shares": terms.disjoint, "refresh_every": refresh_every}
    return Design(sketch, [("size", None)], [(key, ()) for key in keys], fixed)


class JoinProfile(Profile[Join], of=Join):
    """Gives the tools a join's error forecast and its true size. Nothing published uses it."""

    title = "The size of a join"
    forecast_note = (
        "A join's error depends on the data. These examples split the events equally between its "
        "sides, over the same keys."
    )

    def expected_errors(self, queries: Queries, variance: float, events: int) -> list[Expected]:
        each_side = max(events // self.sketch.sides, 1)
        _, noise_alone = self._variances(0.0, variance)
        expected = []
        # Three examples, in which every key has this many events on each side.
        for frequency in (1, 100, 10_000):
            if frequency <= each_side:
                size = float(each_side * frequency)
                collisions, noise = self._variances(size, variance)
                name = f"size, at {counted(frequency, 'event')} a key"
                linear = noise - noise_alone
                expected.append(Expected(name, linear, collisions**0.5, noise_alone, size))
        return expected

    def _variances(self, size: float, variance: float) -> tuple[float, float]:
        """Returns the answer's variance from collisions and from noise, if the sides are equal."""
        sizes = np.array([size])
        collisions, noise = self.sketch.row_variances(sizes, sizes, sizes, np.array([variance]))
        gain = median_variance(self.sketch.rows)
        return gain * collisions.item(), gain * noise.item()

    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        sides = self.sketch.sides
        distinct, key_numbers = np.unique(rows.items[:, KEY], return_inverse=True)
        places = key_numbers * sides + rows.items[:, SIDE]
        sizes = []
        for start, stop in zip(*spans, strict=True):
            counts = np.bincount(
                places[start:stop], rows.amounts[start:stop], len(distinct) * sides
            )
            left = counts[::sides]
            right = counts[sides - 1 :: sides]
            sizes.append([left @ right])
        return np.array(sizes, float)


KINDS["join"] = Kind(
    join_size,
    {"refresh_every": Option.integer("Reads one bucket in this many at each step.")},
    ("left", "right"),
)
