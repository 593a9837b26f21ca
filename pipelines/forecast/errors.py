"""The error that a release can be expected to have, at the step where it is largest."""

import math
from dataclasses import dataclass

import numpy as np

from fastgame_beam.core.counts import KeyedTotals
from fastgame_beam.core.join import Join
from fastgame_beam.core.median import median_variance
from fastgame_beam.core.ranges import Ranges
from fastgame_beam.core.release import Release
from fastgame_beam.core.tables import EntrySums, Tables
from fastgame_beam.pipelines.forecast.rectangles import typical_rectangles
from fastgame_beam.transforms.plan import Planned

_EVENTS_A_KEY = (1, 100, 10_000)


@dataclass(frozen=True)
class Expected:
    """A query's variance from noise is `linear + quadratic`, which go as 1/rho and 1/rho^2.

    `collisions` is the deviation that hashing may add, whatever rho is. `size` is the true answer,
    where the error depends on one.
    """

    query: str
    linear: float
    collisions: float
    quadratic: float = 0.0
    size: float | None = None

    @property
    def noise(self) -> float:
        return math.sqrt(self.linear + self.quadratic)

    def budget_factor(self, target: float) -> float:
        """By how much rho must be multiplied for the noise to have the deviation `target`."""
        root = math.sqrt(self.linear**2 + 4 * self.quadratic * target**2)
        return (self.linear + root) / (2 * target**2)


def expected_errors(planned: Planned, events: int) -> list[Expected]:
    """For a stream of `events` events."""
    sketch, variance = planned.release.sketch, _worst_variance(planned.release)
    if isinstance(sketch, Join):
        return _of_join(sketch, variance, events)
    if isinstance(sketch, Ranges):
        tables = sketch.tables
        named = _parts(sketch.estimator([q for _, q in planned.queries]), tables, variance, events)
        typical = _parts(sketch.estimator(typical_rectangles(sketch)), tables, variance, events)
        names = [*(name for name, _ in planned.queries), "a random rectangle"]
        rows = [*named, np.mean(typical, axis=0).tolist()]
    else:
        assert isinstance(sketch, KeyedTotals)
        one = EntrySums.single(sketch.tables, np.zeros(1, np.int64), sketch.grid)
        reach = sketch.value.reach if sketch.value else 1
        names, rows = ["each key"], _parts(one, sketch.tables, variance, events * reach)
    return [
        Expected(name, noise, math.sqrt(collisions))
        for name, (noise, collisions) in zip(names, rows, strict=True)
    ]


def _worst_variance(release: Release) -> float:
    """A window's is largest where it straddles the tree's two halves, and a total's at the end."""
    horizon = release.budget.mechanism.horizon
    half = (1 << (horizon - 1).bit_length()) // 2
    return float(release.variance([max(half, release.window) + 1, horizon]).max())


def _parts(sums: EntrySums, tables: Tables, variance: float, total: int) -> list[list[float]]:
    """Each query's variance from noise, and a bound on that from collisions.

    The bound holds for any data whose amounts add up to `total` in size. For the median of three
    rows or more it is 3 (total / width)^2 an entry, which the heaviest keys cannot raise.
    """
    noise = variance * (sums.plain_gain + sums.sketched_gain)
    weight = float(tables.weights[tables.hashed].max(initial=0))
    squared_factors = sums.sketched_gain * weight**2 / median_variance(tables.rows)
    share = 1 / (tables.width * tables.rows) if tables.rows < 3 else 3 / tables.width**2
    return np.column_stack([noise, squared_factors * share * float(total) ** 2]).tolist()


def _of_join(join: Join, variance: float, events: int) -> list[Expected]:
    """Sides of equal size, with every key as frequent on both."""
    each_side = max(events // join.sides, 1)
    gain, nothing, variances = median_variance(join.rows), np.zeros(1), np.array([variance])
    quadratic = gain * join.row_variances(nothing, nothing, nothing, variances)[1].item()
    expected = []
    for frequency in (f for f in _EVENTS_A_KEY if f <= each_side):
        size = np.array([float(each_side * frequency)])
        collisions, noise = (
            gain * v.item() for v in join.row_variances(size, size, size, variances)
        )
        name = f"size, at {frequency:,} event{'s' * (frequency > 1)} a key"
        expected.append(
            Expected(name, noise - quadratic, math.sqrt(collisions), quadratic, size.item())
        )
    return expected
