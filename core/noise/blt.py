"""Lazy buffered-Toeplitz (BLT) noise: less error than the tree, at a cost that ignores the gap.

The noise is B z, where B is lower-triangular Toeplitz with b_0 = 1 and
b_k = sum_i weights_i decays_i^(k-1).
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
_CACHED_GAPS = 256


@inline
def _factor_gap(logs: Floats, skipped: int, out: Floats) -> None:
    """Writes the Cholesky factor of G for `skipped` steps, and below it decays^skipped.

    G is nearly singular. Widening its diagonal a little keeps every pivot positive, and can only
    add noise.
    """
    d = len(logs)
    for i in range(d):
        out[d, i] = np.exp(skipped * logs[i])
        for j in range(i + 1):
            both = logs[i] + logs[j]
            rest = np.expm1(skipped * both) / np.expm1(both) * (1 + 1e-13 * (i == j))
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
    """A cell's column is its last step, its last value, then its buffers."""
    d, x = len(decays), state.view(np.float64)
    logs, draws, stride = np.log(decays), np.empty(d), 2 * (d // 2 + 1)
    factors, gaps = np.empty((_CACHED_GAPS, d + 1, d)), np.zeros(_CACHED_GAPS, np.int64)
    for n, cell in enumerate(slots):
        skipped = step - state[0, cell] - 1
        if skipped > 0:
            at = skipped % _CACHED_GAPS
            if gaps[at] != skipped:
                _factor_gap(logs, skipped, factors[at])
                gaps[at] = skipped
            for i in range(d):
                draws[i] = normal(random[n * stride + 1 + i])
                buffer = x[2 + i, cell] * factors[at, d, i]
                for j in range(i + 1):
                    buffer += factors[at, i, j] * draws[j]
                x[2 + i, cell] = buffer
        if skipped >= 0:
            value = z = normal(random[n * stride])
            for i in range(d):
                value += weights[i] * x[2 + i, cell]
                x[2 + i, cell] = decays[i] * x[2 + i, cell] + z
            state[0, cell], x[1, cell] = step, value
        out[n] = x[1, cell]


def _geometric(log_ratio: Floats, terms: ArrayLike) -> Floats:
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
        decays, weights = np.array(self.decays), np.array(self.weights)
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

        That column is c_k = 1 / B(1) + sum_j residue_j (1 - root_j)^k. One root lies between each
        two rates 1 - decays_i, and one above the last. Every term is positive, so nothing cancels.
        """
        rates, weights = 1 - np.array(self.decays), np.array(self.weights)
        low, high = rates, np.append(rates, 1.0)[1:]
        for _ in range(70):
            roots = np.sqrt(low * high)
            beyond = np.sum(weights / (rates - roots[:, None]), axis=1) > -1
            low, high = np.where(beyond, low, roots), np.where(beyond, roots, high)
        residues = 1 / (roots * np.sum(weights / (rates - roots[:, None]) ** 2, axis=1))
        logs, level = np.log1p(-roots), 1 / (1 + np.sum(weights / rates))
        return ROUND_UP * float(
            level**2 * self.horizon
            + 2 * level * residues @ _geometric(logs, self.horizon)
            + residues @ _geometric(logs + logs[:, None], self.horizon) @ residues
        )

    @property
    def rounding(self) -> Rounding:
        decays, weights, d = np.array(self.decays), np.array(self.weights), len(self.decays)
        memory = 1 / ((1 - decays) * (1 + decays))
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
        return 2 + len(self.decays)

    @property
    def lanes(self) -> int:
        return len(self.decays) // 2 + 1

    def covariance(self, earlier: ArrayLike, later: ArrayLike) -> Floats:
        earlier = np.asarray(earlier)
        gap = (np.asarray(later) - earlier)[..., None]
        logs, weights = np.log(self.decays), np.array(self.weights)
        first = np.sum(weights * np.exp((gap - 1) * logs), axis=-1)
        past = _geometric(logs + logs[:, None], earlier[..., None, None] - 1) @ weights
        rest = np.sum(past * weights * np.exp(gap * logs), axis=-1)
        return np.where(earlier > 0, np.where(gap[..., 0] > 0, first, 1.0) + rest, 0.0)

    def advance(self, state: Ints, slots: Ints, step: int, random: Words, out: Floats) -> None:
        decays, weights = np.array(self.decays), np.array(self.weights)
        _buffer_update(state, slots, step, decays, weights, random, out)

    def words_in_use(self, state: Ints) -> Ints:
        return np.full(state.shape[1], self.words)

    def describe(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "decays": [*self.decays], "weights": [*self.weights]}
