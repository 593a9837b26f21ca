"""Clips real values to public bounds, and puts them on the integer grid of the counters.

Noise can hide only a bounded value, so without clipping one huge value would show in a sum.
Counters are integers, whose sums are exact in any order. The *grid* is what one integer is worth.
Rounding is towards zero, so that it never makes a value's size or a vector's norm larger.
"""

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
        """The largest absolute value within the bounds."""
        return max(-self.min, self.max)

    @property
    def grid(self) -> float:
        """What one unit of a counter is worth: a power of two, so that dividing by it is exact."""
        return 2.0 ** (math.frexp(self.magnitude)[1] - _BITS)

    @property
    def reach(self) -> int:
        """The largest size of a value on the grid."""
        return int(self.magnitude / self.grid)

    @property
    def clipping(self) -> str:
        """What is done to values, in words."""
        return f"values clipped to between {self.min:.10g} and {self.max:.10g}"

    @property
    def extremes(self) -> list[float]:
        """Values for the audit to try: the bounds, and one far beyond them."""
        return [self.max, self.min, self.max + 10 * self.magnitude]

    def to_grid(self, values: Floats) -> Ints:
        """Clips each finite value, and returns it in a counter's units."""
        return (np.clip(values, self.min, self.max) / self.grid).astype(np.int64)

    def vector_to_grid(self, values: Floats) -> Ints:
        """Clips a finite vector to an L2 norm of `reach`, which is then checked in integers."""
        largest = float(np.abs(values).max(initial=0))
        if largest > 0:
            direction = values / largest  # so that the norm cannot overflow
            limit = self.magnitude / float(np.linalg.norm(direction))
            if largest > limit:
                values = direction * limit
        amounts = self.to_grid(values)
        # Floating-point error may leave the norm just too large. Move entries towards zero.
        while int(amounts @ amounts) > self.reach**2:
            amounts -= np.sign(amounts)
        return amounts
