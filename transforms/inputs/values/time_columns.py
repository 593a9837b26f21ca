"""Reads a column as times, in microseconds since the epoch.

Typed columns, full ISO 8601 text and whole numbers are converted an array at a time. Any other text
goes to `core/written_times.py`, once for each distinct value. Both ways give the same times.

A time decides in which step (a day, say) an event is published. A text with two readings, such as
`01/02/2024`, is therefore never guessed: it is reported, with the setting that would decide it.
"""

import contextlib
import decimal
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta, tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastgame_beam.core.compiled import Floats, Ints, Mask
from fastgame_beam.core.keys import key_text, unwrapped
from fastgame_beam.core.written_times import (
    EPOCH,
    MICROSECOND,
    AmbiguousTimeError,
    microseconds,
    read_time,
    zone_named,
)
from fastgame_beam.transforms.inputs.values import columns
from fastgame_beam.transforms.inputs.values.number_columns import PLAIN_NUMBER
from fastgame_beam.transforms.inputs.values.spec import Input

_NO_TIME = np.iinfo(np.int64).min
_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?"
_YEAR_LAST = r"\d\d?[-/.] ?\d\d?[-/.].*"
_NO_UNIT = (
    "is a plain number. Set `time_unit` to s, ms, us or ns for a time since 1970, "
    "or to excel for a spreadsheet's count of days; or `time_format` for one like 20130131."
)
_FEW = 256  # texts that a regular expression checks as quickly as arrays do
_EXCEL_1970 = 25_569  # a spreadsheet's number for 1 January 1970


def column_times(
    column: columns.Column, input: Input
) -> tuple[Ints, Mask, columns.Ambiguity | None]:
    """`TimeReader.read`, for one column."""
    return TimeReader(input).read(column)


def joined_times(parts: Sequence[columns.Column]) -> columns.Column:
    """A time that is spread over several fields, as text with a space between them."""
    first, *others = (
        columns.as_texts([key_text(value) for value in columns.python_values(part)])
        for part in parts
    )
    # Spreadsheets and databases give a date its midnight, and a time of day a date of no meaning.
    first = pc.replace_substring_regex(first, r"[T ]00:00:00(\.0+)?(Z|\+00:00)?$", "")
    others = [pc.replace_substring_regex(part, r"^1899-12-3[01][T ]", "") for part in others]
    return pc.binary_join_element_wise(first, *others, " ")


