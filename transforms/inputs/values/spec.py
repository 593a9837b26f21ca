"""Where events come from, and how to read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fastgame_beam.core.editions import EDITION, FIRST_EDITION
from fastgame_beam.core.written_times import FIRST_YEAR
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka, PubSub
from fastgame_beam.transforms.inputs.values.lookup_spec import Lookup

FORMATS = ("avro", "parquet", "csv", "tsv", "jsonl")
TIME_UNITS = ("s", "ms", "us", "ns", "excel")
ENVELOPES = ("debezium",)
QUOTINGS = ("csv", "backslash", "none")
SAME_BYTES = ("moved", "new")
REWRITTEN = ("refuse", "ignore")
COMPRESSIONS = ("none", "gzip", "bzip2", "xz", "zstandard", "deflate", "snappy", "lz4")
USUAL_MISSING = ("", "\\N", "NULL", "#N/A")


def time_settings(fields: Sequence[str]) -> dict[str, Any]:
    """An input's `time` and `time_parts`, for a time in one field or in several."""
    return {"time": " + ".join(fields), "time_parts": tuple(fields) if len(fields) > 1 else ()}


@dataclass(frozen=True)
class Input:
    """One source of events: files, a Kafka topic or Pub/Sub. docs/inputs.md explains each field.

    Most fields are the job file's keys of the same names. The others are these.

    Attributes:
        schemas: Each writer schema's Confluent id, if it has one, and its JSON text, so that
            workers need no access to the launcher's files.
        time_parts: The fields of a time that is spread over several. `time` then names their
            joined column.
        fixed_time: The time of every record, where no field has one.
        first_year: The first of the hundred years that two digits stand for.
        edition: The rules that the job began under. See `core/editions.py`.
        date_timezone: The steps' zone, where the input states no `timezone` of its own.
        lookups: The tables under the key `lookup`.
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
    missing: tuple[str, ...] | None = None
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
    max_rejected: float | None = None
    edition: int = EDITION
    date_timezone: str | None = None
    null_as: tuple[tuple[str, str], ...] = ()
    compression: str | None = None
    initial_load_starts: int | None = None
    rewritten: str = "refuse"
    id: tuple[str, ...] = ()
    lookups: tuple[Lookup, ...] = ()

    def lookup_of(self, field: str) -> Lookup | None:
        """The lookup that gives a field, or None for a field of the record itself."""
        return next((lookup for lookup in self.lookups if lookup.column_of(field)), None)

    def own_fields(self, fields: Sequence[str]) -> tuple[str, ...]:
        """The fields that a record needs to get `fields`: for one from a lookup, its key."""
        needed: list[str] = []
        for field in fields:
            lookup = self.lookup_of(field)
            needed += lookup.key if lookup else [field]
        return tuple(dict.fromkeys(needed))

    @property
    def missing_cells(self) -> tuple[str, ...]:
        """The texts that mean null in a CSV cell, and in a unit's field in any format."""
        return USUAL_MISSING if self.missing is None else self.missing

    @property
    def stated_missing(self) -> tuple[str, ...]:
        """The values that mean null in every format and field."""
        return self.missing or ()

    @property
    def zone_of_dates(self) -> str:
        """The zone in which a date with no time of day begins."""
        if self.date_timezone and self.edition > FIRST_EDITION:
            return self.date_timezone
        return self.timezone

    @property
    def text_fields(self) -> frozenset[str]:
        """The fields whose keys are taken as written, so that `17.0` is another key than `17`."""
        if self.edition == FIRST_EDITION:
            return frozenset()
        return frozenset(field for field, type in self.types if type == "text")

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
