"""Reads a column as times, in microseconds since the epoch."""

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
_EXCEL_1970 = 25_569


def column_times(
    column: columns.Column, input: Input
) -> tuple[Ints, Mask, columns.Ambiguity | None]:
    """Each row's time (0 where it has none), which rows have one, and the ambiguous rows."""
    times, doubt = _read(column, input)
    valid = (times >= columns.FIRST_TIME) & (times <= columns.LAST_TIME)
    return times if valid.all() else np.where(valid, times, 0), valid, doubt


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


def _read(column: columns.Column, input: Input) -> tuple[Ints, columns.Ambiguity | None]:
    if isinstance(column, list):
        return _read_values(column, input)
    if columns.is_text(column):
        return _read_texts(columns.as_texts(column), input)
    zone = zone_named(input.timezone)
    valid = columns.present(column)
    if pa.types.is_timestamp(column.type):
        times = columns.filled(column.view(pa.int64()))
        times = times if column.type.tz else _from_local(times, zone)
    elif column.type == pa.date32():
        times = _from_local(
            columns.filled(column.view(pa.int32())).astype(np.int64) * columns.DAY, zone
        )
    elif pa.types.is_signed_integer(column.type) and input.time_unit in columns.NANOSECONDS:
        times, possible = columns.scaled(
            columns.filled(column).astype(np.int64), columns.NANOSECONDS[input.time_unit]
        )
        valid &= possible
    elif column.type == pa.float64() and input.time_unit in ("s", "ms"):
        times, possible = _from_floats(
            columns.filled(column), columns.NANOSECONDS[input.time_unit] // 1000
        )
        valid &= possible
    else:
        return _read_values(columns.python_values(column), input)
    return times if valid.all() else np.where(valid, times, _NO_TIME), None


def _from_floats(counts: Floats, factor: int) -> tuple[Ints, Mask]:
    """Rounds down as the written number would: 0.3 s is 300,000 microseconds, not 299,999."""
    possible = np.abs(counts) <= columns.LAST_TIME / factor
    counts = np.where(possible, counts, 0)
    times = np.round(counts * factor)
    return times.astype(np.int64) - (times / factor > counts), possible


def _read_values(values: list[object], input: Input) -> tuple[Ints, columns.Ambiguity | None]:
    if input.time_unit in columns.NANOSECONDS and set(map(type, values)) == {int}:
        with contextlib.suppress(OverflowError):
            return _read(pa.array(values, pa.int64()), input)
    if input.time_unit and input.time_format:  # Debezium's clocks have a unit of their own.
        written = [value if isinstance(value, str | bytes) else None for value in values]
        rest = [None if isinstance(value, str | bytes) else value for value in values]
        by_format, _ = _read_values([*written], replace(input, time_unit=None))
        by_unit, _ = _read_values(rest, replace(input, time_format=None))
        return np.maximum(by_format, by_unit), None
    zone = zone_named(input.timezone)
    texts: list[object] = [None] * len(values)
    typed = {}
    for row, value in enumerate(values):
        if type(value) is dict:
            value = unwrapped(value)
        if isinstance(value, str | bytes):
            texts[row] = value
        elif isinstance(value, datetime):
            typed[row] = microseconds(value, zone)
        elif isinstance(value, date):
            typed[row] = microseconds(datetime(value.year, value.month, value.day), zone)
        else:
            texts[row] = key_text(value)
    times, doubt = _read_texts(columns.as_texts(texts), input, len(typed))
    times[list(typed)] = list(typed.values())
    return times, doubt


