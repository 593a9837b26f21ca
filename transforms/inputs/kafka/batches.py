"""Ranges of a topic as batches of events."""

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
from fastgame_beam.transforms.inputs.kafka.offsets import Range
from fastgame_beam.transforms.inputs.kafka.topic import PRODUCERS_TIMES, Topic, client
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.spec import Input

_NO_TIME = 2**62
_SCHEMA_HEADER = "__value_schema_id"


@dataclass(frozen=True)
class TopicSplit:
    """A range that one worker reads."""

    input: Input
    fields: tuple[str, ...]
    optional: tuple[str, ...]
    range: Range


@dataclass(frozen=True)
class _Records:
    """Some of a partition's records as columns. `times` is empty unless it was asked for."""

    values: pa.Array
    offsets: Ints
    times: Ints
    schema_ids: list[bytes | None] | None


class TopicReader:
    """Keeps a connection and the schemas that it has met. Close it.

    A reader for a `stream` also keeps the `latest` of the broker's times in the range last read.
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
        self._input, self._decoder = input, MessageDecoder(input, fields, optional)
        self._timed = stream or input.time is None
        self._appended = stream and input.kafka.watermark == "append_time"
        self.topic, self.latest = Topic(input.kafka), 0

    def close(self) -> None:
        self.topic.close()

    def read(self, part: Range) -> Iterator[Batch]:
        self.latest = rows = size = 0
        waiting = []
        for records in map(self._columns, self.topic.fetch(part)):
            waiting.append(records)
            rows, size = rows + len(records.values), size + records.values.nbytes
            if rows >= BATCH_ROWS // 2 or size >= BATCH_BYTES:
                yield self._decode(part.partition, waiting)
                waiting, rows, size = [], 0, 0
        if waiting:
            yield self._decode(part.partition, waiting)

    def _columns(self, messages: list[Any]) -> _Records:
        api, ends = client(), (messages[0], messages[-1])
        if self._appended and any(m.timestamp()[0] != api.TIMESTAMP_LOG_APPEND_TIME for m in ends):
            raise FastGameError(PRODUCERS_TIMES)
        offsets = np.arange(ends[0].offset(), ends[0].offset() + len(messages))
        if offsets[-1] != ends[1].offset():
            offsets = np.fromiter(map(api.Message.offset, messages), np.int64, len(messages))
        return _Records(
            pa.array(list(map(api.Message.value, messages)), pa.large_binary()),
            offsets,
            _broker_times(messages) if self._timed else offsets[:0],
            _schema_ids(messages) if self._input.framing == "confluent" else None,
        )

    def _decode(self, partition: int, parts: list[_Records]) -> Batch:
        offsets = np.concatenate([part.offsets for part in parts])
        times = np.concatenate([part.times for part in parts])
        self.latest = int(times[times < _NO_TIME].max(initial=self.latest))
        ids = None
        if any(part.schema_ids for part in parts):
            ids = [id for part in parts for id in part.schema_ids or [None] * len(part.values)]
        values = pa.concat_arrays([part.values for part in parts])
        return self._decoder.decode(
            values, times, ids, lambda index: f"partition {partition}, offset {offsets[index]}"
        )


class TopicReaders:
    """A worker's readers. Connecting anew for each range would take longer than most ranges do."""

    def __init__(self) -> None:
        self._readers: dict[object, TopicReader] = {}

    def read(self, split: TopicSplit) -> Iterator[Batch]:
        if (key := (split.input, split.fields, split.optional)) not in self._readers:
            self._readers[key] = TopicReader(*key)
        return self._readers[key].read(split.range)

    def close(self) -> None:
        while self._readers:
            self._readers.popitem()[1].close()


def _broker_times(messages: list[Any]) -> Ints:
    """In microseconds. A record with no time gets an impossible one."""
    stamps = map(itemgetter(1), map(client().Message.timestamp, messages))
    millis = np.fromiter(stamps, np.int64, len(messages))
    return np.where(millis == -1, _NO_TIME, np.clip(millis, -(2**52), 2**52) * 1000)


def _schema_ids(messages: list[Any]) -> list[bytes | None] | None:
    try:
        headers = list(map(client().Message.headers, messages))
    except (UnicodeError, SystemError):
        headers = list(map(_headers, messages))
    return [dict(own or ()).get(_SCHEMA_HEADER) for own in headers] if any(headers) else None


def _headers(message: Any) -> Any:
    """The client cannot list headers if a name is not UTF-8. An empty id rejects the message."""
    try:
        return message.headers()
    except (UnicodeError, SystemError):
        return [(_SCHEMA_HEADER, b"")]
