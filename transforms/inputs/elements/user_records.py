"""Turns a user's own records into the engine's input."""

import logging
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime
from datetime import timezone as fixed_zone
from typing import Any

import numpy as np
from apache_beam.transforms.window import GlobalWindow
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError, one_of, suggest
from fastgame_beam.core.steps import as_datetime
from fastgame_beam.core.written_times import check_time_format, zone_named
from fastgame_beam.transforms.inputs.elements.batching import Batching
from fastgame_beam.transforms.inputs.elements.csv_origin import CsvOrigin
from fastgame_beam.transforms.inputs.events.extraction import Extraction, Feed
from fastgame_beam.transforms.inputs.quality.usability import (
    ENOUGH_TO_JUDGE,
    HAVE,
    HINT,
    pack_accounts,
    under,
)
from fastgame_beam.transforms.inputs.values.batch import Batch, given_times
from fastgame_beam.transforms.inputs.values.columns import Table
from fastgame_beam.transforms.inputs.values.spec import TIME_UNITS, Input
from fastgame_beam.transforms.inputs.values.where import During
from fastgame_beam.transforms.metrics import count_events
from fastgame_beam.transforms.planning.job_plan import Plan

Field = str | Callable[[Any], Any]
ACCOUNTS, REJECTS = "accounts", "secret_rejects"

_LOG = logging.getLogger(__name__)
_END_OF_WINDOW = GlobalWindow().max_timestamp().micros - 1000  # runners round it
_GROUPED = (
    "Records are stamped at the end of the global window, as `Distinct` and other groupings leave "
    "them. Name their event time with `time=`, or stamp them again."
)


def value_of(record: Any, field: Field) -> Any:
    """A function's result, or what a dotted name picks from mappings and attributes."""
    if callable(field):
        return field(record)
    if (type(record) is dict or isinstance(record, Mapping)) and field in record:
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


def reading(time_unit: str | None, time_format: str | None, timezone: str | None) -> Input:
    """How to read times. A plain number is in seconds, as Beam's timestamps are."""
    zone_named(timezone := timezone or "UTC")
    if time_format is None:
        return Input(time_unit=one_of("time_unit", time_unit or "s", TIME_UNITS), timezone=timezone)
    if time_unit:
        raise FastGameError("Give `time_unit` or `time_format`, not both.")
    check_time_format(time_format)
    return Input(time_format=time_format, timezone=timezone)


def plain_time(value: Any) -> Any:
    """Beam's, NumPy's and pandas' times as Python's. What this raises is one record's fault."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
        return value if isinstance(value, datetime) else None
    if isinstance(value, Timestamp):
        return as_datetime(value.micros)
    if isinstance(value, datetime):
        zone = None if (offset := value.utcoffset()) is None else fixed_zone(offset)
        return datetime.combine(value.date(), value.time(), zone)
    return value


def batch_of(columns: dict[str, Any], size: int, reading: Input, times: Any) -> Batch:
    """A row's position is its number."""
    given = None if times is None else given_times(times)
    table = Table(columns, np.arange(size), str)
    return Batch(table, reading, "records", times=given, lenient=True)


