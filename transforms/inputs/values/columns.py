"""A column of values: an Arrow array, or a list where the values have no one type.

Readers of every format give their records as a `Table` of such columns. The functions here work on
both kinds, with the same result, so that a value means the same whichever reader decoded it.

Times are microseconds since the epoch. A *fingerprint* is a 128-bit hash of a key, and `Words` is
an array of them, with two 64-bit words in each row. A `Mask` has a boolean for each row.
"""

import contextlib
import datetime
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastgame_beam.core.compiled import Ints, Mask, Words
from fastgame_beam.core.keys import fingerprint_utf8, fingerprints

Column: TypeAlias = "pa.Array | list[Any]"

# The years 1 to 9999, less a day at each end so that every zone can show them.
FIRST_TIME = -62_135_510_400_000_000
LAST_TIME = 253_402_214_400_000_000
DAY = 86_400_000_000
_FEW_KEYS = 8
NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


@dataclass(frozen=True)
class Unreadable:
    """Stands in a list column for one cell that could not be decoded, so that its row survives.

    It is no key, number, time or unit, and it is not a null either.
    """

    reason: str


@dataclass(frozen=True)
class Fault:
    """A record that gave no row: where it stands in its source, and why.

    It is `doubtful` if a wrong or missing setting, such as `encoding`, is the likely cause. The
    `check` command and a job's first run then stop with an error, whereas later runs only leave the
    record out. A `kept` fault reports a doubt about the file, and its record still has a row.
    """

    position: str
    reason: str
    doubtful: bool = False
    kept: bool = False


@dataclass
class Table:
    """Decoded records.

    Attributes:
        columns: The values of each field, by its dotted path.
        places: For each row, a number that locates it in its source, such as that of its line.
        label: Puts such a number into words.
        faults: The records that gave no row.
        share: How much of its split (one reader's part of the input) has been read with it, where
            the reader knows.
        snapshots: For Debezium input, what the messages showed of the connector's copies of whole
            database tables, including messages that were left out. It is used to refuse a copy
            that would count rows twice.
    """

    columns: dict[str, Column]
    places: Ints
    label: Callable[[int], str]
    faults: list[Fault] = field(default_factory=list)
    share: float = 0
    snapshots: Any = None

    @classmethod
    def from_rows(
        cls,
        paths: Sequence[str],
        rows: Sequence[Sequence[Any]],
        places: Sequence[int],
        label: Callable[[int], str],
        faults: Sequence[Fault] = (),
    ) -> "Table":
        """The table of rows that each hold one value for each path."""
        columns: dict[str, Column] = {
            path: [row[i] for row in rows] for i, path in enumerate(paths)
        }
        return cls(columns, np.array(places, np.int64), label, list(faults))


@dataclass(frozen=True)
class Ambiguity:
    """Rows whose value can be read in two ways, such as the date 01/02/2024 or the number 1,234.

    Other rows may decide whether the file is refused. They never decide how a row is read, since
    one person's record could then change what many others contribute.

    Attributes:
        rows: The indices of the ambiguous rows.
        problems: For each of them, the end of a message that names the setting to add.
        typical: Whether the form is usual in the file, and no stray. A first run then refuses it.
        unread: Whether the rows were given no value. If not, they keep their default reading.
    """

    rows: Ints
    problems: Sequence[str]
    typical: bool
    unread: bool = True

    def reasons(self, name: str, column: Column) -> Iterator[str]:
        """For each row, its value and the setting that would decide it."""
        values = python_values(take(column, self.rows))
        for value, problem in zip(values, self.problems, strict=True):
            yield f"`{_as_text(value) or value}` in `{name}` {problem}"


def present(column: Column) -> Mask:
    """Which values are not null."""
    if isinstance(column, list):
        return np.array([value is not None for value in column], bool)
    if not column.null_count:
        return np.ones(len(column), bool)
    return column.is_valid().to_numpy(zero_copy_only=False)


def filled(array: pa.Array) -> Any:
    """A numeric array in numpy, with 0 for null."""
    return (array.fill_null(0) if array.null_count else array).to_numpy()


def matches(texts: pa.Array, pattern: str) -> Mask:
    """Which texts match a pattern from end to end."""
    found = pc.match_substring_regex(texts, f"^(?:{pattern})$")
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def take(column: Column, rows: Ints) -> Column:
    """The values in some rows."""
    return [column[row] for row in rows.tolist()] if isinstance(column, list) else column.take(rows)