class TimeReader:
    """Reads times by an input's settings. Inside it, `_NO_TIME` marks a row that has none.

    Attributes:
        took_zone: Whether it has met a time of day with no zone, and so used `input.timezone`.
    """

    def __init__(self, input: Input) -> None:
        self._input = input
        self._zone = zone_named(input.timezone)
        self._date_zone = zone_named(input.zone_of_dates)
        self.took_zone = False

    def read(self, column: columns.Column) -> tuple[Ints, Mask, columns.Ambiguity | None]:
        """Each row's time (0 where it has none), which rows have one, and the ambiguous rows."""
        times, ambiguity = self._column(column)
        valid = (times >= columns.FIRST_TIME) & (times <= columns.LAST_TIME)
        return times if valid.all() else np.where(valid, times, 0), valid, ambiguity

    def _column(self, column: columns.Column) -> tuple[Ints, columns.Ambiguity | None]:
        """Reads a column by its Arrow type. A type with no fast path goes through Python values."""
        if isinstance(column, list):
            return self._values(column)
        if columns.is_text(column):
            return self._texts(columns.as_texts(column))
        unit = self._input.time_unit
        valid = columns.present(column)
        if pa.types.is_timestamp(column.type):
            times = columns.filled(column.view(pa.int64()))
            if not column.type.tz:
                self.took_zone |= bool(valid.any())
                times = _from_local(times, self._zone)
        elif column.type == pa.date32():
            days = columns.filled(column.view(pa.int32())).astype(np.int64)
            times = _from_local(days * columns.DAY, self._date_zone)
        elif pa.types.is_signed_integer(column.type) and unit in columns.NANOSECONDS:
            counts = columns.filled(column).astype(np.int64)
            times, possible = columns.scaled(counts, columns.NANOSECONDS[unit])
            valid &= possible
        elif column.type == pa.float64() and unit in ("s", "ms"):
            factor = columns.NANOSECONDS[unit] // 1000
            times, possible = _from_floats(columns.filled(column), factor)
            valid &= possible
        else:
            return self._values(columns.python_values(column))
        return times if valid.all() else np.where(valid, times, _NO_TIME), None

    def _values(self, values: list[object]) -> tuple[Ints, columns.Ambiguity | None]:
        """Reads Python values of any mix of types."""
        input = self._input
        if input.time_unit in columns.NANOSECONDS and set(map(type, values)) == {int}:
            with contextlib.suppress(OverflowError):
                return self._column(pa.array(values, pa.int64()))
        if input.time_unit and input.time_format:
            return self._by_format_or_unit(values), None
        texts: list[object] = [None] * len(values)
        typed = {}
        for row, value in enumerate(values):
            if type(value) is dict:
                value = unwrapped(value)
            if isinstance(value, str | bytes):
                texts[row] = value
            elif isinstance(value, datetime):
                typed[row] = self._instant(value)
            elif isinstance(value, date):
                midnight = datetime(value.year, value.month, value.day)
                typed[row] = microseconds(midnight, self._date_zone)
            else:
                texts[row] = key_text(value)
        times, ambiguity = self._texts(columns.as_texts(texts), len(typed))
        times[list(typed)] = list(typed.values())
        return times, ambiguity

    def _by_format_or_unit(self, values: list[object]) -> Ints:
        """Reads texts by `time_format`, and other values by `time_unit`.

        Only Debezium input has both settings, since its own timestamps are numbers.
        """
        by_format = TimeReader(replace(self._input, time_unit=None))
        by_unit = TimeReader(replace(self._input, time_format=None))
        written: list[object] = [v if isinstance(v, str | bytes) else None for v in values]
        others = [None if isinstance(v, str | bytes) else v for v in values]
        # `_NO_TIME` is the least integer, so the maximum picks the reader that found a time.
        times = np.maximum(by_format._values(written)[0], by_unit._values(others)[0])
        self.took_zone |= by_format.took_zone or by_unit.took_zone
        return times

    def _texts(self, texts: pa.Array, others: int = 0) -> tuple[Ints, columns.Ambiguity | None]:
        """Reads texts as times: the usual ones by Arrow, and the rest once for each distinct text.

        It also reports the ambiguous rows. To judge whether those are typical of the column, it
        needs `others`, the number of rows that hold a time in another form than text.
        """
        times = np.full(len(texts), _NO_TIME)
        if not self._input.time_format:
            self._fill_usual_texts(texts, times)
        if not len(rest := np.flatnonzero(times == _NO_TIME)):
            return times, None
        rest = rest[columns.matches(texts.take(rest), r"(?s).{1,100}")]
        coded = texts.take(rest).dictionary_encode()
        found = np.full(len(coded.dictionary), _NO_TIME)
        problems = {}
        for code, text in enumerate(coded.dictionary.to_pylist()):
            try:
                found[code] = self._text(text)
            except AmbiguousTimeError as error:
                problems[code] = str(error)
        codes = coded.indices.to_numpy()
        times[rest] = found[codes]
        if not problems:
            return times, None
        doubtful = np.isin(codes, list(problems))
        rows = rest[doubtful]
        reasons = [problems[code] for code in codes[doubtful].tolist()]
        # 01/02/2024 is typical among dates such as 25/01/2024, and a stray among ISO times.
        year_last = columns.matches(texts, _YEAR_LAST)
        alike = len(rows) + np.count_nonzero((times != _NO_TIME) & year_last)
        unlike = others + np.count_nonzero((times != _NO_TIME) & ~year_last)
        return times, columns.Ambiguity(rows, reasons, typical=bool(alike > unlike))

    def _fill_usual_texts(self, texts: pa.Array, times: Ints) -> None:
        """Fills in what Arrow can parse at once: full ISO 8601 times and whole numbers."""
        with contextlib.suppress(pa.ArrowInvalid):
            rows = _iso_times(texts, r"(?:Z|[-+]\d\d:\d\d|[-+](?:0\d|1[0-3])[0-5]\d)")
            zoned = texts if rows.all() else texts.filter(rows)
            times[rows] = columns.filled(zoned.cast(pa.timestamp("us", "UTC")).view(pa.int64()))
            if zoned is texts:
                return
        with contextlib.suppress(pa.ArrowInvalid):
            rows = _iso_times(texts, "")
            times[rows] = self._column(texts.filter(rows).cast(pa.timestamp("us")))[0]
        if self._input.time_unit in columns.NANOSECONDS:
            rows = columns.matches(texts, r"-?[1-8]?\d{1,18}")  # those that fit 64 bits
            times[rows] = self._column(texts.filter(rows).cast(pa.int64()))[0]

    def _text(self, text: str) -> int:
        """Reads one text. Raises `AmbiguousTimeError` if only a setting could say what it is."""
        input = self._input
        if input.time_format or not re.fullmatch(PLAIN_NUMBER, text):
            moment = read_time(
                text, input.time_format, self._zone, input.first_year, self._date_zone
            )
            return _NO_TIME if moment is None else self._instant(moment)
        if not input.time_unit:
            raise AmbiguousTimeError(_NO_UNIT)
        count = decimal.Decimal(text)
        if abs(count) >= 2**63 - 2:
            return _NO_TIME
        if input.time_unit == "excel":
            return self._spreadsheet_time(count)
        time = math.floor(count * columns.NANOSECONDS[input.time_unit] / 1000)
        return time if columns.FIRST_TIME <= time <= columns.LAST_TIME else _NO_TIME

    def _spreadsheet_time(self, days: decimal.Decimal) -> int:
        """A whole number is a date. A fraction is a wall clock's time, to the millisecond."""
        if not 61 <= days < 2_958_465:  # Before March 1900, spreadsheets disagree.
            return _NO_TIME
        moment = EPOCH + timedelta(milliseconds=round((days - _EXCEL_1970) * 86_400_000))
        return self._instant(moment) if days % 1 else microseconds(moment, self._date_zone)

    def _instant(self, moment: datetime) -> int:
        if moment.tzinfo is None:
            self.took_zone = True
        return microseconds(moment, self._zone)


