"""What an attack found, and whether that is within the job's claim."""

import math
from dataclasses import dataclass
from statistics import NormalDist

from fastgame_beam.core.noise.mechanism import ROUNDOFF
from fastgame_beam.core.release import Release
from fastgame_beam.pipelines.tools.audit.greedy_units import Greedy
from fastgame_beam.pipelines.tools.audit.lone_keys import LoneKeys
from fastgame_beam.pipelines.tools.audit.worst_record import Record

FALSE_ALARM = 1e-6  # the most that a correct job's chance of failing can be
EACH_ALARM = FALSE_ALARM / 2  # for the games, and for the tests of the noise and of lone keys

_ROUNDING = 1e-7  # of the measured loss, which comes from inverting a covariance


@dataclass(frozen=True)
class Change:
    """What the unit does to one release: to how many cells, by what L2 norm, and at what rho."""

    release: Release
    cells: int
    norm: float
    rho: float

    @property
    def least(self) -> float:
        """`rho`, less what rounding may have added. A long sum of noise has fewer digits left."""
        noise = self.release.budget.mechanism
        largest = float(noise.covariance(noise.horizon, noise.horizon))
        return self.rho / (1 + _ROUNDING + 64 * ROUNDOFF * largest)


@dataclass(frozen=True)
class Attempt:
    """A greedy unit, and what it does to each release."""

    unit: Greedy
    changes: list[Change]

    @property
    def rho(self) -> float:
        return math.fsum(change.rho for change in self.changes)

    def within(self, claim: float) -> bool:
        """Whether it keeps to the job's claim, and to each release's share."""
        shares = all(change.least <= change.release.budget.rho for change in self.changes)
        return shares and math.fsum(change.least for change in self.changes) <= claim


@dataclass(frozen=True)
class Audit:
    """Each of the `attempts` began from `record`, and the games were played with the `worst`.

    The attacker read `reads` steps, and guessed the wrong stream in `errors` of `trials` games.
    The drawn noise was `noise_gap` standard errors from what is stated, and may be `noise_limit`.
    `lone` has a test of each release that discovers keys.
    """

    claim: float
    record: Record
    attempts: list[Attempt]
    worst: Attempt
    reads: int
    trials: int
    errors: int
    noise_gap: float
    noise_limit: float
    lone: list[LoneKeys]

    @property
    def measured(self) -> float:
        """The most rho that an exact change costs, if the noise is as the releases describe it."""
        return max(attempt.rho for attempt in self.attempts)

    @property
    def bound(self) -> float:
        """A lower confidence bound on rho, from the noise that was really drawn."""
        return rho_at_least(self.errors, self.trials)

    @property
    def passed(self) -> bool:
        return (
            all(attempt.within(self.claim) for attempt in self.attempts)
            and self.bound <= self.claim
            and self.noise_gap <= self.noise_limit
            and all(each.passed for each in self.lone)
        )


def rho_at_least(errors: int, trials: int) -> float:
    """A bound that is wrong with half of `FALSE_ALARM` at most, given half the games a stream.

    Against the Gaussian mechanism with mu = sqrt(2 rho), no test errs in less than Phi(-mu / 2) of
    the games on average. Chernoff's bound gives the highest rate that the errors leave plausible.
    """
    seen = errors / trials
    low, high = seen, 0.5
    for _ in range(60 * (low < high)):
        rate = (low + high) / 2
        divergence = sum(p * math.log(p / q) for p, q in ((seen, rate), (1 - seen, 1 - rate)) if p)
        low, high = (rate, high) if trials * divergence < -math.log(EACH_ALARM) else (low, rate)
    return 2 * NormalDist().inv_cdf(high) ** 2