def concatenate(columns: Sequence[Column]) -> Column:
    """Columns end to end: an array if all are arrays of one type, and otherwise a list."""
    kinds = {None if isinstance(column, list) else column.type for column in columns}
    if len(kinds) == 1 and None not in kinds:
        return pa.concat_arrays(columns)
    return [value for column in columns for value in python_values(column)]


def scaled(counts: Ints, nanoseconds: int) -> tuple[Ints, Mask]:
    """Converts epoch counts to microseconds, and says which are possible times.

    `nanoseconds` is the length of the counts' unit, such as 10**6 for milliseconds.
    """
    if nanoseconds == 1:
        # Nanoseconds always fit, but for the extremes of int64. Halving keeps `abs` from
        # overflowing.
        return counts // 1000, np.abs(counts // 2) < 2**62 - 1  # The ends stand for "never".
    factor = nanoseconds // 1000
    valid = (counts >= FIRST_TIME // factor) & (counts <= LAST_TIME // factor)
    return (counts if valid.all() else np.where(valid, counts, 0)) * factor, valid


def normalised(array: pa.Array) -> Column:
    """An array in the few types that the conversions know, with impossible dates as null."""
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name == "arrow.uuid":
            return [raw and uuid.UUID(bytes=raw) for raw in array.storage.to_pylist()]
        return normalised(array.storage)
    if pa.types.is_dictionary(kind):
        return normalised(array.dictionary_decode())
    if pa.types.is_timestamp(kind):
        times, valid = scaled(filled(array.view(pa.int64())), NANOSECONDS[kind.unit])
        valid &= present(array)
        mask = None if valid.all() else ~valid
        return pa.array(times, mask=mask).view(pa.timestamp("us", kind.tz and "UTC"))
    if pa.types.is_date(kind):
        days = filled(array.cast(pa.date32(), safe=False).view(pa.int32()))
        valid = scaled(days.astype(np.int64), DAY * 1000)[1] & present(array)
        return pa.array(days, mask=~valid).view(pa.date32())
    if kind in (pa.float16(), pa.float32()):
        # The float that was written as 0.7 is 0.7, as it would be in a text file.
        single = array.cast(pa.float32())
        spelled = single.cast(pa.string()).cast(pa.float64())
        return pc.if_else(pc.equal(pc.floor(single), single), single.cast(pa.float64()), spelled)
    if kind in (pa.large_string(), pa.string_view()):
        return array.cast(pa.string())
    if kind in (pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind):
        return array.cast(pa.binary())
    return array


def descend(array: pa.Array, steps: Sequence[str]) -> pa.Array:
    """The values under a path of struct fields and map keys."""
    for step in steps:
        if pa.types.is_map(array.type):
            array = pc.map_lookup(array, pa.scalar(step, array.type.key_type), "last")
        else:
            array = pc.struct_field(array, [array.type.get_field_index(step)])
    return array


def each_distinct(column: Column, test: Callable[[Any], bool]) -> Mask:
    """A test of each value, made once for equal ones where that is quick."""
    if isinstance(column, list) or pa.types.is_nested(column.type) or not len(column):
        return np.array([*map(test, python_values(column))], bool)
    if column.null_count == len(column):
        return np.full(len(column), test(None))
    coded = column.dictionary_encode(null_encoding="encode")
    return np.array([*map(test, python_values(coded.dictionary))], bool)[coded.indices.to_numpy()]


def python_values(column: Column) -> list[Any]:
    """Plain Python values; None for one that Python cannot hold."""
    if isinstance(column, list):
        return column
    if column.type == pa.string():
        return [
            raw if raw is None else raw.decode("utf-8", "surrogateescape")
            for raw in column.view(pa.binary()).to_pylist()
        ]
    if not pa.types.is_nested(column.type):
        with contextlib.suppress(ValueError, OverflowError):
            return column.to_pylist()
    return [_python_value(scalar) for scalar in column]


def _python_value(scalar: pa.Scalar) -> Any:
    """`as_py`, but a part that Python cannot hold is None, and a map is a dict."""
    if not scalar.is_valid:
        return None
    if pa.types.is_struct(scalar.type):
        return {part.name: _python_value(scalar[i]) for i, part in enumerate(scalar.type)}
    if pa.types.is_map(scalar.type):
        keys, values = map(python_values, scalar.values.flatten())
        return dict(zip(map(str, keys), values, strict=True))
    if isinstance(scalar, pa.ListScalar):
        return python_values(normalised(scalar.values))
    try:
        return scalar.as_py()
    except (ValueError, OverflowError):
        return None


def as_texts(column: Column) -> pa.Array:
    """The text and UTF-8 bytes among the values, trimmed; null for all else."""
    if not isinstance(column, list):
        try:
            texts = column.view(pa.binary()).cast(pa.string())
            return pc.utf8_trim_whitespace(texts)
        except pa.ArrowInvalid:
            column = python_values(column)
    return pc.utf8_trim_whitespace(pa.array(map(_as_text, column), pa.string(), size=len(column)))


def _as_text(value: object) -> str | None:
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    return value.decode(errors="replace") if isinstance(value, bytes | bytearray) else None


def is_text(array: pa.Array) -> bool:
    """Whether an array holds text or bytes. Neither is sure to be valid UTF-8."""
    return array.type in (pa.string(), pa.binary())


def text_bytes(array: pa.Array) -> tuple[Any, Ints]:
    """Of an array that `is_text`: value `i` is the bytes from `bounds[i]` to `bounds[i + 1]`."""
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(array) + 1, 4 * array.offset).astype(int)
    return np.frombuffer(memoryview(data or b"").toreadonly(), np.uint8), bounds


