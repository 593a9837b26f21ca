"""The true mean of a key, and the error to expect of its estimate.

The profiles of listed and of discovered means share these.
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
    """Returns the true means, as `Profile.exact` does."""
    if not kept:
        return key_means(rows, rows.items[:, SIGN], keys, spans)
    # A kept update has its centred value last among its items, and its sign as its amount.
    centred = Centred(value)
    sums = rows._replace(amounts=rows.amounts * rows.items[:, -1] * centred.bounds.grid)
    return key_means(sums, rows.amounts, keys, spans) + centred.middle


def mean_errors(variance: float, grid: float) -> list[Expected]:
    """Forecasts, to first order, the error of a mean that lies at one of its bounds.

    That is the worst case: there the count's noise adds as much as the sum's.
    """
    return [
        Expected(f"a key with {events:,} events", 2 * variance * (grid / events) ** 2, 0.0)
        for events in TYPICAL_EVENTS
    ]
