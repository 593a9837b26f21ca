"""Ratios and differences of two estimates, with intervals that allow for their covariance.

The two must have the same rows and columns, which `Estimate.taken` arranges.

Published numbers often share noise: two steps of a running total do, and so do a part and its
total. Treating them as independent would give intervals of the wrong width. An estimate's `centre`
is its value before any clipping to `bounds`, and its `terms` record where its error comes from.
"""

import math
from dataclasses import replace

import numpy as np

from fastgame_beam.core.sketches.intervals import Z_95
from fastgame_beam.pipelines.tools.figures.estimate import UNBOUNDED, Estimate


def difference(later: Estimate, earlier: Estimate, *, never_falls: bool) -> Estimate:
    """Returns `later - earlier`. `never_falls` says that the true difference is at least 0."""
    centre = later.centre - earlier.centre
    variance = later.stddev**2 + earlier.stddev**2 - 2 * later.covariance(earlier)
    stddev = np.sqrt(variance.clip(0))
    return Estimate(
        later.keys,
        centre,
        stddev,
        value=later.value - earlier.value,
        low=centre - Z_95 * stddev,
        high=centre + Z_95 * stddev,
        raw=later.raw - earlier.raw,
        terms=later.terms + earlier.scaled_terms(-1),
        bounds=(0, math.inf) if never_falls else UNBOUNDED,
    ).bounded()


def ratio(top: Estimate, bottom: Estimate) -> Estimate:
    """Returns `top / bottom`, with Fieller's interval.

    At the true ratio r, top - r * bottom is pure noise. The interval holds every r at which that
    lies within 1.96 of its standard deviations of zero. Where `bottom` itself could be zero, that
    set is unbounded, and the result has an infinite `stddev`.
    """
    shared = top.covariance(bottom)
    with np.errstate(divide="ignore", invalid="ignore"):
        # With d = r - centre, the ends solve: leading d^2 - 2 middle d - 1.96^2 variance = 0.
        leading = bottom.centre**2 - (Z_95 * bottom.stddev) ** 2
        # Where the denominator is clearly not zero, so that the interval is finite.
        is_clear = (leading > 0) & (bottom.value != 0) & np.isfinite(top.stddev)
        centre = np.where(is_clear, top.centre / bottom.centre, 0)
        variance = top.stddev**2 - 2 * centre * shared + (centre * bottom.stddev) ** 2
        variance = variance.clip(0)
        middle = Z_95**2 * (centre * bottom.stddev**2 - shared)
        reach = np.sqrt(middle**2 + leading * Z_95**2 * variance)
        absent = np.isnan(top.centre + bottom.centre)
        centre[absent] = np.nan
        raw = top.raw / bottom.raw
        never_negative = min(top.bounds[0], bottom.bounds[0]) >= 0
        # To first order, the ratio's error is (top's error - centre * bottom's error) / bottom.
        slope = np.where(is_clear, 1 / bottom.centre, 0)
        return Estimate(
            top.keys,
            centre,
            stddev=np.where(is_clear | absent, np.sqrt(variance) * np.abs(slope), np.inf),
            value=np.where(is_clear, top.value / bottom.value, centre),
            low=centre + np.where(is_clear, (middle - reach) / leading, -np.inf),
            high=centre + np.where(is_clear, (middle + reach) / leading, np.inf),
            raw=np.where(np.isfinite(raw), raw, np.nan),
            terms=top.scaled_terms(slope) + bottom.scaled_terms(-centre * slope),
            bounds=(0, math.inf) if never_negative else UNBOUNDED,
            smoothed=top.smoothed or bottom.smoothed,
        ).bounded()


def relative_change(later: Estimate, earlier: Estimate, *, never_falls: bool) -> Estimate:
    """Returns `later / earlier - 1`."""
    factor = ratio(later, earlier)
    return replace(
        factor,
        centre=factor.centre - 1,
        value=factor.value - 1,
        low=factor.low - 1,
        high=factor.high - 1,
        raw=factor.raw - 1,
        bounds=(0 if never_falls else factor.bounds[0] - 1, math.inf),
    ).bounded()
