"""Private counts of the points in any rectangle, over one to three numeric fields.

Adding up a noisy counter for every bin in a rectangle would add up all their noise. So counts are
kept at many resolutions, and a large rectangle needs only a few coarse ones.

A basis (`range_bases`) gives each dimension a hierarchy of levels, from single bins to the whole
axis. A *component* is the grid made by one level of each dimension, and an *entry* is one box of
that grid. A point updates one entry of every component. A rectangle is a weighted sum of a few
entries of each, which are its *terms*.

A small component is *plain*, with a counter for each entry. A large one is *sketched*: its entries
are hashed into a CountSketch. (The class `Terms` is unrelated: it holds a design's arguments.)
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Mask, Words, inline, kernel, mix
from fastgame_beam.core.errors import FastGameError, one_of, suggest
from fastgame_beam.core.noise.fastgame import FastGaMe
from fastgame_beam.core.privacy.budget import Budget
from fastgame_beam.core.settings import Option, mapping_schema, named_schema
from fastgame_beam.core.sketches.cell_map import CellMap, EntrySums
from fastgame_beam.core.sketches.dimension import AXIS, Dimension, read_interval
from fastgame_beam.core.sketches.exact import Rows, Spans
from fastgame_beam.core.sketches.expected import Expected, error_parts
from fastgame_beam.core.sketches.kinds import KINDS, Design, Kind, Terms
from fastgame_beam.core.sketches.linear import LinearSketch, Queries, where_counted
from fastgame_beam.core.sketches.median import median_variance
from fastgame_beam.core.sketches.profile import Extremes, Profile
from fastgame_beam.core.sketches.range_bases import BASES
from fastgame_beam.core.sketches.sizing import MAX_DEFAULT_CELLS, Sketch

MAX_TERMS = 2**25  # of all of one estimator's queries
_BITS = 2  # in `Ranges._levels`, the column after a level's shift and negate


@inline
def _extend(entry: int, index: int, bits: int, hashed: bool) -> int:
    """Adds a dimension's index to an entry. A sketched entry may need 96 bits, so it is mixed."""
    return (np.int64(mix(entry)) if hashed else entry << bits) + index  # type: ignore[return-value]


@kernel
def _entries_of_points(updates: Ints, levels: Ints, hashed: Mask) -> tuple[Ints, Ints]:
    """Returns each point's entry and signed amount in every component, with a row a point.

    `levels` is `Ranges._levels`, and `hashed` says which components are CountSketches.
    """
    parts = levels.T.copy()  # with the components side by side, for vector units
    shifts, negates, bits = parts[0], parts[1], parts[2]
    entries = np.empty((len(updates), len(levels)), np.int64)
    amounts, mixes = np.empty_like(entries), bool(hashed.any())
    for i in range(len(updates)):
        # An update is the point's bin in each dimension, and last its amount, `whole`. Below, c
        # numbers the components and d the dimensions.
        entry, amount, point, whole = entries[i], amounts[i], updates[i, 0], updates[i, -1]
        for c in range(len(entry)):
            entry[c], amount[c] = point >> shifts[0, c], -whole if point & negates[0, c] else whole
        for d in range(1, len(shifts)):
            point = updates[i, d]
            for c in range(len(entry)):
                entry[c] = _extend(entry[c], point >> shifts[d, c], bits[d, c], mixes and hashed[c])
                amount[c] = -amount[c] if point & negates[d, c] else amount[c]
    return entries, amounts


@kernel
def _entries_of_terms(components: Ints, indices: Ints, levels: Ints, hashed: Mask) -> Ints:
    """Returns each term's entry, given its component and its index in each dimension."""
    entries = indices[0].copy()
    for i, c in enumerate(components):
        for d in range(1, len(indices)):
            entries[i] = _extend(entries[i], indices[d, i], levels[c, d, _BITS], hashed[c])
    return entries


