"""Partition selection: how far above its noise a key's count must be for the key to be published.

The danger is a key that is read only because of the protected unit, such as one that nobody else
has sent. Without that unit it is never published, so with the unit it must be published only
rarely. `Release.threshold` asks its `Selection` for the count that ensures this.
docs/discovery-proof.md has the argument.

A *unit* is the protected person, a *release* is one statistic, and a *candidate* is a key that has
occurred but may not be published yet. An *allowance* limits a unit's events in each period.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

from fastgame_beam.core.noise.mechanism import ROUND_UP
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.privacy.budget import Budget
from fastgame_beam.core.privacy.curve import bisect


@dataclass(frozen=True)
class Selection:
    """How a release with `keys: discover` decides which keys to publish.

    Attributes:
        periods: under `select: period`, a key is judged afresh in each of these. Otherwise it is
            judged by its count since the start.
        min_count: a key is not read until its exact count has reached this.
        lone_delta: the delta that pays for the second of the two thresholds in `least_count`. It is
            0 in a job that began under the oldest rules (edition 1), which must keep the first.
    """

    periods: Periods | None = None
    min_count: int = 1
    lone_delta: float = 0.0

    def since(self, step: int) -> int:
        """Returns the step after which events count towards a key's selection at `step`."""
        return int(self.periods.start(step)) if self.periods else 0

    def checks(self, budget: Budget) -> int:
        """Returns how often one candidate can be compared with the threshold."""
        horizon = budget.mechanism.horizon
        return min(self.periods.longest, horizon) if self.periods else horizon

    def with_lone_bound(self, keys_delta: float) -> "Selection":
        """Returns a copy for a new job, which may also use `least_count`'s second threshold."""
        return replace(self, lone_delta=keys_delta)

    def least_count(self, budget: Budget, step: int, deviations: float, stddev: float) -> float:
        """Returns the threshold at a step, in events, before the rounding of noise is allowed for.

        Either of two thresholds is enough, so the lower is taken. The first stands so far above the
        noise that the chance of noise alone passing it, times 1 + e^epsilon, fits within delta. The
        second needs no such factor, but stands on top of all that the unit can add to a key.

        Args:
            budget: the release's budget, with the allowance of each period up to this step.
            step: the step at which keys are judged.
            deviations: the first threshold, from `deviations_for` with `most_keys(budget)`.
            stddev: the deviation of the noise on the count that is judged, in events.
        """
        keys, own_count, earlier_count = self._bounds_of_a_unit(budget, step)
        if keys > most_keys(budget):  # the allowance has risen, so each key gets less of delta
            deviations = _quantile(_log_tail(deviations) - math.log(keys / most_keys(budget)))
        least = deviations * stddev
        if self.lone_delta:
            log_beta = math.log(self.lone_delta) - math.log(keys * self.checks(budget))
            least = min(least, own_count + _quantile(log_beta) * stddev)
        return least + earlier_count + (self.min_count - 1)

    def _bounds_of_a_unit(self, budget: Budget, step: int) -> tuple[float, int, float]:
        """Bounds what one unit can have sent to the candidates of a step.

        A *term* is the time for which an allowance protects a unit: one period, several, or all.

        Returns:
            How many keys it can reach in a term; the most that it can add to one of them in the
            current term; and the most that it can have added to one in all earlier terms. The noise
            does not hide those, but they too must not publish a key of one person.
        """
        allowance = budget.allowance
        if allowance is None:
            return budget.max_events, budget.max_events, 0
        period = int(allowance.periods.number(step))
        # A unit may spend 1 for each period of a term. Under an allowance of a, an event on a new
        # key costs 1 / a^2.
        if self.periods:
            events = float(allowance.at(period))
            keys = events**2 * allowance.protected_periods * ROUND_UP
            periods_counted = 1
            earlier_count = 0.0
        else:
            events = allowance.peak(period)
            keys = int(events**2 * allowance.protected_periods * ROUND_UP)
            periods_counted = period % allowance.protected_periods + 1
            earlier_count = allowance.most_before_term(period)
        # By Cauchy-Schwarz, a count is largest if it is spread evenly over the periods. `worth` is
        # how many periods' allowances the unit may have spent by the end of this period.
        own_count = events * math.sqrt(allowance.worth(period) * periods_counted)
        return max(keys, most_keys(budget)), int(own_count * ROUND_UP), earlier_count

    def describe(self) -> dict[str, Any]:
        """Returns JSON for the manifest, which is empty if all is as by default."""
        only_if_set = {
            "periods": self.periods and self.periods.runs,
            "min_count": self.min_count if self.min_count > 1 else None,
            "lone_delta": self.lone_delta,
        }
        return {key: value for key, value in only_if_set.items() if value}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Selection":
        periods = Periods(description["periods"]) if "periods" in description else None
        return cls(periods, description.get("min_count", 1), description.get("lone_delta", 0.0))


def most_keys(budget: Budget) -> int:
    """Returns how many keys the protected unit can reach under the limit that a job began with."""
    # `weight` is how many times as far as one event the unit can move the counts, in L2 norm.
    # Each key that the unit reaches takes at least 1 of its square.
    if budget.allowance:
        return max(int(budget.weight**2 * ROUND_UP), 1)
    return budget.max_events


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
    return _quantile(log_beta)


def false_key_probability(deviations: float, keys: float, checks: int) -> float:
    """Bounds the chance that noise alone takes any of so many keys past the threshold."""
    return keys * checks * math.exp(_log_tail(deviations)) * ROUND_UP


@functools.lru_cache(maxsize=256)
def _quantile(log_beta: float) -> float:
    """Returns a z above which the normal mass is at most beta."""
    enough = math.sqrt(-2 * log_beta) + 1
    return bisect(lambda z: _log_tail(z) <= log_beta, enough, 0.0) * ROUND_UP


def _log_tail(z: float) -> float:
    """Returns the logarithm of the normal mass above z, or far out an upper bound on it."""
    if z < 30:
        return math.log(math.erfc(z / math.sqrt(2)) / 2)
    return -z * z / 2 - math.log(z * math.sqrt(2 * math.pi))
