"""Holds the settings of one input: where its events come from, and how to read their fields.

A job file's `input` section and the arguments of the Beam transforms both become an `Input`, which
is pickled to the workers, so that every reader decodes a record in the same way.

An *edition* is a numbered version of the rules for reading input. A job keeps the edition that it
began under, since a corrected rule could give one person or key a second identity midway.
"""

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
    """One source of events: files, a Kafka topic or Pub/Sub.

    Most fields are the job file's keys of the same names. None means that the key was not given.

    Attributes:
        paths: Files, folders or globs.
        time: The field that holds an event's time.
        time_unit: What a numeric time counts: one of `TIME_UNITS`. `excel` is a spreadsheet's days.
        time_format: One or several `strptime` patterns, for a time that is text.
        timezone: The zone of a time that names none.
        sign: The field that holds +1 to insert an event, or -1 to delete one.
        envelope: `debezium`, if each record wraps a change to a database's row.
        expected_events: A public guess at the number of events, which sizes hashed counter tables.
        decimal: The decimal mark of numbers that are written as text: "." or ",".
        missing: The values that mean null. None gives `USUAL_MISSING`; see `missing_cells`.
        framing: How a broker's message is laid out, such as `confluent`: a schema id, then the
            data.
        schemas: Each writer schema's Confluent id, if it has one, and its JSON text, so that
            workers need no access to the launcher's files.
        registry: The URL of a Confluent-compatible schema registry.
        quoting: How a CSV cell protects a delimiter inside it: one of `QUOTINGS`.
        same_bytes: Whether a file with the bytes of one that was already counted is that file
            `moved`, or is `new` and counts too. With None, the operator is asked.
        initial_load_ends: Rows of a Debezium snapshot (a dump of the whole table) from this time on
            are left out as repeats. It is in microseconds since 1970.
        time_parts: The fields of a time that is spread over several. `time` then names their
            joined column.
        fixed_time: The time of every record where no field has one, in microseconds since 1970.
        first_year: A year of two digits is read as one of the hundred years from this one on.
        columns: The names of the columns, in order, of a CSV file with no header.
        records: The field that holds the list of records, in a JSON document that wraps them.
        types: Pairs of a field and the type of its values, such as `text` or `number`.
        max_rejected: The fraction of a file's records, from 0 to 1, that may be unreadable.
        edition: The version of the reading rules that the job began under.
        date_timezone: The zone of the job's schedule, if the input states no `timezone`. Dates with
            no time of day begin in it.
        null_as: Pairs of a field and the key under which a null in that field is counted.
        initial_load_starts: Debezium records from before this time are left out, to skip a snapshot
            that was interrupted. It is in microseconds since 1970.
        rewritten: Whether to `refuse` or `ignore` a file that has changed since it was counted.
        id: The fields that identify a record, so that one delivered twice counts once.
        lookups: The tables that are joined to each record, to give it further fields.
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
        """Returns `fields`, with each one from a lookup replaced by that lookup's key fields."""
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
