"""How far above its noise a key's count must be before the key is published."""

import math

from fastgame_beam.core.noise.mechanism import ROUND_UP
from fastgame_beam.core.privacy.curve import bisect


def deviations_for(delta: float, epsilon: float, keys: float, checks: int) -> float:
    """Phi^-1(1 - beta), for beta = delta / ((1 + e^epsilon) keys checks), and in logarithms."""
    log_beta = math.log(delta) - epsilon - math.log1p(math.exp(-epsilon)) - math.log(keys * checks)
    enough = math.sqrt(-2 * log_beta) + 1
    return bisect(lambda z: _log_tail(z) <= log_beta, enough, 0.0) * ROUND_UP


def _log_tail(z: float) -> float:
    """The logarithm of the mass above z, or far out an upper bound on it."""
    if z < 30:
        return math.log(math.erfc(z / math.sqrt(2)) / 2)
    return -z * z / 2 - math.log(z * math.sqrt(2 * math.pi))
