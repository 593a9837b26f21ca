"""Turns a user's own timestamped records and queries into the engine's input."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindow, TimestampedValue
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from fastgame_beam.core.errors import FastGameError, suggest
from fastgame_beam.transforms.events import Extraction, Feed
from fastgame_beam.transforms.inputs.batch import Batch
from fastgame_beam.transforms.plan import Plan
from fastgame_beam.transforms.queries import checked_query
from fastgame_beam.transforms.stage import counter
from fastgame_beam.transforms.usability import ENOUGH_TO_JUDGE, HINT, pack_accounts, under

Field = str | Callable[[Any], Any]
SIGN = "sign"
ACCOUNTS = "accounts"

_LOG = logging.getLogger(__name__)
_BATCH = 2**16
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


class RecordsToEvents(beam.DoFn):
    """Gathers records into columns, so that the rest of the graph moves arrays.

    A batch takes its earliest record's timestamp, or a step could be released without it. On the
    output `accounts` come tallies of the records, until they show that the input is usable.
    """

    def __init__(
        self, input: str, plan: Plan, feeds: Sequence[Feed], fields: dict[str, Field]
    ) -> None:
        self._input, self._plan, self._feeds, self._fields = input, plan, feeds, fields
        self._hints: set[str] = set()
        self._tally: Counter[str] = Counter()

    def start_bundle(self) -> None:
        self._times: list[int] = []
        self._columns: dict[str, list[Any]] = {name: [] for name in self._fields}

    def process(self, record: Any, at: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        if MIN_TIMESTAMP.micros < (micros := at.micros) < _END_OF_WINDOW:
            self._times.append(micros)
        elif self._plan.steps.count == 1:
            self._times.append(self._plan.steps.start_micros)
        elif micros > 0:
            self._times.append(micros)
            self._hint(_GROUPED)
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
                what = f"The function for `{name}`" if callable(field) else f"Reading `{field}`"
                self._hint(f"{what} raised {type(error).__name__}.")
            self._columns[name].append(value)
        if len(self._times) == _BATCH:
            yield from self._flush(TimestampedValue)

    def finish_bundle(self) -> Iterator[Any]:
        if self._times:
            yield from self._flush(lambda value, at: WindowedValue(value, at, [GlobalWindow()]))

    def _hint(self, hint: str) -> None:
        if hint not in self._hints:
            self._hints.add(hint)
            _LOG.warning("Leaving out some records. %s", hint)

    def _flush(self, stamp: Callable[[bytes, Timestamp], Any]) -> Iterator[Any]:
        batch = Batch.from_columns(self._columns, self._times, SIGN if self._plan.signed else None)
        earliest = Timestamp(micros=min(self._times))
        self.start_bundle()
        extraction = Extraction(self._plan, self._feeds, batch)
        count_events(extraction)
        yield stamp(extraction.events.pack(), earliest)
        if self._is_news(extraction.tally):
            extraction.tally.update(HINT + hint for hint in self._hints)
            account = pack_accounts({self._input: extraction.tally})
            yield beam.pvalue.TaggedOutput(ACCOUNTS, stamp(account, earliest))

    def _is_news(self, tally: Counter[str]) -> bool:
        """Whether it could change the verdict. A stream must not send accounts for ever."""
        before = self._verdict()
        self._tally.update(tally)
        return self._verdict() != before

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
