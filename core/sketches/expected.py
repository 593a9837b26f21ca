"""Forecasts the error of a query from public parameters alone.

A privacy budget cannot be refunded, so a user needs to see the error before spending any. `fastgame
plan` prints these forecasts. Error has two sources: the privacy noise, which shrinks as the budget
*rho* grows, and *collisions* between keys that a CountSketch hashes to one counter.
"""

import math
from dataclasses import dataclass

import numpy as np

from fastgame_beam.core.sketches.cell_map import CellMap, EntrySums
from fastgame_beam.core.sketches.median import median_variance

# Where a key's error depends on its number of events, a forecast is given for each of these.
TYPICAL_EVENTS = (1000, 10_000, 100_000)


@dataclass(frozen=True)
class Expected:
    """The forecast for one query.

    Attributes:
        query: its name, or a description.
        linear: the part of its variance from noise that goes as 1 / rho.
        collisions: the standard deviation that hashing may add, whatever rho is.
        quadratic: the part of its variance from noise that goes as 1 / rho^2, as in a join.
        size: the true answer that is assumed, where the error depends on one.
    """

    query: str
    linear: float
    collisions: float
    quadratic: float = 0.0
    size: float | None = None

    @property
    def noise(self) -> float:
        """The standard deviation from noise."""
        return math.sqrt(self.linear + self.quadratic)

    def budget_factor(self, target: float) -> float:
        """Returns the factor on rho that gives the noise a standard deviation of `target`."""
        # Solves linear / f + quadratic / f^2 = target^2 for the factor f.
        root = math.sqrt(self.linear**2 + 4 * self.quadratic * target**2)
        return (self.linear + root) / (2 * target**2)


def error_parts(
    sums: EntrySums, cell_map: CellMap, variance: float, total: int
) -> list[list[float]]:
    """Returns each query's variance from noise, and a bound on its variance from collisions.

    The bound holds for any data whose amounts add up to `total` in size. For the median of three
    rows or more it is 3 (total / width)^2 an entry, which the heaviest keys cannot raise.

    `sums` writes each query as a weighted sum of entries, such as keys. Its *gains* are the query's
    variance as a multiple of `variance`, which is that of one counter's noise.
    """
    noise = variance * (sums.plain_gain + sums.sketched_gain)
    weight = float(cell_map.weights[cell_map.hashed].max(initial=0))
    # Undoes the scaling in `sketched_gain`, leaving the sum of a query's squared coefficients.
    squared_factors = sums.sketched_gain * weight**2 / median_variance(cell_map.rows)
    # One entry's variance from collisions, as a fraction of total^2.
    share = 1 / (cell_map.width * cell_map.rows) if cell_map.rows < 3 else 3 / cell_map.width**2
    return np.column_stack([noise, squared_factors * share * float(total) ** 2]).tolist()
