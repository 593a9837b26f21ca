"""Holds a figure's values, and enough about their errors to derive other figures from it.

A *figure* is a published release, or a ratio or a change made from releases. Its inputs may share
noise, so their standard deviations alone would not give it a correct interval.

Each release's figure has a `Source` of error. A ratio or a change is linearised, so its error is a
sum of `Term`s, each a multiple of one source's error at some step. The covariance of any two
figures then follows from that of their sources, however they were derived.

Arrays have a row for each step and a column for each key, with NaN where there is no answer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints, Mask
from fastgame_beam.pipelines.tools.figures.keys import Keys

UNBOUNDED = (-math.inf, math.inf)


def take(array: Floats, rows: Ints, columns: Ints) -> Floats:
    """Picks rows and columns of an array. An index of -1 stands for none, and gives NaN."""
    if not array.size:
        return np.full((len(rows), len(columns)), np.nan)
    taken = array[np.ix_(rows, columns)]
    taken[rows < 0] = np.nan
    taken[:, columns < 0] = np.nan
    return taken


@dataclass(frozen=True)
class Source:
    """The error of one release's figure.

    Releases have independent noise, until they are made to add up: a part then shares the error of
    its total, and of that one's total in turn.

    Attributes:
        stddev: its standard deviation.
        shared: its correlation with the error of each release at the same step: first its own,
            which is 1, and then its totals', the nearest first.
        between_rows: gives the correlation between steps, for two arrays of row numbers.
    """

    stddev: Floats
    shared: dict[str, Floats]
    between_rows: Callable[[Ints, Ints], Floats]


@dataclass(frozen=True)
class Term:
    """Adds `weight[t, k]` times a source's error at `[rows[t], columns[k]]` to a figure's."""

    source: Source
    rows: Ints
    columns: Ints
    weight: Floats

    def covariance(self, other: "Term") -> Floats | float:
        """Two sources are correlated only through the nearest total that they have in common."""
        common = next((name for name in self.source.shared if name in other.source.shared), None)
        if common is None:
            return 0.0
        in_time = self.source.between_rows(self.rows, other.rows)[:, None]
        return in_time * self._loading(common) * other._loading(common)

    def _loading(self, release: str) -> Floats:
        """The part of this term's standard deviation that it shares with a release's error."""
        loading = self.source.stddev * self.source.shared[release]
        return self.weight * take(loading, self.rows, self.columns)


@dataclass(frozen=True)
class Estimate:
    """A figure before any of its rows are hidden.

    Attributes:
        centre: the estimate with no regard to `bounds`, about which the error is symmetric.
        stddev: that error's standard deviation. It is infinite for a ratio that could be anything.
        value: the estimate to show.
        low: with `high`, a 95% interval.
        raw: what the published rows alone give.
        terms: the parts of the error.
        bounds: the least and the most that the true value can be.
        smoothed: whether the smoother had a part in it.
    """

    keys: Keys
    centre: Floats
    stddev: Floats
    value: Floats
    low: Floats
    high: Floats
    raw: Floats
    terms: tuple[Term, ...] = ()
    bounds: tuple[float, float] = UNBOUNDED
    smoothed: bool = False

    def bounded(self) -> "Estimate":
        """Clips the value and its interval to `bounds`. The interval grows to hold the value."""
        value = self.value.clip(*self.bounds)
        low = np.minimum(self.low, value).clip(*self.bounds)
        high = np.maximum(self.high, value).clip(*self.bounds)
        return replace(self, value=value, low=low, high=high)

    def with_source(self, source: Source) -> "Estimate":
        """Makes one source the whole of this estimate's error."""
        rows, columns = map(np.arange, self.centre.shape)
        weight = np.broadcast_to(1.0, self.centre.shape)
        return replace(self, terms=(Term(source, rows, columns, weight),))

    def taken(self, rows: Ints, columns: Ints, keys: Keys) -> "Estimate":
        """Picks rows and columns as `take` does, to line up with another figure or other steps."""
        arrays = (self.centre, self.stddev, self.value, self.low, self.high, self.raw)
        centre, stddev, value, low, high, raw = (take(array, rows, columns) for array in arrays)
        terms = tuple(
            Term(
                term.source,
                _follow(term.rows, rows),
                _follow(term.columns, columns),
                take(term.weight, rows, columns),
            )
            for term in self.terms
        )
        return Estimate(
            keys, centre, stddev, value, low, high, raw, terms, self.bounds, self.smoothed
        )

    def without(self, cells: Mask) -> "Estimate":
        """Removes the answers at some entries."""
        arrays = ("centre", "stddev", "value", "low", "high", "raw")
        blanked: dict[str, Any] = {
            name: np.where(cells, np.nan, getattr(self, name)) for name in arrays
        }
        return replace(self, **blanked)

    def scaled_terms(self, factor: Floats | float) -> tuple[Term, ...]:
        """The terms of `factor` times this estimate's error."""
        return tuple(replace(term, weight=term.weight * factor) for term in self.terms)

    def covariance(self, other: "Estimate") -> Floats:
        """The covariance of two estimates' errors, entry by entry."""
        total = np.zeros(self.centre.shape)
        for term in self.terms:
            for other_term in other.terms:
                total += term.covariance(other_term)
        return total


def _follow(indices: Ints, picked: Ints) -> Ints:
    """Returns `indices[picked]`, where picking -1 gives -1."""
    return np.append(indices, -1)[picked]
