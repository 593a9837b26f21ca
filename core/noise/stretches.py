"""Noise that starts afresh in each stretch of steps: a period, or an extension of the horizon.

A total's noise is the sum of each earlier stretch's last value, and the current stretch's own.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgame_beam.core.compiled import Floats, Ints, Words, kernel
from fastgame_beam.core.noise.gaussian import GRID_ERROR, normal
from fastgame_beam.core.noise.mechanism import REACH, ROUNDOFF, Mechanism, Rounding
from fastgame_beam.core.noise.periods import Periods


@kernel
def _normals(words: Words) -> Floats:
    values = np.empty(len(words))
    for i in range(len(words)):
        values[i] = normal(words[i])
    return values


@dataclass(frozen=True)
class Stretches(Mechanism):
    """The stretches of run r of `periods` each have the noise of `mechanisms[kinds[r]]`.

    An event moves one stretch alone, so a stretch's noise is scaled up just enough to have the
    first one's sensitivity. A cell's column is that of its last stretch's mechanism, with the whole
    job's step, and past the first stretch one more word: the sum of the earlier ones.
    """

    name = "stretches"
    horizon: int
    periods: Periods
    kinds: tuple[int, ...]
    mechanisms: tuple[Mechanism, ...]

    @classmethod
    def repeating(cls, mechanism: Mechanism, periods: Periods, horizon: int) -> Mechanism:
        if periods.count == 1 and mechanism.horizon == horizon:
            return mechanism
        return cls(horizon, periods, (0,) * len(periods.runs), (mechanism,))

    @classmethod
    def of(cls, mechanism: Mechanism) -> "Stretches":
        """The same noise, as one stretch if it has no more."""
        if isinstance(mechanism, Stretches):
            return mechanism
        return cls(mechanism.horizon, Periods(((mechanism.horizon, 1),)), (0,), (mechanism,))

    def over(self, periods: Periods, horizon: int, make: Callable[[int], Mechanism]) -> "Stretches":
        """Over periods that begin with its own. Each takes the first mechanism that fits it."""
        mechanisms, kinds = [*self.mechanisms], []
        for length, _ in periods.runs:
            if length > mechanisms[-1].horizon:
                mechanisms.append(make(length))
            kinds.append(next(n for n, each in enumerate(mechanisms) if each.horizon >= length))
        return Stretches(horizon, periods, (*kinds,), (*mechanisms,))

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Stretches":
        mechanisms = tuple(map(Mechanism.from_description, fields["mechanisms"]))
        return cls(fields["horizon"], Periods(fields["periods"]), (*fields["kinds"],), mechanisms)

    def describe(self) -> dict[str, Any]:
        return {
            "horizon": self.horizon,
            "periods": self.periods.runs,
            "kinds": self.kinds,
            "mechanisms": [each.description for each in self.mechanisms],
        }

    @property
    def identity(self) -> str:
        return f"stretches {self.mechanisms[0].identity} {self.horizon} {self.periods.runs}"

    @property
    def sensitivity(self) -> float:
        return self.mechanisms[0].sensitivity

    @property
    def words(self) -> int:
        return max(each.words for each in self.mechanisms) + 1

    @property
    def lanes(self) -> int:
        """For the new value, the old stretch's last value, and the stretches in between."""
        return 2 * max(each.lanes for each in self.mechanisms) + 1

    @functools.cached_property
    def _gains(self) -> list[float]:
        return [math.sqrt(max(each.sensitivity / self.sensitivity, 1)) for each in self.mechanisms]

    @functools.cached_property
    def _runs(self) -> tuple[Ints, Ints, Floats, Floats]:
        """By run: the kind, a stretch's length and last variance, and the variance before it."""
        kinds, (lengths, repeats) = np.array(self.kinds), np.array(self.periods.runs).T
        last = self._within(kinds, lengths, lengths)
        return kinds, lengths, last, np.append(0, np.cumsum(last * repeats)[:-1])

    def _within(self, kinds: Ints, earlier: Ints, later: Ints) -> Floats:
        found = np.zeros(kinds.shape)
        for kind, (mechanism, gain) in enumerate(zip(self.mechanisms, self._gains, strict=True)):
            own = kinds == kind
            found[own] = gain**2 * mechanism.covariance(earlier[own], later[own])
        return found

    def covariance(self, earlier: ArrayLike, later: ArrayLike) -> Floats:
        shape = np.broadcast(earlier, later).shape
        first, second = (np.broadcast_to(steps, shape).ravel() for steps in (earlier, later))
        kinds, lengths, last, before = self._runs
        run, period, place = self.periods.locate(first)
        own = self._within(kinds[run], place, np.minimum(place + second - first, lengths[run]))
        return np.where(first > 0, before[run] + period * last[run] + own, 0.0).reshape(shape)

    def advance(self, state: Ints, slots: Ints, step: int, random: Words, out: Floats) -> None:
        random, (run, period, place) = random.reshape(len(slots), -1), self.periods.locate(step)
        kinds, _, last, before = self._runs
        mechanism, start = self.mechanisms[kinds[run]], step - int(place)
        sums = state.view(np.float64)[mechanism.words]
        if start and len(behind := np.flatnonzero(state[0, slots] <= start)):
            own = slots[behind]
            runs, periods, _ = self.periods.locate(state[0, own])
            done = periods + (state[0, own] > 0)
            skipped = (period - done * (runs == run)) * last[run]
            skipped += np.where(runs == run, 0, before[run] - before[runs] - done * last[runs])
            closed = self._close(state, own, random[behind, self.lanes - 1 :])
            state[:, own] = 0
            state[0, own] = start
            sums[own] = closed + np.sqrt(skipped.clip(0)) * _normals(random[behind, -1])
        state[0, slots] -= start
        mechanism.advance(state, slots, int(place), random[:, : 2 * mechanism.lanes].flatten(), out)
        state[0, slots] = step
        if start:
            out[:] = sums[slots] + self._gains[kinds[run]] * out

    def _close(self, state: Ints, slots: Ints, random: Words) -> Floats:
        """Each cell's noise at the end of the stretch of its last read."""
        kinds, lengths, _, _ = self._runs
        steps, closed = state[0, slots], np.zeros(len(slots))
        runs, _, places = self.periods.locate(steps)
        state[0, slots] = places
        for run in np.unique(runs[steps > 0]).tolist():
            own, mechanism = (runs == run) & (steps > 0), self.mechanisms[kinds[run]]
            values, words = np.empty(own.sum()), random[own, : 2 * mechanism.lanes].flatten()
            mechanism.advance(state, slots[own], int(lengths[run]), words, values)
            closed[own] = state.view(np.float64)[mechanism.words, slots[own]]
            closed[own] += self._gains[kinds[run]] * values
        return closed

    def words_in_use(self, state: Ints) -> Ints:
        run, period, _ = self.periods.locate(state[0])
        later = np.array([each.words + 1 for each in self.mechanisms])[self._runs[0][run]]
        return np.where(run + period > 0, later, self.mechanisms[0].words_in_use(state))

    @property
    def rounding(self) -> Rounding:
        """docs/precision.md derives these from the terms of the stretches' own mechanisms."""
        terms, gain = [each.rounding for each in self.mechanisms], max(self._gains)
        variance = gain**2 * max(each.most_variance for each in terms)
        largest = REACH * math.sqrt(float(self.covariance(self.horizon, self.horizon)) + variance)
        error = max(each.error for each in terms) + 8 * ROUNDOFF * largest
        carried = float(self._runs[2].max()) * (2 * (error + GRID_ERROR)) ** 2
        restarts = 4 * self.sensitivity * carried * self.periods.count / self.horizon
        growth = ((error + GRID_ERROR) / (min(each.error for each in terms) + GRID_ERROR)) ** 2
        return Rounding(
            reads=self.horizon,
            draws=2 * max(each.draws for each in terms) + 1,
            mean_variance=variance,
            most_variance=variance,
            error=error,
            drift=2 * (2 * growth * max(each.drift for each in terms) + restarts),
        )
