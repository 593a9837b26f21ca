"""One topic on a broker: lists its partitions, and fetches ranges of its committed records.

A plain consumer passes over missing offsets in silence, which would leave every later total too
low. So `fetch` watches for *holes*, offsets with no record. Transactions leave harmless ones. But
compaction, Kafka's removal of records that a newer one of the same key replaces, loses events.
"""

import logging
import math
import time
from collections.abc import Iterator
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import now_micros
from fastgame_beam.transforms.inputs.kafka.connection import BrokerError, Connection, client
from fastgame_beam.transforms.inputs.kafka.offsets import ACCEPT, Extent, Listing, Range
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka

PRODUCERS_TIMES = (
    "The Kafka topic has producers' times, not the broker's. Set its "
    "`message.timestamp.type` to LogAppendTime, or use `watermark: create_time`."
)
_LOG = logging.getLogger(__name__)
_POLL_SECONDS = 0.02
_SETTINGS_SECONDS = 30  # how long the topic's configuration is remembered
_RECORDS_AT_ONCE = 2**11  # These stay in the processor's cache while they become columns.


class Topic:
    """A connection to one topic. Use it from one thread, and close it.

    Its methods raise `BrokerError` if the broker does not answer.
    """

    def __init__(self, kafka: Kafka) -> None:
        self._kafka = kafka
        self._api = client()
        self._connection = Connection(kafka)
        self._settings: dict[str, str] = {}
        self._settings_read_at = -math.inf
        self._warned_of_holes = False

    def close(self) -> None:
        self._connection.close()

    def listing(self) -> Listing:
        """The topic's current id, offsets in each partition, and compaction settings."""
        at = now_micros()
        topics = self._api.TopicCollection([self._kafka.topic])
        (about,) = self._connection.ask(self._connection.admin.describe_topics, topics).values()
        partitions = [partition.id for partition in about.partitions]
        spec = self._api.admin.OffsetSpec
        first = self._offsets(partitions, spec.earliest())
        stable = self._offsets(partitions, spec.latest(), "READ_COMMITTED")
        end = self._offsets(partitions, spec.latest())
        extents = {each: Extent(first[each], stable[each], end[each]) for each in partitions}

        settings = self.settings()
        compaction_lag = None
        if "compact" in settings.get("cleanup.policy", ""):
            compaction_lag = int(settings.get("min.compaction.lag.ms", 0)) * 1000
        producers_times = settings.get("message.timestamp.type") == "CreateTime"
        topic_id = str(about.topic_id)
        return Listing(self._kafka.topic, topic_id, at, extents, compaction_lag, producers_times)

    def settings(self) -> dict[str, str]:
        """The topic's configuration. It is empty if the broker cannot or will not describe it."""
        if time.monotonic() - self._settings_read_at > _SETTINGS_SECONDS:
            resource = self._api.admin.ConfigResource("topic", self._kafka.topic)
            try:
                describe = self._connection.admin.describe_configs
                (entries,) = self._connection.ask(describe, [resource]).values()
            except FastGameError:
                entries = {}
            self._settings = {key: entry.value for key, entry in entries.items() if entry.value}
            self._settings_read_at = time.monotonic()
        return self._settings

    def check_times(self) -> None:
        """Refuses producers' timestamps for a stream whose watermark is to rest on the broker's."""
        has_producers_times = self.settings().get("message.timestamp.type") == "CreateTime"
        if has_producers_times and self._kafka.watermark == "append_time":
            raise FastGameError(PRODUCERS_TIMES)

    def offsets_at(self, listing: Listing, micros: int) -> dict[int, int]:
        """In each partition, the first offset from time `micros` on, or else its committed end."""
        found = self._offsets_from_time(list(listing.extents), micros)
        return {
            partition: offset if offset >= 0 else listing.extents[partition].stable
            for partition, offset in found.items()
        }

    def fetch(self, part: Range) -> Iterator[list[Any]]:
        """All the committed records of a range, in lists of the client's `Message`.

        After the last, it refuses a range from which compaction may have taken records.
        """
        # Both move on while records are consecutive, and stop at the first hole. `first_suspect`
        # starts at `whole_from`, before which holes are accepted.
        first_hole = part.start
        first_suspect = max(part.start, part.whole_from)
        for messages in self._records(part):
            first_hole = _first_absent(messages, first_hole)
            first_suspect = _first_absent(messages, first_suspect)
            yield messages
        if first_suspect < part.end and not self._spared_by_compaction(part, first_suspect):
            raise FastGameError(
                f"{self._kafka.topic} is compacted, and partition {part.partition} lacks records "
                f"that this job has not read, from offset {first_suspect:,}. Give the topic a "
                "`min.compaction.lag.ms` that is longer than any pause between runs. That lag runs "
                "from each record's own timestamp, so for a backfill also set "
                f"`message.timestamp.type` to LogAppendTime. {ACCEPT}"
            )
        if first_hole < min(part.whole_from, part.end):
            self._warn_of_holes(part)

    def _spared_by_compaction(self, part: Range, offset: int) -> bool:
        """Whether the broker cannot yet have compacted a partition at this offset or beyond.

        It compacts a log from its start, and stops at the first segment that has a record whose
        own timestamp is younger than the lag. When the record arrived plays no part. This is asked
        after the range was read, since records grow older meanwhile.
        """
        if not part.compaction_lag:
            return False
        since = now_micros() - part.compaction_lag
        first_young = self._offsets_from_time([part.partition], since)[part.partition]
        return 0 <= first_young <= offset

    def _warn_of_holes(self, part: Range) -> None:
        """For holes that do not stop the job, but may be records that it will never count."""
        if self._warned_of_holes:
            return
        if part.compaction_lag is not None:
            cause = "The topic is compacted"
        elif "cleanup.policy" not in self.settings():
            cause = "The broker does not say whether the topic is compacted"
        else:
            return
        self._warned_of_holes = True
        _LOG.warning(
            "Some offsets of %s have no record. %s, so unless transactions left those holes, "
            "records have gone that this job cannot count.",
            self._kafka.topic,
            cause,
        )

    def _records(self, part: Range) -> Iterator[list[Any]]:
        """Reads until the consumer is known to be past the range.

        The range may end in a transaction's marker or in aborted records, which are never
        delivered. Then a later record shows that it is over, or the end of the partition does.
        """
        consumer = self._connection.consumer()
        consumer.assign([self._api.TopicPartition(self._kafka.topic, part.partition, part.start)])
        try:
            reached = part.start
            deadline = time.monotonic() + self._connection.timeout
            while reached < part.end:
                before = reached
                wanted = min(_RECORDS_AT_ONCE, part.end - reached)
                messages = consumer.consume(wanted, _POLL_SECONDS)
                if any(map(self._api.Message.error, messages)):
                    events = [message for message in messages if message.error()]
                    messages = [message for message in messages if not message.error()]
                    reached = max(reached, *map(self._offset_reached_by, events))
                if messages:
                    reached = max(reached, messages[-1].offset() + 1)
                while messages and messages[-1].offset() >= part.end:
                    messages.pop()
                if messages:
                    yield messages
                if reached > before:
                    deadline = time.monotonic() + self._connection.timeout
                else:
                    self._connection.check_waiting(deadline)
        finally:
            consumer.unassign()

    def _offset_reached_by(self, event: Any) -> int:
        """Handles an error or an end-of-partition event that came in place of a record.

        Returns the offset that the consumer has reached, or 0 if the event shows none. Raises if
        records were lost or cannot be read.
        """
        error = event.error()
        codes = self._api.KafkaError
        if error.code() == codes._PARTITION_EOF:
            return int(event.offset())
        if error.code() == codes._AUTO_OFFSET_RESET:
            raise BrokerError(f"{self._kafka.topic} lost records while they were being read")
        # After a batch that it cannot read, the client could go on with the next.
        if error.code() in (codes._BAD_MSG, codes._BAD_COMPRESSION, codes._NOT_IMPLEMENTED):
            raise FastGameError(
                f"{self._kafka.topic} has records that cannot be read: {error.str()}. Mend the "
                "partition from a replica, or delete its records up to there. "
                "The latter leaves a gap, which `--accept-gap` passes over."
            )
        self._connection.note_error(error)
        return 0

    def _offsets_from_time(self, partitions: list[int], micros: int) -> dict[int, int]:
        """In each partition, the first offset with this time or a later one, or else -1."""
        spec = self._api.admin.OffsetSpec.for_timestamp(max(micros // 1000, 0))
        return self._offsets(partitions, spec)

    def _offsets(
        self, partitions: list[int], spec: Any, isolation: str = "READ_UNCOMMITTED"
    ) -> dict[int, int]:
        """The offset that an `OffsetSpec` picks in each partition."""
        asked = {self._api.TopicPartition(self._kafka.topic, each): spec for each in partitions}
        found = self._connection.ask(
            self._connection.admin.list_offsets,
            asked,
            isolation_level=self._api.IsolationLevel[isolation],
        )
        return {key.partition: result.offset for key, result in found.items()}


def _first_absent(messages: list[Any], offset: int) -> int:
    """The first offset from `offset` on that no message has. Their offsets ascend."""
    first = messages[0].offset()
    last = messages[-1].offset()
    if not first <= offset <= last:
        return offset
    if last - first + 1 == len(messages):
        return int(last + 1)
    for message in messages:
        if message.offset() == offset:
            offset += 1
    return offset
