"""Buffered-Toeplitz (BLT) noise for the running total of a counter, or *cell*.

It gives less error than the binary tree of `fastgame.py`, for the same privacy. It is drawn only
when a cell is read, and the cost does not grow with the *gap*, the steps since the last read.
Below, z is a vector of independent standard normal values, one for each step.

The noise is B z, where B is lower-triangular Toeplitz with b_0 = 1 and
b_k = sum_i weights_i decays_i^(k-1). So a cell needs one buffer for each decay, with
the decayed sum of its past z. A read adds a fresh z to the weighted buffers. Over steps that are
skipped, the buffers decay and gain a Gaussian vector, which is drawn in one go. After n such steps
its covariance is G_ij = sum over k < n of (decays_i decays_j)^k.
"""

import functools
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgame_beam.core.compiled import Floats, Ints, Words, inline, kernel
from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.noise.gaussian import GRID_ERROR, SAMPLER_ERROR, normal
from fastgame_beam.core.noise.mechanism import (
    MAX_HORIZON,
    REACH,
    ROUND_UP,
    ROUNDOFF,
    Mechanism,
    Rounding,
)

FITS = Path(__file__).with_name("blt_fits.json")
_CACHED_GAPS = 256  # factorings of G that one call keeps, since many cells share a gap

# The rows of `state`, which has a column of 64-bit words for each cell.
_LAST_STEP = 0
_LAST_VALUE = 1
_BUFFERS = 2  # where they begin


@inline
def _factor_gap(logs: Floats, skipped: int, out: Floats) -> None:
    """Writes the Cholesky factor of G for `skipped` steps, and below it decays^skipped.

    `logs` are those of the decays. G is nearly singular. Widening its diagonal a little keeps
    every pivot positive, and can only add noise.
    """
    d = len(logs)
    for i in range(d):
        out[d, i] = np.exp(skipped * logs[i])
        for j in range(i + 1):
            both = logs[i] + logs[j]
            widening = 1 + 1e-13 if i == j else 1.0
            rest = np.expm1(skipped * both) / np.expm1(both) * widening
            for k in range(j):
                rest -= out[i, k] * out[j, k]
            out[i, j] = np.sqrt(rest) if i == j else rest / out[j, j]