class RecordsToEvents(Batching):
    """On the output `accounts` come tallies of the records, until the input is seen usable.

    `fields` says what each column stands for, and `reading` which hold the time and the sign. With
    `rejects`, each rejected record comes on an output of its own, with why and its timestamp.
    """

    def __init__(
        self,
        input: str,
        plan: Plan,
        feeds: Sequence[Feed],
        fields: dict[str, Field],
        reading: Input,
        rejects: bool,
        origin: CsvOrigin | None,
    ) -> None:
        self._input, self._plan, self._feeds, self._fields = input, plan, feeds, fields
        self._reading, self._rejects, self._origin = reading, rejects, origin
        self._warned: set[str] = set()
        conditions = [pair for feed in feeds for pair in feed.where.conditions]
        self._filtered = {name for name, _ in conditions}
        self._timed = {reading.time, *(name for name, own in conditions if isinstance(own, During))}
        plain = all(
            isinstance(own, str) and name not in self._timed for name, own in fields.items()
        )
        # With two or more names it gives a tuple, and `convert` ignores a spare value.
        names = [*fields.values()] * (2 if len(fields) == 1 else 1)
        self._pick = operator.itemgetter(*names) if names and plain and not rejects else None
        self._hints: set[str] = set()
        self._tally: Counter[str] = Counter()
        self._unread: Counter[str] = Counter()  # since the last batch, by column

    def take(self, element: Any) -> tuple[Any, ...]:
        if self._pick and type(element) is dict:
            try:
                return self._pick(element)
            except KeyError:
                pass
        values = []
        for name, field in self._fields.items():
            try:
                value = value_of(element, field)
                values.append(plain_time(value) if name in self._timed else value)
            except Exception as error:  # a record that stopped the job would give itself away
                values.append(None)
                self._unread[name] += 1
                what = f"The function for `{name}`" if callable(field) else f"Reading `{field}`"
                self._hint(f"{what} raised {type(error).__name__}.")
        if self._rejects:
            values.append(element)
        return tuple(values)  # the collector stops following a tuple of plain values

    def _hint(self, hint: str) -> None:
        if hint not in self._hints:
            self._hints.add(hint)
            _LOG.warning("Leaving out some records. %s", hint)

    def convert(self, elements: list[Any], times: list[int]) -> Iterator[tuple[str | None, Any]]:
        columns = {
            name: [*map(operator.itemgetter(at), elements)] for at, name in enumerate(self._fields)
        }
        given = None if self._reading.time is not None else self._stamps(times)
        batch = batch_of(columns, len(times), self._reading, given)
        extraction = Extraction(self._plan, self._feeds, batch)
        self._check_numbers(batch)
        count_events(extraction.tally)
        yield None, extraction.events.pack()
        reasons = defaultdict(list)
        for reject in extraction.rejects() if self._rejects else ():
            reasons[int(reject["position"])].append(reject["reason"])
        for row, own in reasons.items():
            yield REJECTS, (elements[row][-1], "; ".join(own), times[row])
        for name in self._filtered:
            extraction.tally[HAVE + name] = max(len(times) - self._unread[name], 0)
        self._unread.clear()
        before = self._verdict()
        self._tally.update(extraction.tally)
        if self._verdict() != before:  # a stream must not send accounts for ever
            extraction.tally.update(HINT + hint for hint in self._hints)
            yield ACCOUNTS, pack_accounts({self._input: extraction.tally})

    def _check_numbers(self, batch: Batch) -> None:
        if self._origin is None:
            return
        for label in batch.ambiguous_in_csv(self._origin.delimiter):
            name = label if callable(field := self._fields[label]) else field
            said = (
                f"`{name}` has text from a CSV file, such as 1.234 or 1,234, that could have a "
                "decimal mark or a thousands separator. Give `ReadEvents` "
                f'`types={{"{name}": "number"}}`, and `decimal="."` or `decimal=","`.'
            )
            if self._origin.certain and not callable(field):
                raise FastGameError(said)
            if label not in self._warned:
                self._warned.add(label)
                _LOG.warning("%s Until then, 1.234 is a fraction and 1,234 is left out.", said)

    def _stamps(self, given: list[int]) -> Ints:
        steps, first, last = self._plan.steps, MIN_TIMESTAMP.micros, _END_OF_WINDOW
        times = np.array(given, np.int64)
        if steps.count == 1:
            times[(times <= first) | (times >= last)] = steps.start_micros
        elif times.min() <= first:
            raise FastGameError(
                "The records have no timestamps, so all would count from step 1. Name their "
                "event time with `time=`, or stamp them with `beam.window.TimestampedValue`."
            )
        elif times.max() >= last:
            self._hint(_GROUPED)
        return times

    def _verdict(self) -> list[int]:
        tally = self._tally
        counts = [tally["records"], *under("selected by ", tally).values()]
        usable = [*under("usable for ", tally).values(), *under(HAVE, tally).values()]
        timely = tally["usable"] - tally["long before the start"]
        return [min(n, ENOUGH_TO_JUDGE) for n in counts] + [n > 0 for n in (timely, *usable)]
