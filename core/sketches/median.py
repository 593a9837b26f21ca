"""Computes the variance of a median over a CountSketch's rows, for error bars.

A CountSketch estimates a key once in each row, and answers with the median. The variance of a
median has no simple formula, and using one row's would make the error bars too wide.
"""

import functools
import math

import numpy as np

from fastgame_beam.core.compiled import Floats


@functools.cache
def median_variance(rows: int) -> float:
    """The variance of the median of `rows` standard normal values; within 2% for even `rows`."""
    if rows % 2 == 0:
        # An approximation from the next odd number, whose median is a single value.
        return median_variance(rows + 1) * (1 + 0.46 / rows**2)
    # Integrates numerically. The median's density is proportional to pdf * (cdf * (1 - cdf))^(rows
    # // 2).
    points = np.linspace(-9, 9, 721)
    below = np.array([math.erfc(-x / math.sqrt(2)) / 2 for x in points])
    density = np.exp(-(points**2) / 2) * (below * (1 - below)) ** (rows // 2)
    return round(float(np.sum(points**2 * density) / np.sum(density)), 12)


@functools.cache
def probe_weights(rows: int, probes: int) -> Floats:
    """Returns weights that estimate a median's variance from a sample of `probes` values.

    The estimate is the weighted sum of the sample's squares, sorted in rising order.

    Each weight is the chance that its value is the median of `rows` values drawn from the sample
    without replacement and given random signs. The estimate is unbiased for odd `rows` whatever
    the distribution, so a few heavy keys do not widen it as they would a sample variance.
    """
    odd = rows if rows % 2 else rows - 1
    # majority[n]: the chance that, of n values with random signs, over half of `odd` are positive.
    majority = [
        sum(math.comb(drawn, k) for k in range(odd // 2 + 1, drawn + 1)) / 2**drawn
        for drawn in range(odd + 1)
    ]

    def median_among_largest(top: int) -> float:
        """The chance that a majority is drawn from the `top` largest values, with either sign."""
        ways = sum(
            math.comb(top, drawn) * math.comb(probes - top, odd - drawn) * chance
            for drawn, chance in enumerate(majority)
        )
        return 2 * ways / math.comb(probes, odd)

    chances = np.diff([median_among_largest(top) for top in range(probes + 1)])[::-1]
    return chances * median_variance(rows) / median_variance(odd)


def narrowed_by_rows(predicted: Floats, by_row: Floats) -> Floats:
    """Returns one row's variance: as predicted, unless the rows agree far too well for that.

    A prediction counts collisions between heavy keys, which may be so rare that the median never
    sees one. Where Gaussian rows would agree as closely under 1% of the time, their own variance
    stands instead, widened as Student's t asks of so small a sample.

    `by_row[i]` holds the rows' separate estimates of answer i, and `predicted[i]` is the variance
    that a formula gives for one of them.
    """
    freedom = by_row.shape[1] - 1
    observed = np.var(by_row, axis=1, ddof=1)
    # The 1% quantile of chi-squared over its degrees of freedom, from the tail's leading term.
    too_close = 2 / freedom * (0.01 * math.gamma(freedom / 2 + 1)) ** (2 / freedom)
    student = 1 + 1.2 / freedom + 2.4 / freedom**2  # t / z at 95%, within 3%
    return np.where(observed < too_close * predicted, observed * student**2, predicted)
