"""Which offsets of a topic to read next, and whether any were lost before they could be."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from fastgame_beam.core.errors import FastGameError

_NO_ID = "A" * 22  # zero in Base64
ACCEPT = "To go on without them, run once with `--accept-gap`."


class Extent(NamedTuple):
    """A partition's first offset, the first that an open transaction holds back, and its end."""

    first: int
    stable: int
    end: int


@dataclass(frozen=True)
class Listing:
    """A topic at an instant. If it is compacted, that spares records for `compaction_lag`.

    Times are in microseconds. The id changes when a topic is deleted and made again.
    """

    topic: str
    id: str
    at: int
    extents: dict[int, Extent]
    compaction_lag: int | None = None


@dataclass(frozen=True)
class Range:
    """Offsets of one partition. From `whole_from` on, one that has no record may be a loss."""

    partition: int
    start: int
    end: int
    whole_from: int


@dataclass(frozen=True)
class Bookmark:
    """The next offset of each partition. All that the topic held at `read_at` has been read."""

    topic: str
    id: str
    read_at: int = 0
    offsets: dict[int, int] = field(default_factory=dict)

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"offsets": {str(key): at for key, at in self.offsets.items()}}

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Bookmark":
        offsets = {int(key): at for key, at in stored["offsets"].items()}
        return cls(stored["topic"], stored["id"], stored["read_at"], offsets)

    def past_gaps(self, listing: Listing) -> "Bookmark":
        """Moved to what the topic still has."""
        same = self.is_of(listing)
        offsets = {
            partition: min(max(self.offsets.get(partition, 0) if same else 0, first), end)
            for partition, (first, _, end) in listing.extents.items()
        }
        return replace(self, topic=listing.topic, id=listing.id, offsets=offsets)

    def check_same_topic(self, listing: Listing) -> None:
        if not self.is_of(listing):
            what = "was deleted and made again, or is on another cluster"
            if self.topic != listing.topic:
                what = f"is not {self.topic}, which this job has been reading"
            raise FastGameError(
                f"The topic {listing.topic} {what}. Records of the old one may never have been "
                "read. To read the new one from its start, run once with `--accept-gap`, but not "
                "if it repeats records of the old one: they would count twice."
            )

    def unread(self, listing: Listing, excused: Listing | None = None) -> list[Range]:
        """What is new in each partition. Compaction is no loss among the offsets of `excused`."""
        self.check_same_topic(listing)
        lag = listing.compaction_lag
        exposed = lag is not None and listing.at - self.read_at >= lag
        ranges = []
        for partition, extent in sorted(listing.extents.items()):
            start = self.offsets.get(partition, 0)
            _check_present(f"Partition {partition} of {listing.topic}", start, extent)
            old = excused.extents.get(partition) if excused else None
            whole_from = (old.stable if old else 0) if exposed else extent.stable
            if start < extent.stable:
                ranges.append(Range(partition, start, extent.stable, whole_from))
        return ranges

    def is_of(self, listing: Listing) -> bool:
        """A topic gets its first id when its broker is upgraded, and is still the same."""
        return self.topic == listing.topic and self.id in (listing.id, _NO_ID)


def excuse(listing: Listing, *, new: bool, signed: bool, accept_gap: bool) -> Listing | None:
    """The listing, if what it lacks may be passed over.

    What a topic lost before a job began is no loss to it, unless later deletions refer to that.
    """
    return listing if accept_gap or (new and not signed) else None


def _check_present(partition: str, start: int, extent: Extent) -> None:
    if start < extent.first:
        raise FastGameError(
            f"{partition} has lost offsets {start:,} to {extent.first - 1:,}, which expired or "
            f"were deleted before this job read them. {ACCEPT}"
        )
    if start > extent.end:
        raise FastGameError(
            f"{partition} ends at offset {extent.end:,}, but was read up to {start:,}. The broker "
            f"has lost records, and newer ones may have taken their offsets. {ACCEPT}"
        )
