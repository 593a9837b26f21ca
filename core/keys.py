"""One spelling for each key, and its 128-bit fingerprint.

A key is a value that events are grouped by, such as a city or a person's id. With two spellings,
its count would be split, or a person would get their limit on events twice.

The same key arrives as a number from Parquet and as text from CSV, so `key_text` gives every value
one spelling. The engine then knows a key only by the fingerprint of that spelling. The compiled
kernels at the end of the file give the same fingerprints for whole columns, with no Python strings.

Fingerprints are stored in state and decide the cells of published sketches, so they must never
change: they are SipHash-2-4-128, under the all-zero key, of the spelling's UTF-8 bytes.
"""

import array
import contextlib
import datetime
import decimal
import enum
import math
import operator
import re
import unicodedata
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Ints, Mask, Words, inline, kernel, trailing_zeros

_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]*)\.0+")
_BOOLEANS = {"True": "true", "TRUE": "true", "False": "false", "FALSE": "false"}
# The wrappers that `unwrapped` removes: Avro's types, MongoDB's `$` types, and dotted record names.
_TYPE_NAME = re.compile(
    r"string|int|long|float|double|boolean|bytes|array|map|\$(oid|date|number(Int|Long|Double|Decimal))"
    r"|([a-z_][-\w]*\.)+[A-Z]\w*"
)

_ZERO, _NINE, _POINT, _MINUS = b"09.-"


class Verbatim(str):
    """Text that is its own spelling: `Verbatim("17.0")` is another key than 17."""

    __slots__ = ()

    def __new__(cls, text: str) -> "Verbatim":
        return super().__new__(cls, unicodedata.normalize("NFC", text))


def unwrapped(value: Any) -> Any:
    """Strips the type wrapper of Avro's or MongoDB's JSON: `{"long": 5}` becomes 5.

    A `$date` in milliseconds becomes a datetime, or None if it is malformed.
    """
    if type(value) is not dict or len(value) != 1:
        return value
    ((name, inner),) = value.items()
    if not isinstance(name, str) or not _TYPE_NAME.fullmatch(name):
        return value
    if name != "$date" or isinstance(inner, str):
        return inner
    try:
        millis = int(inner["$numberLong"] if type(inner) is dict else inner)
        epoch = datetime.datetime.fromtimestamp(0, datetime.UTC)
        return epoch + datetime.timedelta(milliseconds=millis)
    except (KeyError, TypeError, ValueError, OverflowError):
        return None


def key_text(value: object) -> str | None:
    """The spelling that stands for a key, or None for a value that cannot be one.

    `603`, `603.0`, `"603"`, `"603.0"` and `b"603"` are all `"603"`; `"007"` stays as it is. Text
    is put in Unicode's composed form.
    """
    # The commonest keys first, since discovery spells each key of each batch.
    if type(value) is int and value.bit_length() <= 64:
        return str(value)
    if type(value) is str and value.isascii() and "." not in value:
        return _BOOLEANS.get(value, value)
    if type(value) is Verbatim:
        return value
    value = _builtin(value)
    if isinstance(value, str):
        text = unicodedata.normalize("NFC", value)
        whole = _WHOLE_NUMBER.fullmatch(text)
        return whole[1] if whole else _BOOLEANS.get(text, text)
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        return int.__repr__(value) if value.bit_length() <= 4096 else None
    if isinstance(value, float):
        if not math.isfinite(value):
            return None
        return str(int(value)) if value.is_integer() else float.__repr__(value)
    if isinstance(value, decimal.Decimal):
        if not value.is_finite() or abs(value.adjusted()) > 1000:
            return None
        return str(int(value)) if value == int(value) else format(value, "f").rstrip("0")
    if isinstance(value, uuid.UUID):
        return str(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return None


def verbatim_text(value: object) -> str | None:
    """`key_text` for a field of codes, in which text is never taken for a number or a boolean."""
    value = _builtin(value)
    return Verbatim(value) if isinstance(value, str) else key_text(value)


def _builtin(value: object) -> object:
    """Wrapped values, enums, NumPy's scalars and bytes, as the Python value that they stand for."""
    if type(value) is dict:
        value = unwrapped(value)
    if not isinstance(value, bool | np.bool_ | str):  # numpy 2.0 takes its bool for an index
        with contextlib.suppress(TypeError):
            value = operator.index(value)  # type: ignore[arg-type]
    if isinstance(value, enum.Enum):  # one that is also text stands for that text
        value = str.__str__(value) if isinstance(value, str) else value.name
    elif isinstance(value, np.floating):
        value = int(value) if value.is_integer() else float(str(value))
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes | bytearray):
        return value.decode("utf-8", "surrogateescape")
    # A subclass of `str` may redefine its methods. Joining copies its characters to a plain one.
    return "".join([value, ""]) if isinstance(value, str) else value


