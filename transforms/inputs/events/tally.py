"""Counts of what became of an input's records. They are exact, so they are for the operator only.

Each worker tallies the batches that it reads, and the process that launched the run adds the
tallies up. A *feed* is the part of an input that goes into one release, or one side of a join. A
new count is one more field here: `add` and `plain_data.to_json` need no other change. Commits
store tallies by the names of their fields, so a field is never renamed or removed.

*Value* is the sum of the absolute values of a release's field. `counting.py` measures it.

A *release* is one published statistic, and a *step* is the stretch of time, such as a day, after
which it is published. A *unit* is the person or thing protected, and *contribution bounding* drops
what a unit adds beyond its limit, or *allowance*. A *sign* is +1 to insert and -1 to delete.
Publishing any of these counts, which have no noise, could reveal that one person's record exists.
"""

from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Self


@dataclass
class _Additive:
    """A dataclass whose fields are numbers, `Counter`s, or dicts of further `_Additive`s."""

    def add(self, other: Self) -> None:
        for name in (each.name for each in fields(self)):
            total, more = getattr(self, name), getattr(other, name)
            if isinstance(total, Counter):
                total.update(more)
            elif isinstance(total, dict):
                for key, part in more.items():
                    if key not in total:
                        total[key] = type(part)()
                    total[key].add(part)
            else:
                setattr(self, name, total + more)


@dataclass(frozen=True)
class Rejection:
    """Why a record was left out: of one feed, or with no `feed` of every release."""

    cause: str
    feed: str | None = None

    def __str__(self) -> str:
        return self.cause if self.feed is None else f"{self.cause}, so left out of {self.feed}"


@dataclass
class FeedTally(_Additive):
    """The records of one release, or of one side of a join, before contribution bounding.

    Attributes:
        selected: Those that have a time, a sign and a unit, and pass the `where`.
        usable: Those of them whose key and values can be read. The rest are rejected.
        counted: Those of them whose key is listed, or whose point is in range.
        keys_spelt_na: Those whose key is the text NA, where no list of keys would show that.
        unreadable: The records of the feed's input that are malformed, or have no time, sign or
            unit. They are rejected before the `where` is applied.
        clipped: The counted records whose value lay outside the release's bounds.
        value: The value of the counted records, as it was read.
        value_clipped: How far clipping moved those values, in all.
        value_within_bounds: The value of the counted records after clipping.
    """

    selected: int = 0
    usable: int = 0
    counted: int = 0
    keys_spelt_na: int = 0
    unreadable: int = 0
    clipped: int = 0
    value: float = 0.0
    value_clipped: float = 0.0
    value_within_bounds: float = 0.0


@dataclass
class DeliveryTally(_Additive):
    """The events of one release that came too late, or came again.

    Attributes:
        late: Those whose own step was already published.
        late_dropped: Those of them that were left out. The rest count in a later step.
        repeated: Those that were left out because their id was counted before.
        value_late: For a sum, the value of the late ones, after clipping.
        value_repeated: For a sum, the value of the repeated ones, after clipping.
    """

    late: int = 0
    late_dropped: int = 0
    repeated: int = 0
    value_late: float = 0.0
    value_repeated: float = 0.0


@dataclass
class BoundingTally(_Additive):
    """What contribution bounding did to the events of one release.

    Attributes:
        offered: The events that came to it.
        dropped: Those that it left out.
        cut: Those that it kept with a smaller value, to fit their unit's allowance.
        value_offered: For a sum, the value that came to it, after clipping.
        value_dropped: The part of that value which it dropped or cut.
    """

    offered: int = 0
    dropped: int = 0
    cut: int = 0
    value_offered: float = 0.0
    value_dropped: float = 0.0

    @property
    def dropped_share(self) -> float:
        return self.dropped / max(self.offered, 1)


@dataclass
class Tally(_Additive):
    """What became of some records.

    Attributes:
        records: All that were read, malformed ones too.
        rejected: Those that have a `Rejection` and count in no release.
        partly_rejected: Those that have a `Rejection` from one release and count in another.
        in_time: Those with a time, a sign and a unit that do not lie past the last step.
        before_start: Those of them that lie before the first step.
        long_before_start: Those that lie over a year before it, as a wrong `time_unit` causes.
        past_horizon: Those that lie past the last step.
        held: Those that wait for a step that this run does not release.
        late: Those whose own step was already published.
        repeated: Those that were left out because their id was counted before.
        without_id: Those of an input with an `id` that have none, and so count each time they come.
        unlisted: Those with a key that some release does not list.
        out_of_range: Those with a point outside the bounds of some release of ranges.
        over_limit: Those that contribution bounding dropped from some release.
        rejections: How many records had each. One record can have several.
        feeds: By the label of the feed.
        bounding: By the name of the release.
        delivery: By the name of the release.
    """

    records: int = 0
    rejected: int = 0
    partly_rejected: int = 0
    in_time: int = 0
    before_start: int = 0
    long_before_start: int = 0
    past_horizon: int = 0
    held: int = 0
    late: int = 0
    unlisted: int = 0
    out_of_range: int = 0
    over_limit: int = 0
    without_id: int = 0
    repeated: int = 0
    rejections: Counter[Rejection] = field(default_factory=Counter)
    feeds: dict[str, FeedTally] = field(default_factory=dict)
    bounding: dict[str, BoundingTally] = field(default_factory=dict)
    delivery: dict[str, DeliveryTally] = field(default_factory=dict)

    def feed(self, label: str) -> FeedTally:
        return self.feeds.get(label, FeedTally())

    def dropped_share(self, release: str) -> float:
        return self.bounding.get(release, BoundingTally()).dropped_share
