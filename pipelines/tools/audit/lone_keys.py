"""The audit's test of a release that discovers keys: does it publish a key of one person?

Such a release has no list of keys, and publishes one once its noisy count passes a threshold. If
the threshold is too low, the mere appearance of a key reveals that someone is in the data.

A *lone* key is one that would not be published without the protected unit (person). The test sends
many such keys through `Candidates`, the code that selects keys in a real run, and counts those that
are published. That shows only gross faults, so it also recomputes the delta, or chance of such a
leak, that the threshold needs.
"""

import itertools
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
from fastgame_beam.core.sketches.discovered import SIGN, Discovered, spelt, texts_of

KEYS = 2048


@dataclass(frozen=True)
class LoneKeys:
    """The result for one release.

    Attributes:
        release: the release.
        published: how many of `KEYS` lone keys came out.
        allowed: how many chance can explain.
        delta: what the proof needs for lone keys, given the threshold and the noise.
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
    """Adds the most that one unit can to each of `KEYS` keys, and counts those published.

    Other people have brought each key to just under `min_count`. So without the unit it is never
    published, and with the unit the chance is at most delta.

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
    by_unit = [_largest_counts(release, changes, steps) for changes in units]
    counts = max(by_unit, key=lambda by_step: by_step.max())
    published: set[str] = set()
    periods = 0
    pairs = zip(steps.tolist(), counts.tolist(), strict=True)
    # The count that is judged restarts after step `since`, so each such period is its own test.
    for _, within in itertools.groupby(pairs, lambda pair: release.selection.since(pair[0])):
        published |= _published(release, sketch, key, dict(within))
        periods += 1
    allowed = _most_by_chance(KEYS * periods * privacy.delta, alarm)
    needed = _needed_delta(release, steps, np.max(by_unit, axis=0), privacy)
    return LoneKeys(release, len(published), allowed, needed)


def _largest_counts(release: Release, changes: Ints, steps: Ints) -> Ints:
    """Returns the count that is judged at each step, in events, for a unit's largest key."""
    is_count = changes[1] % 2 == 0  # counts are in the even cells
    when, cells, amounts = changes[:, is_count]
    _, keys = np.unique(cells, return_inverse=True)
    # A mask of the changes to the key that gains the most.
    largest = keys == np.bincount(keys, amounts.clip(0), 1).argmax()
    when = when[largest]
    # `reach` converts between a cell's amounts and numbers of events.
    events = amounts[largest] // release.sketch.reach
    since = release.selection.since
    return np.array([events[(since(step) < when) & (when <= step)].sum() for step in steps])


def _published(
    release: Release, sketch: Discovered, key: bytes, counts: dict[int, int]
) -> set[str]:
    """Returns the lone keys that pass, if a unit has these counts on each at a period's steps."""
    # Reads skip steps, which only a running total allows. That is what selects a key.
    candidates = Candidates(replace(release, window=0, resets=None, calendar=None), sketch, key)
    words, _ = spelt([f"lone {number}" for number in range(KEYS)])
    _, updates = sketch.extract(words, [np.zeros(KEYS)], 0)
    sent = 0
    for step, own in counts.items():
        count = release.selection.min_count - 1 + own
        if count != sent:
            # The sign column is a multiplier: this one update brings each key to `count`.
            updates[:, SIGN] = count - sent
            for _, message in sightings(np.full(KEYS, step), updates):
                candidates.take(message)
        sent = count
        found, _ = candidates.read(range(step, step + 1))
    return set(texts_of(found[:, 1:]))


def _most_by_chance(mean: float, false_alarm: float) -> int:
    """Returns a count that rare, independent things exceed with probability `false_alarm` at most.

    If `mean` are expected, k or more happen with probability at most mean^k / k!.
    """
    for k in range(1, KEYS + 1):
        if k * math.log(mean) - math.lgamma(k + 1) <= math.log(false_alarm):
            return k - 1
    return KEYS


def _needed_delta(release: Release, steps: Ints, own_counts: Ints, privacy: Privacy) -> float:
    """Returns the delta that the proof needs if every check costs as much as the dearest, up to 1.

    It shares no code with the threshold's own formula, so that a fault there shows. For the same
    reason, `own_counts` is the most that greedy units really got onto one key by each step.
    """
    selection = release.selection
    reach = release.sketch.reach
    since = np.array([*map(selection.since, steps.tolist())])
    stddevs = np.sqrt(release.variance(steps, since))
    thresholds = np.array([*map(release.threshold, steps.tolist())]) - 1 / 2  # noise is rounded
    margins = thresholds - (selection.min_count - 1) * reach

    # The logarithm of one check's cost, by each of the proof's two arguments.
    epsilon = epsilon_for(privacy.rho, privacy.delta / 2)
    without_unit = _log_tails(margins / stddevs) + np.logaddexp(0, epsilon)
    with_unit = _log_tails((margins - own_counts * reach) / stddevs)
    costs = np.minimum(without_unit, with_unit) + np.log(_checks(release, steps))
    return math.exp(min(costs.max(), 0))


def _checks(release: Release, steps: Ints) -> Floats:
    """Returns the proof's L T at each step: a unit's most keys, times the checks of each."""
    budget = release.budget
    periods = release.selection.periods
    horizon = budget.mechanism.horizon
    keys = np.full(len(steps), float(budget.max_events))
    if allowance := budget.allowance:
        numbers = allowance.periods.number(steps)
        events = allowance.at(numbers) if periods else np.array([*map(allowance.peak, numbers)])
        keys = np.floor(events**2 * allowance.protected_periods * ROUND_UP).clip(1)
    return keys * (min(periods.longest, horizon) if periods else horizon)


def _log_tails(deviations: Floats) -> Floats:
    """Returns the logarithm of the normal mass above each value."""

    def log_tail(z: float) -> float:
        if z < 30:
            return math.log(math.erfc(z / math.sqrt(2)) / 2)
        # So far out `erfc` nears underflow, and the tail's asymptotic form is used.
        return -z * z / 2 - math.log(z * math.sqrt(2 * math.pi))

    return np.array([*map(log_tail, deviations.tolist())])
