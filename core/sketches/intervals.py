"""An estimate's 95% interval."""

from typing import NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Floats

Z_95 = 1.959963984540054


def half_width(estimates: Floats, stddevs: Floats) -> Floats:
    """Returns how far a 95% interval reaches on each side.

    A whole number's error is whole too, so under small noise an interval that stopped just short
    of one would cover as little as 87%. It is taken out to that number.
    """
    reach = Z_95 * stddevs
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
