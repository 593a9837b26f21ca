"""Exact answers, from plain columns: no sketch, hash bucket or basis has a part in them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints

Spans = tuple[Ints, Ints]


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

    def spans(self, steps: Ints, window: int) -> Spans:
        """For each step, the first row that counts and the row after the last."""
        since = steps - window if window else np.zeros_like(steps)
        return self.steps.searchsorted(since, "right"), self.steps.searchsorted(steps, "right")


def key_totals(rows: Rows, keys: Ints, spans: Spans) -> Floats:
    """A row a step and a column a key."""
    distinct, places = np.unique(np.append(keys, rows.items[:, 0]), return_inverse=True)
    asked, own = places[: len(keys)], places[len(keys) :]
    totals = [
        np.bincount(own[start:stop], rows.amounts[start:stop], len(distinct))[asked]
        for start, stop in zip(*spans, strict=True)
    ]
    return np.array(totals, float)