def fingerprints(
    keys: Sequence[object] | NDArray[Any], *, as_written: bool = False
) -> tuple[Words, Mask]:
    """Each key's fingerprint as two words, and whether it is a key at all.

    With `as_written`, text is spelt by `verbatim_text`. That is right for a field of codes, and for
    text that is a spelling already, such as a release's stored keys.
    """
    valid = np.ones(len(keys), bool)
    if isinstance(keys, np.ndarray):
        if keys.dtype.kind in "iu" and np.can_cast(keys.dtype, np.int64):
            return _fingerprint_integers(keys.astype(np.int64, copy=False)), valid
        keys = list(keys) if keys.dtype.kind == "f" else keys.tolist()
    # Lists of text alone, or of integers alone, are hashed with no Python call for each key.
    try:
        joined = unicodedata.normalize("NFC", "\0".join(keys))  # type: ignore[arg-type]
        data = np.frombuffer(joined.encode(), np.uint8)
    except (TypeError, UnicodeEncodeError):
        if (integers := _as_integers(keys)) is not None:
            return _fingerprint_integers(integers), valid
    else:
        breaks = np.flatnonzero(data == 0)
        if len(breaks) == len(keys) - 1:  # or else some key holds the separator itself
            starts = np.append(0, breaks + 1)
            ends = np.append(breaks, len(data))
            return fingerprint_utf8(data, starts, ends, as_written), valid
    texts = list(map(verbatim_text if as_written else key_text, keys))
    encoded = [_encode(text or "") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)])
    data = np.frombuffer(b"".join(encoded), np.uint8)
    valid[:] = [text is not None for text in texts]
    return fingerprint_utf8(data, offsets[:-1], offsets[1:], as_written), valid


def _as_integers(keys: Sequence[Any]) -> Ints | None:
    """The keys as an array, if all are integers of 64 bits. `True` is not the key 1."""
    try:
        integers = np.frombuffer(array.array("q", keys), np.int64)
    except (TypeError, OverflowError):
        return None
    # `array` takes booleans for 0 and 1, so only those entries need their type checked.
    zeros_and_ones = np.flatnonzero(integers >> 1 == 0).tolist()
    return None if any(isinstance(keys[i], bool) for i in zeros_and_ones) else integers


def _encode(text: str) -> bytes:
    """UTF-8, also for text that stands for other bytes or holds half of a surrogate pair."""
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return text.encode("utf-8", "surrogatepass")


# SipHash, for `_LANES` keys side by side. Its state is four words, here `a` to `d`. A key's last
# word holds its last 0 to 7 bytes and its length. `states` has five rows of `_LANES` words: the
# state of each key after its whole words, and then its last word.
_LANES = 128
# The last word of each other spelling of a boolean, and that of the usual spelling.
_BOOLEAN_WORDS = np.array(
    [
        [int.from_bytes(text.encode(), "little") | len(text) << 56 for text in pair]
        for pair in _BOOLEANS.items()
    ],
    np.uint64,
)


@inline
def _rotate(word: Any, bits: int) -> Any:
    return (word << np.uint64(bits)) | (word >> np.uint64(64 - bits))


@inline
def _rounds(a: Any, b: Any, c: Any, d: Any, count: int) -> Any:
    """The state after `count` of SipHash's rounds."""
    for _ in range(count):
        a += b
        c += d
        b, d, a = _rotate(b, 13) ^ a, _rotate(d, 16) ^ c, _rotate(a, 32)
        c += b
        a += d
        b, d, c = _rotate(b, 17) ^ c, _rotate(d, 21) ^ a, _rotate(c, 32)
    return a, b, c, d


@inline
def _absorb(states: Any, lane: int, data: Any, start: int, words: int, last: Any) -> None:
    """Hashes one key's whole 8-byte words, and stores its state and `last` word for `_finish`."""
    # SipHash's initial constants. 0xEE selects its 128-bit output.
    a, b = np.uint64(0x736F6D6570736575), np.uint64(0x646F72616E646F6D ^ 0xEE)
    c, d = np.uint64(0x6C7967656E657261), np.uint64(0x7465646279746573)
    for index in range(words):
        word = _word(data, start + 8 * index, 8)
        a, b, c, d = _rounds(a, b, c, d ^ word, 2)
        a ^= word
    for part, word in enumerate((a, b, c, d, last)):
        states[np.uint64(part * _LANES + lane)] = word


