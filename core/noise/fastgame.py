"""FastGaMe: the Gaussian binary tree's noise, in constant time a value.

Algorithm 1 of "A Fast Gaussian Mechanism under Continual Observation, with Applications", tuned
for many cells at once. `algorithm_1.py` has it in plain form: read that first.

The tree lets a running total be published at every step with noise that grows only with the
logarithm of the steps. A *cell* is one counter. Its noise at step t is the sum of normal values on
the path from the root to leaf t - 1. The paper's letters are:

- h: the tree's height; l: the step of the cell's last read.
- P: the sums along the last path, by level; w: a bit mask of the *valid* levels, whose P is known.
- m: the deepest level that the old and new paths share; a, c: the nearest valid levels around it.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgame_beam.core.compiled import (
    Floats,
    Ints,
    Words,
    count_ones,
    kernel,
    leading_zeros,
    prefetch,
    trailing_zeros,
)
from fastgame_beam.core.errors import one_of, whole_number
from fastgame_beam.core.noise.gaussian import GRID_ERROR, SAMPLER_ERROR, normal
from fastgame_beam.core.noise.mechanism import MAX_HORIZON, REACH, ROUNDOFF, Mechanism, Rounding
from fastgame_beam.core.noise.tree_sensitivity import exact_sensitivity, paper_sensitivity

CALIBRATIONS: dict[str, Callable[[int], float]] = {
    "exact": exact_sensitivity,
    "paper": paper_sensitivity,
}

# By the distances (m - a, c - m): the Brownian bridge's weight on level a, and its deviation.
# Both are 0 if level m is valid already, since then a = m = c.
_ABOVE, _BELOW = np.meshgrid(np.arange(64.0), np.arange(64.0), indexing="ij")
_BRIDGE_WEIGHT = _BELOW / np.maximum(_ABOVE + _BELOW, 1)
_BRIDGE = np.stack([_BRIDGE_WEIGHT, np.sqrt(_ABOVE * _BRIDGE_WEIGHT)], axis=2)
_WEIGHT, _DEVIATION = 0, 1  # the last index of _BRIDGE
_ROOTS = np.sqrt(np.arange(64.0))

# The words of a cell's state.
_LAST_STEP = 0  # l
_VALID = 1  # w
_PREFIX_SUMS = 2  # where P begins
_PREFETCH_CELLS = 12  # how far ahead of the loop state is asked for


@kernel
def noise_update(state: Ints, slots: Ints, t: int, h: int, random: Words, out: Floats) -> None:
    """Algorithm 1, at unit node variance, for each cell in `slots`.

    A cell's column is l, w, then the valid entries of P packed by rank, which keeps the few that
    are valid together whatever the horizon. Levels count from an extra one above the root, whose
    prefix sum is 0 and always valid, and level m is bit h + 1 - m of w. A first read shares only
    that level with the unset l, and a repeated read shares all. A valid level bridges to itself.
    So the algorithm's cases need no branch, which random gaps would mispredict.
    """
    # Indices are unsigned, which spares numba its test for negative ones.
    one = np.uint64(1)
    top = np.uint64(2 << h)  # the bit of the extra level
    P = state.view(np.float64)
    z = random.view(np.float64)  # normal values take the place of their words
    base = np.int64(state.ctypes.data)
    stride = state.strides[0]
    scattered = slots[-1] - slots[0] != len(slots) - 1
    for i in range(len(random)):
        z[i] = normal(random[i])
    for i in range(len(slots)):
        if scattered:
            ahead = base + 8 * slots[np.uint64(min(i + _PREFETCH_CELLS, len(slots) - 1))]
            for word in (0, 1, 3, 4, 5):  # the ones that most reads use
                prefetch(ahead + word * stride)
        cell = np.uint64(slots[i])

        # Find level m, and its nearest valid levels a and c.
        differing = np.uint64((state[_LAST_STEP, cell] - 1) ^ (t - 1)) & (top - one)
        tail = np.uint64(64) - leading_zeros(differing)  # the h + 1 - m levels that are new
        w = np.uint64(state[_VALID, cell]) | top
        shared = w >> tail  # w down to level m
        above = trailing_zeros(shared)  # m - a
        below = leading_zeros(w << (np.uint64(63) - tail))  # c - m

        # Bridge to level m. Its sum takes the word of level c's, just after that of level a.
        rank = count_ones(shared >> one) + np.uint64(_PREFIX_SUMS)
        prefix = P[rank, cell]
        prefix += _BRIDGE[above, below, _WEIGHT] * (P[rank - one, cell] - prefix)
        prefix += _BRIDGE[above, below, _DEVIATION] * z[np.uint64(2 * i + 1)]
        P[rank, cell] = prefix

        # Draw the new tail. In a repeated read it is empty, and level m is the leaf.
        leaf = prefix + _ROOTS[tail] * z[np.uint64(2 * i)]
        out[i] = leaf
        P[rank + np.uint64(tail > 0), cell] = leaf
        state[_LAST_STEP, cell] = t
        state[_VALID, cell] = ((shared | one) << tail) | one


@dataclass(frozen=True)
class FastGaMe(Mechanism):
    """The binary tree mechanism over `horizon` steps, sampled lazily.

    `calibration` picks the tree's sensitivity: its `exact` value, or the `paper`'s larger bound.
    """

    name = "fastgame"
    horizon: int
    calibration: str = "exact"

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", whole_number("horizon", self.horizon, 1, MAX_HORIZON))
        one_of("calibration", self.calibration, CALIBRATIONS)

    @property
    def height(self) -> int:
        """h: the tree has 2^h leaves, which is at least the horizon."""
        return (self.horizon - 1).bit_length()

    @property
    def sensitivity(self) -> float:
        return CALIBRATIONS[self.calibration](self.height)

    @property
    def rounding(self) -> Rounding:
        """Bounds on floating-point error, which the guarantee pays for. See docs/precision.md."""
        levels = self.height + 1
        largest = REACH * math.sqrt(levels)
        leaf = SAMPLER_ERROR + ROUNDOFF * (2 * largest + 40)
        bridge = SAMPLER_ERROR + ROUNDOFF * (12 * largest + 40)
        # The mean number of tree nodes that are new at a step.
        nodes = sum(-(-self.horizon >> level) for level in range(levels)) / self.horizon
        slips = (2 * (leaf + GRID_ERROR)) ** 2 + (bridge + GRID_ERROR) ** 2
        return Rounding(
            reads=self.horizon,
            draws=2,
            mean_variance=nodes,
            most_variance=levels,
            error=leaf,
            drift=(2 + math.log(levels)) * nodes * slips,
            jitter=math.sqrt(1 / 2),
        )

    @property
    def words(self) -> int:
        return _PREFIX_SUMS + self.height + 2  # levels 0 to h, and the extra one

    @property
    def lanes(self) -> int:
        return 1

    def covariance(self, earlier: ArrayLike, later: ArrayLike) -> Floats:
        """The number of nodes that the two steps' paths share."""
        earlier = np.asarray(earlier)
        _, unshared = np.frexp((earlier - 1) ^ (np.asarray(later) - 1))  # the bit length
        return np.where(earlier > 0, self.height + 1.0 - unshared, 0.0)

    def advance(self, state: Ints, slots: Ints, step: int, random: Words, out: Floats) -> None:
        noise_update(state, slots, step, self.height, random, out)

    def words_in_use(self, state: Ints) -> Ints:
        return _PREFIX_SUMS + np.bitwise_count(state[_VALID]).astype(np.int64)

    def describe(self) -> dict[str, Any]:
        return asdict(self)
