"""Computes the true mean of each key, and forecasts the error of its private estimate.

`fastgame evaluate` and `fastgame plan` use these to show a user whether a mean will be accurate
enough to publish. Nothing published depends on them. They are shared by means whose keys are listed
beforehand and means whose keys are discovered in the data.
"""

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.exact import SIGN, Rows, Spans, key_means
from fastgame_beam.core.sketches.expected import TYPICAL_EVENTS, Expected
from fastgame_beam.core.sketches.ratios import Centred

MEANS_NOTE = (
    "A mean's error falls as its key's events grow. These are for a mean at one of its bounds; at "
    "their middle it is 0.71 times that. An error near the bounds' size means no information."
)


def exact_means(value: Bounds, rows: Rows, keys: Ints, spans: Spans, *, kept: bool) -> Floats:
    """Returns the true means, with a row for each of `spans` and a column for each of `keys`.

    A span is the range of `rows`, or events, that one answer covers. If `kept` is set, the rows are
    those left after each person's contribution was limited, with their values clipped to `value`
    and encoded as integers. Otherwise they hold the input's own numbers.
    """
    if not kept:
        return key_means(rows, rows.items[:, SIGN], keys, spans)
    # In a kept row, the last item is the value's distance from the middle of the bounds, in
    # multiples of `grid`. The amount is +1 for an insertion, or -1 for a deletion.
    centred = Centred(value)
    sums = rows._replace(amounts=rows.amounts * rows.items[:, -1] * centred.bounds.grid)
    return key_means(sums, rows.amounts, keys, spans) + centred.middle


def mean_errors(variance: float, grid: float) -> list[Expected]:
    """Forecasts, to first order, the error of a mean that lies at one of its bounds.

    That is the worst case: there the count's noise adds as much as the sum's.

    `variance` is that of one counter's noise, and `grid` is the value that 1 in a counter stands
    for.
    """
    return [
        Expected(f"a key with {events:,} events", 2 * variance * (grid / events) ** 2, 0.0)
        for events in TYPICAL_EVENTS
    ]
