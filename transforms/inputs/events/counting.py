"""Counts, for each release, the events and the value that did not reach its figures.

Extraction, the readers of a run and contribution bounding each call one function here, which fills
in their part of a `Tally`. Nothing here changes an event. *Value* is the sum of the absolute values
of a release's field, in the data's own units, so a refund adds to it as a sale does.

These exact counts are for the operator only, who could not otherwise tell how much of the data the
published figures leave out. A release is one statistic, and its sketch lays out its counters. A
feed is the part of an input that goes into one release. Contribution bounding drops what one person
adds beyond a limit.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Mask
from fastgame_beam.core.events import Events
from fastgame_beam.core.privacy.lost_amounts import LostAmounts
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.transforms.inputs.events.tally import BoundingTally, DeliveryTally, Tally
from fastgame_beam.transforms.planning.job_plan import Plan

# Larger values count as this one. Otherwise two records could make a total infinite, which JSON
# cannot hold, and so stop the run that stores it.
_LARGEST_VALUE = 1e200


def count_feed(
    tally: Tally, label: str, sketch: LinearSketch, values: Sequence[NDArray[Any]], counted: Mask
) -> None:
    """Completes the tally of the feed `label` with its unreadable records and its clipped values.

    Args:
        tally: That of one batch, which has the feed and the batch's rejections so far.
        label: The feed's label.
        sketch: That of the feed's release.
        values: A column for each of the feed's value fields, with a row for each usable record.
        counted: Which of those rows count in the release.
    """
    feed = tally.feeds[label]
    feed.unreadable = sum(count for why, count in tally.rejections.items() if why.feed is None)
    bounds = getattr(sketch, "value", None)
    if not isinstance(bounds, Bounds) or not values:
        return
    read = np.clip(values[0][counted], -_LARGEST_VALUE, _LARGEST_VALUE)
    within = np.clip(read, bounds.min, bounds.max)
    feed.clipped = int(np.count_nonzero(read != within))
    feed.value = float(np.abs(read).sum())
    feed.value_clipped = float(np.abs(read - within).sum())
    feed.value_within_bounds = float(np.abs(within).sum())


def count_late(tally: Tally, plan: Plan, events: Events, late: Mask, *, dropped: bool) -> None:
    """Adds the `late` events, whose own step was already published, to each release's tally.

    `dropped` says that they are left out. Otherwise they count in the next step. The number of
    late records over all releases, `tally.late`, is the caller's to set.
    """
    for delivery, count, value in _by_release(tally, plan, events, late):
        delivery.late += count
        delivery.value_late += value
        if dropped:
            delivery.late_dropped += count


def count_repeated(tally: Tally, plan: Plan, events: Events, repeated: Mask) -> None:
    """Adds the `repeated` events, which are left out because their id was counted before."""
    tally.repeated += int(np.count_nonzero(repeated))
    for delivery, count, value in _by_release(tally, plan, events, repeated):
        delivery.repeated += count
        delivery.value_repeated += value


def _by_release(
    tally: Tally, plan: Plan, events: Events, chosen: Mask
) -> Iterator[tuple[DeliveryTally, int, float]]:
    """Yields each release's tally, with how many of the chosen events it has, and their value."""
    if not chosen.any():
        return
    # Events that were saved before a release was added have no columns for it.
    for planned, counts, updates in zip(plan.releases, events.counts, events.updates, strict=False):
        # Event i has counts[i] rows in `updates`, whose last column is the amount that is added.
        amount = np.abs(updates[np.repeat(chosen, counts), -1]).sum(dtype=float)
        delivery = tally.delivery.setdefault(planned.release.name, DeliveryTally())
        count = int(np.count_nonzero(counts[chosen]))
        yield delivery, count, _value_of(planned.release.sketch, amount)


def count_lost_value(tally: Tally, plan: Plan, amounts: LostAmounts) -> None:
    """Adds the value that contribution bounding was offered, and removed, in each release."""
    for index, planned in enumerate(plan.releases):
        sketch = planned.release.sketch
        bounding = tally.bounding.setdefault(planned.release.name, BoundingTally())
        bounding.cut += amounts.cut[index]
        bounding.value_offered += _value_of(sketch, amounts.offered[index])
        bounding.value_dropped += _value_of(sketch, amounts.lost[index])


def _value_of(sketch: LinearSketch, amount: float) -> float:
    """Converts a counter's units to the data's. Only the amounts of a sum are values."""
    return float(amount) * sketch.grid if sketch.kind == "sums" else 0.0
