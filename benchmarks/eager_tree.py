"""The plain Gaussian binary tree, written out in full: the reference for FastGaMe.

Nodes are numbered breadth first, and everything is at unit node variance.
"""

import numpy as np

from fastgame_beam.core.compiled import Floats


def reconstruction_matrix(height: int) -> Floats:
    """L: a row for each step, marking the nodes on the path from the root to its leaf."""
    steps = np.arange(2**height)
    matrix = np.zeros((2**height, 2 ** (height + 1) - 1))
    for level in range(height + 1):
        matrix[steps, 2**level - 1 + (steps >> (height - level))] = 1
    return matrix


def strategy_matrix(height: int) -> Floats:
    """R: the paper's node values as a map of the updates, so that L R sums prefixes."""
    below = reconstruction_matrix(height).T
    matrix = np.zeros_like(below)
    matrix[0] = below[0] / 2
    matrix[1::2], matrix[2::2] = -below[2::2] / 2, below[1::2] / 2
    matrix[2**height - 1 :] += below[2**height - 1 :] / 2
    return matrix


class EagerTree:
    """Draws every node of every cell, step after step. Its generator is not a secure one."""

    def __init__(self, cells: int, height: int, generator: np.random.Generator) -> None:
        self._generator = generator
        self._prefix_sums = np.zeros((height + 2, cells))
        self._steps = 0

    def next(self) -> Floats:
        """The noise of all cells at the next step."""
        sums = self._prefix_sums
        fresh = (self._steps & -self._steps).bit_length() or len(sums) - 1
        for level in range(len(sums) - fresh, len(sums)):
            self._generator.standard_normal(out=sums[level])
            sums[level] += sums[level - 1]
        self._steps += 1
        return sums[-1].copy()
