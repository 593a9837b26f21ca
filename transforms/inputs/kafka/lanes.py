"""How far one Kafka reader of a streaming job has read, as stored in the runner's checkpoints.

A stream divides a topic's partitions among a fixed number of parallel readers. A *lane* is one
reader's partitions, with their next offsets and the watermark that follows from them. It is
checkpointed together with the counts, so a restart neither loses a record nor counts one twice.

A `Listing` has the offsets that the broker held at one instant. A *gap* is records that the topic
lost before they were read. It stops the job, unless it is *excused*, as by `--accept-gap`.
"""

import json
from dataclasses import dataclass, field, replace

from fastgame_beam.core.packing import Format
from fastgame_beam.transforms.inputs.kafka.offsets import Bookmark, Listing, Range

LANE = Format(b"lane")
# A broker's clock may be behind a worker's, and a record is stamped before it can be read.
_SLACK_MICROS = 2_000_000


@dataclass(frozen=True)
class Lane:
    """The partitions that are `number` modulo `lane_count`, those that are added later included.

    Attributes:
        start: A random id, which tells the lanes of one start of a job from those of another.
        number: This lane's, from 0.
        lane_count: How many lanes share the topic.
        bookmark: The next offset of each of this lane's partitions.
        reached: The time up to which each partition is read, in microseconds.
        excused_at: The time of the last listing whose gaps were accepted.
    """

    start: str
    number: int
    lane_count: int
    bookmark: Bookmark
    reached: dict[int, int] = field(default_factory=dict)
    excused_at: int = 0

    def pack(self) -> bytes:
        stored = {
            "start": self.start,
            "number": self.number,
            "lanes": self.lane_count,
            "bookmark": self.bookmark.stored(),
            "reached": list(self.reached.items()),
            "excused_at": self.excused_at,
        }
        return LANE.pack(json.dumps(stored).encode())

    @classmethod
    def unpack(cls, data: bytes) -> "Lane":
        stored = json.loads(LANE.view(data)[0].tobytes())
        return cls(
            start=stored["start"],
            number=stored["number"],
            lane_count=stored["lanes"],
            bookmark=Bookmark.from_stored(stored["bookmark"]),
            reached=dict(stored["reached"]),
            excused_at=stored["excused_at"],
        )

    @property
    def watermark(self) -> int:
        """The time up to which all of this lane's partitions are read, in microseconds."""
        return min(self.reached.values(), default=0)

    def share(self, listing: Listing) -> Listing:
        """The listing with only this lane's partitions."""
        extents = {
            partition: extent
            for partition, extent in listing.extents.items()
            if partition % self.lane_count == self.number
        }
        return replace(listing, extents=extents)

    def past_gaps(self, share: Listing, excused: Listing | None) -> "Lane":
        """The lane with its offsets moved past what the topic had lost at the listing `excused`.

        Each such listing is applied only once. The lane may since have read further than that
        listing goes, so only the first offsets are taken from it. The ends are those of `share`,
        the current listing of this lane's partitions.
        """
        if excused is None or excused.at <= self.excused_at or excused.id != share.id:
            return self
        extents = {}
        for partition, extent in share.extents.items():
            first = excused.extents[partition].first if partition in excused.extents else 0
            extents[partition] = extent._replace(first=first)
        bookmark = self.bookmark.past_gaps(replace(share, extents=extents))
        return replace(self, bookmark=bookmark, excused_at=excused.at)

    def after(self, part: Range, latest: int) -> "Lane":
        """The lane once a range is read. `latest` is the greatest time among its records."""
        offsets = self.bookmark.offsets | {part.partition: part.end}
        reached = self.reached | {part.partition: max(self.reached.get(part.partition, 0), latest)}
        return replace(self, bookmark=replace(self.bookmark, offsets=offsets), reached=reached)

    def caught_up(self, share: Listing) -> "Lane":
        """Advances the time of each partition that is read to its end, to just before the listing.

        Otherwise an idle partition would hold back the watermark, and nothing would be published.
        One with an open transaction is not at its end, and stays at its last record. No partition
        goes ahead of the clock. `share` is the current listing of this lane's partitions.
        """
        offsets = self.bookmark.offsets
        now = share.at - _SLACK_MICROS
        reached = {}
        all_committed_read = True
        for partition, extent in share.extents.items():
            offset = offsets.get(partition, 0)
            at_end = offset >= extent.end
            reached[partition] = now if at_end else min(self.reached.get(partition, 0), now)
            all_committed_read &= offset >= extent.stable
        if not reached:  # A lane with no partition follows the clock too.
            reached = {self.number: now}
        bookmark = self.bookmark
        if all_committed_read:
            bookmark = replace(bookmark, id=share.id, read_at=share.at)
        return replace(self, bookmark=bookmark, reached=reached)
