"""A mean and its interval, from a noisy count and a noisy sum."""

from dataclasses import dataclass

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.intervals import Z_95


@dataclass(frozen=True)
class Centred:
    """Values less the middle of their bounds. An event adds the largest such value to the count."""

    value: Bounds

    def __post_init__(self) -> None:
        if self.value.max - self.value.min < 2e-100:
            raise FastGameError("A mean's `min` must be below its `max`.")

    @property
    def middle(self) -> float:
        return (self.value.min + self.value.max) / 2

    @property
    def bounds(self) -> Bounds:
        half = (self.value.max - self.value.min) / 2
        return Bounds(-half, half)

    def to_grid(self, values: Floats) -> Ints:
        return self.bounds.to_grid(values - self.middle)

    def means(self, pairs: Ints, variances: Floats) -> tuple[Floats, ...]:
        """Estimates, deviations, lows and highs, from `pairs[step, key]` of a count and a sum.

        With c and s those two, s - m c is pure noise at the true ratio m, of variance v (1 + m^2).
        The interval holds every m at which that is plausible (Fieller's). Where the count is within
        the noise of zero, it is the whole of the bounds. The deviation is that of a normal interval
        of the same length.
        """
        count, total = pairs[..., 0].astype(float), pairs[..., 1].astype(float)
        slack = Z_95**2 * (variances[:, None] + 1 / 12)
        clear = count > np.sqrt(slack)
        curve = np.where(clear, count**2 - slack, 1)
        reach = np.sqrt(slack * (total**2 + curve))
        low = np.where(clear, (count * total - reach) / curve, -np.inf)
        high = np.where(clear, (count * total + reach) / curve, np.inf)
        unit = self.bounds.reach * self.bounds.grid
        mean, low, high = (
            np.clip(self.middle + unit * ratio, self.value.min, self.value.max)
            for ratio in (total / np.maximum(count, np.sqrt(slack)), low, high)
        )
        return mean, (high - low) / (2 * Z_95), low, high
