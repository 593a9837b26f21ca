"""Turns a user's own timestamped records and queries into the engine's input."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindow
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from fastgame_beam.core.errors import FastGameError, suggest
from fastgame_beam.transforms.inputs.ad_hoc_queries import checked_query
from fastgame_beam.transforms.inputs.batching import Batching
from fastgame_beam.transforms.inputs.extraction import Extraction, Feed
from fastgame_beam.transforms.inputs.usability import ENOUGH_TO_JUDGE, HINT, pack_accounts, under
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.planning.job_plan import Plan

Field = str | Callable[[Any], Any]
SIGN = "sign"
ACCOUNTS = "accounts"

_LOG = logging.getLogger(__name__)
_END_OF_WINDOW = GlobalWindow().max_timestamp().micros - 1000  # runners round it
_GROUPED = (
    "Records are stamped at the end of the global window, as `Distinct` and other groupings leave "
    "them. Give each its event time again, with `beam.window.TimestampedValue`."
)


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


def check_field(element_type: Any, field: Field) -> None:
    """Refuses a name that the records' schema lacks, if they have one."""
    for name in () if callable(field) else field.split("."):
        if not isinstance(row := element_type, RowTypeConstraint):
            row = RowTypeConstraint.from_user_type(element_type)
        if (
            row is None
            or field in (known := dict(row._fields))
            or (name not in known and hasattr(row.user_type, name))
        ):
            return
        if name not in known:
            raise FastGameError(f"The records have no field `{field}`. {suggest(name, known)}")
        element_type = known[name]


def count_events(extraction: Extraction) -> None:
    counter("events").inc(extraction.tally["records"])
    counter("rejected_events").inc(extraction.tally["rejected"])


class RecordsToEvents(Batching):
    """On the output `accounts` come tallies of the records, until the input is seen usable."""

    def __init__(
        self, input: str, plan: Plan, feeds: Sequence[Feed], fields: dict[str, Field]
    ) -> None:
        self._input, self._plan, self._feeds, self._fields = input, plan, feeds, fields
        self._hints: set[str] = set()
        self._tally: Counter[str] = Counter()

    def take(self, element: Any) -> list[Any]:
        values = []
        for name, field in self._fields.items():
            try:
                values.append(value_of(element, field))
            except Exception as error:  # a record that stopped the job would give itself away
                values.append(None)
                what = f"The function for `{name}`" if callable(field) else f"Reading `{field}`"
                self._hint(f"{what} raised {type(error).__name__}.")
        return values

    def _hint(self, hint: str) -> None:
        if hint not in self._hints:
            self._hints.add(hint)
            _LOG.warning("Leaving out some records. %s", hint)

    def convert(self, elements: list[Any], times: list[int]) -> Iterator[tuple[str | None, bytes]]:
        steps, first, last = self._plan.steps, MIN_TIMESTAMP.micros, _END_OF_WINDOW
        if steps.count == 1:
            times = [time if first < time < last else steps.start_micros for time in times]
        elif min(times) <= first:
            raise FastGameError(
                "The records have no timestamps, so all would count from step 1. Give each its "
                "event time with `beam.window.TimestampedValue`."
            )
        elif max(times) >= last:
            self._hint(_GROUPED)
        columns = dict(zip(self._fields, map(list, zip(*elements, strict=True)), strict=True))
        batch = Batch.from_columns(columns, times, SIGN if self._plan.signed else None)
        count_events(extraction := Extraction(self._plan, self._feeds, batch))
        yield None, extraction.events.pack()
        before = self._verdict()
        self._tally.update(extraction.tally)
        if self._verdict() != before:  # a stream must not send accounts for ever
            extraction.tally.update(HINT + hint for hint in self._hints)
            yield ACCOUNTS, pack_accounts({self._input: extraction.tally})

    def _verdict(self) -> list[int]:
        tally = self._tally
        counts = [tally["records"], *under("selected by ", tally).values()]
        usable = under("usable for ", tally).values()
        timely = tally["usable"] - tally["long before the start"]
        return [min(n, ENOUGH_TO_JUDGE) for n in counts] + [n > 0 for n in (timely, *usable)]


def pack_query(asked: Any, plan: Plan, at: Any = beam.DoFn.TimestampParam) -> Iterator[bytes]:
    """A query, or a pair of a name and a query. One that cannot be answered is logged."""
    name, query = asked if isinstance(asked, tuple) and len(asked) == 2 else (None, asked)
    try:
        yield checked_query(plan, 0, at.micros, name, query).pack()
    except FastGameError as error:
        counter("rejected_queries").inc()
        _LOG.warning("Leaving out a query: %s", error)
