"""The (epsilon, delta) of what is really published: the Gaussian curve, plus finite precision."""

import decimal
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastgame_beam.core.noise.mechanism import ROUND_UP
from fastgame_beam.core.privacy.budget import MIN_RHO, Privacy
from fastgame_beam.core.privacy.curve import MIN_DELTA, bisect, delta_for, epsilon_for, rho_for
from fastgame_beam.core.privacy.precision import Exposure, excess
from fastgame_beam.core.release import Release

_THETAS = 2 ** -np.arange(1, 50, 0.5)
_UNSPENT = (0, 2**-10, 2**-8, 2**-6, 2**-4, 2**-2, math.inf)
_MOST_OF_DELTA = 0.75  # past this share for precision, a larger epsilon only raises delta


class Guarantee(NamedTuple):
    """Holds for the numbers as computed. A `delta` of 1 promises nothing."""

    epsilon: float
    delta: float


class Case(NamedTuple):
    """Units that reach at most `exposures`, and use at most the fraction `spent` of rho."""

    exposures: tuple[Exposure, ...]
    spent: float = 1.0
    keys_delta: float = 0.0  # for keys of count zero that discovery might publish


class _Cost(NamedTuple):
    """(e, d) in exact arithmetic gives e + `epsilon`, and (d + `near`) / `kept` + e^that `far`."""

    epsilon: float
    kept: float
    near: float
    far: float
    keys: float  # the part of `near` that discovering keys takes

    def least(self, rho: float, delta: float) -> float:
        """The least epsilon that holds with `delta`, or infinity."""

        def holds(epsilon: float) -> bool:
            exact = epsilon - self.epsilon
            return exact >= 0 and delta_for(rho, exact) <= self._left(epsilon, delta)

        top = self._top(delta)
        return bisect(holds, top, 0.0) * ROUND_UP if holds(top) else math.inf

    def most(self, epsilon: float, delta: float) -> float:
        """The largest rho that gives (epsilon, delta), or 0."""
        used = min(epsilon, self._top(delta))
        exact, left = used - self.epsilon, self._left(used, delta)
        return rho_for(exact, left) if exact > 0 and left >= MIN_DELTA else 0.0

    def _top(self, delta: float) -> float:
        return math.log(_MOST_OF_DELTA * max(delta - self.keys, MIN_DELTA) / self.far)

    def _left(self, epsilon: float, delta: float) -> float:
        """What is left of `delta` for the exact mechanism."""
        return ((delta - math.exp(epsilon) * self.far) * self.kept - self.near) / ROUND_UP


def guarantee(privacy: Privacy, releases: Sequence[Release]) -> Guarantee:
    """What was asked for if that holds, or else the least epsilon at about the least delta."""
    cases = _cases(privacy.rho, releases)
    if privacy.from_epsilon and privacy.rho <= rho_within(privacy.epsilon, privacy.delta, cases):
        return Guarantee(privacy.epsilon, privacy.delta)
    return guarantee_at(privacy.rho, privacy.delta, cases)


def adaptive_keys_guarantee(privacy: Privacy, releases: Sequence[Release]) -> Guarantee:
    """For a unit that picks its cells by their published noise, and so may pick any."""
    exposures = tuple(
        replace(each.exposure(), cells=each.sketch.most_touched(2**40)) for each in releases
    )
    return guarantee_at(privacy.rho, privacy.delta, (Case(exposures, 1, _keys_delta(releases)),))


def fitted(privacy: Privacy, releases: Sequence[Release]) -> tuple[Privacy, list[Release]]:
    """Lowers rho until the `epsilon` and `delta` that were asked for hold, if any rho can do it.

    Only for a job that has published nothing: another rho is other noise. Beam state records the
    result, so it has four digits, which do not depend on a machine's last bits. Releases that
    discover keys share half of delta, and get their thresholds.
    """
    finders = sum(each.sketch.discovers for each in releases)
    shared = [
        replace(each, keys_delta=privacy.delta / 2 / finders) if each.sketch.discovers else each
        for each in releases
    ]
    privacy, lowered = _lowered(privacy, shared)
    # A larger epsilon makes a threshold higher, and each stated one is at least the exact one.
    epsilon = finders and max(
        guarantee(privacy, lowered).epsilon,
        adaptive_keys_guarantee(privacy, lowered).epsilon,
        epsilon_for(privacy.rho, privacy.delta / 2),
    )
    return privacy, [each.with_threshold(epsilon) if each.keys_delta else each for each in lowered]


def thresholds_hold(privacy: Privacy, releases: Sequence[Release]) -> bool:
    """Whether they cover the releases as they are now. Of 1 + e^epsilon, the 1 is spare."""
    if not (finders := [each for each in releases if each.keys_delta]):
        return True
    least = guarantee_at(privacy.rho, privacy.delta, _cases(privacy.rho, releases)).epsilon
    epsilon = max(least, adaptive_keys_guarantee(privacy, releases).epsilon, 1e-9)
    epsilon += math.log1p(-math.exp(-epsilon))
    return all(each.with_threshold(epsilon).deviations <= each.deviations for each in finders)


