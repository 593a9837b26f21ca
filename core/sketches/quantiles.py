"""Private quantiles, such as medians, for each key in a public list.

An exact quantile is one person's own value, so it cannot be published. It is estimated here from a
histogram kept in noisy counters, or *cells*. A key's *entry* is its number in the list.

Values are clipped, and put in equal bins. Each key keeps the Haar transform of its bins' counts
(`range_bases.Haar`): the total, and for each dyadic interval its left half less its right half. So
the number of values below any bin's edge is a weighted sum of one cell from each level. A quantile
is the place where that number passes its share of the total. That is post-processing, so any
number of quantiles cost the same as one.

A query is the quantile, such as `0.5`. With a key it is a JSON array of text, which has the key's
fields and then the quantile: `["JFK","0.5"]`.
"""

import functools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Words
from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.settings import NUMBER, Option, Setting, list_schema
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
from fastgame_beam.core.sketches.dimension import Dimension
from fastgame_beam.core.sketches.exact import Rows, Spans, weighted_values
from fastgame_beam.core.sketches.expected import TYPICAL_EVENTS, Expected
from fastgame_beam.core.sketches.intervals import Z_95
from fastgame_beam.core.sketches.key_lists import TOTAL, Key, joined, key_fields, key_parts
from fastgame_beam.core.sketches.kinds import KINDS, Design, Kind, Terms
from fastgame_beam.core.sketches.linear import Queries, where_counted
from fastgame_beam.core.sketches.range_bases import Haar
from fastgame_beam.core.sketches.ratios import noise_slack

DEFAULT_BINS = 256
_MOST_BINS = 2**16
_EDGES_AT_ONCE = 2**20  # over all the steps and queries that are estimated together


@dataclass(frozen=True)
class Quantiles(ListedKeys):
    """The counters for quantiles. One event's update is a key's entry, a bin and a sign.

    Each key has `size` adjacent cells: its total, and then the levels from the coarsest down.

    Attributes:
        bins: how many equal bins lie between the bounds.
        key_fields: how many fields the key has, or 0 for a release with no key.
    """

    layout = "quantiles"
    kind = "quantiles"
    additive = False
    charged_by_amount = False
    columns = 3
    reach = 1
    grid = 1.0
    value: Bounds
    bins: int
    key_fields: int

    @functools.cached_property
    def axis(self) -> Dimension:
        return Dimension(self.value.min, self.value.max, self.bins)

    @property
    def size(self) -> int:
        """The cells of one key: `bins`, rounded up to a power of two."""
        return 1 << self.axis.depth

    @functools.cached_property
    def cell_map(self) -> CellMap:
        return CellMap([self.size * len(self.keys)])

    @functools.cached_property
    def _levels(self) -> tuple[Ints, Ints, Ints]:
        """Returns three arrays with an item for each level: shifts, negates and offsets.

        A value in bin b changes its key's cell `offset + (b >> shift)`, by -1 if `b & negate` is
        nonzero and otherwise by +1.
        """
        shifts, negates = np.array(Haar().levels(self.axis.depth)).T
        return shifts, negates, np.where(negates, self.size >> shifts, 0)

    @property
    def squared_sensitivity(self) -> int:
        """An event moves one cell of each level by 1."""
        return self.axis.depth + 1

    def most_touched(self, events: int) -> int:
        return min(events * self.squared_sensitivity, self.cells)

    def extract(self, keys: Words, values: list[NDArray[Any]], side: int) -> tuple[Ints, Ints]:
        entries, counted = self.entries_of(keys)
        top = math.nextafter(self.value.max, self.value.min)  # `max` itself is in the last bin
        bins, _ = self.axis.bin(np.clip(values[0], self.value.min, top))
        return where_counted(np.column_stack([entries, bins, np.ones_like(entries)]), counted)

    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        entries, bins, signs = np.hsplit(updates, 3)
        shifts, negates, offsets = self._levels
        cells = self.size * entries + offsets + (bins >> shifts)
        return cells, np.where(bins & negates, -signs, signs)

    @functools.cached_property
    def edge_terms(self) -> tuple[Ints, Floats]:
        """The cells of a key, and their factors, that count the values below each bin's top edge.

        Both have a row a bin and a column a level. Level 0 is the total.
        """
        tops = np.append(np.arange(1, self.bins), self.size)  # no value lies in the padding
        entries, factors = Haar().decompose(self.axis.depth, np.zeros_like(tops), tops)
        _, _, offsets = self._levels
        factors = factors[..., 1]  # the low end of each interval is 0, and needs no cell
        return np.where(factors != 0, offsets + entries[..., 1], 0), factors

    def rank_gains(self, quantiles: Floats) -> Floats:
        """By quantile q and bin: the variance of (count below the bin's top) - q (total).

        It is a multiple of the variance of one cell's noise.
        """
        _, factors = self.edge_terms
        return (factors[:, 0] - quantiles[:, None]) ** 2 + np.sum(factors[:, 1:] ** 2, axis=1)

    @property
    def median_gain(self) -> float:
        """The variance of the median's rank in a typical bin, as a multiple of one cell's."""
        return float(np.median(self.rank_gains(np.array([0.5]))))

    @property
    def noise_per_loss(self) -> float:
        """Weighs the noise in the median's rank against the harm of dropping one event.

        A dropped event moves that rank by a half, which is taken as a quarter: hence the 4.

        The events that are dropped lie on both sides of the median, and so partly cancel.
        """
        return 4 * math.sqrt(self.squared_sensitivity * self.median_gain)

    def name(self, key: str, quantile: float) -> str:
        """Returns the query for a quantile of a listed key."""
        if not self.key_fields:
            return repr(quantile)
        fields = json.loads(key) if self.key_fields > 1 else [key]
        return joined([*fields, repr(quantile)])

    def parse(self, asked: Any) -> tuple[str, float]:
        """Returns the listed key and the quantile of a query, and refuses any other."""
        if not self.key_fields:
            return TOTAL, _checked_quantile(asked)
        parts = key_parts(asked, self.key_fields + 1)
        if parts is None:
            raise FastGameError(
                f"Ask for a key and then a quantile, such as {self.name(self.keys[0], 0.5)}."
            )
        *fields, quantile = parts
        return super().query(fields if len(fields) > 1 else fields[0]), _checked_quantile(quantile)

    def query(self, asked: Any) -> str:
        return self.name(*self.parse(asked))

    def key_of(self, query: Any) -> str:
        return self.parse(query)[0]

    def estimator(self, queries: Sequence[str]) -> "QuantilesOfEntries":  # type: ignore[override]
        prints, quantiles = self.parse_all(queries)
        return QuantilesOfEntries(self, self.entries_of(prints)[0], quantiles)

    def parse_all(self, queries: Sequence[str]) -> tuple[Words, Floats]:
        """Returns the fingerprint of each query's key, and its quantile."""
        parsed = [self.parse(query) for query in queries]
        prints, _ = fingerprints([key for key, _ in parsed], as_written=True)
        return prints, np.array([quantile for _, quantile in parsed])