@dataclass(frozen=True)
class Ranges(LinearSketch):
    """The components of a range release. An update is a bin of each dimension, and a sign.

    Attributes:
        names: the field of each dimension.
        dimensions: their bounds and bins.
        basis: a name in `BASES`.
        rows: how many rows each sketched component's CountSketch has.
        width: the cells in each of those rows.
        seed: the seed of their public hash functions.
        plain_up_to: components with at most so many entries are plain arrays, and exact.
        weights: the factors on a plain and on a sketched component's updates.
    """

    layout = "ranges"
    kind = "ranges"
    query_field = "range"
    names: tuple[str, ...]
    dimensions: tuple[Dimension, ...]
    basis: str
    rows: int
    width: int
    seed: int
    plain_up_to: int
    weights: tuple[int, int]

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        dimensions = [Dimension(**each) for each in fields["dimensions"]]
        return super().from_fields(fields | {"dimensions": dimensions})

    @functools.cached_property
    def _levels(self) -> Ints:
        """An array indexed by component and dimension, of (shift, negate, bits).

        On that axis, bin x has the index `x >> shift`, which takes `bits` bits. The point's amount
        changes sign if `x & negate` is nonzero.
        """
        by_dimension = [
            [(*level, d.depth - level.shift) for level in BASES[self.basis].levels(d.depth)]
            for d in self.dimensions
        ]
        return np.array(list(itertools.product(*by_dimension)))

    @property
    def entries(self) -> list[int]:
        """How many entries each component has."""
        return [1 << bits for bits in self._levels[:, :, _BITS].sum(axis=1).tolist()]

    @functools.cached_property
    def cell_map(self) -> CellMap:
        sizes = [size if size <= self.plain_up_to else 0 for size in self.entries]
        return CellMap(sizes, self.rows, self.width, self.seed, self.weights)

    @property
    def lightest(self) -> float:
        return int(self.cell_map.weights.min()) ** 2 / self.squared_sensitivity

    @property
    def columns(self) -> int:
        return len(self.dimensions) + 1

    def updates(self, columns: Sequence[Floats]) -> tuple[Ints, Mask]:
        """An update for each point, and which points lie inside the bounds."""
        updates = np.ones((len(columns[0]), len(columns) + 1), np.int64)
        counted = np.ones(len(updates), bool)
        for d, (dimension, values) in enumerate(zip(self.dimensions, columns, strict=True)):
            updates[:, d], inside = dimension.bin(values)
            counted &= inside
        return updates, counted

    def extract(self, keys: Words, values: list[NDArray[Any]], side: int) -> tuple[Ints, Ints]:
        return where_counted(*self.updates(values))

    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        return self.cell_map.touch(*_entries_of_points(updates, self._levels, self.cell_map.hashed))

    def query(self, asked: Any) -> list[list[int]]:
        """Turns a mapping from dimension to `[low, high]` into the bin edges of every dimension."""
        if not isinstance(asked, Mapping):
            raise FastGameError(f"A rectangle maps dimensions to [low, high], not {asked!r}.")
        for name in asked:
            if name not in self.names:
                raise FastGameError(f"`{name}` is no dimension. {suggest(str(name), self.names)}")
        return [
            dimension.snap((None, None) if asked.get(name) is None else asked[name])
            for name, dimension in zip(self.names, self.dimensions, strict=True)
        ]

    def query_name(self, asked: Any) -> str:
        """Names a rectangle by its sides, as in `delay=60:,distance=0:500`."""
        ends = {
            name: ":".join("" if end is None else f"{end:.15g}" for end in interval)
            for name, interval in sorted(asked.items())
            if interval is not None
        }
        return ",".join(f"{name}={text}" for name, text in ends.items()) or "all"

    def query_notes(self, asked: Any) -> list[str]:
        return [
            f"{name} = {end:.12g} is read as {dimension.edge(index):.12g}, the nearest bin edge."
            for name, dimension, edges in zip(
                self.names, self.dimensions, self.query(asked), strict=True
            )
            for end, index in zip(asked.get(name) or (None, None), edges, strict=True)
            if end is not None and f"{end:.12g}" != f"{dimension.edge(index):.12g}"
        ]

    @property
    def max_queries(self) -> int:
        return MAX_TERMS // max(len(self._levels) * 2 ** len(self.dimensions), 64)

    def estimator(self, queries: Sequence[Any]) -> EntrySums:
        """Writes each rectangle as a product of its intervals, one dimension at a time."""
        edges = np.array(queries, np.int64).reshape(len(queries), len(self.dimensions), 2)
        # Each term has a query that owns it, a factor, a component and an index a dimension.
        owners = np.arange(len(edges))
        factors = np.ones(len(edges))
        components = np.zeros(len(edges), np.int64)
        indices: list[Ints] = []
        for d, dimension in enumerate(self.dimensions):
            # No point lies in the padding, and a query that takes it in has one edge fewer.
            high = np.where(edges[:, d, 1] == dimension.bins, 2**dimension.depth, edges[:, d, 1])
            low = edges[:, d, 0]
            entries, weights = BASES[self.basis].decompose(dimension.depth, low, high)
            # Each term so far splits into one for every entry that this dimension's interval needs.
            term, level, side = np.nonzero((weights != 0)[owners])
            owners = owners[term]
            factors = factors[term] * weights[owners, level, side]
            components = components[term] * weights.shape[1] + level
            indices = [*(index[term] for index in indices), entries[owners, level, side]]
        entries = _entries_of_terms(
            components, np.array(indices), self._levels, self.cell_map.hashed
        )
        return EntrySums(self.cell_map, len(edges), owners, components, entries, factors)


