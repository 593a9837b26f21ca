"""Partition selection: how far above its noise a key's count must be for the key to be published.

The danger is a key that only the protected unit has sent. Without that unit its count is zero and
it is never published, so with the unit it must be published only rarely. docs/proof.md has the
argument, under "Discovered keys".
"""

import math

from fastgame_beam.core.noise.mechanism import ROUND_UP
from fastgame_beam.core.privacy.curve import bisect


def deviations_for(delta: float, epsilon: float, keys: float, checks: int) -> float:
    """Returns the threshold in standard deviations of the noise.

    It is Phi^-1(1 - beta), for beta = delta / ((1 + e^epsilon) keys checks), computed in
    logarithms so that a large epsilon cannot overflow.

    Args:
        delta: the part of the job's delta that pays for this release's keys.
        epsilon: the job's epsilon.
        keys: the most keys that the protected unit can send.
        checks: how often each key is compared with the threshold.
    """
    log_beta = math.log(delta) - epsilon - math.log1p(math.exp(-epsilon)) - math.log(keys * checks)
    enough = math.sqrt(-2 * log_beta) + 1
    return bisect(lambda z: _log_tail(z) <= log_beta, enough, 0.0) * ROUND_UP


def false_key_probability(deviations: float, keys: float, checks: int) -> float:
    """Bounds the chance that noise alone takes any of so many keys past the threshold."""
    return keys * checks * math.exp(_log_tail(deviations)) * ROUND_UP


def _log_tail(z: float) -> float:
    """Returns the logarithm of the normal mass above z, or far out an upper bound on it."""
    if z < 30:
        return math.log(math.erfc(z / math.sqrt(2)) / 2)
    return -z * z / 2 - math.log(z * math.sqrt(2 * math.pi))
