"""Finds the offsets of a topic that no earlier run has read."""

import contextlib
import logging
from dataclasses import dataclass, replace

from fastgame_beam.transforms.inputs.kafka.batches import TopicSplit
from fastgame_beam.transforms.inputs.kafka.offsets import Bookmark, Listing, excuse
from fastgame_beam.transforms.inputs.kafka.topic import BrokerError, Topic
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka
from fastgame_beam.transforms.inputs.values.spec import Input

_LOG = logging.getLogger(__name__)
_SPLIT_OFFSETS = 2**20


@dataclass(frozen=True)
class NewMessages:
    """`bookmark` is where the next run starts, once the splits are read."""

    kafka: Kafka
    bookmark: Bookmark
    splits: list[TopicSplit]

    def check_unchanged(self) -> None:
        if self.splits and list_topic(self.kafka).id != self.bookmark.id:
            raise BrokerError(f"{self.kafka.topic} was replaced while it was being read")


def list_topic(kafka: Kafka) -> Listing:
    with contextlib.closing(Topic(kafka)) as topic:
        return topic.listing()


def new_messages(
    input: Input,
    before: Bookmark | None,
    fields: tuple[str, ...],
    optional: tuple[str, ...] = (),
    *,
    accept_gap: bool = False,
) -> NewMessages:
    """All that is committed in each partition, in ranges that workers can share out."""
    assert input.kafka is not None
    listing = list_topic(input.kafka)
    start = before or Bookmark(listing.topic, listing.id)
    if excused := excuse(listing, new=before is None, signed=input.signed, accept_gap=accept_gap):
        start = start.past_gaps(excused)
    ranges = start.unread(listing, excused)
    for partition, (_, stable, end) in listing.extents.items():
        if before and before.offsets.get(partition) == stable < end:
            _LOG.warning(
                "An open transaction holds back partition %d of %s. What lies behind it counts "
                "once it ends.",
                partition,
                listing.topic,
            )
    splits = [
        TopicSplit(input, fields, optional, part)
        for whole in ranges
        for at in range(whole.start, whole.end, _SPLIT_OFFSETS)
        for part in [replace(whole, start=at, end=min(at + _SPLIT_OFFSETS, whole.end))]
    ]
    offsets = start.offsets | {part.partition: part.end for part in ranges}
    return NewMessages(
        input.kafka, Bookmark(listing.topic, listing.id, listing.at, offsets), splits
    )
