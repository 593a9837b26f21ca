"""Cuts a job's steps into consecutive periods, and finds the period of a step.

They are the periods in which a contribution bound (an allowance) is renewed, or the stretches in
which noise starts afresh. Lengths are run-length encoded, since a job may have billions of periods.
"""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastgame_beam.core.compiled import Ints

# With no end, a total's error stays under twice that of a horizon that was known in advance.
# The lengths, in steps, of the successive periods of a job with no planned end.
_GROWING = (2**10, 2**16, 2**24, 2**40)


@dataclass(frozen=True)
class Periods:
    """`runs` holds pairs of a length in steps and how many periods in a row have it.

    Periods count from 0, and steps from 1. The last period may reach past a job's horizon.
    """

    runs: tuple[tuple[int, int], ...]

    def __post_init__(self) -> None:
        runs = tuple((int(length), int(repeats)) for length, repeats in self.runs)
        object.__setattr__(self, "runs", runs)

    @classmethod
    def even(cls, length: int, horizon: int) -> "Periods":
        """As many periods of one length as cover the horizon."""
        repeats = -(-horizon // length)
        return cls(((length, repeats),))

    @classmethod
    def growing(cls, horizon: int) -> "Periods":
        """Ever longer periods, for a job that has no planned end."""
        first = min(_GROWING[0], horizon)
        return cls(((first, 1),)).covering(horizon, endless=True)

    @classmethod
    def of_lengths(cls, lengths: Iterable[int]) -> "Periods":
        """One period for each length, such as those of calendar months."""
        return cls(tuple((length, len([*same])) for length, same in itertools.groupby(lengths)))

    @functools.cached_property
    def _table(self) -> tuple[Ints, Ints, Ints]:
        """For each run: its periods' length, and the steps and the periods before it."""
        lengths, repeats = np.array(self.runs).T
        steps = lengths * repeats
        return lengths, steps.cumsum() - steps, repeats.cumsum() - repeats

    @property
    def count(self) -> int:
        return sum(repeats for _, repeats in self.runs)

    @property
    def longest(self) -> int:
        return max(length for length, _ in self.runs)

    def covering(self, horizon: int, endless: bool) -> "Periods":
        """Returns these periods, with ever longer ones added until they cover `horizon` steps.

        Each period adds noise to later totals, so there should be few, however often a horizon is
        raised. With `endless`, the new lengths follow `_GROWING`.
        """
        runs = list(self.runs)
        covered = sum(length * repeats for length, repeats in runs)
        while covered < horizon:
            length = horizon - covered
            if endless:
                length = min(length, next((n for n in _GROWING if n > covered), _GROWING[-1]))
            length = max(length, covered)  # so that each new period at least doubles the cover
            length = min(length, _GROWING[-1])
            runs.append((length, 1))
            covered += length
        return Periods(tuple(runs))

    def locate(self, steps: ArrayLike) -> tuple[Ints, Ints, Ints]:
        """Returns each step's index in `runs`, its period within that run, and its position.

        The position counts from 1, at the first step of the period.
        """
        lengths, before, _ = self._table
        past = np.maximum(np.asarray(steps, np.int64) - 1, 0)
        run = before.searchsorted(past, "right") - 1
        period, place = np.divmod(past - before[run], lengths[run])
        return run, period, place + 1

    def number(self, steps: ArrayLike) -> Ints:
        """The period of each step."""
        run, period, _ = self.locate(steps)
        _, _, periods_before = self._table
        return periods_before[run] + period

    def first_step(self, period: int) -> int:
        """The first step of a period."""
        lengths, steps_before, periods_before = self._table
        run = periods_before.searchsorted(period, "right") - 1
        return int(steps_before[run] + (period - periods_before[run]) * lengths[run]) + 1

    def cut_at(self, first_steps: Iterable[int]) -> tuple["Periods", Ints]:
        """Starts a new run at each of some periods' first steps. The periods stay the same.

        Returns:
            The periods, and the first step of each of their runs.
        """
        lengths, steps_before, _ = self._table
        starts = np.union1d(steps_before, np.array([*first_steps], np.int64) - 1)
        cut_lengths = lengths[steps_before.searchsorted(starts, "right") - 1]
        covered = sum(length * repeats for length, repeats in self.runs)
        repeats = np.diff(starts, append=covered) // cut_lengths
        return Periods(tuple(zip(cut_lengths, repeats, strict=True))), starts + 1

    def start(self, steps: ArrayLike) -> Ints:
        """Returns, for each step, the last step before its period began, or 0."""
        _, _, place = self.locate(steps)
        return np.asarray(steps) - place
