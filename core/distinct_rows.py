"""Finds the distinct rows of an integer array, so that costly work is done once for each.

A caller works on the representative rows alone, and then copies the results to all rows by index.
"""

import numpy as np

from fastgame_beam.core.compiled import Ints


def distinct_rows(rows: Ints, sort_by: Ints) -> tuple[Ints, Ints]:
    """Finds equal rows by sorting on one column, which is faster than `np.unique` on whole rows.

    Rows are compared whole, so different rows are never merged. If they tie in `sort_by`, equal
    ones may be listed more than once.

    Returns:
        `representatives` and `places`, such that `rows[representatives][places]` equals `rows`.
    """
    order = np.argsort(sort_by)
    ordered = rows.take(order, axis=0)
    new = np.ones(len(order), bool)
    new[1:] = np.any(ordered[1:] != ordered[:-1], axis=1)
    places = np.empty_like(order)
    # Number the runs of equal sorted rows, and give each original row its run's number.
    places[order] = np.cumsum(new) - 1
    return order[new], places
