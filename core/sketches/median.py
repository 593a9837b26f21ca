"""How much the median over a sketch's rows varies."""

import functools
import math

import numpy as np

from fastgame_beam.core.compiled import Floats


@functools.cache
def median_variance(rows: int) -> float:
    """The variance of the median of `rows` standard normal values; within 2% for even `rows`."""
    if rows % 2 == 0:
        return median_variance(rows + 1) * (1 + 0.46 / rows**2)
    points = np.linspace(-9, 9, 721)
    below = np.array([math.erfc(-x / math.sqrt(2)) / 2 for x in points])
    density = np.exp(-(points**2) / 2) * (below * (1 - below)) ** (rows // 2)
    return round(float(np.sum(points**2 * density) / np.sum(density)), 12)


@functools.cache
def probe_weights(rows: int, probes: int) -> Floats:
    """Weights on a sample's squares, in rising order, that estimate the median's variance.

    They are the chances that each value is the median of `rows` values drawn from the sample
    without replacement and given random signs. The estimate is unbiased for odd `rows` whatever
    the distribution, so a few heavy keys do not widen it as they would a sample variance.
    """
    odd = rows - 1 + rows % 2
    majority = [
        sum(math.comb(drawn, k) for k in range(odd // 2 + 1, drawn + 1)) / 2**drawn
        for drawn in range(odd + 1)
    ]
    among_largest = [
        2
        * sum(
            math.comb(top, j) * math.comb(probes - top, odd - j) * p for j, p in enumerate(majority)
        )
        / math.comb(probes, odd)
        for top in range(probes + 1)
    ]
    return np.diff(among_largest)[::-1] * median_variance(rows) / median_variance(odd)


def narrowed_by_rows(predicted: Floats, by_row: Floats) -> Floats:
    """One row's variance: as predicted, unless the rows agree far too well for that.

    A prediction counts collisions between heavy keys, which may be so rare that the median never
    sees one. Where Gaussian rows would agree as closely under 1% of the time, their own variance
    stands instead, widened as Student's t asks of so small a sample.
    """
    freedom = by_row.shape[1] - 1
    observed = np.var(by_row, axis=1, ddof=1)
    too_close = 2 / freedom * (0.01 * math.gamma(freedom / 2 + 1)) ** (2 / freedom)
    student = 1 + 1.2 / freedom + 2.4 / freedom**2  # t / z at 95%, within 3%
    return np.where(observed < too_close * predicted, observed * student**2, predicted)