@kernel
def _buffer_update(
    state: Ints,
    slots: Ints,
    step: int,
    decays: Floats,
    weights: Floats,
    random: Words,
    out: Floats,
) -> None:
    """Moves each cell in `slots` (columns of `state`) to `step`, and writes its noise to `out`.

    The buffers first jump over the skipped steps in one draw, and then take one ordinary step. A
    cell that is already at `step` repeats its last value.
    """
    d = len(decays)
    floats = state.view(np.float64)
    logs = np.log(decays)
    draws = np.empty(d)
    stride = 2 * (d // 2 + 1)  # a cell's random words: one for z, then one for each buffer
    factors = np.empty((_CACHED_GAPS, d + 1, d))
    gaps = np.zeros(_CACHED_GAPS, np.int64)  # the gap that each of `factors` is for
    for n, cell in enumerate(slots):
        skipped = step - state[_LAST_STEP, cell] - 1  # -1 for a repeated read
        if skipped > 0:
            at = skipped % _CACHED_GAPS
            if gaps[at] != skipped:
                _factor_gap(logs, skipped, factors[at])
                gaps[at] = skipped
            for i in range(d):
                draws[i] = normal(random[n * stride + 1 + i])
                buffer = floats[_BUFFERS + i, cell] * factors[at, d, i]
                for j in range(i + 1):
                    buffer += factors[at, i, j] * draws[j]
                floats[_BUFFERS + i, cell] = buffer
        if skipped >= 0:
            z = normal(random[n * stride])
            value = z
            for i in range(d):
                value += weights[i] * floats[_BUFFERS + i, cell]
                floats[_BUFFERS + i, cell] = decays[i] * floats[_BUFFERS + i, cell] + z
            state[_LAST_STEP, cell] = step
            floats[_LAST_VALUE, cell] = value
        out[n] = floats[_LAST_VALUE, cell]


def _geometric(log_ratio: Floats, terms: ArrayLike) -> Floats:
    """1 + r + ... + r^(terms - 1), accurately even for a ratio r near 1."""
    return np.expm1(np.multiply(terms, log_ratio)) / np.expm1(log_ratio)


@dataclass(frozen=True)
class BufferedToeplitz(Mechanism):
    """BLT noise with the given coefficients, decays falling from near 1."""

    name = "blt"
    horizon: int
    decays: tuple[float, ...]
    weights: tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "decays", tuple(self.decays))
        object.__setattr__(self, "weights", tuple(self.weights))
        decays = np.array(self.decays)
        weights = np.array(self.weights)
        ordered = np.all(np.diff([1, *decays, 0]) < 0)
        if not (ordered and np.all(weights > 0) and np.sum(weights / decays) < 1):
            raise FastGameError(
                "BLT needs decays that fall strictly from below 1 to above 0, and positive "
                "weights with sum(weights / decays) < 1."
            )

    @classmethod
    def fitted(cls, horizon: int) -> "BufferedToeplitz":
        """The coefficients that were fitted for the next power of two."""
        horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
        return cls(horizon, **json.loads(FITS.read_text())[(horizon - 1).bit_length()])

    @functools.cached_property
    def sensitivity(self) -> float:
        """The squared norm of the first column of B^-1 A, which is its longest.

        A is the matrix of running totals. That column is
        c_k = 1 / B(1) + sum_j residue_j (1 - root_j)^k. One root lies between each two rates
        1 - decays_i, and one above the last. Every term is positive, so nothing cancels.
        """
        rates = 1 - np.array(self.decays)
        weights = np.array(self.weights)
        low = rates
        high = np.append(rates, 1.0)[1:]
        for _ in range(70):  # bisects all the roots at once, on a log scale
            roots = np.sqrt(low * high)
            beyond = np.sum(weights / (rates - roots[:, None]), axis=1) > -1
            low = np.where(beyond, low, roots)
            high = np.where(beyond, roots, high)
        residues = 1 / (roots * np.sum(weights / (rates - roots[:, None]) ** 2, axis=1))
        logs = np.log1p(-roots)
        level = 1 / (1 + np.sum(weights / rates))  # 1 / B(1)
        return ROUND_UP * float(
            level**2 * self.horizon
            + 2 * level * residues @ _geometric(logs, self.horizon)
            + residues @ _geometric(logs + logs[:, None], self.horizon) @ residues
        )

    @property
    def rounding(self) -> Rounding:
        """Bounds on floating-point error, which the guarantee pays for. See docs/precision.md."""
        decays = np.array(self.decays)
        weights = np.array(self.weights)
        d = len(decays)
        memory = 1 / ((1 - decays) * (1 + decays))  # the limit of each buffer's variance
        largest = REACH * np.sqrt(np.minimum(memory, self.horizon))
        error = SAMPLER_ERROR + ROUNDOFF * (d + 2) * float(10 + weights @ largest)
        buffers = ROUNDOFF * ((d + 3) * (1 + d**0.5) + 7) * largest
        kept = float(weights / decays @ buffers**2 * memory.max(initial=0))
        return Rounding(
            reads=self.horizon,
            draws=d + 1,
            mean_variance=1.0,
            most_variance=1.0,
            error=error,
            drift=(2 * (error + GRID_ERROR)) ** 2 + kept,
        )

    @property
    def words(self) -> int:
        return _BUFFERS + len(self.decays)

    @property
    def lanes(self) -> int:
        return len(self.decays) // 2 + 1

    def covariance(self, earlier: ArrayLike, later: ArrayLike) -> Floats:
        """The sum of b_k b_(k + gap) over k < `earlier`: the term of k = 0, and the rest."""
        earlier = np.asarray(earlier)
        gap = (np.asarray(later) - earlier)[..., None]
        logs = np.log(self.decays)
        weights = np.array(self.weights)
        first = np.sum(weights * np.exp((gap - 1) * logs), axis=-1)
        past = _geometric(logs + logs[:, None], earlier[..., None, None] - 1) @ weights
        rest = np.sum(past * weights * np.exp(gap * logs), axis=-1)
        return np.where(earlier > 0, np.where(gap[..., 0] > 0, first, 1.0) + rest, 0.0)

    def advance(self, state: Ints, slots: Ints, step: int, random: Words, out: Floats) -> None:
        _buffer_update(
            state, slots, step, np.array(self.decays), np.array(self.weights), random, out
        )

    def words_in_use(self, state: Ints) -> Ints:
        return np.full(state.shape[1], self.words)

    def describe(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "decays": [*self.decays], "weights": [*self.weights]}
