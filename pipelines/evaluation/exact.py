"""Exact answers, from plain columns: no sketch, hash bucket or basis has a part in them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints


class Rows(NamedTuple):
    """Events in order of step. An item is a key, a key and a side of a join, or a point."""

    steps: Ints
    items: NDArray[Any]
    amounts: NDArray[Any]

    @classmethod
    def gather(cls, parts: Sequence["Rows"]) -> "Rows":
        steps, items, amounts = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(steps, kind="stable")
        return cls(steps[order], items[order], amounts[order])

    def spans(self, steps: Ints, window: int) -> tuple[Ints, Ints]:
        """For each step, the first row that counts and the row after the last."""
        since = steps - window if window else np.zeros_like(steps)
        return self.steps.searchsorted(since, "right"), self.steps.searchsorted(steps, "right")


def key_totals(rows: Rows, keys: Ints, steps: Ints, window: int) -> Floats:
    """A row a step and a column a key, as from every function here."""
    distinct, places = np.unique(np.append(keys, rows.items[:, 0]), return_inverse=True)
    asked, own = places[: len(keys)], places[len(keys) :]
    totals = [
        np.bincount(own[start:stop], rows.amounts[start:stop], len(distinct))[asked]
        for start, stop in zip(*rows.spans(steps, window), strict=True)
    ]
    return np.array(totals, float)


def box_counts(rows: Rows, boxes: NDArray[Any], steps: Ints, window: int) -> Floats:
    """`boxes[query, dimension]` is a half-open interval."""
    starts, stops = rows.spans(steps, window)
    columns, counts = np.ascontiguousarray(rows.items.T), []
    for box in boxes:
        inside = np.all((columns >= box[:, :1]) & (columns < box[:, 1:]), axis=0)
        running = np.append(0, np.cumsum(rows.amounts * inside))
        counts.append(running[stops] - running[starts])
    return np.array(counts, float).T


def join_sizes(rows: Rows, sides: int, steps: Ints, window: int) -> Floats:
    distinct, keys = np.unique(rows.items[:, 0], return_inverse=True)
    places, sizes = keys * sides + rows.items[:, 1], []
    for start, stop in zip(*rows.spans(steps, window), strict=True):
        totals = np.bincount(places[start:stop], rows.amounts[start:stop], len(distinct) * sides)
        sizes.append([totals[::sides] @ totals[sides - 1 :: sides]])
    return np.array(sizes, float)