@inline
def _finish(states: Any, out: Any) -> None:
    """The last ten rounds are alike for keys of every length, so vector units take many at once."""
    for lane in range(_LANES):
        a, b, c = states[lane], states[_LANES + lane], states[2 * _LANES + lane]
        d, last = states[3 * _LANES + lane], states[4 * _LANES + lane]
        a, b, c, d = _rounds(a, b, c, d ^ last, 2)
        a, b, c, d = _rounds(a ^ last, b, c ^ np.uint64(0xEE), d, 4)
        states[lane] = a ^ b ^ c ^ d
        a, b, c, d = _rounds(a, b ^ np.uint64(0xDD), c, d, 4)
        states[_LANES + lane] = a ^ b ^ c ^ d
    for lane in range(len(out)):
        out[lane, 0], out[lane, 1] = states[lane], states[_LANES + lane]


@inline
def _word(data: Any, start: int, length: int) -> Any:
    """Up to 8 bytes as a little-endian word."""
    word = np.uint64(0)
    for i in range(length):
        word |= np.uint64(data[np.uint64(start + i)]) << np.uint64(8 * i)
    return word


@inline
def _last_word(data: Any, start: int, length: int) -> Any:
    """Returns SipHash's final word: the text's last 0 to 7 bytes, with its length on top."""
    rest = length & 7
    return _word(data, start + length - rest, rest) | (np.uint64(length) << np.uint64(56))


@inline
def _end_of_whole_number(data: Any, start: int, end: int) -> int:
    """Where the text ends once a whole number has lost its `.0`, as in `key_text`."""
    point = end - 1
    while point > start and data[point] == _ZERO:
        point -= 1
    if point <= start or point == end - 1 or data[point] != _POINT:
        return end
    first = start + (data[start] == _MINUS)
    # The digits may start with 0 only if the whole number is "0": not "007" or "-0".
    plain = first < point and (data[first] != _ZERO or point == start + 1)
    for at in range(first, point):
        plain = plain and _ZERO <= data[at] <= _NINE
    return point if plain else end


@kernel
def fingerprint_utf8(data: NDArray[np.uint8], starts: Ints, ends: Ints, as_written: bool) -> Words:
    """`fingerprints` of the texts `data[starts[i]:ends[i]]`, which are in the composed form."""
    out = np.empty((len(starts), 2), np.uint64)
    states = np.zeros(5 * _LANES, np.uint64)
    for first in range(0, len(starts), _LANES):
        for lane in range(min(_LANES, len(starts) - first)):
            row = np.uint64(first + lane)  # unsigned, so that numba tests for no negative index
            start = starts[row]
            end = ends[row] if as_written else _end_of_whole_number(data, start, ends[row])
            length = end - start
            last = _last_word(data, start, length)
            # A boolean fits in one word, so "True" becomes "true" by swapping that word.
            if length < 6 and not as_written:
                for pair in range(len(_BOOLEAN_WORDS)):
                    last = _BOOLEAN_WORDS[pair, 1] if last == _BOOLEAN_WORDS[pair, 0] else last
            _absorb(states, lane, data, start, length >> 3, last)
        _finish(states, out[first : first + _LANES])
    return out


@inline
def _short_number(number: int) -> Any:
    """Returns `_last_word` of the decimal text of a number below 10**7, with no branch."""
    rest = np.uint64(np.uint32(number))
    word = np.uint64(0)
    for _ in range(7):
        tens = (rest * np.uint64(0xCCCCCCCD)) >> np.uint64(35)  # vector units cannot divide
        word = (word << np.uint64(8)) | (rest - tens * np.uint64(10))
        rest = tens
    # `word` has seven digits, the first in its lowest byte. Adding 0x30 to each makes them ASCII,
    # and the shift drops the leading zeros.
    zeros = min(trailing_zeros(word) >> np.uint64(3), np.uint64(6))
    text = (word | np.uint64(0x30303030303030)) >> (zeros << np.uint64(3))
    return text | ((np.uint64(7) - zeros) << np.uint64(56))


@kernel
def _fingerprint_integers(numbers: Ints) -> Words:
    """The fingerprints of the numbers' decimal spellings.

    A first pass, which has no branch, takes every number to be short. A second redoes the others.
    """
    out = np.empty((len(numbers), 2), np.uint64)
    states = np.zeros(5 * _LANES, np.uint64)
    digits = np.empty(20, np.uint8)
    ten = np.uint64(10)
    for first in range(0, len(numbers), _LANES):
        some = numbers[first : first + _LANES]
        for lane in range(len(some)):
            _absorb(states, lane, digits, 0, 0, _short_number(some[lane]))
        for lane, number in enumerate(some):
            if 0 <= number < 10**7:
                continue
            rest = np.uint64(abs(number))
            start = 20
            while rest:
                start -= 1
                digits[start] = np.uint64(_ZERO) + rest % ten
                rest //= ten
            if number < 0:
                start -= 1
                digits[start] = _MINUS
            last = _last_word(digits, start, 20 - start)
            _absorb(states, lane, digits, start, (20 - start) >> 3, last)
        _finish(states, out[first : first + _LANES])
    return out
