"""Bounds how far 64-bit randomness and floating point take the noise from an exact Gaussian.

The usual privacy proof assumes exact noise. Real noise has gaps and a last value, so a rare output
could be possible with one person's data and impossible without it. `accounting.py` adds the bound
from `excess` to the job's delta, so that the stated guarantee covers such outputs.

A *release* is one statistic, a *cell* is one of its counters, and a *unit* is the protected person.
Noisy cells are rounded, and a *bin* is the range that rounds to one value. A *word* is a
probability of 2^-64, that of one random input. A *cut* is the number of deviations at which the
proof parts the body of the distribution from its tail. The formulas and their constants are derived
in docs/precision.md, under the same names.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.noise.mechanism import Rounding

_WORDS = 2.0**64
_PEAK = _WORDS / math.sqrt(2 * math.pi)
_LOWEST_CUT, _HIGHEST_CUT = 5.0, 8.25
_OUTER_WORDS = 16  # of each draw, given up because they are far apart
_JITTER_ERROR = 1e-10
_MARGIN = 1.01  # for the proof's terms of second order, and this file's own rounding


@dataclass(frozen=True)
class Exposure:
    """The reads of one release whose noise must be close to Gaussian for a unit to be protected.

    Attributes:
        cells: how many cells: all that there are, or the most that the unit can change.
        rounding: the mechanism's error terms, with the most reads of a cell.
        scale: the factor on unit noise, in a counter's units.
        bin_width: the distance between the values that a noisy cell can take, in the same units.
    """

    cells: int
    rounding: Rounding
    scale: float
    bin_width: float


def excess(exposures: Sequence[Exposure], theta: Floats) -> Floats:
    """Bounds (1 - theta) P(S) - Q(S) over all sets S of outcomes, at each theta.

    P and Q are the real mechanism and the exact one, in either order.
    """
    total_variation = np.zeros_like(theta)
    divergence = np.zeros_like(theta)
    drift = 0.0
    for each in exposures:
        rounding = each.rounding
        bins = max(each.scale / each.bin_width, 2.0)
        first = _cost_of_read(rounding, bins, theta, rounding.most_variance, jitter=0.0)
        later = _cost_of_read(rounding, bins, theta, rounding.mean_variance, rounding.jitter)
        given_up = _OUTER_WORDS * rounding.draws + 1
        cell_variation = first.variation + rounding.reads * (later.variation + given_up)
        cell_divergence = first.divergence + rounding.reads * later.divergence
        total_variation += each.cells * cell_variation / _WORDS
        divergence += each.cells * cell_divergence / _WORDS
        drift += each.cells * rounding.reads * rounding.drift
    # `divergence` is from the reads themselves, and `drift` from errors in the stored noise state.
    kappa = (np.sqrt(divergence) + math.sqrt(drift / 2)) ** 2
    return _MARGIN * (total_variation + kappa / (2 * theta))


class _ReadCost(NamedTuple):
    """In words: total variation in the tails beyond a cut, and KL divergence within the cut."""

    variation: Floats
    divergence: Floats


def _cost_of_read(
    rounding: Rounding, bins: float, theta: Floats, variance: float, jitter: float
) -> _ReadCost:
    """Bounds how far one read's published value is from a rounded Gaussian: step 3 of the proof.

    Args:
        rounding: the mechanism's error terms.
        bins: how many published values there are to one unit of noise.
        theta: the values at which the bound will be used.
        variance: of the read's fresh draw.
        jitter: the deviation of a second fresh draw that moves the bins' edges, or 0.
    """
    deviation = math.sqrt(variance)
    error = rounding.error
    b = bins * deviation  # bins to a standard deviation
    # The distance from a bin's edge to a whole word, and its square: on average, or at worst.
    if jitter:
        mean, square, shift = 1 / 4, 1 / 12, _JITTER_ERROR
        edges = b + 0.4 * deviation / jitter  # the most edges to a standard deviation
    else:
        mean, square, shift = 1 / 2, 1 / 4, 0.0
        edges = b
    # Any two cuts give a true bound, and these give about the least.
    cut = np.clip(_where_density_is(b * square / (mean * theta)), _LOWEST_CUT, _HIGHEST_CUT)
    sparse = np.maximum(_where_density_is(edges * mean), cut)

    # Beyond the cut, words are sparse, and the error is bounded in total variation.
    tail = mean * edges * (sparse - cut) + _density(sparse) / sparse + 2
    tail += (2 * error + shift) * _density(cut) * (b / cut + 1) + error * _density(cut - 1)

    # Within the cut, it is bounded in chi-square: a part for whole words, and one for floating
    # point.
    grid = 2 * square * (edges * (1 + 2 / cut**2) / cut + 1) / _density(cut)
    floating = (2 * error + shift) * (2 * cut * b + 1) + error**2 * (b + 0.4) * _WORDS
    chi_square = 4 * (b + 10) * (grid + floating)
    ratio = (bins * math.sqrt(rounding.most_variance) + 10) * (1 / _density(cut) + 2 * error)
    return _ReadCost(2 * tail, chi_square * np.minimum((1 + ratio) / 2, 1))


def _density(z: Floats) -> Floats:
    """Returns how many words fall in one standard deviation, at z: psi in the proof."""
    return _PEAK * np.exp(-z * z / 2)


def _where_density_is(density: Floats | float) -> Floats:
    """Inverts `_density`, for z of at least 0."""
    return np.sqrt(2 * np.log(np.maximum(_PEAK / density, 1)))
