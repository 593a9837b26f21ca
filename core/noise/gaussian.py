"""Turns one random word into one standard normal value, by the inverse CDF.

A word is 64 bits. The noise of a counter at a step is derived from a fixed number of words, so that
a retry repeats it. NumPy's sampler will not do, since it sometimes rejects and draws again.

An *octave* is a range over which the tail probability halves. The inverse CDF is a table of
polynomials, 16 for each octave, so the far tails are as accurate as the middle and cost the same.
Values reach 9.15 standard deviations.
"""

from statistics import NormalDist
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Floats, inline, leading_zeros

# The most by which a value differs from its word's exact quantile. A test proves it of the table.
SAMPLER_ERROR = 2e-14
# The root mean square distance from a word's quantile to those of the probabilities it stands for.
GRID_ERROR = 1e-11


def _fit_polynomials() -> Floats:
    """A row of 8 coefficients for each of 16 pieces of each of 64 octaves of the tail probability.

    Each polynomial takes a position within its piece, from -1 to 1, and gives the magnitude.
    """
    nodes = np.cos(np.pi * (np.arange(8) + 0.5) / 8)  # Chebyshev's
    octave, piece = np.divmod(np.arange(64 * 16)[:, None], 16)
    tails = (16 + piece + (nodes + 1) / 2) * 2.0 ** -(octave + 6.0)
    quantile = NormalDist().inv_cdf
    values = -np.array([quantile(tail) for tail in tails.ravel().tolist()]).reshape(tails.shape)
    # Fitting the offset from one node keeps the rounding error at the size of the offset.
    table = np.linalg.solve(np.vander(nodes, increasing=True), (values - values[:, :1]).T).T.copy()
    table[:, 0] += values[:, 0]
    return table


_POLYNOMIALS = _fit_polynomials()


@inline
def normal(word: Any) -> Any:
    """Returns the normal value of a word.

    The top bit is the sign. The other 63 are the probability of a larger magnitude.
    """
    tail = (word << np.uint64(1)) | np.uint64(1)
    octave = leading_zeros(tail)
    tail <<= octave
    # The leading one is now the top bit, and the next four pick the piece.
    piece = octave * np.uint64(16) + (tail >> np.uint64(59)) - np.uint64(16)
    # The bits below those become the fraction of a float in [2, 4).
    fraction = tail << np.uint64(5) >> np.uint64(12)
    x = np.uint64(fraction | np.uint64(1 << 62)).view(np.float64) - 3.0
    # Estrin's scheme, whose products do not wait for each other as Horner's do.
    c = _POLYNOMIALS
    square = x * x
    low = (c[piece, 0] + c[piece, 1] * x) + (c[piece, 2] + c[piece, 3] * x) * square
    high = (c[piece, 4] + c[piece, 5] * x) + (c[piece, 6] + c[piece, 7] * x) * square
    magnitude = np.float64(low + high * (square * square)).view(np.uint64)
    # Copy the word's top bit into the float's sign bit.
    return np.uint64(magnitude ^ (word & np.uint64(1 << 63))).view(np.float64)
