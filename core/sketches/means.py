"""Private means by key: each is a noisy sum divided by a noisy count of the same events.

The count needs noise too, or it would reveal whether one person's event is there. Each listed key
has a number, its *entry*, and two neighbouring integer counters, or *cells*. In a cell, 1 stands
for a value of `grid`, and `reach` is the most that one event can add.

Values are centred on the middle of their bounds, which halves the sum's sensitivity. An event adds
the largest centred value to the count, so that both cells get an equal share of the budget.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Words
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.cell_map import CellMap
from fastgame_beam.core.sketches.counts import KEY_READERS, VALUE, ListedKeys, TotalsProfile, by_key
from fastgame_beam.core.sketches.exact import Rows, Spans
from fastgame_beam.core.sketches.expected import Expected
from fastgame_beam.core.sketches.key_lists import Key
from fastgame_beam.core.sketches.kinds import KINDS, Design, Kind, Terms
from fastgame_beam.core.sketches.linear import Queries, where_counted
from fastgame_beam.core.sketches.mean_errors import MEANS_NOTE, exact_means, mean_errors
from fastgame_beam.core.sketches.ratios import Centred


@dataclass(frozen=True)
class ListedMeans(ListedKeys):
    """The counters for means of listed keys: entry e has its count in cell 2e, its sum in 2e + 1.

    An *update*, the row of integers that stands for one event, is an entry, a centred value and a
    sign: +1 to insert or -1 to delete. `LinearSketch` documents the attributes and methods.
    """

    layout = "means"
    kind = "means"
    charged_by_amount = False
    columns = 3
    adjacent = 2
    value: Bounds

    @functools.cached_property
    def centred(self) -> Centred:
        return Centred(self.value)

    @functools.cached_property
    def cell_map(self) -> CellMap:
        return CellMap([2 * len(self.keys)])

    @property
    def reach(self) -> int:
        return self.centred.bounds.reach

    @property
    def grid(self) -> float:
        return self.centred.bounds.grid

    @property
    def squared_sensitivity(self) -> int:
        return 2 * self.reach**2

    def most_touched(self, events: int) -> int:
        return 2 * min(events, len(self.keys))

    def extract(self, keys: Words, values: list[NDArray[Any]], side: int) -> tuple[Ints, Ints]:
        entries, counted = self.entries_of(keys)
        columns = entries, self.centred.to_grid(values[0]), np.ones_like(entries)
        return where_counted(np.column_stack(columns), counted)

    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        entries, values, signs = np.hsplit(updates, 3)
        amounts = np.hstack([np.full_like(values, self.reach), values])
        return 2 * entries + np.arange(2), amounts * signs

    def estimator(self, queries: Sequence[str]) -> "MeansOfEntries":  # type: ignore[override]
        entries, _ = self.entries_of(fingerprints(queries, as_written=True)[0])
        return MeansOfEntries(self.centred, entries)


class MeansOfEntries:
    """Estimates each entry's mean as the ratio of its noisy sum to its noisy count."""

    def __init__(self, centred: Centred, entries: Ints) -> None:
        self._centred = centred
        # Each entry's cells are read once. `_places` maps each query to its entry in `distinct`.
        distinct, self._places = np.unique(entries, return_inverse=True)
        self.cells = (2 * distinct[:, None] + np.arange(2)).ravel()

    def estimate(self, summaries: Ints, variances: Floats) -> tuple[Floats, ...]:
        pairs = summaries.reshape(len(summaries), -1, 2)[:, self._places]
        return self._centred.means(pairs, variances)


class MeansProfile(TotalsProfile, of=ListedMeans):
    """Gives the tools a mean's error forecast and its true value. Nothing published uses it."""

    sketch: ListedMeans
    forecast_note = MEANS_NOTE

    def expected_errors(self, queries: Queries, variance: float, events: int) -> list[Expected]:
        return mean_errors(variance, self.sketch.grid)

    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        prints, _ = fingerprints(queries, as_written=True)
        # Rows that contribution bounding `kept` name a key by its entry, and raw rows by its hash.
        keys = self.sketch.entries_of(prints)[0] if kept else prints[:, 0].astype(np.int64)
        return exact_means(self.sketch.value, rows, keys, spans, kept=kept)


def means(terms: Terms, value: tuple[str, Bounds], key: Key = None, keys: Any = ()) -> Design:
    """Designs means of the field and bounds in `value`, for listed or discovered keys."""
    if terms.sketch:
        raise FastGameError("A mean needs exact cells. Drop `sketch`, and list or discover `keys`.")
    _, bounds = value
    Centred(bounds)  # refuses bounds that are equal
    return by_key(terms, "means", key, keys, value, lambda listed: ListedMeans(bounds, listed))


KINDS["means"] = Kind(means, KEY_READERS | {"value": VALUE})
