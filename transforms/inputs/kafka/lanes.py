"""A lane: the share of a topic's partitions that one reader of a stream has, and its watermark."""

import json
from dataclasses import dataclass, field, replace

from fastgame_beam.core.packing import Format
from fastgame_beam.transforms.inputs.kafka.offsets import Bookmark, Listing, Range

LANE = Format(b"lane")
# A broker's clock may be behind a worker's, and a record is stamped before it can be read.
_SLACK_MICROS = 2_000_000


@dataclass(frozen=True)
class Lane:
    """Has the partitions that are `number` modulo `lanes`, and so also those that come later.

    Attributes:
        start: tells the lanes of one start of a job from those of another.
        reached: the time up to which each partition is read.
        excused_at: the time of the last listing whose gaps were accepted.
    """

    start: str
    number: int
    lanes: int
    bookmark: Bookmark
    reached: dict[int, int] = field(default_factory=dict)
    excused_at: int = 0

    def pack(self) -> bytes:
        own = {"bookmark": self.bookmark.stored(), "reached": [*self.reached.items()]}
        return LANE.pack(json.dumps(vars(self) | own).encode())

    @classmethod
    def unpack(cls, data: bytes) -> "Lane":
        stored = json.loads(LANE.view(data)[0].tobytes())
        stored["bookmark"] = Bookmark.from_stored(stored["bookmark"])
        return cls(**stored | {"reached": dict(stored["reached"])})

    def share(self, listing: Listing) -> Listing:
        own = {n: extent for n, extent in listing.extents.items() if n % self.lanes == self.number}
        return replace(listing, extents=own)

    def past_gaps(self, share: Listing, excused: Listing | None) -> "Lane":
        """Passes over what `excused` lacks. A lane may have read further than that listing goes."""
        if excused is None or excused.at <= self.excused_at or excused.id != share.id:
            return self
        extents = {
            n: extent._replace(first=excused.extents[n].first if n in excused.extents else 0)
            for n, extent in share.extents.items()
        }
        bookmark = self.bookmark.past_gaps(replace(share, extents=extents))
        return replace(self, bookmark=bookmark, excused_at=excused.at)

    def after(self, part: Range, latest: int) -> "Lane":
        """Once a range is read, whose latest record has this time."""
        offsets = self.bookmark.offsets | {part.partition: part.end}
        reached = self.reached | {part.partition: max(self.reached.get(part.partition, 0), latest)}
        return replace(self, bookmark=replace(self.bookmark, offsets=offsets), reached=reached)

    def caught_up(self, share: Listing) -> "Lane":
        """A partition that is read to its end, markers and all, follows the clock."""
        offsets, now = self.bookmark.offsets, share.at - _SLACK_MICROS
        reached = {
            n: now if offsets.get(n, 0) >= extent.end else min(self.reached.get(n, 0), now)
            for n, extent in share.extents.items()
        }
        bookmark = self.bookmark
        if all(offsets.get(n, 0) >= extent.stable for n, extent in share.extents.items()):
            bookmark = replace(bookmark, id=share.id, read_at=share.at)
        return replace(self, bookmark=bookmark, reached=reached or {self.number: now})

    @property
    def watermark(self) -> int:
        return min(self.reached.values(), default=0)
