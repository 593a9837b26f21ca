"""Quantiles along a dimension, by bisection on range counts."""

import math

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.dimension import Dimension
from fastgame_beam.core.ranges import Ranges
from fastgame_beam.core.sketch import Z_95
from fastgame_beam.pipelines.analysis.estimates import Estimates


def quantiles(
    sketch: Ranges, estimates: Estimates, box: Ints, axis: int, shares: Floats
) -> list[tuple[float, float, float]]:
    """For each share of the points in a box of bins, the value below which it lies: with bounds.

    At the q-quantile, (1 - q) * below - q * above is zero. The estimate is where the noisy version
    of that crosses zero, and the 95% interval is where it is within 1.96 deviations of zero.
    """
    dimension, (first, last) = sketch.dimensions[axis], box[axis]
    (total,), (total_stddev,) = estimates([box])
    q, shift = np.tile(shares, 3), np.repeat([0, Z_95, -Z_95], len(shares))
    low, high = np.full(len(q), first), np.full(len(q), last)
    at_low, at_high = -q * total, (1 - q) * total
    while len(active := np.flatnonzero(high - low > 1)):
        middle, p = (low[active] + high[active]) // 2, q[active]
        sides = np.tile(box, (2, len(active), 1, 1))
        sides[0, :, axis, 1] = sides[1, :, axis, 0] = middle
        counts, stddevs = estimates([*sides.reshape(-1, *box.shape)]).reshape(2, 2, -1)
        below, above = stddevs**2
        # In the Haar basis the sides add up to the total. In the dyadic one they share no entry.
        covariance = (total_stddev**2 - below - above) / 2 if sketch.basis == "haar" else 0
        variance = (1 - p) ** 2 * below + p**2 * above - 2 * p * (1 - p) * covariance
        excess = (1 - p) * counts[0] - p * counts[1] + shift[active] * np.sqrt(variance.clip(0))
        under = excess < 0
        low[active[under]], at_low[active[under]] = middle[under], excess[under]
        high[active[~under]], at_high[active[~under]] = middle[~under], excess[~under]
    into_bin = np.clip(-at_low / np.maximum(at_high - at_low, 1e-300), 0, 1)
    bins = low.reshape(3, -1)
    starts, ends = bins.min(axis=0), bins.max(axis=0) + 1
    if total <= Z_95 * total_stddev:  # the box may be empty, so nothing is ruled out
        starts[:], ends[:] = first, last
    return [
        (_value(dimension, index, part), dimension.edge(start), dimension.edge(end))
        for index, part, start, end in zip(
            *(column.tolist() for column in (bins[0], into_bin[: len(shares)], starts, ends)),
            strict=True,
        )
    ]


def _value(dimension: Dimension, index: int, part: float) -> float:
    """A bin that holds a single whole number stands for it, so that whole data stay whole."""
    start, end = dimension.edge(index), dimension.edge(index + 1)
    whole = range(math.ceil(start), math.ceil(end))
    return float(whole[0]) if whole.stop - whole.start == 1 else start + part * (end - start)