def _read_texts(
    texts: pa.Array, input: Input, others: int = 0
) -> tuple[Ints, columns.Ambiguity | None]:
    """`others` counts the rows of the column that hold a time in another form than text."""
    times = np.full(len(texts), _NO_TIME)
    if not input.time_format:
        _read_usual_texts(texts, input, times)
    if not len(rest := np.flatnonzero(times == _NO_TIME)):
        return times, None
    rest = rest[columns.matches(texts.take(rest), r"(?s).{1,100}")]
    coded = texts.take(rest).dictionary_encode()
    found = np.full(len(coded.dictionary), _NO_TIME)
    problems = {}
    for code, text in enumerate(coded.dictionary.to_pylist()):
        try:
            found[code] = _read_text(text, input)
        except AmbiguousTimeError as error:
            problems[code] = str(error)
    codes = coded.indices.to_numpy()
    times[rest] = found[codes]
    if not problems:
        return times, None
    doubtful = np.isin(codes, list(problems))
    rows, reasons = rest[doubtful], [problems[code] for code in codes[doubtful].tolist()]
    unrelated = others + ((times != _NO_TIME) & ~columns.matches(texts, _YEAR_LAST)).sum()
    related = others + (times != _NO_TIME).sum() - unrelated + len(rows)
    return times, columns.Ambiguity(rows, reasons, bool(related > unrelated))


def _read_usual_texts(texts: pa.Array, input: Input, times: Ints) -> None:
    """Fills in what Arrow can parse at once: full ISO 8601 times and whole numbers."""
    with contextlib.suppress(pa.ArrowInvalid):
        rows = _iso_times(texts, r"(?:Z|[-+]\d\d:\d\d|[-+](?:0\d|1[0-3])[0-5]\d)")
        zoned = texts if rows.all() else texts.filter(rows)
        times[rows] = columns.filled(zoned.cast(pa.timestamp("us", "UTC")).view(pa.int64()))
        if zoned is texts:
            return
    with contextlib.suppress(pa.ArrowInvalid):
        rows = _iso_times(texts, "")
        local = columns.filled(texts.filter(rows).cast(pa.timestamp("us")).view(pa.int64()))
        times[rows] = _from_local(local, zone_named(input.timezone))
    if input.time_unit in columns.NANOSECONDS:
        rows = columns.matches(texts, r"-?[1-8]?\d{1,18}")
        times[rows] = _read(texts.filter(rows).cast(pa.int64()), input)[0]


def _iso_times(texts: pa.Array, zone: str) -> Mask:
    """Which texts are a full time and a `zone`. Mostly all differ from the first in digits only."""
    if len(texts) > _FEW and not texts.null_count:
        data, bounds = columns.text_bytes(texts)
        time = re.match(_ISO.encode(), first := texts[0].as_buffer().to_pybytes())
        if time and (np.diff(bounds) == len(first)).all():
            low = np.frombuffer(re.sub(rb"\d", b"0", time[0]) + first[time.end() :], np.uint8)
            span = np.uint8(9) * ((low == ord("0")) & (np.arange(len(low)) < time.end()))
            codes = data[bounds[0] : bounds[-1]]
            if (codes - np.tile(low, len(texts)) <= np.tile(span, len(texts))).all():
                return np.full(len(texts), columns.matches(texts[:1], _ISO + zone)[0])
    return columns.matches(texts, _ISO + zone)


def _read_text(text: str, input: Input) -> int:
    zone = zone_named(input.timezone)
    if input.time_format or not re.fullmatch(PLAIN_NUMBER, text):
        moment = read_time(text, input.time_format, zone, input.first_year)
        return _NO_TIME if moment is None else microseconds(moment, zone)
    if not input.time_unit:
        raise AmbiguousTimeError(_NO_UNIT)
    count = decimal.Decimal(text)
    if abs(count) >= 2**63 - 2:
        return _NO_TIME
    if input.time_unit == "excel":  # A wall clock's time, to the millisecond.
        if not 61 <= count < 2_958_465:  # Before March 1900, spreadsheets disagree.
            return _NO_TIME
        millis = round((count - _EXCEL_1970) * 86_400_000)
        return microseconds(EPOCH + timedelta(milliseconds=millis), zone)
    time = math.floor(count * columns.NANOSECONDS[input.time_unit] / 1000)
    return time if columns.FIRST_TIME <= time <= columns.LAST_TIME else _NO_TIME


def _from_local(local: Ints, zone: tzinfo) -> Ints:
    """`microseconds` for an array of zoneless times."""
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

    midnight = local // columns.DAY * columns.DAY
    offset = offsets(midnight)
    changing = offset != offsets(midnight + columns.DAY)
    offset[changing] = offsets(local[changing] // 10**6 * 10**6)
    return local - offset
