"""Where events come from, and how to read them."""

from dataclasses import dataclass

from fastgame_beam.transforms.inputs.values.broker_spec import Kafka, PubSub

FORMATS = ("avro", "parquet", "csv", "tsv", "jsonl")
TIME_UNITS = ("s", "ms", "us", "ns")
ENVELOPES = ("debezium",)
QUOTINGS = ("csv", "none")
SAME_BYTES = ("moved", "new")


@dataclass(frozen=True)
class Input:
    """One source of events: files, a Kafka topic or Pub/Sub. docs/inputs.md explains each field.

    `schemas` pairs each writer schema's JSON text with its Confluent id, if it has one, so that
    workers need no access to the launcher's files.
    """

    paths: tuple[str, ...] = ()
    format: str | None = None
    time: str | None = None
    time_unit: str | None = None
    time_format: str | None = None
    timezone: str = "UTC"
    sign: str | None = None
    envelope: str | None = None
    expected_events: int | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ("", "\\N", "NULL", "#N/A")
    kafka: Kafka | None = None
    pubsub: PubSub | None = None
    framing: str | None = None
    schemas: tuple[tuple[int | None, str], ...] = ()
    registry: str | None = None
    quoting: str | None = None
    same_bytes: str | None = None
    initial_load_ends: int | None = None

    @property
    def live(self) -> bool:
        """Whether events arrive as messages."""
        return self.kafka is not None or self.pubsub is not None

    @property
    def signed(self) -> bool:
        """Whether an event can be a deletion."""
        return self.sign is not None or self.envelope is not None
