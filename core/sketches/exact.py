"""True answers by key, to measure a release's error against.

`fastgame evaluate` reaches these through each kind's `Profile.exact`. They are computed from plain
columns, so that a fault in a sketch cannot also be in its truth. Nothing published uses them.

A *release* is one statistic, and a *sketch* is its counters. A *span* is the range of rows that one
answer covers. Rows come in two forms: the input's own events, or the *kept* ones, which passed the
limit on each person (*unit*) and are encoded as the sketch's integer *updates*.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints

Spans = tuple[Ints, Ints]  # for each answer, its first row and the row after its last
KEY, SIDE, SIGN, UNIT = 0, 1, 2, 3  # the columns of an item that is as the input has it


class Rows(NamedTuple):
    """Events in order of step.

    Attributes:
        steps: the step that each event counts from.
        items: a row an event. For kept events, it is the update without its amount. For the
            input's own, it is a point's coordinates, or else `KEY`, `SIDE`, `SIGN` and `UNIT`.
        amounts: what each event adds, with its sign.
    """

    steps: Ints
    items: NDArray[Any]
    amounts: NDArray[Any]

    @classmethod
    def gather(cls, parts: Sequence["Rows"]) -> "Rows":
        """Joins batches, and sorts them by step."""
        steps, items, amounts = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(steps, kind="stable")
        return cls(steps[order], items[order], amounts[order])

    def between(self, since: Ints, steps: Ints) -> Spans:
        """Returns, for each of `steps`, the span of rows after its `since` and up to itself."""
        return self.steps.searchsorted(since, "right"), self.steps.searchsorted(steps, "right")


def key_totals(rows: Rows, keys: Ints, spans: Spans) -> Floats:
    """Adds up the amounts of each key, with a row a span and a column a key."""
    distinct, numbers = np.unique(np.append(keys, rows.items[:, KEY]), return_inverse=True)
    asked_numbers, row_numbers = np.split(numbers, [len(keys)])
    totals = [
        np.bincount(row_numbers[start:stop], rows.amounts[start:stop], len(distinct))[asked_numbers]
        for start, stop in zip(*spans, strict=True)
    ]
    return np.array(totals, float)


def key_means(rows: Rows, signs: Ints, keys: Ints, spans: Spans) -> Floats:
    """Averages the amounts of each key, giving NaN where a key has no events."""
    counts = key_totals(rows._replace(amounts=signs), keys, spans)
    return key_totals(rows, keys, spans) / np.where(counts > 0, counts, np.nan)


def weighted_values(
    rows: Rows, keys: Ints, spans: Spans, *, kept: bool
) -> Iterator[tuple[tuple[int, int], Floats, Floats]]:
    """Yields ((span index, key index), values, weights) for each key in each span with events.

    A weight is +1 for an insertion and -1 for a deletion. `kept` says which form the rows have: a
    kept update has its value last among its items, and its sign as its amount.
    """
    signs = rows.amounts if kept else rows.items[:, SIGN]
    values = rows.items[:, -1] if kept else rows.amounts * signs
    order = np.argsort(rows.items[:, KEY], kind="stable")
    sorted_keys = rows.items[order, KEY]
    for column, key in enumerate(keys):
        of_key = order[sorted_keys.searchsorted(key) : sorted_keys.searchsorted(key, "right")]
        starts, stops = (of_key.searchsorted(end) for end in spans)
        for span, (start, stop) in enumerate(zip(starts, stops, strict=True)):
            chosen = of_key[start:stop]
            if signs[chosen].sum() > 0:
                yield (span, column), values[chosen].astype(float), signs[chosen].astype(float)


def key_units(rows: Rows, keys: Ints, spans: Spans) -> Floats:
    """Counts the different units on each key, in the input's own rows."""
    pairs = rows.items[:, [KEY, UNIT]]
    order = np.lexsort(pairs.T)
    ordered = pairs[order]
    repeats = np.flatnonzero(np.all(ordered[1:] == ordered[:-1], axis=1))
    previous_row = np.full(len(order), -1)  # of the same key and unit
    previous_row[order[repeats + 1]] = order[repeats]
    counts = []
    for start, stop in zip(*spans, strict=True):
        # A row is its unit's first on the key in this span if the one before lies outside it.
        is_first = previous_row < start
        counts.append(key_totals(rows._replace(amounts=is_first), keys, (start[None], stop[None])))
    return np.vstack(counts)
