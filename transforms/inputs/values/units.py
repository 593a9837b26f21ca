"""Gives each person's id one spelling, so that the limit on what they add applies once.

Contribution bounding protects a unit, and a person whose id is read as two units gets two
allowances. Exports and databases rewrite ids freely: they change the case of a UUID, drop leading
zeros, and print 100000 as 1e+05. So the rule here is that *spellings which a tool can turn into one
another are one unit*. It merges more than the rule for keys does, since the two mistakes differ.
Merging two keys publishes a wrong number. Merging two people only makes them share an allowance.

A long id that has been through floating point has lost its last digits, as when one null makes
pandas store a column as floats. It can no longer be matched with the person's other records, so it
names nobody.

Other text keeps its case, because many ids, such as those in base64, differ in nothing else.

`unit_text` states the rule. `unit_fingerprints` applies it to a column, with a compiled kernel for
the usual ids. Accounts are stored under these fingerprints, so any change needs a new edition.

A *unit* is whoever is protected, such as a customer. Its *allowance* is how much it may add to the
counts, and its *account* records how much it has used. A *fingerprint* is a hash of the spelling.
An *edition* is a version of these rules, which a job keeps for as long as it runs.
"""

import contextlib
import re
import uuid
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Ints, Mask, Words, inline, kernel
from fastgame_beam.core.keys import fingerprint_utf8, fingerprints, key_text, unwrapped
from fastgame_beam.transforms.inputs.values import columns
from fastgame_beam.transforms.inputs.values.uuids import UUID_PATTERN, raw_bytes

_EXACT_IN_A_FLOAT = 2**53
_FEWEST_HEX_DIGITS = 16  # a shorter run of them may be chance, in an id whose case matters
_HEXADECIMAL = re.compile(rf"(?:0x|\\x)?([0-9a-f]{{{_FEWEST_HEX_DIGITS},}})")
_UUID = re.compile(UUID_PATTERN)
# An exponent must look like a program's, since `12e45` is more likely a short hexadecimal id.
_NUMBER = re.compile(
    r"[-+]?(?:[0-9]{1,100}(?:\.[0-9]{1,100})?(?:e[-+][0-9]{1,3})?"
    r"|[1-9](?:\.[0-9]{1,100})?e[0-9]{1,2})"
)


def unit_text(value: object) -> str | None:
    """The spelling that stands for a unit, or None for a value that names nobody.

    >>> {unit_text(id) for id in (100000, "1e+05", " 0100000 ", "100000.00")}
    {'100000'}
    >>> unit_text("Ann@Example.org"), unit_text("aB3x"), unit_text("")
    ('ann@example.org', 'aB3x', None)
    """
    value = unwrapped(value)
    if is_rounded_id(value):
        return None
    if raw := value.bytes if isinstance(value, uuid.UUID) else raw_bytes(value):
        return _without_leading_zeros(raw.hex())
    text = (key_text(value) or "").strip()
    lower = text.lower()
    if "@" in text:
        return key_text(lower)
    if found := _UUID.fullmatch(lower) or _HEXADECIMAL.fullmatch(lower):
        return _without_leading_zeros("".join(found.groups()))
    if _NUMBER.fullmatch(lower):
        return key_text(Decimal(lower)) or "0"
    return key_text(text) or None


def is_rounded_id(value: object) -> bool:
    """Whether a value is a float, or is written as one, that is too large to hold every digit."""
    if isinstance(value, float):
        return abs(value) >= _EXACT_IN_A_FLOAT
    if not isinstance(value, str):
        return False
    text = value.strip().lower()
    # Without a point or a plus, `4e21` is more likely a short hexadecimal id.
    if ("." not in text and "e+" not in text) or not _NUMBER.fullmatch(text):
        return False
    return abs(Decimal(text)) >= _EXACT_IN_A_FLOAT


def _without_leading_zeros(digits: str) -> str:
    return digits.lstrip("0") or "0"


def unit_fingerprints(column: columns.Column) -> tuple[Words, Mask]:
    """Returns a hash of each value's `unit_text`, and a mask of the values that name somebody."""
    if isinstance(column, list):
        if column and type(column[0]) is int and set(map(type, column)) == {int}:
            return fingerprints(column)
        with contextlib.suppress(pa.ArrowException, TypeError, ValueError):
            return _of_texts(pa.array(column, pa.string()))
    elif columns.is_text(column):
        return _of_texts(column)
    elif pa.types.is_integer(column.type):
        return columns.column_keys(column)  # a whole number has one spelling already
    elif columns.whole_floats(column):
        words, known = columns.column_keys(column)
        return words, known & (np.abs(columns.filled(column)) < _EXACT_IN_A_FLOAT)
    return _one_by_one(columns.python_values(column))


def _one_by_one(values: list[Any]) -> tuple[Words, Mask]:
    texts = [unit_text(value) for value in values]
    known = np.array([text is not None for text in texts], bool)
    return fingerprints([text or "" for text in texts])[0], known


def _of_texts(texts: pa.Array) -> tuple[Words, Mask]:
    """Fingerprints a text column: usual ids by the kernel, and the others by `unit_text`."""
    if not len(texts):
        return _one_by_one([])
    data, bounds = columns.text_bytes(texts)
    respelt, ends, undecided = _respell(data, bounds)
    respelt.flags.writeable = False  # as Arrow's are, so that one compiled hash serves both
    words = fingerprint_utf8(respelt, ends[:-1], ends[1:], False)
    present = columns.present(texts)
    known = present & (ends[1:] > ends[:-1])
    if len(rows := np.flatnonzero(undecided & present)):
        coded = texts.take(rows).dictionary_encode()
        distinct_words, distinct_known = _one_by_one(columns.python_values(coded.dictionary))
        codes = coded.indices.to_numpy()
        words[rows] = distinct_words[codes]
        known[rows] = distinct_known[codes]
    return words, known