def ranges(
    budget: Budget, dimensions: Mapping[str, Dimension], basis: str, sketch: Sketch
) -> Ranges:
    """Builds a `Ranges`, and chooses whatever part of its shape `sketch` leaves open.

    1. The width balances hash collisions against noise, and is halved until the counters fit.
    2. Components that hashing would hardly shrink stay plain.
    3. With the Haar basis, weights divide the budget between plain and sketched components.

    "The paper" is the one whose mechanism, FastGaMe, this library implements. The dyadic basis with
    the `paper` calibration reproduces its structure.
    """
    if not 1 <= len(dimensions) <= 3 or not all(
        isinstance(dimension, Dimension) for dimension in dimensions.values()
    ):
        raise FastGameError("`dimensions` must map one to three names to their min, max and bins.")
    is_haar = one_of("basis", basis, BASES) == "haar"
    # The paper's own structure sketches every component, however small.
    as_in_paper = not is_haar and budget.mechanism == FastGaMe(budget.mechanism.horizon, "paper")
    rows = sketch.rows or (3 if is_haar else 5)
    unsized = Ranges(
        tuple(dimensions), tuple(dimensions.values()), basis, rows, 1, sketch.seed, 0, (1, 1)
    )
    entries = unsized.entries
    width = sketch.width or sketch.balanced_width(rows, budget.deviation(len(entries)))

    def cells(width: int) -> int:
        if as_in_paper:
            return len(entries) * rows * width
        return sum(min(size, rows * width) for size in entries)

    plain_up_to = 0
    if not sketch.width:
        while width > 1 and cells(width) > MAX_DEFAULT_CELLS:
            width //= 2
        if sum(entries) <= min(2 * cells(width), MAX_DEFAULT_CELLS):
            plain_up_to = max(entries)  # sketching would save too little to be worth its error
    plain_up_to = 0 if as_in_paper else max(plain_up_to, rows * width)

    weights = (1, 1)
    if is_haar and max(entries) > plain_up_to:
        # Each component serves a random rectangle about equally, so its best share of the budget
        # goes as the root of its inefficiency: 1 if plain, rows * median_variance if sketched.
        ratio = Fraction((rows / median_variance(rows)) ** 0.25)
        weights = ratio.limit_denominator(3).as_integer_ratio()
    return replace(unsized, width=width, plain_up_to=plain_up_to, weights=weights)


def range_counts(
    terms: Terms,
    dimensions: Mapping[str, Dimension],
    queries: Mapping[str, Any] | None = None,
    basis: str = "haar",
) -> Design:
    """Designs a range release that publishes the named rectangles in `queries`."""
    sketch = ranges(terms.budget, dimensions, basis, terms.shape)
    fixed = {"basis": basis, "dimensions": [*map(asdict, sketch.dimensions)]}
    return Design(sketch, [*(queries or {}).items()], [(None, sketch.names)], fixed)


class RangesProfile(Profile[Ranges], of=Ranges):
    """Gives the tools error forecasts and true counts of rectangles. Nothing published uses it."""

    title = "Counts in ranges"

    def expected_errors(self, queries: Queries, variance: float, events: int) -> list[Expected]:
        def variances(rectangles: list[Any]) -> list[list[float]]:
            estimator = self.sketch.estimator(rectangles)
            return error_parts(estimator, self.sketch.cell_map, variance, events)

        names = [name for name, _ in queries] + ["a random rectangle"]
        parts = variances([query for _, query in queries])
        parts.append(np.mean(variances(self.typical_queries()), axis=0).tolist())
        return [
            Expected(name, noise, math.sqrt(collisions))
            for name, (noise, collisions) in zip(names, parts, strict=True)
        ]

    def typical_queries(self, count: int = 0) -> list[Any]:
        """Rectangles with edges uniform over the bins: a hundred, or fewer if each reads a lot."""
        choose = np.random.default_rng(0).choice
        return [
            [sorted(choose(d.bins + 1, 2, replace=False).tolist()) for d in self.sketch.dimensions]
            for _ in range(count or min(self.sketch.max_queries // 30, 100))
        ]

    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        coordinates = np.ascontiguousarray(rows.items.T)
        starts, stops = spans
        counts = []
        for query in queries:
            # Kept updates hold bin numbers, and the input's own rows hold the data's units.
            box = query if kept else list(map(Dimension.as_written, self.sketch.dimensions, query))
            low, high = np.hsplit(np.array(box), 2)
            inside = np.all((coordinates >= low) & (coordinates < high), axis=0)
            running = np.append(0, np.cumsum(rows.amounts * inside))
            counts.append(running[stops] - running[starts])
        return np.array(counts, float).T

    def extremes(self) -> Extremes:
        return Extremes((), [[d.min, math.nextafter(d.max, d.min)] for d in self.sketch.dimensions])

    @property
    def mixes_signs(self) -> bool:
        return self.sketch.basis == "haar"

    def caption(self, query: Any) -> str:
        axes = zip(self.sketch.names, self.sketch.dimensions, query, strict=True)
        sides = [
            f"{name} {dimension.edge(low):.10g} to {dimension.edge(high):.10g}"
            for name, dimension, (low, high) in axes
            if high - low < dimension.bins
        ]
        return ", ".join(sides) or "everything"


KINDS["ranges"] = Kind(
    range_counts,
    {
        "basis": Option.choice(BASES, "How a range is written as entries of the hierarchy."),
        "dimensions": Option(
            lambda setting: setting.each(Dimension.read),
            named_schema(mapping_schema(AXIS)),
            "One to three numeric fields, each with its bounds and bins.",
        ),
        "queries": Option(
            lambda setting: setting.each(lambda rectangle: rectangle.each(read_interval)),
            named_schema(named_schema({"type": "array", "minItems": 2, "maxItems": 2})),
            "Named rectangles to publish at every step, as [low, high] by dimension.",
        ),
    },
)
