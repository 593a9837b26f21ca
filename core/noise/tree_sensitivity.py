"""S for the binary tree, rounded up. docs/privacy.md has the proof."""

import functools

import numpy as np

from fastgame_beam.core.noise.mechanism import ROUND_UP

_EXACT_BITS = 16


def paper_sensitivity(height: int) -> float:
    """The paper's bound on S. It assumes T > 1; a single step is the plain Gaussian mechanism."""
    return (height + 2) / 4 if height else 1.0


@functools.cache
def exact_sensitivity(height: int) -> float:
    """S = max over i of u_i' C^-1 u_i: exact up to height 16, and a bound within 0.1% above.

    The term of level j depends on r = i mod 2^j. `best[p]` bounds the sum of the terms so far over
    all r whose leading bits are p, taking each term at its largest over the bits forgotten.
    """
    best = np.zeros(1)
    for level in range(1, height + 1):
        if level > _EXACT_BITS:
            best = np.maximum(best[0::2], best[1::2])
        best = np.tile(best, 2)
        size = 2.0**level
        first = np.arange(len(best)) * (size / len(best))
        last = first + size / len(best) - 1
        best += np.minimum(last, size - first) ** 2 / (size * (size - 1))
    size = 2.0**height
    first = np.arange(len(best)) * (size / len(best))
    return float(np.max(best + (size - first) ** 2 / (size * (2 * size - 1)))) * ROUND_UP