def _checked_quantile(asked: Any) -> float:
    try:
        if 0 < (quantile := float(asked)) < 1:
            return quantile
    except (TypeError, ValueError, OverflowError):
        pass
    raise FastGameError(
        f"A quantile is a number above 0 and below 1, such as 0.5 for the median, not {asked!r}."
    )


class QuantilesOfEntries:
    """Estimates, for each query, one quantile of one key's entry."""

    def __init__(self, sketch: Quantiles, entries: Ints, quantiles: Floats) -> None:
        self._sketch = sketch
        self._quantiles = quantiles
        distinct, self._places = np.unique(entries, return_inverse=True)
        self.cells = (sketch.size * distinct[:, None] + np.arange(sketch.size)).ravel()

    def estimate(self, summaries: Ints, variances: Floats) -> tuple[Floats, ...]:
        """Returns estimates, deviations, lows and highs."""
        sketch = self._sketch
        by_key = summaries.reshape(len(summaries), -1, sketch.size)
        slack = noise_slack(variances)[..., None]
        in_bins = np.empty((3, len(summaries), len(self._places)))
        at_once = max(_EDGES_AT_ONCE // (len(summaries) * sketch.size), 1)
        for first in range(0, len(self._places), at_once):
            part = slice(first, first + at_once)
            cells = by_key[:, self._places[part]]
            in_bins[..., part] = self._locate(cells, self._quantiles[part], slack)
        bounds = sketch.value
        estimate, low, high = bounds.min + (bounds.max - bounds.min) * in_bins / sketch.bins
        return estimate, (high - low) / (2 * Z_95), low, high

    def _locate(self, cells: Ints, quantiles: Floats, slack: Floats) -> tuple[Floats, ...]:
        """Returns estimates, lows and highs, counted in bins, from `cells[step, query]`.

        Noise can make the count below an edge fall as the edge rises. So the quantile's bin is
        found by counting the edges that fall short of its rank, which is to sort their counts. The
        interval has whole bins, from the edges that are clearly short to those clearly past it.

        `slack` is the square of the 95% bound on one cell's noise, at each step.
        """
        sketch = self._sketch
        places, factors = sketch.edge_terms
        # below[step, query, bin] is the noisy count of values under that bin's top edge.
        below = np.zeros((*cells.shape[:2], sketch.bins))
        for level in range(places.shape[1]):
            below += factors[:, level] * cells[..., places[:, level]]
        total = below[..., -1:]
        rank = quantiles[:, None] * total

        margin = np.sqrt(slack * sketch.rank_gains(quantiles))
        low = np.sum((below < rank - margin)[..., :-1], axis=2)
        high = sketch.bins - np.sum((below > rank + margin)[..., :-1], axis=2)

        # Finds the bin in which the sorted counts pass the rank, and interpolates within it.
        rising = np.sort(np.clip(below, 0, total), axis=2)
        rising = np.concatenate([np.zeros_like(total), rising], axis=2)
        chosen = np.sum(rising[..., 1:] < rank, axis=2, keepdims=True)
        chosen = np.minimum(chosen, sketch.bins - 1)
        before, after = (np.take_along_axis(rising, chosen + end, 2) for end in (0, 1))
        within = (rank - before) / np.where(after > before, after - before, np.inf)
        estimate = (chosen + within)[..., 0]

        # If the total is lost in the noise, the interval is the whole range. If it is not even
        # positive, the estimate assumes evenly spread values.
        is_clear = (total > np.sqrt(slack))[..., 0]  # that the key has any events
        return (
            np.where(total[..., 0] > 0, estimate, quantiles * sketch.bins),
            np.where(is_clear, low, 0),
            np.where(is_clear, high, sketch.bins),
        )


class QuantilesProfile(TotalsProfile, of=Quantiles):
    """Gives the tools a quantile's error forecast and true value. Nothing published uses it."""

    sketch: Quantiles
    mixes_signs = True
    forecast_note = (
        "A quantile's error falls as its key's events grow. These are for values spread evenly "
        "between the bounds: the error is less where values are dense, and more where sparse. An "
        "interval is also at least a bin wide."
    )

    def expected_errors(self, queries: Queries, variance: float, events: int) -> list[Expected]:
        sketch = self.sketch
        gain = sketch.median_gain
        width = sketch.value.max - sketch.value.min
        return [
            Expected(f"a key with {count:,} events", gain * variance * (width / count) ** 2, 0.0)
            for count in TYPICAL_EVENTS
        ]

    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        """A true quantile is the least value with that share of the values at or below it.

        Kept updates have only their bins, so there the values are taken to fill each bin evenly.
        """
        sketch = self.sketch
        prints, quantiles = sketch.parse_all(queries)
        keys = sketch.entries_of(prints)[0] if kept else prints[:, 0].astype(np.int64)
        answers = np.full((len(spans[0]), len(keys)), np.nan)
        for (span, query), values, signs in weighted_values(rows, keys, spans, kept=kept):
            distinct, places = np.unique(values, return_inverse=True)
            counts = np.bincount(places, signs)
            at_or_below = np.cumsum(counts)
            rank = quantiles[query] * at_or_below[-1]
            found = np.argmax(at_or_below >= rank)
            answers[span, query] = distinct[found]
            if kept:
                within = 1 - (at_or_below[found] - rank) / counts[found]
                answers[span, query] = sketch.axis.edge(distinct[found] + within)
        return answers

    @property
    def clipping(self) -> str:
        return f"{self.sketch.value.clipping}, in {self.sketch.bins:,} bins"


def quantiles(
    terms: Terms,
    value: tuple[str, Bounds],
    key: Key = None,
    keys: Any = (),
    quantiles: Sequence[float] = (0.5,),
    bins: int = DEFAULT_BINS,
) -> Design:
    """Designs quantiles of the field and bounds in `value`, for listed keys."""
    _, bounds = value
    require_listed_keys("quantiles", terms, key, keys, bounds)
    bins = whole_number("bins", bins, 2, _MOST_BINS)
    fields = len(key_fields(key))
    design = by_key(
        terms, "quantiles", key, keys, value, lambda listed: Quantiles(bounds, listed, bins, fields)
    )
    sketch = design.sketch
    assert isinstance(sketch, Quantiles)
    names = [sketch.name(listed, quantile) for listed in sketch.keys for quantile in quantiles]
    queries = [(name, name) for name in names]
    return replace(design, queries=queries, fixed=design.fixed | {"bins": bins})


def _read_quantiles(setting: Setting) -> list[float]:
    listed = [_checked_quantile(item.number()) for item in setting.items()]
    if not listed or len(set(listed)) < len(listed):
        raise FastGameError("must list one or more different quantiles, such as [0.5, 0.9].")
    return listed


KINDS["quantiles"] = Kind(
    quantiles,
    KEY_READERS
    | {
        "value": VALUE,
        "quantiles": Option(
            _read_quantiles,
            list_schema(NUMBER),
            "Those to publish. The default is the median, 0.5.",
        ),
        "bins": Option.integer(
            f"The equal bins between the bounds. The default is {DEFAULT_BINS}."
        ),
    },
)
