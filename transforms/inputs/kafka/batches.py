"""Reads ranges of a topic's offsets as batches of events.

Runs that end and streaming jobs both read Kafka through here, so they decode a record alike. The
client gives one Python object for each message, which is slow. So messages are turned into columns
at once, and decoded in large batches.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.limits import BATCH_BYTES, BATCH_ROWS
from fastgame_beam.transforms.inputs.formats.messages.broker_messages import MessageDecoder
from fastgame_beam.transforms.inputs.kafka.connection import client
from fastgame_beam.transforms.inputs.kafka.offsets import Range
from fastgame_beam.transforms.inputs.kafka.topic import PRODUCERS_TIMES, Topic
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.spec import Input

_NO_TIME = 2**62  # beyond any valid time, so an event that has it is rejected
_SCHEMA_HEADER = "__value_schema_id"


@dataclass(frozen=True)
class TopicSplit:
    """A range that one worker reads in a bounded run, with the fields to decode."""

    input: Input
    fields: tuple[str, ...]
    optional: tuple[str, ...]
    range: Range


@dataclass(frozen=True)
class _Records:
    """Some of a partition's records, as columns, before they are decoded.

    Attributes:
        values: Each record's bytes.
        offsets: Each one's offset.
        times: Their Kafka timestamps in microseconds. It is empty if nothing needs them.
        schema_ids: The schema id in each one's header, or None if no record has headers.
    """

    values: pa.Array
    offsets: Ints
    times: Ints
    schema_ids: list[bytes | None] | None


class TopicReader:
    """Keeps a connection to one topic, and the schemas that it has met. Close it.

    Attributes:
        topic: The connection.
        latest: For a `stream`, the greatest Kafka timestamp in the range that was read last, in
            microseconds. The watermark is made from it.
    """

    def __init__(
        self,
        input: Input,
        fields: Sequence[str],
        optional: Sequence[str] = (),
        *,
        stream: bool = False,
    ) -> None:
        assert input.kafka is not None
        self._input = input
        self._decoder = MessageDecoder(input, fields, optional)
        self._needs_times = stream or input.time is None
        self._needs_append_times = stream and input.kafka.watermark == "append_time"
        self.topic = Topic(input.kafka)
        self.latest = 0

    def close(self) -> None:
        self.topic.close()

    def read(self, part: Range) -> Iterator[Batch]:
        """The events of a range. Records are gathered first, since large batches decode faster."""
        self.latest = 0
        waiting = []
        rows = size = 0
        for records in map(self._as_columns, self.topic.fetch(part)):
            waiting.append(records)
            rows += len(records.values)
            size += records.values.nbytes
            if rows >= BATCH_ROWS // 2 or size >= BATCH_BYTES:
                yield self._decode(part.partition, waiting)
                waiting = []
                rows = size = 0
        if waiting:
            yield self._decode(part.partition, waiting)

    def _as_columns(self, messages: list[Any]) -> _Records:
        """Copies the values, offsets, and any needed times and schema ids out of some messages.

        Each call on a `Message` costs about as much as decoding it, so few are made.
        """
        api = client()
        first = messages[0]
        last = messages[-1]
        if self._needs_append_times:
            kinds = {first.timestamp()[0], last.timestamp()[0]}
            if kinds != {api.TIMESTAMP_LOG_APPEND_TIME}:
                raise FastGameError(PRODUCERS_TIMES)
        # Offsets are usually consecutive. Each message is asked only if some were skipped.
        offsets = np.arange(first.offset(), first.offset() + len(messages))
        if offsets[-1] != last.offset():
            offsets = np.fromiter(map(api.Message.offset, messages), np.int64, len(messages))
        return _Records(
            values=pa.array(list(map(api.Message.value, messages)), pa.large_binary()),
            offsets=offsets,
            times=_broker_times(messages) if self._needs_times else np.empty(0, np.int64),
            schema_ids=_schema_ids(messages) if self._input.framing == "confluent" else None,
        )

    def _decode(self, partition: int, parts: list[_Records]) -> Batch:
        values = pa.concat_arrays([part.values for part in parts])
        offsets = np.concatenate([part.offsets for part in parts])
        times = np.concatenate([part.times for part in parts])
        self.latest = int(times[times < _NO_TIME].max(initial=self.latest))
        schema_ids: list[bytes | None] = []
        if any(part.schema_ids for part in parts):
            for part in parts:
                schema_ids += part.schema_ids or [None] * len(part.values)

        def position(index: int) -> str:
            return f"partition {partition}, offset {offsets[index]}"

        return self._decoder.decode(values, times, schema_ids, position)


class TopicReaders:
    """A worker's cache of readers, since connecting takes longer than reading most ranges."""

    def __init__(self) -> None:
        self._readers: dict[object, TopicReader] = {}

    def read(self, split: TopicSplit) -> Iterator[Batch]:
        key = split.input, split.fields, split.optional
        if key not in self._readers:
            self._readers[key] = TopicReader(split.input, split.fields, split.optional)
        return self._readers[key].read(split.range)

    def close(self) -> None:
        while self._readers:
            _, reader = self._readers.popitem()
            reader.close()


def _broker_times(messages: list[Any]) -> Ints:
    """Each message's Kafka timestamp in microseconds, or `_NO_TIME` if it has none (-1)."""
    stamps = map(itemgetter(1), map(client().Message.timestamp, messages))
    millis = np.fromiter(stamps, np.int64, len(messages))
    micros = np.clip(millis, -(2**52), 2**52) * 1000  # clipped so as not to overflow
    return np.where(millis == -1, _NO_TIME, micros)


def _schema_ids(messages: list[Any]) -> list[bytes | None] | None:
    """The schema id in each message's header, or None if no message has any header."""
    try:
        all_headers = list(map(client().Message.headers, messages))
    except (UnicodeError, SystemError):
        all_headers = list(map(_headers, messages))
    if not any(all_headers):
        return None
    return [dict(headers or ()).get(_SCHEMA_HEADER) for headers in all_headers]


def _headers(message: Any) -> Any:
    """One message's headers. If they cannot be listed, an empty schema id, which rejects it.

    The client fails to list headers when a header's name is not UTF-8.
    """
    try:
        return message.headers()
    except (UnicodeError, SystemError):
        return [(_SCHEMA_HEADER, b"")]
