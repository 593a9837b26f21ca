"""Works out what each release lost of its input, in events and in value.

Rejects, lateness, clipping and the limit on each unit (person) all bias a release, and its noise
hides that. A `Tally` counts them by stage: per *feed* (one release's use of an input), at delivery
and at the limit. This merges the stages by release, so that a run's summary, `fastgame check`,
`fastgame status` and the Prometheus file all agree. The figures are exact, and so secret.
"""

from dataclasses import dataclass

from fastgame_beam.transforms.inputs.events.tally import (
    BoundingTally,
    DeliveryTally,
    FeedTally,
    Tally,
)


@dataclass(frozen=True)
class LostValue:
    """Sums of absolute values of a release's field, in the data's units.

    Only a release of sums measures `late`, `repeated` and `dropped`. Where another kind lost such
    events, their value is not known, and is None.

    Attributes:
        read: The value of the events that were read for the release.
        clipped: How far clipping to the release's bounds moved it.
        late: The value of the late events, after clipping.
        repeated: The value of the repeated events, after clipping.
        dropped: What the unit's limit dropped or cut, after clipping.
        clipped_share: `clipped` as a share of `read`.
        dropped_share: `dropped` as a share of the value before clipping, so the two shares add up.
    """

    read: float
    clipped: float
    late: float | None
    repeated: float | None
    dropped: float | None
    clipped_share: float
    dropped_share: float | None


@dataclass(frozen=True)
class ReleaseLosses:
    """Numbers of events of one release. A join adds up its two sides.

    Attributes:
        events: Those that were read for it: usable, within its `where`, and with a key or a point
            that it has.
        rejected: The records whose time, sign, unit, key or value could not be read.
        unmatched: Those with a key that is not listed, or a point that is out of range.
        late: Those whose own step was already published.
        late_dropped: Those of the late ones that were left out.
        repeated: Those that were left out because their id was counted before.
        clipped: Those whose value lay outside the bounds.
        dropped: Those that the unit's limit left out.
        cut: Those that the unit's limit kept with a smaller value.
        dropped_share: `dropped` as a share of the events that came to the limit.
        value: The same losses in value, if the release has read any.
    """

    events: int
    rejected: int
    unmatched: int
    late: int
    late_dropped: int
    repeated: int
    clipped: int
    dropped: int
    cut: int
    dropped_share: float
    value: LostValue | None


def losses_by_release(tally: Tally) -> dict[str, ReleaseLosses]:
    """Returns the losses of each release that a tally knows of."""
    feeds: dict[str, FeedTally] = {}
    for label, feed in tally.feeds.items():
        # A join's second feed is labelled "<release> (right)", and is added to its first.
        feeds.setdefault(label.removesuffix(" (right)"), FeedTally()).add(feed)
    return {
        name: _losses(
            feeds.get(name, FeedTally()),
            tally.delivery.get(name, DeliveryTally()),
            tally.bounding.get(name, BoundingTally()),
        )
        for name in dict.fromkeys([*feeds, *tally.bounding, *tally.delivery])
    }


def no_losses() -> ReleaseLosses:
    """Returns all-zero losses, for a release for which nothing was read."""
    return _losses(FeedTally(), DeliveryTally(), BoundingTally())


def _losses(feed: FeedTally, delivery: DeliveryTally, bounding: BoundingTally) -> ReleaseLosses:
    has_value = feed.value or feed.value_clipped or bounding.value_offered
    return ReleaseLosses(
        events=feed.counted,
        # A feed narrows its records in turn: `selected` by `where`, then `usable`, then `counted`.
        rejected=feed.unreadable + feed.selected - feed.usable,
        unmatched=feed.usable - feed.counted,
        late=delivery.late,
        late_dropped=delivery.late_dropped,
        repeated=delivery.repeated,
        clipped=feed.clipped,
        dropped=bounding.dropped,
        cut=bounding.cut,
        dropped_share=bounding.dropped_share,
        value=_lost_value(feed, delivery, bounding) if has_value else None,
    )


def _lost_value(feed: FeedTally, delivery: DeliveryTally, bounding: BoundingTally) -> LostValue:
    # An event is clipped in the run that reads it, but limited in the run that releases its step.
    # So each share is first taken of the value that its own stage saw.
    left_by_clipping = _share(feed.value_within_bounds, feed.value) if feed.value else 1.0
    dropped_share = _share(bounding.value_dropped, bounding.value_offered) * left_by_clipping
    return LostValue(
        read=feed.value,
        clipped=feed.value_clipped,
        late=_if_measured(delivery.value_late, delivery.late),
        repeated=_if_measured(delivery.value_repeated, delivery.repeated),
        dropped=_if_measured(bounding.value_dropped, bounding.dropped),
        clipped_share=_share(feed.value_clipped, feed.value),
        dropped_share=_if_measured(dropped_share, bounding.dropped),
    )


def _if_measured(value: float, events: int) -> float | None:
    """Returns None where events were lost and no value was tallied, since 0 would mislead."""
    return None if events and not value else value


def _share(part: float, whole: float) -> float:
    """Returns `part / whole`, capped at 1: clipping up to a `min` can add more than the whole."""
    return part / max(whole, part) if part else 0.0
