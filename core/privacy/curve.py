"""The conversion between rho and (epsilon, delta), always rounded towards more privacy.

A job is one Gaussian mechanism, so these use its exact privacy curve. That is tighter than the
general conversion from zero-concentrated differential privacy (zCDP).
"""

import math
from collections.abc import Callable

from fastgame_beam.core.errors import FastGameError, finite_number
from fastgame_beam.core.noise.mechanism import ROUND_UP

MIN_DELTA = 1e-100


def epsilon_for(rho: float, delta: float) -> float:
    """Converts a budget in rho to epsilon, for exact Gaussian noise.

    The guarantee that a job states also counts finite precision, and so can be larger.

    Args:
        rho: the budget, as in zero-concentrated differential privacy. It must be above 0.
        delta: from 1e-100 to below 1.

    Returns:
        The least epsilon at which the noise is (epsilon, delta)-private.

    Example:
        >>> from fastgame_beam.core import epsilon_for
        >>> round(epsilon_for(0.5, 1e-6), 4)
        4.8866
    """
    mu = math.sqrt(2 * finite_number("rho", rho, positive=True))
    _check_delta(delta)
    if _delta(mu, 0.0) <= delta:
        return 0.0
    # The general conversion from zCDP bounds the search.
    loose = rho + 2 * math.sqrt(-rho * math.log(delta))
    return bisect(lambda epsilon: _delta(mu, epsilon) <= delta, loose, 0.0) * ROUND_UP


def rho_for(epsilon: float, delta: float) -> float:
    """Converts a budget in epsilon and delta to rho, for exact Gaussian noise.

    Args:
        epsilon: above 0.
        delta: from 1e-100 to below 1.

    Returns:
        The largest rho whose noise is (epsilon, delta)-private.

    Example:
        >>> from fastgame_beam.core import rho_for
        >>> round(rho_for(1, 1e-6), 4)
        0.028
    """
    finite_number("epsilon", epsilon, positive=True)
    _check_delta(delta)
    mu = bisect(lambda mu: _delta(mu, epsilon) <= delta, 0.0, 20 + math.sqrt(2 * epsilon))
    # mu is the sensitivity in deviations of the noise, and rho = mu^2 / 2. `ROUND_UP` is just above
    # 1, so dividing by it errs towards more noise.
    return mu * mu / 2 / ROUND_UP**4


def delta_for(rho: float, epsilon: float) -> float:
    """Returns the least delta at which `rho` is (epsilon, delta)-private in exact arithmetic."""
    return _delta(math.sqrt(2 * rho), epsilon) * ROUND_UP


def _check_delta(delta: float) -> None:
    if not MIN_DELTA <= finite_number("delta", delta) < 1:
        raise FastGameError(f"`delta` must be from 1e-100 to below 1, such as 1e-6, not {delta}.")


def _delta(mu: float, epsilon: float) -> float:
    """Returns Phi(mu/2 - epsilon/mu) - e^epsilon Phi(-mu/2 - epsilon/mu).

    The second term is written with the Mills ratio, so that e^epsilon cannot overflow.
    """
    near = epsilon / mu - mu / 2
    far = near + mu
    if far < 30:
        mills = math.erfc(far / math.sqrt(2)) / 2 * math.exp(far * far / 2)
    else:  # a lower bound on the Mills ratio, so an upper bound on delta
        y = 1 / (far * far)
        mills = (1 - y * (1 - 3 * y * (1 - 5 * y))) / (far * math.sqrt(2 * math.pi))
    return math.erfc(near / math.sqrt(2)) / 2 - math.exp(-near * near / 2) * mills


def bisect(holds: Callable[[float], bool], good: float, bad: float) -> float:
    """Returns the point nearest to `bad` at which a condition was seen to hold, or else `good`."""
    for _ in range(200):
        middle = (good + bad) / 2
        if middle in (good, bad):
            break
        if holds(middle):
            good = middle
        else:
            bad = middle
    return good
