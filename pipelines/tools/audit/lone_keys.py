"""The audit's test of a release that discovers keys: does it publish a key of one person?

A *lone* key is one that would not be read without the protected unit. The test sends many such keys
through the real candidates and counts those that are published. That shows only gross faults, so it
also recomputes the delta that the threshold needs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastgame_beam.core.cells.candidates import Candidates, sightings
from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.noise.mechanism import ROUND_UP
from fastgame_beam.core.privacy.budget import Privacy
from fastgame_beam.core.privacy.curve import epsilon_for
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.discovered import Discovered, spelt

KEYS = 2048


@dataclass(frozen=True)
class LoneKeys:
    """The result for one release.

    Attributes:
        release: the release.
        published: how many of `KEYS` lone keys came out.
        allowed: how many chance can explain.
        delta: what the proof needs for keys of count zero, given the threshold and the noise.
    """

    release: Release
    published: int
    allowed: int
    delta: float

    @property
    def passed(self) -> bool:
        return self.published <= self.allowed and self.delta <= self.release.keys_delta


def lone_keys(
    release: Release, units: Sequence[Ints], steps: Ints, privacy: Privacy, key: bytes, alarm: float
) -> LoneKeys:
    """Gives `KEYS` real candidates the most that one unit can add to a key, and counts who passes.

    Without the unit such a key never comes out, so with it the chance is at most delta.

    Args:
        release: one that discovers keys.
        units: each greedy unit's changes to it, as from `counted_changes`.
        steps: the steps to read.
        privacy: the job's budget.
        key: a noise key.
        alarm: the most that a sound release's chance of failing may be.
    """
    sketch = release.sketch
    assert isinstance(sketch, Discovered)
    gains = [_largest_key(changes, steps) for changes in units]
    counts = max(gains, key=lambda by_step: by_step.clip(0).sum())

    # Reads skip steps, which only a running total allows. That is what selects a key.
    candidates = Candidates(replace(release, window=0, resets=None, calendar=None), sketch, key)
    words, _ = spelt([f"lone {number}" for number in range(KEYS)])
    _, updates = sketch.extract(words, [np.zeros(KEYS)], 0)
    for step, count in zip(steps.tolist(), (counts // sketch.reach).tolist(), strict=False):
        if count:
            updates[:, -1] = count
            for _, message in sightings(np.full(KEYS, step), updates):
                candidates.take(message)
        found, _ = candidates.read(range(step, step + 1))
    allowed = _most_by_chance(KEYS * privacy.delta, alarm)
    return LoneKeys(release, len(found), allowed, _needed_delta(release, steps, privacy))


def _largest_key(changes: Ints, steps: Ints) -> Floats:
    """Returns what the key that gains most adds to its count, from each step read to the next."""
    is_count = changes[1] % 2 == 0  # counts are in the even cells
    when, cells, amounts = changes[:, is_count]
    _, keys = np.unique(cells, return_inverse=True)
    largest = keys == np.bincount(keys, amounts.clip(0), 1).argmax()
    reads = steps.searchsorted(when[largest])
    return np.bincount(reads, amounts[largest], len(steps)).astype(float)


def _most_by_chance(mean: float, false_alarm: float) -> int:
    """Returns a count that rare, independent things exceed with probability `false_alarm` at most.

    If `mean` are expected, k or more happen with probability at most mean^k / k!.
    """
    for k in range(1, KEYS + 1):
        if k * math.log(mean) - math.lgamma(k + 1) <= math.log(false_alarm):
            return k - 1
    return KEYS


def _needed_delta(release: Release, steps: Ints, privacy: Privacy) -> float:
    """Returns the proof's (1 + e^epsilon) L T beta for the step with the largest beta, up to 1.

    It shares no code with the threshold's own formula, so that a fault there shows.
    """
    budget = release.budget
    epsilon = epsilon_for(privacy.rho, privacy.delta / 2)
    keys = math.floor(budget.weight**2 * ROUND_UP) if budget.allowance else budget.max_events
    thresholds = np.array([*map(release.threshold, steps.tolist())]) - 1 / 2  # noise is rounded
    z = float(np.min(thresholds / np.sqrt(release.covariance(steps, steps))))
    if z < 30:
        log_beta = math.log(math.erfc(z / math.sqrt(2)) / 2)
    else:
        log_beta = -z * z / 2 - math.log(z * math.sqrt(2 * math.pi))
    checks = keys * budget.mechanism.horizon
    return math.exp(min(log_beta + np.logaddexp(0, epsilon) + math.log(checks), 0))
