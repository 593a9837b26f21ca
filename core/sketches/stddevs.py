"""Standard deviations by key, from a count, a sum and a sum of squares of the same events.

All three are kept in integer counters, or *cells*, that get privacy noise. Clipping bounds what one
event can add, so that the noise can hide it. In a cell, the number 1 below is stored as `reach`. A
key's *entry* is its number in the public list of keys.

Each value is clipped, and rescaled to a number u between -1 and 1. An event then adds 1, u and
2u^2 - 1 to three neighbouring cells of its key. All three lie between -1 and 1, so the cells share
the budget equally. The answer is the deviation of the events themselves, with no n - 1 correction.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Words
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.cell_map import CellMap
from fastgame_beam.core.sketches.counts import (
    KEY_READERS,
    VALUE,
    ListedKeys,
    TotalsProfile,
    by_key,
    require_listed_keys,
)
from fastgame_beam.core.sketches.exact import Rows, Spans, weighted_values
from fastgame_beam.core.sketches.expected import TYPICAL_EVENTS, Expected
from fastgame_beam.core.sketches.intervals import Z_95
from fastgame_beam.core.sketches.key_lists import Key
from fastgame_beam.core.sketches.kinds import KINDS, Design, Kind, Terms
from fastgame_beam.core.sketches.linear import Queries, where_counted
from fastgame_beam.core.sketches.ratios import Centred, noise_slack, ratio_interval

_CELLS_A_KEY = 3


@dataclass(frozen=True)
class Stddevs(ListedKeys):
    """The counters for standard deviations: entry e has cells 3e, 3e + 1 and 3e + 2.

    One event's update is an entry, its value measured from the middle of the bounds, and a sign: +1
    to insert or -1 to delete. `LinearSketch` documents the attributes and methods.
    """

    layout = "stddevs"
    kind = "stddevs"
    additive = False
    charged_by_amount = False
    columns = 3
    noise_per_loss = 10.0  # a dropped event moves the variance by far less than the bounds allow
    adjacent = _CELLS_A_KEY
    value: Bounds

    @functools.cached_property
    def centred(self) -> Centred:
        return Centred(self.value)

    @functools.cached_property
    def cell_map(self) -> CellMap:
        return CellMap([_CELLS_A_KEY * len(self.keys)])

    @property
    def reach(self) -> int:
        return self.centred.bounds.reach

    @property
    def grid(self) -> float:
        return self.centred.bounds.grid

    @property
    def squared_sensitivity(self) -> int:
        return _CELLS_A_KEY * self.reach**2

    def most_touched(self, events: int) -> int:
        return _CELLS_A_KEY * min(events, len(self.keys))

    def extract(self, keys: Words, values: list[NDArray[Any]], side: int) -> tuple[Ints, Ints]:
        entries, counted = self.entries_of(keys)
        columns = entries, self.centred.to_grid(values[0]), np.ones_like(entries)
        return where_counted(np.column_stack(columns), counted)

    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        entries, values, signs = np.hsplit(updates, 3)
        squares = 2 * values**2 // self.reach - self.reach  # in integers, so never over `reach`
        amounts = np.hstack([np.full_like(values, self.reach), values, squares])
        return _CELLS_A_KEY * entries + np.arange(_CELLS_A_KEY), amounts * signs

    def estimator(self, queries: Sequence[str]) -> "StddevsOfEntries":  # type: ignore[override]
        entries, _ = self.entries_of(fingerprints(queries, as_written=True)[0])
        return StddevsOfEntries(self.reach * self.grid, entries)


class StddevsOfEntries:
    """Estimates each entry's standard deviation, given half the distance between the bounds."""

    def __init__(self, half_range: float, entries: Ints) -> None:
        self._half_range = half_range
        # Each entry's cells are read once. `_places` maps each query to its entry in `distinct`.
        distinct, self._places = np.unique(entries, return_inverse=True)
        self.cells = (_CELLS_A_KEY * distinct[:, None] + np.arange(_CELLS_A_KEY)).ravel()

    def estimate(self, summaries: Ints, variances: Floats) -> tuple[Floats, ...]:
        """Returns estimates, deviations, lows and highs.

        With m the mean of u, its variance is (1/2 + m^2) + (squares / 2 - 2 m total) / count. To
        first order, an error in m itself cancels. The ratio's numerator has 1/4 + 4 m^2 times the
        variance of a cell's noise, and gets Fieller's interval, as a mean does.
        """
        cells = summaries.reshape(len(summaries), -1, _CELLS_A_KEY)[:, self._places]
        count, total, squares = np.moveaxis(cells.astype(float), 2, 0)
        slack = noise_slack(variances)
        mean = np.clip(total / np.maximum(count, np.sqrt(slack)), -1, 1)
        ratios = ratio_interval(squares / 2 - 2 * mean * total, count, slack, 1 / 4 + 4 * mean**2)
        estimate, low, high = (
            self._half_range * np.sqrt(np.clip(1 / 2 + mean**2 + ratio, 0, 1)) for ratio in ratios
        )
        return estimate, (high - low) / (2 * Z_95), low, high


class StddevsProfile(TotalsProfile, of=Stddevs):
    """Gives the tools an error forecast and the true deviations. Nothing published uses it."""

    sketch: Stddevs
    title = "Standard deviations by key"
    forecast_note = (
        "A standard deviation's error falls as its key's events grow. These are for values spread "
        "evenly between the bounds. Values that fill only a part of the bounds have more."
    )

    def expected_errors(self, queries: Queries, variance: float, events: int) -> list[Expected]:
        # `gain` scales a cell's noise variance to the answer's. Evenly spread u has mean 0 and
        # variance 1/3. The 1/4 is from the noise in the squares, and (1/2 - 1/3)^2 from that in the
        # count. The square root then multiplies the error's variance by 1 / (4 * 1/3) = 3/4.
        gain = (1 / 4 + (1 / 2 - 1 / 3) ** 2) * 3 / 4
        grid = self.sketch.grid
        return [
            Expected(f"a key with {count:,} events", gain * variance * (grid / count) ** 2, 0.0)
            for count in TYPICAL_EVENTS
        ]

    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        prints, _ = fingerprints(queries, as_written=True)
        # Rows that contribution bounding `kept` name a key by its entry, and raw rows by its hash.
        keys = self.sketch.entries_of(prints)[0] if kept else prints[:, 0].astype(np.int64)
        stddevs = np.full((len(spans[0]), len(keys)), np.nan)
        for place, values, signs in weighted_values(rows, keys, spans, kept=kept):
            mean = np.average(values, weights=signs)
            stddevs[place] = np.sqrt(max(np.average((values - mean) ** 2, weights=signs), 0))
        return stddevs * self.sketch.grid if kept else stddevs


def stddevs(terms: Terms, value: tuple[str, Bounds], key: Key = None, keys: Any = ()) -> Design:
    """Designs standard deviations of the field and bounds in `value`, for listed keys."""
    _, bounds = value
    require_listed_keys("stddevs", terms, key, keys, bounds)
    return by_key(terms, "stddevs", key, keys, value, lambda listed: Stddevs(bounds, listed))


KINDS["stddevs"] = Kind(stddevs, KEY_READERS | {"value": VALUE})
