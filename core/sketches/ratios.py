"""Estimates a mean and its 95% interval from a noisy sum and a noisy count.

Privacy noise can put the count near zero or below it. Plain division would then give a wild mean,
and a normal interval would be far too narrow. So the divisor has a floor, and the interval is
Fieller's, which allows for noise in both. Means and standard deviations both use this.
"""

from dataclasses import dataclass

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.intervals import Z_95


@dataclass(frozen=True)
class Centred:
    """Measures values from the middle of their bounds, which gives a sum the least sensitivity.

    An event adds the largest such value to its count, so that count and sum have the same scale.

    Sensitivity is the most that one event can change the sum, and the noise is in proportion to it.
    Counters hold integers: 1 stands for a value of `bounds.grid`, and `bounds.reach` is the
    largest.
    """

    value: Bounds

    def __post_init__(self) -> None:
        if self.value.max - self.value.min < 2e-100:
            raise FastGameError("A mean's `min` must be below its `max`.")

    @property
    def middle(self) -> float:
        return (self.value.min + self.value.max) / 2

    @property
    def bounds(self) -> Bounds:
        """The bounds of a centred value."""
        half = (self.value.max - self.value.min) / 2
        return Bounds(-half, half)

    def to_grid(self, values: Floats) -> Ints:
        """Centres and clips values, and returns them in a counter's units."""
        return self.bounds.to_grid(values - self.middle)

    def means(self, pairs: Ints, variances: Floats) -> tuple[Floats, ...]:
        """Returns estimates, deviations, lows and highs, from `pairs[step, key]`: a count, a sum.

        The deviation is that of a normal interval of the same length.
        """
        count = pairs[..., 0].astype(float)
        total = pairs[..., 1].astype(float)
        # An event adds `reach` to the count, so the ratio is in units of half the bounds' range.
        unit = self.bounds.reach * self.bounds.grid
        mean, low, high = (
            np.clip(self.middle + unit * ratio, self.value.min, self.value.max)
            for ratio in ratio_interval(total, count, noise_slack(variances))
        )
        return mean, (high - low) / (2 * Z_95), low, high


def noise_slack(variances: Floats) -> Floats:
    """Returns the squared 95% bound on a cell's noise, with a row a step."""
    return Z_95**2 * (variances[:, None] + 1 / 12)  # rounding adds 1/12


def ratio_interval(
    total: Floats, count: Floats, slack: Floats, gain: Floats | float = 1.0
) -> tuple[Floats, Floats, Floats]:
    """Returns the ratio of a noisy total to a noisy count, and the ends of Fieller's 95% interval.

    At the true ratio m, total - m count is pure noise, with (gain + m^2) times the variance of the
    count's. The interval holds every m at which that is plausible. Where the count is within the
    noise of zero, it has no ends.

    Args:
        total: the numerator.
        count: the denominator, whose noise is independent of the numerator's.
        slack: `noise_slack` of the count.
        gain: the variance of the total's noise, as a multiple of the count's.
    """
    is_clear = count > np.sqrt(slack)
    # The ends are the roots in m of (total - m count)^2 = slack (gain + m^2).
    leading = np.where(is_clear, count**2 - slack, 1)
    spread = np.sqrt(slack * (total**2 + gain * leading))
    low = np.where(is_clear, (count * total - spread) / leading, -np.inf)
    high = np.where(is_clear, (count * total + spread) / leading, np.inf)
    # The floor keeps the estimate from dividing by a count that is mostly noise.
    return total / np.maximum(count, np.sqrt(slack)), low, high
