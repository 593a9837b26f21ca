"""The largest variance of a cell's noise, found without trying every step."""

import numpy as np

from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.noise.stretches import Stretches
from fastgame_beam.core.release import Release

_EARLY_STEPS = 2048


def largest_variance(release: Release) -> float:
    """A total's is largest at the last step.

    A change's is largest early in a stretch of noise, at its end, or across a tree's halves.
    """
    noise = release.budget.mechanism
    steps = [noise.horizon]
    if release.subtracts:
        halves = (2**level + 1 for level in range(40))
        places = [*range(_EARLY_STEPS + 1), release.window, release.window + 1, *halves]
        for length, start in _first_of_each_length(Stretches.of(noise).periods).items():
            steps += [before + place for before in (start, start + length) for place in places]
    return float(release.variance(np.unique(np.clip(steps, 1, noise.horizon))).max())


def period_variance(release: Release, periods: Periods) -> float:
    """Of the change over the longest period, which on a calendar need not be the first."""
    start = _first_of_each_length(periods)[periods.longest]
    return float(release.variance(start + periods.longest, start))


def _first_of_each_length(periods: Periods) -> dict[int, int]:
    """By length, the step before the first such period."""
    starts, before = dict[int, int](), 0
    for length, repeats in periods.runs:
        starts.setdefault(length, before)
        before += length * repeats
    return starts
