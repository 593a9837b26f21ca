"""Estimates quantiles, such as a median, from a release that counts points in ranges.

The points themselves are private and never published. But the noisy count on each side of any bin
edge can be estimated, so a quantile is found by bisection on the edges, at no cost in privacy.

A box is an array that gives, for each dimension, its first bin and the bin after its last.
"""

import math

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints, Mask
from fastgame_beam.core.sketches.dimension import Dimension
from fastgame_beam.core.sketches.intervals import Z_95
from fastgame_beam.core.sketches.ranges import Ranges
from fastgame_beam.pipelines.tools.reader.estimates import Estimates


def quantiles(
    sketch: Ranges, estimates: Estimates, box: Ints, axis: int, shares: Floats
) -> list[tuple[float, float, float]]:
    """Returns (estimate, low, high), in the data's units, for each quantile along dimension `axis`.

    `shares` are the quantiles wanted, such as 0.5 for the median of the points in `box`. Let
    `below` and `above` be the counts on the two sides of an edge.

    At the q-quantile, (1 - q) * below - q * above is zero. The estimate is where the noisy version
    of that crosses zero, and the 95% interval is where it is within 1.96 deviations of zero.

    Noisy counts need not rise with the edge. But all shares try the same edges, and each edge sends
    the shares above some threshold up and the rest down, so no two searches cross.
    """
    dimension = sketch.dimensions[axis]
    first, last = box[axis]
    (total,), (total_stddev,) = estimates([box])
    # Three searches for each share run side by side: for the estimate, and for its two bounds.
    # Only the sign of `shift` is used: 0 seeks the estimate, + the low bound, - the high one.
    q = np.tile(shares, 3)
    shift = np.repeat([0, Z_95, -Z_95], len(shares))
    # Each has narrowed its answer to two edges, and knows the share of points below each.
    low = np.full(len(q), first)
    high = np.full(len(q), last)
    at_low = np.zeros(len(q))
    at_high = np.ones(len(q))
    while len(active := np.flatnonzero(high - low > 1)):
        middle = (low[active] + high[active]) // 2
        p = q[active]
        z = shift[active]
        # The box, cut in two at each search's middle edge.
        sides = np.tile(box, (2, len(active), 1, 1))
        sides[0, :, axis, 1] = sides[1, :, axis, 0] = middle
        counts, stddevs = estimates([*sides.reshape(-1, *box.shape)]).reshape(2, 2, -1)
        # In the Haar basis the sides add up to the total. In the dyadic one they share no entry.
        covariance = np.zeros(len(active))
        if sketch.basis == "haar":
            covariance = (total_stddev**2 - np.sum(stddevs**2, axis=0)) / 2
        share = _share_below(counts, (middle - first) / (last - first))
        too_low, too_high = _ruled_out(p, counts, stddevs, covariance)
        # `under` marks the searches whose answer lies above the middle edge.
        under = np.select([z > 0, z < 0], [too_low, ~too_high], share < p)
        low[active[under]] = middle[under]
        at_low[active[under]] = share[under]
        high[active[~under]] = middle[~under]
        at_high[active[~under]] = share[~under]
    # Each search has ended on one bin. The estimate is interpolated within its bin, and the
    # interval is widened to take in the bins of all three searches.
    into_bin = (shares - at_low[: len(shares)]) / (at_high - at_low)[: len(shares)]
    bins = low.reshape(3, -1)
    starts = bins.min(axis=0)
    ends = bins.max(axis=0) + 1
    if total <= Z_95 * total_stddev:  # the box may be empty, so nothing is ruled out
        starts[:] = first
        ends[:] = last
    return [
        (_value(dimension, index, part), dimension.edge(start), dimension.edge(end))
        for index, part, start, end in zip(
            *(column.tolist() for column in (bins[0], into_bin, starts, ends)),
            strict=True,
        )
    ]


def _share_below(counts: Floats, otherwise: Floats) -> Floats:
    """The share of points below an edge, or `otherwise` where noise has left no points."""
    below, above = counts.clip(0)
    return np.divide(below, below + above, out=otherwise, where=below + above > 0)


def _ruled_out(q: Floats, counts: Floats, stddevs: Floats, covariance: Floats) -> tuple[Mask, Mask]:
    """Returns whether each edge is surely below the q-quantile, and whether it is surely not.

    "Surely" means that (1 - q) * below - q * above is further from zero than `reach`, the
    half-width of its 95% interval. The reach is convex in q. So an edge that is too low for q and
    for 1 is too low for all between, and likewise one that is too high for q and for 0. The second
    test in each returned mask is that for 1 or for 0, which keeps the bounds of different quantiles
    in order.
    """
    below, above = counts
    a, b = stddevs
    shared = np.clip(covariance, -a * b, a * b)
    variance = ((1 - q) * a) ** 2 + (q * b) ** 2 - 2 * q * (1 - q) * shared
    excess = (1 - q) * below - q * above
    reach = Z_95 * np.sqrt(variance.clip(0))
    return (excess < -reach) & (above > Z_95 * b), (excess >= reach) & (below >= Z_95 * a)


def _value(dimension: Dimension, index: int, part: float) -> float:
    """Returns the value that lies the fraction `part` of the way through bin `index`.

    A bin that holds a single whole number gives that number, so that whole data stay whole.
    """
    start = dimension.edge(index)
    end = dimension.edge(index + 1)
    whole = range(math.ceil(start), math.ceil(end))
    return float(whole[0]) if whole.stop - whole.start == 1 else start + part * (end - start)
