"""Defines `Estimate`, a noisy answer with its error, and computes its 95% interval.

Every private answer holds noise. Without an interval, a reader could take that for a real change.
"""

from typing import NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Floats

Z_95 = 1.959963984540054


def half_width(estimates: Floats, stddevs: Floats) -> Floats:
    """Returns how far a 95% interval reaches on each side of each estimate.

    That is normally 1.96 standard deviations. But a whole-number estimate, such as a count, has a
    whole-number error: a reach of 1.9 covers only errors of -1, 0 and 1. Under small noise such an
    interval could cover as little as 87%, so a reach just short of a whole number is rounded up.
    """
    reach = Z_95 * stddevs
    # Past a reach of 6, one more whole number adds little coverage.
    whole = (estimates == np.rint(estimates)) & (reach < 6)
    return np.where(whole, np.maximum(reach, np.rint(reach)), reach)


class Estimate(NamedTuple):
    """A private answer, with its error.

    The error is that of the noise, and of hash collisions where there is a sketch. It leaves out
    what clipping removed.

    Attributes:
        estimate: the noisy answer. A count may come out negative.
        stddev: the standard deviation of its error.
        low: the lower end of a 95% interval.
        high: the upper end.

    Example:
        >>> from fastgame_beam.core import Counts, Privacy
        >>> answer = Counts(["a"], privacy=Privacy(rho=0.005), horizon=1).read(1)["a"]
        >>> round(answer.stddev), round(answer.high - answer.low)
        (10, 39)
    """

    estimate: float
    stddev: float
    low: float
    high: float


def with_intervals(estimates: Floats, stddevs: Floats, *ends: Floats) -> list[list[float]]:
    """Returns the fields of `Estimate` as columns. Intervals are normal unless `ends` are given."""
    estimates = estimates + 0.0  # turns -0.0 into 0.0
    if not ends:
        reach = half_width(estimates, stddevs)
        ends = (estimates - reach, estimates + reach)
    return [column.tolist() for column in (estimates, stddevs, *ends)]