# The kernel decides by the kinds of byte that a text holds. Each kind is one bit.
_DIGIT, _HEX_LETTER, _E, _HYPHEN, _POINT, _PLUS, _AT, _OTHER, _NOT_PLAIN = (
    1 << i for i in range(9)
)
_HEX = _DIGIT | _HEX_LETTER | _E
_NUMERIC = _DIGIT | _E | _HYPHEN | _POINT | _PLUS
_SPACE, _MINUS, _ZERO, _OPENING, _CLOSING, _BACKSLASH, _COLON, _X = b" -0{}\\:x"
_LOWER = np.frombuffer(bytes(range(256)).lower(), np.uint8)


def _byte_kinds() -> NDArray[np.uint16]:
    kinds = np.full(256, _NOT_PLAIN, np.uint16)
    kinds[32:127] = _OTHER
    members = {_DIGIT: b"0123456789", _HEX_LETTER: b"abcdfABCDF", _E: b"eE"}
    members |= {_HYPHEN: b"-", _POINT: b".", _PLUS: b"+", _AT: b"@"}
    for kind, characters in members.items():
        kinds[list(characters)] = kind
    return kinds


_KINDS = _byte_kinds()


@kernel
def _respell(data: NDArray[np.uint8], bounds: Ints) -> tuple[NDArray[np.uint8], Ints, Mask]:
    """`unit_text` of the usual texts, as bytes and their bounds; and which texts are unusual.

    A slice or a signed index would cost several times as much as the work, so it uses neither.
    """
    count = len(bounds) - 1
    out = np.empty(bounds[count] - bounds[0], np.uint8)
    ends = np.zeros(count + 1, np.int64)
    undecided = np.zeros(count, np.bool_)
    size = 0
    for row in range(count):
        start = bounds[row]
        end = bounds[row + 1]
        kinds = 0
        hyphens = 0
        for at in range(start, end):
            kind = _KINDS[data[np.uint64(at)]]
            kinds |= kind
            hyphens += kind == _HYPHEN
        if start == end:
            pass
        elif kinds == _DIGIT or _is_hexadecimal(data, start, end, kinds, hyphens):
            # Digits, hexadecimal or a UUID: drop leading zeros and hyphens, and use lower case.
            while start < end - 1 and data[np.uint64(start)] in (_ZERO, _MINUS):
                start += 1
            for at in range(start, end):
                byte = data[np.uint64(at)]
                out[np.uint64(size)] = _LOWER[byte]
                size += byte != _MINUS  # the next byte overwrites a hyphen
        elif _is_unusual(data, start, end, kinds):
            undecided[row] = True
        else:
            for at in range(start, end):
                byte = data[np.uint64(at)]
                out[np.uint64(size)] = _LOWER[byte] if kinds & _AT else byte
                size += 1
        ends[row + 1] = size
    return out, ends, undecided


@inline
def _is_hexadecimal(data: Any, start: int, end: int, kinds: int, hyphens: int) -> Any:
    """Whether a text is enough hexadecimal digits, or a UUID with its four hyphens."""
    # Count the hyphens that stand where a UUID of 36 characters has them.
    placed = 0
    if end - start == 36:
        for at in (8, 13, 18, 23):
            placed += data[np.uint64(start + at)] == _MINUS
    is_uuid = (hyphens == 4) & (placed == 4)
    is_long = (hyphens == 0) & (end - start >= _FEWEST_HEX_DIGITS)
    return (kinds & ~(_HEX | _HYPHEN) == 0) & (is_uuid | is_long)


@inline
def _is_unusual(data: Any, start: int, end: int, kinds: int) -> Any:
    """Whether `unit_text` could do more to a text than put an address in lower case."""
    length = end - start
    first = data[np.uint64(start)]
    second = data[np.uint64(min(start + 1, end - 1))]
    fourth = data[np.uint64(min(start + 3, end - 1))]
    before_last = data[np.uint64(max(end - 2, start))]
    last = data[np.uint64(end - 1)]
    if kinds & _NOT_PLAIN or first in (_SPACE, _OPENING) or last in (_SPACE, _CLOSING):
        return True
    if length > _FEWEST_HEX_DIGITS:
        after_0x = first in (_ZERO, _BACKSLASH) and _LOWER[second] == _X
        after_urn = length > 40 and fourth == _COLON
        lacks_a_hyphen = kinds & ~_HEX == _HYPHEN and 32 < length < 36
        if after_0x or after_urn or lacks_a_hyphen:
            return True
    if kinds & ~_NUMERIC:
        return False
    if kinds & _POINT and length > _FEWEST_HEX_DIGITS:  # perhaps a rounded id
        return True
    leading_zero = first == _ZERO or (first == _MINUS and second == _ZERO)
    # A last `.0`, which pandas gives every id, is usual: hashing drops it.
    trailing_zero = kinds & _POINT != 0 and last == _ZERO and _KINDS[before_last] != _POINT
    return kinds & (_E | _PLUS) != 0 or leading_zero or trailing_zero