def whole_floats(array: pa.Array) -> bool:
    """Whether an array holds floats that are all integers of 64 bits, as pandas stores ids."""
    if array.type != pa.float64():
        return False
    numbers = filled(array)
    return bool(((np.floor(numbers) == numbers) & (np.abs(numbers) < 2.0**63)).all())


def among(words: Words, wanted: Words) -> Mask:
    """Which fingerprints are among some others, of which there is at least one."""
    if len(wanted) <= _FEW_KEYS:  # comparing first words is then quicker than searching
        first = np.ascontiguousarray(words[:, 0])
        found = np.zeros(len(words), bool)
        for word, second in wanted:
            rows = np.flatnonzero(first == word)
            found[rows] |= words[rows, 1] == second
        return found
    # Binary search on the first word. Leaving out the last entry keeps every index in range.
    wanted = wanted[np.argsort(wanted[:, 0])]
    nearest = wanted[np.searchsorted(wanted[:-1, 0], words[:, 0])]
    return (nearest[:, 0] == words[:, 0]) & (nearest[:, 1] == words[:, 1])


def column_keys(column: Column, *, as_written: bool = False) -> tuple[Words, Mask]:
    """The fingerprint of each value as a key, and which rows have a key.

    The branches are fast paths that give what `fingerprints` would: integers and ASCII text are
    hashed without Python objects, and most other types once for each distinct value. With
    `as_written`, text is hashed without normalising its spelling.
    """
    if isinstance(column, list):
        return fingerprints(column, as_written=as_written)
    if not len(column) or pa.types.is_nested(column.type) or column.null_count == len(column):
        return np.zeros((len(column), 2), np.uint64), np.zeros(len(column), bool)
    if is_text(column):
        text, bounds = text_bytes(column)
        # How other letters are spelled is for `fingerprints` to say.
        if text[bounds[0] : bounds[-1]].max(initial=0) < 128:
            return fingerprint_utf8(text, bounds[:-1], bounds[1:], as_written), present(column)
    if pa.types.is_integer(column.type):
        return fingerprints(filled(column))[0], present(column)
    if whole_floats(column):
        return fingerprints(filled(column).astype(np.int64))[0], present(column)
    if pa.types.is_decimal(column.type):
        return fingerprints(python_values(column))
    coded = column.dictionary_encode(null_encoding="encode")
    words, valid = fingerprints(python_values(coded.dictionary), as_written=as_written)
    rows = coded.indices.to_numpy()
    return words[rows], valid[rows]


def hash_rows(*parts: Any) -> Words:
    """The fingerprint of each row of some integer arrays, which are set side by side."""
    words = np.column_stack([part.astype("<u8") for part in parts])
    data = np.ascontiguousarray(words).view(np.uint8).ravel()
    data.flags.writeable = False  # as Arrow's are, so that one compiled hash serves both
    bounds = np.arange(len(words) + 1) * 8 * words.shape[1]
    return fingerprint_utf8(data, bounds[:-1], bounds[1:], True)


def from_epoch(count: int, nanoseconds: int, zone: datetime.tzinfo | None) -> Any:
    """The datetime `count` units after the epoch, or None if that is out of range.

    `nanoseconds` is the length of one unit.
    """
    time = count * nanoseconds // 1000
    if not FIRST_TIME <= time <= LAST_TIME or abs(count // 2) >= 2**62 - 1:
        return None
    return datetime.datetime(1970, 1, 1, tzinfo=zone) + datetime.timedelta(microseconds=time)
