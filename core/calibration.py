"""The tree's sensitivity, and the conversion between rho and (epsilon, delta).

Every result is rounded towards more privacy. docs/privacy.md has the proofs.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from fastgame_beam.core.errors import FastGameError, finite_number

# Far above the rounding error of any computation here, and far below any effect on accuracy.
ROUND_UP = 1 + 1e-9

MIN_DELTA = 1e-100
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


def epsilon_for(rho: float, delta: float) -> float:
    """The least epsilon at which `rho` is (epsilon, delta)-private in exact arithmetic."""
    mu = math.sqrt(2 * finite_number("rho", rho, positive=True))
    _check_delta(delta)
    if _delta(mu, 0.0) <= delta:
        return 0.0
    loose = rho + 2 * math.sqrt(-rho * math.log(delta))
    return bisect(lambda epsilon: _delta(mu, epsilon) <= delta, loose, 0.0) * ROUND_UP


def rho_for(epsilon: float, delta: float) -> float:
    """The largest `rho` that is (epsilon, delta)-private in exact arithmetic."""
    finite_number("epsilon", epsilon, positive=True)
    _check_delta(delta)
    mu = bisect(lambda mu: _delta(mu, epsilon) <= delta, 0.0, 20 + math.sqrt(2 * epsilon))
    return mu * mu / 2 / ROUND_UP**4


def delta_for(rho: float, epsilon: float) -> float:
    """The least delta at which `rho` is (epsilon, delta)-private in exact arithmetic."""
    return _delta(math.sqrt(2 * rho), epsilon) * ROUND_UP


def _check_delta(delta: float) -> None:
    if not MIN_DELTA <= finite_number("delta", delta) < 1:
        raise FastGameError(f"`delta` must be from 1e-100 to below 1, such as 1e-6, not {delta}.")


def _delta(mu: float, epsilon: float) -> float:
    """The Gaussian mechanism's privacy curve, in a form where exp(epsilon) cannot overflow."""
    near = epsilon / mu - mu / 2
    far = near + mu
    if far < 30:
        mills = math.erfc(far / math.sqrt(2)) / 2 * math.exp(far * far / 2)
    else:  # a lower bound on the Mills ratio, so an upper bound on delta
        y = 1 / (far * far)
        mills = (1 - y * (1 - 3 * y * (1 - 5 * y))) / (far * math.sqrt(2 * math.pi))
    return math.erfc(near / math.sqrt(2)) / 2 - math.exp(-near * near / 2) * mills


def bisect(holds: Callable[[float], bool], good: float, bad: float) -> float:
    """The point nearest to `bad` at which a condition was seen to hold, or else `good`."""
    for _ in range(200):
        if (middle := (good + bad) / 2) in (good, bad):
            break
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good
