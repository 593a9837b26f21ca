"""Puts real values on an integer grid, rounding towards zero so that no norm can grow."""

import math
from dataclasses import dataclass

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.errors import FastGameError, finite_number

# A value keeps 26 bits of its bound, which leaves a counter room for 2^37 of the largest.
_BITS = 26


@dataclass(frozen=True)
class Bounds:
    """The public interval to which each value is clipped."""

    min: float
    max: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "min", finite_number("min", self.min))
        object.__setattr__(self, "max", finite_number("max", self.max))
        if self.min > self.max:
            raise FastGameError(f"`min` ({self.min:g}) is above `max` ({self.max:g}). Swap them.")
        if not 1e-100 <= self.magnitude <= 1e100:
            raise FastGameError("The larger bound must be from 1e-100 to 1e100 in size.")

    @property
    def magnitude(self) -> float:
        return max(-self.min, self.max)

    @property
    def grid(self) -> float:
        """A power of two, so that dividing by it is exact."""
        return 2.0 ** (math.frexp(self.magnitude)[1] - _BITS)

    @property
    def reach(self) -> int:
        """The largest size of a value on the grid."""
        return int(self.magnitude / self.grid)

    @property
    def clipping(self) -> str:
        return f"values clipped to between {self.min:.10g} and {self.max:.10g}"

    @property
    def extremes(self) -> list[float]:
        """The bounds, and a value to clip."""
        return [self.max, self.min, self.max + 10 * self.magnitude]

    def to_grid(self, values: Floats) -> Ints:
        """Clips finite values, each alone."""
        return (np.clip(values, self.min, self.max) / self.grid).astype(np.int64)

    def vector_to_grid(self, values: Floats) -> Ints:
        """Clips a finite vector to an L2 norm of `reach`, which is then checked in integers."""
        largest = float(np.abs(values).max(initial=0))
        if largest > 0:
            direction = values / largest
            if largest > (limit := self.magnitude / float(np.linalg.norm(direction))):
                values = direction * limit
        amounts = self.to_grid(values)
        while int(amounts @ amounts) > self.reach**2:
            amounts -= np.sign(amounts)
        return amounts
