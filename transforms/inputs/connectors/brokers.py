"""Reads and decodes messages through Beam's own connectors, for a streaming job.

Pub/Sub is always read this way. Kafka is only if the job names an `expansion_service`, which serves
Beam's Java connector. Otherwise `kafka/stream.py` reads it in Python.

`ReadMessages` gives raw bytes. `Decode` parses them in batches, and serialises ("packs") each
batch's events as one element, so that later stages do not pay Beam's cost for each record.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.kafka import ReadFromKafka

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.connectors.conversion import Conversion
from fastgame_beam.transforms.inputs.elements.batching import Batching
from fastgame_beam.transforms.inputs.formats.messages.broker_messages import MessageDecoder
from fastgame_beam.transforms.inputs.kafka.properties import java_properties
from fastgame_beam.transforms.inputs.values.spec import Input

_TIMESTAMP_POLICIES = {
    "append_time": ReadFromKafka.log_append_time,
    "create_time": ReadFromKafka.create_time_policy,
}


class ReadMessages(beam.PTransform):
    """Each message's bytes, stamped with the broker's time."""

    def __init__(self, input: Input) -> None:
        self._input = input

    def expand(self, begin: Any) -> Any:
        if pubsub := self._input.pubsub:
            return begin | "PubSub" >> beam.io.ReadFromPubSub(pubsub.topic, pubsub.subscription)
        kafka = self._input.kafka
        if not (kafka and kafka.expansion_service):
            raise FastGameError(
                "Beam's Kafka connector needs `kafka.expansion_service`, or it would download one."
            )
        read = ReadFromKafka(
            java_properties(kafka),
            [kafka.topic],
            timestamp_policy=_TIMESTAMP_POLICIES[kafka.watermark],
            expansion_service=kafka.expansion_service,
        )
        return begin | "Kafka" >> read | "Values" >> beam.Values()


class Decode(Batching):
    """Turns messages into packed events or queries. A bundle's messages are decoded together."""

    def __init__(self, conversion: Conversion) -> None:
        self._conversion = conversion
        self._decoder = MessageDecoder(conversion.input, conversion.fields, conversion.optional)

    def convert(self, elements: list[Any], times: list[int]) -> Iterator[tuple[str | None, bytes]]:
        batch = self._decoder.decode(elements, times)
        return ((None, packed) for packed in self._conversion.convert(batch))
