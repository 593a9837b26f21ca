"""How far the sampler's 64 bits and floating point can take a release from exact Gaussian noise.

docs/precision.md has the proof, under the same names. A "word" is a probability of 2^-64.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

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
    """What one protected unit can reach in one release.

    Attributes:
        cells: the most cells that it can change.
        rounding: the mechanism's error terms, with the most reads of a cell.
        scale: the factor on unit noise, in a counter's units.
        bin_width: the distance between the values that a noisy cell can take, in the same units.
    """

    cells: int
    rounding: Rounding
    scale: float
    bin_width: float


def excess(exposures: Sequence[Exposure], theta: Floats) -> Floats:
    """The most by which (1 - theta) P(S) exceeds Q(S), for any set S of outcomes, at each theta.

    P and Q are the real mechanism and the exact one, in either order.
    """
    lost, divergence, drift = np.zeros_like(theta), np.zeros_like(theta), 0.0
    for each in exposures:
        rounding = each.rounding
        bins = max(each.scale / each.bin_width, 2.0)
        first = _read(rounding, bins, theta, rounding.most_variance, jitter=0.0)
        later = _read(rounding, bins, theta, rounding.mean_variance, rounding.jitter)
        given_up = _OUTER_WORDS * rounding.draws + 1
        lost += each.cells * (first[0] + rounding.reads * (later[0] + given_up)) / _WORDS
        divergence += each.cells * (first[1] + rounding.reads * later[1]) / _WORDS
        drift += each.cells * rounding.reads * rounding.drift
    kappa = (np.sqrt(divergence) + math.sqrt(drift / 2)) ** 2
    return _MARGIN * (lost + kappa / (2 * theta))


def _read(
    rounding: Rounding, bins: float, theta: Floats, variance: float, jitter: float
) -> tuple[Floats, Floats]:
    """In words: one read's total variation beyond a cut, and its KL divergence within it."""
    deviation, error = math.sqrt(variance), rounding.error
    b = nu = bins * deviation
    # The distance from a bin's edge to a whole word, and its square: at worst, or on average.
    mean, square, shift = 1 / 2, 1 / 4, 0.0
    if jitter:
        mean, square, shift = 1 / 4, 1 / 12, _JITTER_ERROR
        nu += 0.4 * deviation / jitter
    # Any two cuts give a true bound, and these give about the least.
    cut = np.clip(_where(b * square / (mean * theta)), _LOWEST_CUT, _HIGHEST_CUT)
    sparse = np.maximum(_where(nu * mean), cut)

    tail = mean * nu * (sparse - cut) + _density(sparse) / sparse + 2
    tail += (2 * error + shift) * _density(cut) * (b / cut + 1) + error * _density(cut - 1)

    grid = 2 * square * (nu * (1 + 2 / cut**2) / cut + 1) / _density(cut)
    floating = (2 * error + shift) * (2 * cut * b + 1) + error**2 * (b + 0.4) * _WORDS
    chi_square = 4 * (b + 10) * (grid + floating)
    ratio = (bins * math.sqrt(rounding.most_variance) + 10) * (1 / _density(cut) + 2 * error)
    return 2 * tail, chi_square * np.minimum((1 + ratio) / 2, 1)


def _density(z: Floats) -> Floats:
    """Words to a standard deviation, at z."""
    return _PEAK * np.exp(-z * z / 2)


def _where(density: Floats | float) -> Floats:
    return np.sqrt(2 * np.log(np.maximum(_PEAK / density, 1)))
