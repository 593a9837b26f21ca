"""One axis of a count over ranges, such as age: equal bins between public bounds.

Counters exist only for whole bins, so this maps both the data's values and a query's ends to bins.
"""

import math
import sys
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints, Mask
from fastgame_beam.core.errors import FastGameError, finite_number, whole_number
from fastgame_beam.core.settings import Option, Setting

AXIS = {
    "min": Option.number("Where the first bin starts.", required=True),
    "max": Option.number("Where the last bin ends.", required=True),
    "bins": Option.integer("The number of equal bins.", required=True),
}


@dataclass(frozen=True)
class Dimension:
    """One axis of `RangeCounts`: equal bins between public bounds.

    A point outside [min, max) is left out, and the ends of a query move to the nearest bin edge.
    The bounds are published, so never take them from the private data.

    Args:
        min: where the first bin starts.
        max: where the last bin ends.
        bins: the number of bins, from 1 to 2^32. More bins resolve finer ranges, with more noise.

    Raises:
        FastGameError: if `min` is not below `max`, or `bins` is not a whole number in range.

    Example:
        >>> from fastgame_beam.core import Dimension
        >>> age = Dimension(min=0, max=100, bins=20)
        >>> age.edge(1)
        5.0
    """

    min: float
    max: float
    bins: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "min", finite_number("min", self.min))
        object.__setattr__(self, "max", finite_number("max", self.max))
        object.__setattr__(self, "bins", whole_number("bins", self.bins, 1, 2**32))
        if not 1e-100 < self.max - self.min < 1e100:
            raise FastGameError(f"`min` ({self.min:g}) must be below `max` ({self.max:g}).")

    @classmethod
    def read(cls, axis: Setting) -> "Dimension":
        """Reads a job file's `min`, `max` and `bins`."""
        return cls(**axis.read(AXIS))

    @property
    def depth(self) -> int:
        """The number of halvings from the whole axis down to one bin."""
        return max((self.bins - 1).bit_length(), 1)

    def edge(self, index: int) -> float:
        """Where a bin starts, in the data's units."""
        return self.min + (self.max - self.min) * index / self.bins

    def as_written(self, edges: list[int]) -> list[float]:
        """Returns where bins start, rounded so that an edge is 0.3 and not 0.30000000000000004."""
        digits = 14 - math.floor(math.log10(max(-self.min, self.max)))
        return [round(self.edge(index), digits) for index in edges]

    def bin(self, values: Floats) -> tuple[Ints, Mask]:
        """Returns each value's bin, and whether the value lies within the bounds."""
        inside = (values >= self.min) & (values < self.max)
        per_unit = self.bins / (self.max - self.min)
        # A value on an edge, such as 0.3 with bins of 0.1, must not slip below it by rounding.
        slack = min(4 * sys.float_info.epsilon * max(-self.min, self.max) * per_unit, 0.01)
        position = (np.where(inside, values, self.min) - self.min) * per_unit + slack
        return np.minimum(position.astype(np.int64), self.bins - 1), inside

    def snap(self, interval: Any) -> list[int]:
        """The bin edges nearest to a half-open `[low, high]`. None stands for no bound."""
        if not isinstance(interval, list | tuple | np.ndarray) or len(interval) != 2:
            raise FastGameError(f"A range is a pair [low, high], not {interval!r}.")
        edges = []
        for value, bound in zip(interval, (self.min, self.max), strict=True):
            value = bound if value is None else value
            if not isinstance(value, Real) or value != value:  # only NaN differs from itself
                raise FastGameError(f"A range's ends must be numbers, not {value!r}.")
            # Compared before it is converted, since a huge integer has no float.
            if value < self.min:
                inside = self.min
            elif value < self.max:
                inside = float(value)
            else:
                inside = self.max
            edges.append(math.floor((inside - self.min) / (self.max - self.min) * self.bins + 0.5))
        if edges[0] >= edges[1]:
            raise FastGameError(
                f"[{interval[0]}, {interval[1]}) covers no bin: bins are "
                f"{self.edge(1) - self.min:g} wide, from {self.min:g} to {self.max:g}. Give the "
                "low end first, and make the range at least a bin wide."
            )
        return edges


def read_interval(setting: Setting) -> list[float | None]:
    """Reads a job file's `[low, high]`. Null or an infinity leaves an end open."""
    unbounded = ("null", "~", ".inf", "-.inf", "+.inf", "inf", "-inf")
    return [
        None if end.value is None or end.text().lower() in unbounded else end.number()
        for end in setting.items()
    ]
