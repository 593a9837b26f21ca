"""Holds what the audit's attack found, and decides whether that is within the job's claim.

The claim is the job's rho, the privacy loss that it states. The findings come from rounded
arithmetic and random trials, so the rules here allow for both, lest a sound job fail.

A *greedy unit* is a made-up person who tries to cheat the limit on contributions. In a *game*, the
attacker sees noisy output and guesses whether that person was in the input. A release's *share* is
its part of the job's rho.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

from fastgame_beam.core.noise.mechanism import ROUNDOFF
from fastgame_beam.core.privacy.curve import bisect
from fastgame_beam.core.release import Release
from fastgame_beam.pipelines.tools.audit.greedy_units import Greedy
from fastgame_beam.pipelines.tools.audit.lone_keys import LoneKeys
from fastgame_beam.pipelines.tools.audit.other_records import RecordCheck
from fastgame_beam.pipelines.tools.audit.worst_record import Record

FALSE_ALARM = 1e-6  # the most that a correct job's chance of failing can be
EACH_ALARM = FALSE_ALARM / 2  # for the games, and for the tests of the noise and of lone keys

_ROUNDING = 1e-7  # of the measured loss, which comes from inverting a covariance


@dataclass(frozen=True)
class Change:
    """What the unit does to one release: to how many cells, by what L2 norm, and at what rho.

    `rho` is that of the cells, and `looks_rho` of the counts from which `allowance: auto` chose.
    """

    release: Release
    cells: int
    norm: float
    rho: float
    looks_rho: float = 0.0

    @property
    def least(self) -> float:
        """The least that `rho + looks_rho` can truly be, given floating-point error.

        That error grows with the variance of the noise at the last step.
        """
        noise = self.release.budget.mechanism
        largest = float(noise.covariance(noise.horizon, noise.horizon))
        return (self.rho + self.looks_rho) / (1 + _ROUNDING + 64 * ROUNDOFF * largest)


@dataclass(frozen=True)
class Attempt:
    """A greedy unit, and what it does to each release."""

    unit: Greedy
    changes: list[Change]

    @property
    def rho(self) -> float:
        return math.fsum(change.rho + change.looks_rho for change in self.changes)

    def within(self, claim: float) -> bool:
        """Whether it keeps to the job's claim, and to each release's share."""
        shares = all(change.least <= change.release.budget.rho for change in self.changes)
        return shares and math.fsum(change.least for change in self.changes) <= claim


@dataclass(frozen=True)
class Audit:
    """All that an attack found.

    Attributes:
        claim: the job's rho.
        record: the worst record, from which every greedy unit began.
        attempts: each greedy unit's exact change.
        worst: the attempt with which the games were played.
        reads: how many steps the attacker read.
        trials: how many games were played.
        errors: in how many the attacker guessed the wrong stream.
        noise_gap: how far the drawn noise was from its stated covariance, in standard errors.
        noise_limit: how far chance can take it.
        lone: the test of each release that discovers keys.
        records: the checks of `input.id` and `input.lookup`.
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
    records: Sequence[RecordCheck] = ()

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
        """Whether the exact changes, games, drawn noise, lone keys and record checks all pass."""
        return (
            all(attempt.within(self.claim) for attempt in self.attempts)
            and self.bound <= self.claim
            and self.noise_gap <= self.noise_limit
            and all(each.passed for each in self.lone)
            and all(each.holds for each in self.records)
        )


def rho_at_least(errors: int, trials: int) -> float:
    """Returns a lower bound on rho, which is wrong with probability `EACH_ALARM` at most.

    Half of the games must have been played on each stream.

    Against the Gaussian mechanism with mu = sqrt(2 rho), no test errs in less than Phi(-mu / 2) of
    the games on average. Chernoff's bound gives the highest rate that the errors leave plausible.
    """
    seen = errors / trials
    if seen >= 0.5:  # no better than guessing
        return 0.0

    def is_ruled_out(rate: float) -> bool:
        pairs = ((seen, rate), (1 - seen, 1 - rate))
        divergence = sum(p * math.log(p / q) for p, q in pairs if p)
        return trials * divergence >= -math.log(EACH_ALARM)

    highest_rate = bisect(is_ruled_out, 0.5, seen)
    return 2 * NormalDist().inv_cdf(highest_rate) ** 2
