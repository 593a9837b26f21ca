"""Tests the noise that a release draws against the covariance that it states.

If two periods drew the same noise by mistake, subtracting one from the other would cancel it and
reveal exact counts. The audit's games, in which an attacker guesses which of two streams was run,
would miss that: their guess assumes the stated covariance. So this draws the noise of many cells
and *whitens* it, by the matrix that undoes the stated covariance. Correct noise is then independent
and standard normal at all steps.
"""

import math
from collections.abc import Sequence

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.noise.mechanism import Mechanism
from fastgame_beam.core.noise.sampler import Noise
from fastgame_beam.core.noise.stretches import Stretches
from fastgame_beam.core.release import Release
from fastgame_beam.pipelines.tools.audit.worst_steps import Reads

CELLS = 16_384
_STEPS = 40


def noise_gap(
    releases: Sequence[Release], steps: Ints, key: bytes, false_alarm: float
) -> tuple[float, float]:
    """Compares the whitened noise's sample covariances with those of independent standard normals.

    Returns the largest difference in standard errors, and the most that is allowed. Sound noise
    exceeds that with probability `false_alarm` at most.
    """
    gaps = []
    # One release is tested for each different mechanism.
    for mechanism, release in {each.budget.mechanism: each for each in releases}.items():
        for pattern in _patterns(mechanism, steps):
            noise = Noise(mechanism, release.noise_key(key), CELLS)
            drawn = [noise.read(step, np.arange(CELLS)) for step in pattern.tolist()]
            white = Reads.at(mechanism, pattern).whitener @ drawn
            products = white @ white.T
            # Given one row, its product with another is Gaussian. Its own is chi-squared, and is
            # put on the scale at which Chernoff's bound is a Gaussian's.
            squares = np.maximum(products.diagonal(), 1e-300)
            gaps.append(np.abs(products / np.sqrt(squares))[np.tril_indices(len(pattern), -1)])
            gaps.append(np.sqrt(np.abs(squares - CELLS - CELLS * np.log(squares / CELLS))))
    found = np.concatenate(gaps)
    return float(found.max()), math.sqrt(2 * math.log(2 * len(found) / false_alarm))


def _patterns(mechanism: Mechanism, steps: Ints) -> list[Ints]:
    """Returns two lists of steps to read.

    Steps at uneven gaps expose a sampler that is wrong where it skips steps. Steps at the same
    places in several periods expose periods that reuse each other's noise.
    """
    generator = np.random.default_rng(0)
    uneven = np.sort(generator.choice(steps, min(_STEPS, -(-len(steps) // 2)), replace=False))
    alike = steps[:_STEPS]
    # `Stretches` draws separate noise in each period. Five steps are read from the start of each of
    # the first four periods and the last two.
    if isinstance(mechanism, Stretches):
        starts = np.unique(mechanism.periods.start(steps))
        alike = np.unique(np.append(starts[:4], starts[-2:])[:, None] + np.arange(5))
    return [uneven, alike[(alike > 0) & (alike <= mechanism.horizon)]]
