"""Decides which offsets of a topic to read next, and whether any were lost before they could be.

A `Listing` says what the broker has, and a `Bookmark` what the job has read. What lies between is
a `Range` for each partition. A *gap* is records that went unread: it stops the job, since every
later total would be too low, until the operator accepts it. Nothing here talks to a broker.

*Compaction* is Kafka's removal of a record once a newer one has the same key. It spares records
that are younger than the topic's compaction *lag*, so a job that reads in time loses none.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from fastgame_beam.core.errors import InputError

_NO_ID = "A" * 22  # zero in Base64, which a broker older than 2.8 gives for every topic
ACCEPT = "To go on without them, run once with `--accept-gap`."


class Extent(NamedTuple):
    """The offsets that a partition has.

    Attributes:
        first: The first that has not expired.
        stable: The first that an open transaction holds back, or else `end`.
        end: The one after the last.
    """

    first: int
    stable: int
    end: int


@dataclass(frozen=True)
class Listing:
    """A topic at an instant.

    Attributes:
        topic: Its name.
        id: Kafka's id for it, which changes when a topic is deleted and made again.
        at: The instant, in microseconds.
        extents: By partition.
        compaction_lag: Its `min.compaction.lag.ms` in microseconds, if it is known to be compacted.
        producers_times: Whether its records are known to carry their producers' timestamps.
    """

    topic: str
    id: str
    at: int
    extents: dict[int, Extent]
    compaction_lag: int | None = None
    producers_times: bool = False

    def compaction_risk(self) -> str | None:
        """Returns a warning for a new job if compaction could take a record before it is read."""
        if self.compaction_lag is None:
            return None
        remedies = []
        if not self.compaction_lag:
            remedies.append("`min.compaction.lag.ms` to longer than any pause between runs")
        if self.producers_times:  # the lag runs from a record's own timestamp
            remedies.append("`message.timestamp.type` to LogAppendTime")
        if not remedies:
            return None
        return (
            f"{self.topic} is compacted, so one person who writes twice under one key could later "
            f"cause a gap, and stop this job. Set the topic's {', and its '.join(remedies)}."
        )


@dataclass(frozen=True)
class Range:
    """The offsets of one partition from `start` up to, but not including, `end`.

    Some offsets have no record. Transactions leave such *holes*, and so does compaction, and a
    consumer cannot tell which it was. So a hole counts as a gap where compaction may have made it.

    Attributes:
        whole_from: Holes before this offset are no gap.
        compaction_lag: None unless the topic is compacted. Then no hole is a gap that follows a
            record younger than this, in microseconds. With 0, no record vouches for any.
    """

    partition: int
    start: int
    end: int
    whole_from: int
    compaction_lag: int | None = None


@dataclass(frozen=True)
class Bookmark:
    """How far a job has read a topic. Commits and a stream's checkpoints store it.

    Attributes:
        topic: The topic's name.
        id: Its id.
        read_at: All that the topic held at this instant, in microseconds, has been read.
        offsets: The next offset to read in each partition. For one that is absent, it is 0.
    """

    topic: str
    id: str
    read_at: int = 0
    offsets: dict[int, int] = field(default_factory=dict)

    def stored(self) -> dict[str, Any]:
        """As JSON."""
        offsets = {str(partition): offset for partition, offset in self.offsets.items()}
        return {"topic": self.topic, "id": self.id, "read_at": self.read_at, "offsets": offsets}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Bookmark":
        offsets = {int(partition): offset for partition, offset in stored["offsets"].items()}
        return cls(stored["topic"], stored["id"], stored["read_at"], offsets)

    def is_of(self, listing: Listing) -> bool:
        """Whether the listing is of the topic that this bookmark belongs to.

        A bookmark from an old broker has no id, and matches any, since an upgrade gives topics one.
        """
        return self.topic == listing.topic and self.id in (listing.id, _NO_ID)

    def past_gaps(self, listing: Listing) -> "Bookmark":
        """Moves each offset to the nearest that the topic has. Another topic is read afresh."""
        known = self.offsets if self.is_of(listing) else {}
        offsets = {
            partition: min(max(known.get(partition, 0), extent.first), extent.end)
            for partition, extent in listing.extents.items()
        }
        return replace(self, topic=listing.topic, id=listing.id, offsets=offsets)

    def unread(self, listing: Listing, excused: Listing | None = None) -> list[Range]:
        """The committed offsets that are new in each partition. Refuses a gap before them.

        Holes are no gap among the offsets that the topic had at the listing `excused`.
        """
        self._check_same_topic(listing)
        lag = listing.compaction_lag
        if lag is not None and listing.at - self.read_at >= lag:
            # The lag may have been raised since, so after so long a pause nothing is taken as safe.
            lag = 0
        ranges = []
        for partition, extent in sorted(listing.extents.items()):
            start = self.offsets.get(partition, 0)
            _check_present(f"Partition {partition} of {listing.topic}", start, extent)
            # Missing offsets from `whole_from` on are suspect. With no compaction, none is.
            if lag is None:
                whole_from = extent.stable
            elif excused is not None and partition in excused.extents:
                whole_from = excused.extents[partition].stable
            else:
                whole_from = 0
            if start < extent.stable:
                ranges.append(Range(partition, start, extent.stable, whole_from, lag))
        return ranges

    def _check_same_topic(self, listing: Listing) -> None:
        if self.is_of(listing):
            return
        what = "was deleted and made again, or is on another cluster"
        if self.topic != listing.topic:
            what = f"is not {self.topic}, which this job has been reading"
        raise InputError(
            f"The topic {listing.topic} {what}. Records of the old one may never have been "
            "read. To read the new one from its start, run once with `--accept-gap`, but not "
            "if it repeats records of the old one: they would count twice."
        )


def excuse(listing: Listing, *, new: bool, signed: bool, accept_gap: bool) -> Listing | None:
    """The listing, if the job may pass over what the topic has lost by now, and otherwise None.

    What a topic lost before a `new` job began is no loss to that job. But a `signed` input has
    deletions, which may refer to the lost records.
    """
    return listing if accept_gap or (new and not signed) else None


def _check_present(partition: str, start: int, extent: Extent) -> None:
    """Refuses a partition whose next offset, `start`, has expired or lies beyond its end."""
    if start < extent.first:
        raise InputError(
            f"{partition} has lost offsets {start:,} to {extent.first - 1:,}, which expired or "
            f"were deleted before this job read them. {ACCEPT}"
        )
    if start > extent.end:
        raise InputError(
            f"{partition} ends at offset {extent.end:,}, but was read up to {start:,}. The broker "
            f"has lost records, and newer ones may have taken their offsets. {ACCEPT}"
        )
