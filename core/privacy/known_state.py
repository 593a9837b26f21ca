"""The sensitivity S of a cell's noise to an attacker who knows the sampler's state.

A *cell* is one counter, and S is the squared sensitivity by which its noise is scaled. The factor
computed here raises the privacy cost, rho, that a job states for its noise.

People choose their keys after seeing published noise. Among very many cells, they could in theory
find one whose past was drawn so far out in the sampler's tail that it tells more about the hidden
state than Gaussian noise would. The proof removes that worry by conceding the worst: the attacker
is told a cell's whole state just before the protected unit first touches it. Only the draws that
follow must then be close to Gaussian, however many other cells there are.

That is free for Toeplitz (BLT) and for independent noise, whose state follows from their past
values. The tree also stores sums of inner nodes, so its S grows. docs/precision.md has the proof.
"""

import functools

import numpy as np

from fastgame_beam.core.noise.blt import BufferedToeplitz
from fastgame_beam.core.noise.fastgame import FastGaMe
from fastgame_beam.core.noise.mechanism import ROUND_UP, Mechanism
from fastgame_beam.core.noise.stretches import Stretches


def known_state_factor(mechanism: Mechanism) -> float:
    """Returns the factor, at least 1, by which knowing the state can raise a release's rho."""
    if isinstance(mechanism, Stretches):
        # Stretches are independent, and each is scaled to at most the first one's sensitivity.
        return max(
            max(known_state_factor(each) * min(each.sensitivity / mechanism.sensitivity, 1), 1.0)
            for each in mechanism.mechanisms
        )
    if isinstance(mechanism, BufferedToeplitz) or mechanism.horizon == 1:
        return 1.0
    if isinstance(mechanism, FastGaMe):
        return max(tree_sensitivity_given_state(mechanism.height) / mechanism.sensitivity, 1.0)
    raise NotImplementedError(f"No bound is known for `{mechanism.name}` noise given its state.")


@functools.cache
def tree_sensitivity_given_state(height: int) -> float:
    """Returns S for a tree of 2^height leaves, given Algorithm 1's state after any read.

    Follow the last leaf that was read up to the root. The state holds at most the leaf's noise,
    and the noise summed down to each ancestor where the path turns right. All later steps hang
    from the other ancestors, which form runs between known ones. Runs are independent, so their
    costs add, and the worst leaf is the worst way to cut the path into runs.
    """
    # worst[j]: the most that the ancestors below height j can cost, if the sum at j is known.
    # Height 0 is the leaf, and height + 1 is the empty sum above the root.
    worst = [0.0]
    for upper in range(1, height + 2):
        worst.append(max(worst[lower] + _cost_of_run(lower, upper) for lower in range(upper)))
    never_read = 2**height / (2 ** (height + 1) - 1)
    return max(worst[-1], never_read) * ROUND_UP


@functools.cache
def _cost_of_run(lower: int, upper: int) -> float:
    """Returns 1' C^-1 1 for the leaves that hang from the ancestors between two known heights.

    An event moves all those leaves alike, so only the mean of each hanging subtree matters. It is
    the sum at its ancestor, which follows a Brownian bridge, plus the subtree's own mean noise.
    """
    heights = np.arange(lower + 1, upper)
    above_lower = np.minimum.outer(heights, heights) - lower
    below_upper = upper - np.maximum.outer(heights, heights)
    bridge = above_lower * below_upper / (upper - lower)
    subtree_variances = 2 - 0.5 ** (heights - 1)
    covariance = bridge + np.diag(subtree_variances)
    return float(np.linalg.solve(covariance, np.ones(len(heights))).sum())
