"""An estimate's 95% interval."""

from typing import NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Floats

Z_95 = 1.959963984540054


def half_width(estimates: Floats, stddevs: Floats) -> Floats:
    """How far a 95% interval reaches on each side.

    A whole number's error is whole too, so under small noise an interval that stopped just short
    of one would cover as little as 87%. It is taken out to that number.
    """
    reach = Z_95 * stddevs
    whole = (estimates == np.rint(estimates)) & (reach < 6)
    return np.where(whole, np.maximum(reach, np.rint(reach)), reach)


class Estimate(NamedTuple):
    """A private answer, its standard deviation, and a 95% interval."""

    estimate: float
    stddev: float
    low: float
    high: float


def with_intervals(estimates: Floats, stddevs: Floats, *ends: Floats) -> list[list[float]]:
    """The fields of `Estimate`, as columns. Intervals are normal, unless `ends` are given."""
    estimates, reach = estimates + 0.0, half_width(estimates, stddevs)  # -0.0 + 0.0 is 0.0
    return [
        part.tolist()
        for part in (estimates, stddevs, *(ends or (estimates - reach, estimates + reach)))
    ]
