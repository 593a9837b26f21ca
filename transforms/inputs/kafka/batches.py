"""Ranges of a topic as batches of events."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.transforms.inputs.formats.broker_messages import MessageDecoder
from fastgame_beam.transforms.inputs.kafka.offsets import Range
from fastgame_beam.transforms.inputs.kafka.topic import Topic, client
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.spec import Input

_SCHEMA_HEADER = "__value_schema_id"


@dataclass(frozen=True)
class TopicSplit:
    """A range that one worker reads."""

    input: Input
    fields: tuple[str, ...]
    optional: tuple[str, ...]
    range: Range


class TopicReader:
    """Keeps a connection and the schemas that it has met. Close it."""

    def __init__(self, input: Input, fields: Sequence[str], optional: Sequence[str] = ()) -> None:
        assert input.kafka is not None
        self._input, self._decoder = input, MessageDecoder(input, fields, optional)
        self.topic = Topic(input.kafka)

    def close(self) -> None:
        self.topic.close()

    def decode(
        self, messages: list[Any], values: list[bytes | None], times: Ints | None = None
    ) -> Batch:
        def position(index: int) -> str:
            return f"partition {messages[index].partition()}, offset {messages[index].offset()}"

        if times is None:
            times = broker_times(messages if self._input.time is None else [])
        ids = _schema_ids(messages) if self._input.framing == "confluent" else None
        return self._decoder.decode(values, times, ids, position)


class TopicReaders:
    """A worker's readers. Connecting anew for each range would take longer than most ranges do."""

    def __init__(self) -> None:
        self._readers: dict[object, TopicReader] = {}

    def read(self, split: TopicSplit) -> Iterator[Batch]:
        if (key := (split.input, split.fields, split.optional)) not in self._readers:
            self._readers[key] = TopicReader(*key)
        reader = self._readers[key]
        return (reader.decode(*fetched) for fetched in reader.topic.fetch(split.range))

    def close(self) -> None:
        while self._readers:
            self._readers.popitem()[1].close()


def broker_times(messages: list[Any]) -> Ints:
    """In microseconds. A record with no time gets an impossible one."""
    stamps = map(itemgetter(1), map(client().Message.timestamp, messages))
    millis = np.fromiter(stamps, np.int64, len(messages))
    return np.where(millis == -1, 2**62, np.clip(millis, -(2**52), 2**52) * 1000)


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
