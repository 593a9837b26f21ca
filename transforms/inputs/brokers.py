"""Kafka and Pub/Sub messages, through Beam's own connectors, as events and queries."""

import secrets
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.io.kafka import ReadFromKafka

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.ad_hoc_queries import (
    OPTIONAL_FIELDS,
    REQUIRED_FIELDS,
    queries_in,
)
from fastgame_beam.transforms.inputs.batching import Batching
from fastgame_beam.transforms.inputs.extraction import Extraction, Feed, as_lines, fields_of
from fastgame_beam.transforms.inputs.formats.broker_messages import MessageDecoder
from fastgame_beam.transforms.inputs.user_records import count_events
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.planning.ad_hoc_query import AdHocQuery
from fastgame_beam.transforms.planning.job_plan import Plan

_POLICIES = {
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
        assert self._input.kafka is not None
        return begin | "Kafka" >> _read_kafka(self._input.kafka) | "Values" >> beam.Values()


def consumer_config(kafka: Kafka) -> dict[str, str]:
    """Offsets belong with the counters, in Beam state. A group's would skip events in silence."""
    given = {key: value for key, value in kafka.config if not key.startswith("group.")}
    return {
        "isolation.level": "read_committed",
        "allow.auto.create.topics": "false",
        **given,
        "bootstrap.servers": kafka.servers,
        "auto.offset.reset": "earliest",
        "enable.auto.commit": "false",
    }


def _read_kafka(kafka: Kafka) -> beam.PTransform:
    if not kafka.expansion_service:  # Beam would download one
        raise FastGameError(
            "Beam reads Kafka through a Java service. Give its address as "
            "`kafka.expansion_service: HOST:PORT`; docs/deploy.md says how to start one."
        )
    return ReadFromKafka(
        consumer_config(kafka),
        [kafka.topic],
        timestamp_policy=_POLICIES[kafka.watermark],
        expansion_service=kafka.expansion_service,
    )


class _Decode(Batching):
    """Decodes a bundle's messages together. Rejects go to new files in the secret `rejects`."""

    def __init__(self, decoder: MessageDecoder, plan: Plan, rejects: str) -> None:
        self._decoder, self._plan, self._rejects = decoder, plan, rejects

    def convert(self, elements: list[Any], times: list[int]) -> Iterator[tuple[str | None, bytes]]:
        packed, rejects = self._convert(self._decoder.decode(elements, times))
        if rejects:
            name = f"{self._rejects}/live-{times[0]}-{secrets.token_hex(4)}.jsonl"
            storage.create_once(name, as_lines(rejects), secret=True)
        return ((None, each) for each in packed)

    def _convert(self, batch: Batch) -> tuple[list[bytes], list[dict[str, str]]]:
        raise NotImplementedError


class DecodeEvents(_Decode):
    def __init__(self, input: Input, feeds: Sequence[Feed], plan: Plan, rejects: str) -> None:
        super().__init__(MessageDecoder(input, fields_of(plan, feeds)), plan, rejects)
        self._feeds = feeds

    def _convert(self, batch: Batch) -> tuple[list[bytes], list[dict[str, str]]]:
        extraction = Extraction(self._plan, self._feeds, batch)
        count_events(extraction)
        return [extraction.events.pack()], extraction.rejects()


class DecodeQueries(_Decode):
    def __init__(self, input: Input, plan: Plan, rejects: str) -> None:
        super().__init__(MessageDecoder(input, REQUIRED_FIELDS, OPTIONAL_FIELDS), plan, rejects)

    def _convert(self, batch: Batch) -> tuple[list[bytes], list[dict[str, str]]]:
        results = list(queries_in(self._plan, batch))
        rejects = [result for result in results if not isinstance(result, AdHocQuery)]
        counter("rejected_queries").inc(len(rejects))
        return [result.pack() for result in results if isinstance(result, AdHocQuery)], rejects
