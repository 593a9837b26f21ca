"""Exact answers, from plain columns: no sketch, hash bucket or basis has a part in them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints

Spans = tuple[Ints, Ints]
SIGN, UNIT = 2, 3  # places in an item


class Rows(NamedTuple):
    """Events in order of step. An item is an update's first columns, or is as the input has it.

    That is a point, or else a key, a side of a join, a sign and a unit.
    """

    steps: Ints
    items: NDArray[Any]
    amounts: NDArray[Any]

    @classmethod
    def gather(cls, parts: Sequence["Rows"]) -> "Rows":
        steps, items, amounts = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(steps, kind="stable")
        return cls(steps[order], items[order], amounts[order])

    def between(self, since: Ints, steps: Ints) -> Spans:
        """For each step, the first row after step `since`, and the row after its own last."""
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


def key_means(rows: Rows, signs: Ints, keys: Ints, spans: Spans) -> Floats:
    """As `key_totals`, with NaN where a key has no events."""
    counts = key_totals(rows._replace(amounts=signs), keys, spans)
    return key_totals(rows, keys, spans) / np.where(counts > 0, counts, np.nan)


def key_units(rows: Rows, keys: Ints, spans: Spans) -> Floats:
    """As `key_totals`, of the different units in the input's own rows."""
    order = np.lexsort(rows.items[:, [0, UNIT]].T)
    pairs, previous = rows.items[order][:, [0, UNIT]], np.full(len(order), -1)
    again = np.flatnonzero(np.all(pairs[1:] == pairs[:-1], axis=1))
    previous[order[again + 1]] = order[again]
    firsts = (
        key_totals(rows._replace(amounts=previous < start), keys, (start[None], stop[None]))
        for start, stop in zip(*spans, strict=True)
    )
    return np.vstack([*firsts])
