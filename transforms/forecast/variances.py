"""Finds the worst noise that a release (one published statistic) will have, to forecast errors.

The noise on a counter ("cell") varies from step to step. A job can have too many steps to try them
all, so only those at which the variance can peak are tried. A period is the run of steps, such as a
week, for which a person's contribution is bounded by an allowance.
"""

import numpy as np

from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.noise.stretches import Stretches
from fastgame_beam.core.release import Release

_EARLY_STEPS = 2048


def largest_variance(release: Release) -> float:
    """Returns the largest variance, over all steps, of what a release publishes for one cell.

    That of a running total is largest at the last step. That of a change is largest early in a
    stretch of noise, at its end, or across a tree's halves, so only such steps are tried. (A
    stretch is a run of steps whose noise is independent of all other steps'.)
    """
    noise = release.budget.mechanism
    steps = [noise.horizon]
    # A release with a window, or one that resets, publishes a change between two totals.
    if release.subtracts:
        # `places` are offsets into a stretch. Noise drawn as a binary tree is least shared between
        # steps on either side of a power of two.
        halves = (2**level + 1 for level in range(40))
        places = [*range(_EARLY_STEPS + 1), release.window, release.window + 1, *halves]
        stretches = Stretches.of(noise).periods
        starts = [*_first_of_each_length(stretches).items()]
        if allowance := release.budget.allowance:  # each allowance has its own noise
            changed = (allowance.periods.first_step(period) for period, _ in allowance.changes)
            starts += [(stretches.longest, step - 1) for step in changed]
        # `start` is the step before a stretch. Try the offsets in that stretch and in the next.
        for length, start in starts:
            steps += [before + place for before in (start, start + length) for place in places]
    return float(release.variance(np.unique(np.clip(steps, 1, noise.horizon))).max())


def period_variance(release: Release, periods: Periods) -> float:
    """Returns the variance of a cell's change over the longest period."""
    start = _first_of_each_length(periods)[periods.longest]
    allowance = release.budget.allowance
    if allowance and allowance.changes:  # a period under the allowance that is stated now
        period, _ = allowance.changes[-1]
        start = periods.first_step(period) - 1
        end = min(periods.first_step(period + 1) - 1, release.budget.mechanism.horizon)
        return float(release.variance(end, min(start, end)))
    return float(release.variance(start + periods.longest, start))


def _first_of_each_length(periods: Periods) -> dict[int, int]:
    """Returns, for each length of period, the step before the first period of that length."""
    starts: dict[int, int] = {}
    before = 0
    for length, repeats in periods.runs:
        starts.setdefault(length, before)
        before += length * repeats
    return starts
