"""Finds the offsets of a Kafka topic that no earlier run has read.

A job that reads Kafka in separate batch runs must count each message once, and skip none. So it
saves a `Bookmark`, the next offset of each partition, along with its counts. This module compares
that with a `Listing`, the offsets that the broker has now.
"""

import contextlib
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from fastgame_beam.pipelines.bounded.new_input.interface import Search
from fastgame_beam.pipelines.runs.cursors import Cursor
from fastgame_beam.transforms.inputs.formats.limits import SPLIT_BYTES
from fastgame_beam.transforms.inputs.formats.messages.broker_messages import MessageDecoder
from fastgame_beam.transforms.inputs.kafka.batches import TopicReaders, TopicSplit
from fastgame_beam.transforms.inputs.kafka.connection import BrokerError
from fastgame_beam.transforms.inputs.kafka.offsets import Bookmark, Listing, Range, excuse
from fastgame_beam.transforms.inputs.kafka.topic import Topic
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka

_LOG = logging.getLogger(__name__)
_SPLIT_OFFSETS = 2**20


@dataclass(frozen=True)
class NewMessages:
    """A topic's unread messages, as ranges of offsets (`splits`) for workers to read.

    `bookmark` is where the next run starts. `files`, `twins` and `unfinished` are always empty:
    they are here because the `NewInput` protocol also serves files.
    """

    kafka: Kafka
    bookmark: Bookmark
    splits: list[TopicSplit]
    files: tuple[()] = ()
    twins: Mapping[str, str] = field(default_factory=dict)
    unfinished: tuple[()] = ()

    @property
    def cursor(self) -> Cursor:
        return Cursor(topic=self.bookmark)

    def split_sizes(self) -> list[float]:
        return [SPLIT_BYTES] * len(self.splits)  # Offsets do not tell, so each counts as full.

    def batches(self) -> Iterator[Batch]:
        with contextlib.closing(TopicReaders()) as readers:
            for split in self.splits:
                yield from readers.read(split)

    def check_unchanged(self) -> None:
        if self.splits and list_topic(self.kafka).id != self.bookmark.id:
            raise BrokerError(f"{self.kafka.topic} was replaced while it was being read")


def list_topic(kafka: Kafka) -> Listing:
    """The topic as it is now, through a connection of its own."""
    with contextlib.closing(Topic(kafka)) as topic:
        return topic.listing()


def count_unread_offsets(kafka: Kafka, cursor: Cursor) -> int:
    """How many offsets the topic still has beyond the cursor."""
    listing = list_topic(kafka)
    read = (cursor.topic or Bookmark("", "")).past_gaps(listing).offsets
    return sum(extent.end - read[partition] for partition, extent in listing.extents.items())


def new_messages(search: Search, cursor: Cursor) -> NewMessages:
    """Returns all unread, committed messages, in ranges that workers can share out.

    Raises if the topic has lost messages that were never read, unless that loss is excused.
    """
    input = search.input
    before = cursor.topic
    assert input.kafka is not None
    if input.registry:
        MessageDecoder(input, search.fields, search.optional).check_current_schema()
    listing = list_topic(input.kafka)
    if before is None and (risk := listing.compaction_risk()):
        _LOG.warning(risk)
    start = before or Bookmark(listing.topic, listing.id)
    # A loss is excused by `--accept-gap`, or if it came before the job's first run and the input
    # has no deletions (is not `signed`). Reading then starts after the lost offsets.
    excused = excuse(listing, new=before is None, signed=input.signed, accept_gap=search.accept_gap)
    if excused:
        start = start.past_gaps(excused)
    ranges = start.unread(listing, excused)
    if before is not None:
        _warn_of_open_transactions(before, listing)
    splits = [
        TopicSplit(input, search.fields, search.optional, part)
        for whole in ranges
        for part in _cut(whole)
    ]
    offsets = start.offsets | {part.partition: part.end for part in ranges}
    after = Bookmark(listing.topic, listing.id, listing.at, offsets)
    return NewMessages(input.kafka, after, splits)


def _cut(whole: Range) -> Iterator[Range]:
    for start in range(whole.start, whole.end, _SPLIT_OFFSETS):
        yield replace(whole, start=start, end=min(start + _SPLIT_OFFSETS, whole.end))


def _warn_of_open_transactions(before: Bookmark, listing: Listing) -> None:
    """Names each partition that has records, of which this run can read none."""
    for partition, extent in listing.extents.items():
        # `stable` is the first offset that an open transaction holds back.
        if before.offsets.get(partition) == extent.stable and extent.stable < extent.end:
            _LOG.warning(
                "An open transaction holds back partition %d of %s. What lies behind it counts "
                "once it ends.",
                partition,
                listing.topic,
            )
