"""S, the squared sensitivity of the binary tree mechanism, rounded up. docs/proof.md derives it.

The tree adds correlated noise to a counter's running totals over 2^height steps. That noise is
scaled by sqrt(S / (2 rho)), so too small an S breaks the guarantee, and too large an S wastes
accuracy. "The paper" is "A Fast Gaussian Mechanism under Continual Observation, with Applications".

An event at step i shifts the running totals by u_i, which is 1 from that step on. With C for the
covariance of the tree's noise, telling that shift is as hard as telling N(0, 1) from N(mu, 1),
where mu^2 = u_i' C^-1 u_i. That is a sum of one term for each level, and one for the root.
"""

import functools

import numpy as np

from fastgame_beam.core.noise.mechanism import ROUND_UP

_EXACT_BITS = 16


def paper_sensitivity(height: int) -> float:
    """The paper's bound on S, which needs two or more steps. A single step has S = 1."""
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
            # Forget the lowest bit of r, so that the table stays at 2^16 entries.
            best = np.maximum(best[0::2], best[1::2])
        best = np.tile(best, 2)
        size = 2.0**level
        first = np.arange(len(best)) * (size / len(best))  # the least r of each entry
        last = first + size / len(best) - 1
        best += np.minimum(last, size - first) ** 2 / (size * (size - 1))
    size = 2.0**height
    first = np.arange(len(best)) * (size / len(best))
    root = (size - first) ** 2 / (size * (2 * size - 1))
    return float(np.max(best + root)) * ROUND_UP