def _lowered(privacy: Privacy, releases: Sequence[Release]) -> tuple[Privacy, list[Release]]:
    rho, lowered = privacy.rho, list(releases)
    while privacy.from_epsilon:
        most = rho_within(privacy.epsilon, privacy.delta, _cases(rho, lowered))
        if rho <= most:
            break
        if most < MIN_RHO:
            return privacy, list(releases)
        rho = _rounded(most, 4, decimal.ROUND_FLOOR)
        lowered = at_rho(releases, privacy.rho, rho)
    return privacy.spending(rho), lowered


def at_rho(releases: Sequence[Release], old: float, new: float) -> list[Release]:
    """The same shapes and shares, when the whole job's rho goes from `old` to `new`."""
    return [
        replace(each, budget=replace(each.budget, rho=each.budget.rho / old * new))
        for each in releases
    ]


def precision_note(privacy: Privacy, releases: Sequence[Release]) -> str | None:
    """A warning, if `epsilon` and `delta` were asked for and are not met, or cost much noise."""
    if not privacy.from_epsilon:
        return None
    epsilon, delta = guarantee(privacy, releases)
    if epsilon <= privacy.epsilon and delta <= privacy.delta:
        exact = rho_for(privacy.epsilon, privacy.delta)
        if privacy.rho > 0.95 * exact:
            return None
        return (
            f"To meet `epsilon` and `delta` in finite precision, rho is {privacy.rho:.4g} in place "
            f"of {exact:.4g}. A larger `delta` would need less noise."
        )
    enough = fitted(privacy, releases)[0].rho
    return (
        f"With finite precision counted, the guarantee is epsilon = {epsilon:.15g} and delta = "
        f"{delta:.15g}, not the {privacy.epsilon:.15g} and {privacy.delta:.15g} asked for. "
    ) + (
        f"A job that may have begun keeps its noise; a new one meets both with rho = {enough:g}."
        if enough < privacy.rho
        else "No rho meets both. Raise `delta`, or use fewer steps."
    )


@functools.lru_cache(maxsize=256)
def guarantee_at(rho: float, delta: float, cases: tuple[Case, ...]) -> Guarantee:
    """The least epsilon that covers every case at `delta`, which is raised if none is enough."""
    exact = epsilon_for(rho, delta)
    costs = [(rho * case.spent, _costs(case, exact)) for case in cases]
    for stated in _from(delta):
        epsilon = max(min(cost.least(spent, stated) for cost in own) for spent, own in costs)
        if epsilon < math.inf:
            return Guarantee(_rounded(epsilon, 5, decimal.ROUND_CEILING), stated)
    return Guarantee(exact, 1.0)


@functools.lru_cache(maxsize=256)
def rho_within(epsilon: float, delta: float, cases: tuple[Case, ...]) -> float:
    """The largest rho at which (epsilon, delta) holds in every case, or 0 if there is none."""
    return min(
        max(cost.most(epsilon, delta) for cost in _costs(case, epsilon)) / case.spent
        for case in cases
    )


def _cases(rho: float, releases: Sequence[Release]) -> tuple[Case, ...]:
    """Sorts units by the share of rho that they leave unused: the less, the fewer their cells."""
    spent: dict[tuple[Exposure, ...], float] = {}
    for least, most in itertools.pairwise(_UNSPENT):
        spent.setdefault(tuple(each.exposure(most * rho) for each in releases), 1 - least)
    return tuple(Case(*each, _keys_delta(releases)) for each in spent.items())


def _keys_delta(releases: Sequence[Release]) -> float:
    return math.fsum(each.keys_delta for each in releases)


def _costs(case: Case, epsilon: float) -> list[_Cost]:
    """Ways to split the cost between epsilon and delta. Each is true, whatever `epsilon` is."""
    # One neighbour's excess is multiplied by e^epsilon, so the other needs less of a factor.
    others = _THETAS * math.exp(-min(epsilon, 20) / 2)
    added = -np.log1p(-_THETAS) - np.log1p(-others)
    near = excess(case.exposures, others) + case.keys_delta
    columns = added, 1 - others, near, excess(case.exposures, _THETAS)
    return [_Cost._make([*row, case.keys_delta]) for row in np.transpose(columns).tolist()]


def _from(delta: float) -> Iterator[float]:
    """`delta`, then the round numbers between it and 1."""
    yield delta
    powers = range(math.floor(math.log10(delta)), 0)
    rounds = (float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5))
    yield from (each for each in rounds if each > delta)


def _rounded(number: float, digits: int, direction: str) -> float:
    return float(decimal.Context(digits, direction).create_decimal(number))
