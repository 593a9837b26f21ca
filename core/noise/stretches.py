"""Noise that starts afresh in each stretch of steps: a period, or an extension of the horizon.

A total's noise is the sum of each earlier stretch's last value, and the current stretch's own.
`Stretches` wraps FastGaMe or BLT, which each need a fixed horizon. Jobs use it to give each period
of a contribution bound independent noise, and to go on past the horizon that they began with.

Independent noise lets each period have a scale of its own, to match that period's limit on a person
(the *allowance*). A *cell* is one counter. A *run* is a row of stretches with one length, a *kind*
is an index into `mechanisms`, and a *place* is a step's position in its stretch, from 1. A *gain*
is the multiplier on a stretch's noise.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastgame_beam.core.compiled import Floats, Ints, Words, kernel
from fastgame_beam.core.noise.gaussian import GRID_ERROR, normal
from fastgame_beam.core.noise.mechanism import REACH, ROUNDOFF, Mechanism, Rounding
from fastgame_beam.core.noise.periods import Periods

_LAST_STEP = 0  # the first word of a cell's state, under every mechanism


@kernel
def _normals(words: Words) -> Floats:
    values = np.empty(len(words))
    for i in range(len(words)):
        values[i] = normal(words[i])
    return values


class _Runs(NamedTuple):
    """The stretches, grouped into runs of one length and gain. Arrays have an entry a run."""

    periods: Periods
    kinds: Ints
    gains: Floats  # the factor on the noise of the run's mechanism
    lengths: Ints
    end_variance: Floats  # of one stretch's own noise, at its last step
    variance_before: Floats  # of the sum of the stretches of all earlier runs


@dataclass(frozen=True)
class Stretches(Mechanism):
    """The stretches of run r of `periods` each have the noise of `mechanisms[kinds[r]]`.

    An event moves one stretch alone, so a stretch's noise is scaled up just enough to have the
    first one's sensitivity. A cell's column is that of its last stretch's mechanism, with the whole
    job's step, and past the first stretch one more word: the sum of the earlier ones.

    `factors` scales the stretches further: each pair is the first step of a stretch, and the factor
    from there on. They follow from an allowance, so `describe` and `identity` leave them out.
    """

    name = "stretches"
    horizon: int
    periods: Periods
    kinds: tuple[int, ...]
    mechanisms: tuple[Mechanism, ...]
    factors: tuple[tuple[int, float], ...] = ((1, 1.0),)

    @classmethod
    def repeating(cls, mechanism: Mechanism, periods: Periods, horizon: int) -> Mechanism:
        """One mechanism, started afresh in each period."""
        if periods.count == 1 and mechanism.horizon == horizon:
            return mechanism
        return cls(horizon, periods, (0,) * len(periods.runs), (mechanism,))

    @classmethod
    def of(cls, mechanism: Mechanism) -> "Stretches":
        """Wraps a plain mechanism as a single stretch. A `Stretches` is returned as it is."""
        if isinstance(mechanism, Stretches):
            return mechanism
        return cls(mechanism.horizon, Periods(((mechanism.horizon, 1),)), (0,), (mechanism,))

    def scaled(self, factors: tuple[tuple[int, float], ...]) -> "Stretches":
        """Replaces `factors`. Stored noise stays valid if no stretch that has begun changes."""
        return replace(self, factors=factors)

    def over(self, periods: Periods, horizon: int, make: Callable[[int], Mechanism]) -> "Stretches":
        """Extends the noise to more periods, of which the present ones must be the first.

        Each period takes the first mechanism that is long enough, or else a new `make(length)`.
        """
        mechanisms = list(self.mechanisms)
        kinds = []
        for length, _ in periods.runs:
            if length > mechanisms[-1].horizon:
                mechanisms.append(make(length))
            kinds.append(next(n for n, each in enumerate(mechanisms) if each.horizon >= length))
        return Stretches(horizon, periods, tuple(kinds), tuple(mechanisms))

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Stretches":
        mechanisms = tuple(map(Mechanism.from_description, fields["mechanisms"]))
        periods = Periods(fields["periods"])
        return cls(fields["horizon"], periods, tuple(fields["kinds"]), mechanisms)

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
        """By kind, the factor on its noise that gives it the first mechanism's sensitivity."""
        return [math.sqrt(max(each.sensitivity / self.sensitivity, 1)) for each in self.mechanisms]

    @functools.cached_property
    def _runs(self) -> _Runs:
        factor_steps, factors = zip(*self.factors, strict=True)
        periods, first_steps = self.periods.cut_at(factor_steps)
        uncut_runs, _, _ = self.periods.locate(first_steps)
        kinds = np.array(self.kinds)[uncut_runs]
        in_force = np.searchsorted(factor_steps, first_steps, "right") - 1
        gains = np.array(self._gains)[kinds] * np.array(factors)[in_force]
        lengths, repeats = np.array(periods.runs).T
        end_variance = gains**2 * self._covariance_within(kinds, lengths, lengths)
        variance_before = np.append(0, np.cumsum(end_variance * repeats)[:-1])
        return _Runs(periods, kinds, gains, lengths, end_variance, variance_before)

    def _covariance_within(self, kinds: Ints, earlier: Ints, later: Ints) -> Floats:
        """Returns the covariance of a stretch's noise at two places in it, before its gain."""
        found = np.zeros(kinds.shape)
        for kind, mechanism in enumerate(self.mechanisms):
            of_kind = kinds == kind
            found[of_kind] = mechanism.covariance(earlier[of_kind], later[of_kind])
        return found

    def covariance(self, earlier: ArrayLike, later: ArrayLike) -> Floats:
        """Two steps share all the stretches before the earlier one's, and a part of that one."""
        shape = np.broadcast(earlier, later).shape
        first = np.broadcast_to(earlier, shape).ravel()
        second = np.broadcast_to(later, shape).ravel()
        runs = self._runs
        run, period, place = runs.periods.locate(first)
        later_place = np.minimum(place + second - first, runs.lengths[run])
        completed = runs.variance_before[run] + period * runs.end_variance[run]
        within = self._covariance_within(runs.kinds[run], place, later_place)
        return np.where(first > 0, completed + runs.gains[run] ** 2 * within, 0.0).reshape(shape)

    def advance(self, state: Ints, slots: Ints, step: int, random: Words, out: Floats) -> None:
        """Moves cells to `step`, and writes their noise to `out`.

        1. A cell that was last read in an earlier stretch finishes that stretch, and takes one draw
           for all the whole stretches that it skipped. Their sum is stored, and its other state is
           cleared.
        2. The current stretch's mechanism draws its own noise.
        3. That noise is multiplied by the gain, and the stored sum is added.
        """
        random = random.reshape(len(slots), -1)
        run, _, place = self._runs.periods.locate(step)
        mechanism = self.mechanisms[self._runs.kinds[run]]
        start = step - int(place)  # the step before this stretch
        # A view of the row just after the mechanism's own words.
        earlier_sums = state.view(np.float64)[mechanism.words]

        if start:
            behind = np.flatnonzero(state[_LAST_STEP, slots] <= start)
            if len(behind):
                entering = slots[behind]
                skipped = self._skipped_variance(state[_LAST_STEP, entering], step)
                # A cell's first `lanes - 1` words are for the new value, and its very last is for
                # the skipped stretches. The words between finish the old stretch.
                closed = self._close(state, entering, random[behind, self.lanes - 1 :])
                state[:, entering] = 0
                state[_LAST_STEP, entering] = start
                earlier_sums[entering] = closed + np.sqrt(skipped) * _normals(random[behind, -1])

        state[_LAST_STEP, slots] -= start  # the stretch's mechanism counts from its own start
        mechanism.advance(state, slots, int(place), random[:, : 2 * mechanism.lanes].flatten(), out)
        state[_LAST_STEP, slots] = step
        out *= self._runs.gains[run]
        if start:
            out += earlier_sums[slots]

    def _skipped_variance(self, last_steps: Ints, step: int) -> Floats:
        """Returns the variance of the whole stretches between each cell's last read and `step`."""
        periods, _, _, _, end_variance, variance_before = self._runs
        run, period, _ = periods.locate(step)
        last_runs, last_periods, _ = periods.locate(last_steps)
        begun = np.where(last_steps > 0, last_periods + 1, 0)  # stretches of the last read's run
        same_run = last_runs == run
        in_this_run = (period - np.where(same_run, begun, 0)) * end_variance[run]
        in_earlier_runs = (
            variance_before[run] - variance_before[last_runs] - begun * end_variance[last_runs]
        )
        return (in_this_run + np.where(same_run, 0, in_earlier_runs)).clip(0)

    def _close(self, state: Ints, slots: Ints, random: Words) -> Floats:
        """Each cell's noise at the end of the stretch of its last read, or 0 if it had none."""
        last_steps = state[_LAST_STEP, slots]
        runs, _, places = self._runs.periods.locate(last_steps)
        state[_LAST_STEP, slots] = places
        closed = np.zeros(len(slots))
        for run in np.unique(runs[last_steps > 0]).tolist():
            in_run = (runs == run) & (last_steps > 0)
            mechanism = self.mechanisms[self._runs.kinds[run]]
            words = random[in_run, : 2 * mechanism.lanes].flatten()
            values = np.empty(in_run.sum())
            mechanism.advance(state, slots[in_run], int(self._runs.lengths[run]), words, values)
            earlier_sums = state.view(np.float64)[mechanism.words, slots[in_run]]
            closed[in_run] = earlier_sums + self._runs.gains[run] * values
        return closed

    def words_in_use(self, state: Ints) -> Ints:
        run, period, _ = self._runs.periods.locate(state[_LAST_STEP])
        past_the_first = run + period > 0
        words_by_kind = np.array([each.words + 1 for each in self.mechanisms])
        return np.where(
            past_the_first,
            words_by_kind[self._runs.kinds[run]],
            self.mechanisms[0].words_in_use(state),
        )

    @property
    def fall(self) -> float:
        """The largest ratio of one stretch's factor to a later stretch's, and at least 1."""
        factors = np.array([factor for _, factor in self.factors])
        return float(np.max(np.maximum.accumulate(factors) / factors))

    @property
    def rounding(self) -> Rounding:
        return self.rounding_after_fall(self.fall)

    def rounding_after_fall(self, fall: float) -> Rounding:
        """Returns error terms that hold for any factors with at most this `fall`.

        Each read's terms are in units of its own stretch's factor. docs/precision.md derives them
        from the terms of the stretches' mechanisms.
        """
        even = self.scaled(((1, 1.0),))
        terms = [each.rounding for each in self.mechanisms]
        variance = max(self._gains) ** 2 * max(each.most_variance for each in terms)
        largest = REACH * math.sqrt(float(even.covariance(self.horizon, self.horizon)) + variance)
        error = max(each.error for each in terms) + (6 + 2 * fall) * ROUNDOFF * largest
        carried = float(even._runs.end_variance.max()) * (2 * fall * (error + GRID_ERROR)) ** 2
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
