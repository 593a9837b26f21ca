"""Budget accounting: from rho to (epsilon, delta) and back, with finite precision counted.

Rho is the zero-concentrated privacy budget that sets the noise. Computed noise is not exactly
Gaussian, so the textbook conversion in `curve.py` would overstate the privacy. `precision.py`
bounds the difference, and this module adds it in, as step 1 of docs/precision.md does.

The *excess* is the most by which 1 - theta times an outcome's probability, under real or exact
noise, can pass that under the other. A larger *theta* costs epsilon and saves delta. There is one
excess for the data itself (`own`), and one for the data that differs by one protected person, or
*unit* (`neighbour`).
"""

import decimal
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastgame_beam.core.noise.mechanism import ROUND_UP
from fastgame_beam.core.privacy.curve import MIN_DELTA, bisect, delta_for, epsilon_for, rho_for
from fastgame_beam.core.privacy.precision import Exposure, excess

# The proof holds for any theta in (0, 1). These are tried, and the best is stated.
_THETAS = 2 ** -np.arange(1, 50, 0.5)
_MOST_OF_DELTA = 0.75  # past this share for precision, a larger epsilon only raises delta


class Guarantee(NamedTuple):
    """Differential privacy of the numbers as they are computed. A `delta` of 1 promises nothing."""

    epsilon: float
    delta: float


class Case(NamedTuple):
    """What a set of protected units can do to a job, at worst.

    Attributes:
        exposures: for each release, the cells whose noise the proof needs to be near Gaussian.
        rho_factor: such a unit costs at most this times the job's rho, under exact noise.
        keys_delta: the part of delta that is set aside for partition selection.
        false_keys: the probability of publishing a key of the unit's whose count is zero, where
            `keys_delta` does not pay for that.
    """

    exposures: tuple[Exposure, ...]
    rho_factor: float = 1.0
    keys_delta: float = 0.0
    false_keys: float = 0.0


class _Surcharge(NamedTuple):
    """What finite precision adds to an exact guarantee (e, d), for one choice of the thetas.

        epsilon = e + added_epsilon
        delta = (d + own_excess) / kept + exp(epsilon) * neighbour_excess

    `kept` is 1 less the data's own theta. `own_excess` includes `keys_delta`.
    """

    added_epsilon: float
    kept: float
    own_excess: float
    neighbour_excess: float
    keys_delta: float

    def least_epsilon(self, rho: float, delta: float) -> float:
        """Returns the least epsilon that holds with `delta`, or infinity if none does."""

        def holds(epsilon: float) -> bool:
            exact = epsilon - self.added_epsilon
            return exact >= 0 and delta_for(rho, exact) <= self._exact_delta(epsilon, delta)

        largest = self._largest_useful_epsilon(delta)
        return bisect(holds, largest, 0.0) * ROUND_UP if holds(largest) else math.inf

    def largest_rho(self, epsilon: float, delta: float) -> float:
        """Returns the largest rho that gives (epsilon, delta), or 0 if none does."""
        epsilon = min(epsilon, self._largest_useful_epsilon(delta))
        exact_epsilon = epsilon - self.added_epsilon
        exact_delta = self._exact_delta(epsilon, delta)
        if exact_epsilon > 0 and exact_delta >= MIN_DELTA:
            return rho_for(exact_epsilon, exact_delta)
        return 0.0

    def _largest_useful_epsilon(self, delta: float) -> float:
        """Returns the epsilon at which the neighbour's excess takes `_MOST_OF_DELTA` of delta."""
        available = max(delta - self.keys_delta, MIN_DELTA)
        return math.log(_MOST_OF_DELTA * available / self.neighbour_excess)

    def _exact_delta(self, epsilon: float, delta: float) -> float:
        """Returns what is left of `delta` for the exact mechanism."""
        left = delta - math.exp(epsilon) * self.neighbour_excess
        return (left * self.kept - self.own_excess) / ROUND_UP


@functools.lru_cache(maxsize=256)
def guarantee_at(rho: float, delta: float, cases: tuple[Case, ...]) -> Guarantee:
    """Returns the least epsilon that covers every case at `delta`.

    If no epsilon is enough, delta is raised to the next round number at which one is.
    """
    exact_epsilon = epsilon_for(rho, delta)
    choices = [(rho * case.rho_factor, _surcharges(case, exact_epsilon)) for case in cases]
    for stated_delta in _deltas_from(delta):
        epsilon = max(
            min(surcharge.least_epsilon(case_rho, stated_delta) for surcharge in surcharges)
            for case_rho, surcharges in choices
        )
        if epsilon < math.inf:
            return Guarantee(to_digits(epsilon, 5, decimal.ROUND_CEILING), stated_delta)
    return Guarantee(exact_epsilon, 1.0)


@functools.lru_cache(maxsize=256)
def rho_within(epsilon: float, delta: float, cases: tuple[Case, ...]) -> float:
    """Returns the largest rho at which (epsilon, delta) holds in every case, or 0 if none."""
    return min(
        max(each.largest_rho(epsilon, delta) for each in _surcharges(case, epsilon))
        / case.rho_factor
        for case in cases
    )


def to_digits(number: float, digits: int, direction: str) -> float:
    """Rounds to so many significant digits, in one of the `decimal` module's directions."""
    return float(decimal.Context(digits, direction).create_decimal(number))


def _surcharges(case: Case, epsilon: float) -> list[_Surcharge]:
    """Lists ways to split the cost between epsilon and delta. Each is true for any `epsilon`."""
    # The neighbour's excess is multiplied by e^epsilon, so it gets the larger theta.
    own_thetas = _THETAS * math.exp(-min(epsilon, 20) / 2)
    added_epsilon = -np.log1p(-_THETAS) - np.log1p(-own_thetas)
    own_excess = excess(case.exposures, own_thetas) + case.keys_delta + case.false_keys
    neighbour_excess = excess(case.exposures, _THETAS) + case.false_keys
    rows = np.column_stack([added_epsilon, 1 - own_thetas, own_excess, neighbour_excess])
    return [_Surcharge._make([*row, case.keys_delta]) for row in rows.tolist()]


def _deltas_from(delta: float) -> Iterator[float]:
    """Yields `delta`, then the numbers like 1e-5, 2e-5 and 5e-5 between it and 1."""
    yield delta
    for power in range(math.floor(math.log10(delta)), 0):
        for digit in (1, 2, 5):
            larger = float(f"{digit}e{power}")
            if larger > delta:
                yield larger
