"""Where events come from, and how to read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fastgame_beam.core.editions import EDITION
from fastgame_beam.core.written_times import FIRST_YEAR
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka, PubSub

FORMATS = ("avro", "parquet", "csv", "tsv", "jsonl")
TIME_UNITS = ("s", "ms", "us", "ns", "excel")
ENVELOPES = ("debezium",)
QUOTINGS = ("csv", "backslash", "none")
SAME_BYTES = ("moved", "new")


def time_settings(fields: Sequence[str]) -> dict[str, Any]:
    """An input's `time` and `time_parts`, for a time in one field or in several."""
    return {"time": " + ".join(fields), "time_parts": tuple(fields) if len(fields) > 1 else ()}


@dataclass(frozen=True)
class Input:
    """One source of events: files, a Kafka topic or Pub/Sub. docs/inputs.md explains each field.

    `schemas` pairs each writer schema's JSON text with its Confluent id, if it has one, so that
    workers need no access to the launcher's files. Where a time is made of `time_parts`, `time`
    names their joined column. `fixed_time` is that of every record, where no field has one.
    """

    paths: tuple[str, ...] = ()
    format: str | None = None
    time: str | None = None
    time_unit: str | None = None
    time_format: str | tuple[str, ...] | None = None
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
    time_parts: tuple[str, ...] = ()
    fixed_time: int | None = None
    first_year: int = FIRST_YEAR
    columns: tuple[str, ...] = ()
    records: str | None = None
    types: tuple[tuple[str, str], ...] = ()
    max_rejected: float = 0.5
    edition: int = EDITION

    @property
    def time_fields(self) -> tuple[str, ...]:
        """The fields that hold an event's time."""
        return self.time_parts or ((self.time,) if self.time is not None else ())

    @property
    def live(self) -> bool:
        """Whether events arrive as messages."""
        return self.kafka is not None or self.pubsub is not None

    @property
    def signed(self) -> bool:
        """Whether an event can be a deletion."""
        return self.sign is not None or self.envelope is not None