def _from_floats(counts: Floats, factor: int) -> tuple[Ints, Mask]:
    """Rounds down as the written number would: 0.3 s is 300,000 microseconds, not 299,999."""
    possible = np.abs(counts) <= columns.LAST_TIME / factor
    counts = np.where(possible, counts, 0)
    times = np.round(counts * factor)
    # Round to the nearest microsecond, and subtract 1 where that went past the value.
    return times.astype(np.int64) - (times / factor > counts), possible


def _iso_times(texts: pa.Array, zone: str) -> Mask:
    """Which texts are a full ISO 8601 time, followed by what the pattern `zone` matches."""
    if len(texts) > _FEW and not texts.null_count and _differ_in_digits_only(texts):
        return np.full(len(texts), columns.matches(texts[:1], _ISO + zone)[0])
    return columns.matches(texts, _ISO + zone)


def _differ_in_digits_only(texts: pa.Array) -> bool:
    """Whether the first text is a time, and all others are it with other digits before the zone."""
    data, bounds = columns.text_bytes(texts)
    first = texts[0].as_buffer().to_pybytes()
    time = re.match(_ISO.encode(), first)
    if not time or (np.diff(bounds) != len(first)).any():
        return False
    # Each byte may be from `low` to `low + span`. One below `low` wraps around to a large number.
    low = np.frombuffer(re.sub(rb"\d", b"0", time[0]) + first[time.end() :], np.uint8)
    is_digit = (low == ord("0")) & (np.arange(len(low)) < time.end())
    span = np.where(is_digit, 9, 0).astype(np.uint8)
    codes = data[bounds[0] : bounds[-1]]
    return bool((codes - np.tile(low, len(texts)) <= np.tile(span, len(texts))).all())


def _from_local(local: Ints, zone: tzinfo) -> Ints:
    """Converts wall-clock times in `zone` to UTC. Both are in microseconds since 1970."""
    if zone is UTC:
        return local

    def offsets(times: Ints) -> Ints:
        distinct, rows = np.unique(
            times.clip(columns.FIRST_TIME, columns.LAST_TIME), return_inverse=True
        )
        found = [
            (zone.utcoffset(EPOCH + time * MICROSECOND) or timedelta()) // MICROSECOND
            for time in distinct.tolist()
        ]
        return np.array(found, np.int64)[rows]

    # The zone is asked once a day, and once a second on a day when its clocks change.
    midnight = local // columns.DAY * columns.DAY
    offset = offsets(midnight)
    changing = offset != offsets(midnight + columns.DAY)
    offset[changing] = offsets(local[changing] // 10**6 * 10**6)
    return local - offset
