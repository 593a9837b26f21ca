"""Turns a user's own timestamped records and queries into the engine's input."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.events import Extraction, Feed
from fastgame_beam.transforms.inputs.batch import Batch
from fastgame_beam.transforms.plan import Plan
from fastgame_beam.transforms.queries import checked_query
from fastgame_beam.transforms.stage import counter

Field = str | Callable[[Any], Any]
SIGN = "sign"

_LOG = logging.getLogger(__name__)
_BATCH = 2**16


def value_of(record: Any, field: Field) -> Any:
    """A function's result, or what a dotted name picks from mappings and attributes."""
    if callable(field):
        return field(record)
    if isinstance(record, Mapping) and field in record:
        return record[field]
    for name in field.split("."):
        if record is not None:
            record = record[name] if isinstance(record, Mapping) else getattr(record, name)
    return record


def count_events(extraction: Extraction) -> None:
    counter("events").inc(extraction.tally["records"])
    counter("rejected_events").inc(extraction.tally["rejected"])


class RecordsToEvents(beam.DoFn):
    """Gathers records into columns, so that the rest of the graph moves arrays."""

    def __init__(self, plan: Plan, feeds: Sequence[Feed], fields: dict[str, Field]) -> None:
        self._plan, self._feeds, self._fields = plan, feeds, fields
        self._warned: set[str] = set()

    def start_bundle(self) -> None:
        self._times: list[int] = []
        self._columns: dict[str, list[Any]] = {name: [] for name in self._fields}

    def process(self, record: Any, at: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        if at.micros > MIN_TIMESTAMP.micros:
            self._times.append(at.micros)
        elif self._plan.steps.count == 1:
            self._times.append(self._plan.steps.start_micros)
        else:
            raise FastGameError(
                "The records have no timestamps, so all would count from step 1. Give each its "
                "event time with `beam.window.TimestampedValue`."
            )
        for name, field in self._fields.items():
            try:
                value = value_of(record, field)
            except Exception as error:  # a record that stopped the job would give itself away
                value = None
                if name not in self._warned:
                    self._warned.add(name)
                    _LOG.warning("Leaving out records whose %s raises %s.", name, type(error))
            self._columns[name].append(value)
        if len(self._times) == _BATCH:
            yield self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        if self._times:
            earliest = Timestamp(micros=min(self._times))
            yield WindowedValue(self._flush(), earliest, [GlobalWindow()])

    def _flush(self) -> bytes:
        batch = Batch.from_columns(self._columns, self._times, SIGN if self._plan.signed else None)
        self.start_bundle()
        extraction = Extraction(self._plan, self._feeds, batch)
        count_events(extraction)
        return extraction.events.pack()


def pack_query(asked: Any, plan: Plan, at: Any = beam.DoFn.TimestampParam) -> Iterator[bytes]:
    """A query, or a pair of a name and a query. One that cannot be answered is logged."""
    name, query = asked if isinstance(asked, tuple) and len(asked) == 2 else (None, asked)
    try:
        yield checked_query(plan, 0, at.micros, name, query).pack()
    except FastGameError as error:
        counter("rejected_queries").inc()
        _LOG.warning("Leaving out a query: %s", error)
