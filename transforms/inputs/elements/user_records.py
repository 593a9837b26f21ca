"""Turns the records of a user's PCollection into batches of events, serialised as bytes.

A record may be a mapping, a row or any object, and a field may be a function of it. Whatever goes
wrong with one record only leaves that record out. If it stopped the job, anyone who watches the
output would learn that the record exists. `composite_base.py` applies `RecordsToEvents`.

An event is what the releases (published statistics) need of a record, and each feed says which
fields go into one release. A step is the stretch of time, such as a day, after which they publish.
"""

import logging
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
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
from fastgame_beam.transforms.inputs.events.extraction import Extraction
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.quality.usability import Account, pack_accounts
from fastgame_beam.transforms.inputs.values.batch import Batch, given_times
from fastgame_beam.transforms.inputs.values.columns import Table
from fastgame_beam.transforms.inputs.values.spec import TIME_UNITS, Input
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
        # Go one level down the schema for each part of the name. Accept the name if there is no
        # schema, if the whole dotted name is a field, or if the class has it as an attribute.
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


def reading(
    time_unit: str | None,
    time_format: str | None,
    timezone: str | None,
    steps_zone: str | None = None,
) -> Input:
    """How to read times. A plain number is in seconds, as Beam's timestamps are.

    Unless a `timezone` is given, a date with no time of day belongs to the steps' zone.
    """
    zone_named(timezone or "UTC")
    zones = Input(timezone=timezone or "UTC", date_timezone=None if timezone else steps_zone)
    if time_format is None:
        return replace(zones, time_unit=one_of("time_unit", time_unit or "s", TIME_UNITS))
    if time_unit:
        raise FastGameError("Give `time_unit` or `time_format`, not both.")
    check_time_format(time_format)
    return replace(zones, time_format=time_format)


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
    """Wraps columns of `size` values as a `Batch`, whose rows are located by their index.

    `times` are timestamps in microseconds, or None if the time is to be read from a column.
    """
    given = None if times is None else given_times(times)
    table = Table(columns, np.arange(size), str)
    return Batch(table, reading, "records", times=given)


class RecordsToEvents(Batching):
    """Turns records into packed `Events`.

    The output `accounts` has counts of usable and unusable records. The clock stage reads those,
    and refuses an input in which nothing is usable before the first step is published.

    `fields` says what each column stands for, and `reading` which hold the time and the sign. With
    `rejects`, each rejected record comes on an output of its own, with why and its timestamp.

    `input` names the PCollection. `origin` says whether its records came from CSV files.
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
        self._input = input
        self._plan = plan
        self._feeds = feeds
        self._fields = fields
        self._reading = replace(reading, edition=plan.edition)
        self._rejects = rejects
        self._origin = origin
        conditions = [pair for feed in feeds for pair in feed.where.conditions]
        self._filtered = {name for name, _ in conditions}
        self._timed = {reading.time, *(name for name, test in conditions if test.reads == "time")}
        self._pick = self._picker()
        self._warned: set[str] = set()  # the columns whose ambiguous numbers were reported
        self._hints: set[str] = set()
        self._account = Account()  # of all that this worker has read
        self._unread: Counter[str] = Counter()  # since the last batch, by column

    def _picker(self) -> Callable[[Any], tuple[Any, ...]] | None:
        """A quick way to take all fields of a dict, if none needs more than looking up."""
        names = [field for field in self._fields.values() if isinstance(field, str)]
        if self._rejects or self._timed & set(self._fields) or len(names) < len(self._fields):
            return None
        if len(names) == 1:  # only two or more names give a tuple, and `convert` ignores a spare
            names *= 2
        return operator.itemgetter(*names) if names else None

    def take(self, element: Any) -> tuple[Any, ...]:
        """A record's value for each column, and with `rejects` the record itself."""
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
            except Exception as error:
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
        """Yields a batch's packed events, then any rejected records, then perhaps an `Account`.

        The account counts usable and unusable records. It is sent only if this batch changes the
        essence of what the worker has already reported.
        """
        columns = {
            name: [*map(operator.itemgetter(at), elements)] for at, name in enumerate(self._fields)
        }
        given = None if self._reading.time is not None else self._stamps(times)
        batch = batch_of(columns, len(times), self._reading, given)
        extraction = Extraction(self._plan, self._feeds, batch, self._input)
        self._check_numbers(batch)
        count_events(extraction.tally.records, extraction.tally.rejected)
        yield None, extraction.events.pack()
        # A record can be rejected by several releases. `take` put the record last in its tuple.
        reasons = defaultdict(list)
        for reject in extraction.rejects() if self._rejects else ():
            reasons[int(reject["position"])].append(reject["reason"])
        for row, own in reasons.items():
            yield REJECTS, (elements[row][-1], "; ".join(own), times[row])
        unstamped = 0 if given is None else int(np.count_nonzero(given <= MIN_TIMESTAMP.micros))
        account = Account(extraction.tally, unstamped=unstamped, hints=Counter(self._hints))
        for name in self._filtered:
            account.filtered_fields[name] = max(len(times) - self._unread[name], 0)
        self._unread.clear()
        before = self._account.essence()
        self._account.add(account)
        if self._account.essence() != before:  # a stream must not send accounts for ever
            yield ACCOUNTS, pack_accounts({self._input: account})

    def _check_numbers(self, batch: Batch) -> None:
        """Reports text such as 1,234 from a CSV file. Only a bounded input is refused for it."""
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
        """The records' Beam timestamps. With one step, a record needs none."""
        steps = self._plan.steps
        times = np.array(given, np.int64)
        if steps.count == 1:
            times[(times <= MIN_TIMESTAMP.micros) | (times >= _END_OF_WINDOW)] = steps.start_micros
        elif times.max() >= _END_OF_WINDOW:
            self._hint(_GROUPED)
        return times
