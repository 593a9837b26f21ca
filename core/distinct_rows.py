"""Lets work be done once for rows that are equal."""

import numpy as np

from fastgame_beam.core.compiled import Ints


def distinct_rows(rows: Ints, sort_by: Ints) -> tuple[Ints, Ints]:
    """The numbers of rows that stand for all, and each row's place among those.

    Rows are compared whole, so different ones that tie in `sort_by` only cost a repeat.
    """
    order = np.argsort(sort_by)
    ordered, new = rows.take(order, axis=0), np.ones(len(order), bool)
    new[1:] = np.any(ordered[1:] != ordered[:-1], axis=1)
    places = np.empty_like(order)
    places[order] = np.cumsum(new) - 1
    return order[new], places
