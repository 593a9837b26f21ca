"""Reads a column as numbers.

Text is a number if it has only one reading, as `1,5`, `1,234.5` and `(2.50)` have. `1,234` has two,
so it needs `input.decimal`. How one row is read never depends on the other rows.

A guess could be wrong by a factor of a thousand. And if one row could settle the guess for the
others, one person's record would change many contributions, which the privacy noise does not cover.
"""

import decimal
import math
import numbers
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastgame_beam.core.compiled import Floats, Mask
from fastgame_beam.core.keys import unwrapped
from fastgame_beam.transforms.inputs.values import columns

PLAIN_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,4})?"
# Not the cent sign, which may stand beside dollars.
CURRENCY = r"[A-Z]{0,2}\$|[£¥\x{20a0}-\x{20c0}\x{ffe5}]"
# 1,234 or 1.234: a thousand and more, or one and a bit.
_GROUP_OR_FRACTION = "[-+(\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}[-)]?"
_SPACES = " '\u2019\u00a0\u202f\u2009"
# The minus sign and full-width characters, and their plain forms.
_TYPOGRAPHY = {0x2212: "-"} | {ord(plain) + 0xFEE0: plain for plain in "0123456789+-.,"}
# For each decimal mark, a number whose digits may be grouped by the other mark or by spaces.
_SPELLED = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+"
        rf"|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}})"  # Lakhs and crores.
        rf"(?:\{mark}\d*)?(?:[eE][-+]?\d{{1,4}})?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_CHOOSE_MARK = (
    'could have a decimal mark or a thousands separator. Set `decimal: "."` or `decimal: ","`.'
)


def column_numbers(
    column: columns.Column, mark: str | None = None, delimiter: str | None = None
) -> tuple[Floats, columns.Ambiguity | None]:
    """Returns a column as finite floats, NaN for other values, and the ambiguous rows if any.

    `mark` is the stated decimal mark, and `delimiter` that of the CSV file, if it is one.
    """
    doubt = None
    if isinstance(column, list):
        found = np.array([_number(value) for value in column], np.float64)
        if np.isnan(found).any():
            # Some values may be wrapped in a dict: unwrap them, and try again.
            if dict in set(map(type, column)):
                column = [*map(unwrapped, column)]
                found = np.array([_number(value) for value in column], np.float64)
            written, doubt = _read_texts(columns.as_texts(column), mark, delimiter)
            found = np.where(np.isnan(found), written, found)
    elif columns.is_text(column):
        found, doubt = _read_texts(columns.as_texts(column), mark, delimiter)
    elif pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        found = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    elif pa.types.is_decimal(column.type):
        return column_numbers(columns.python_values(column))  # Arrow's own cast rounds twice.
    else:
        found = np.full(len(column), np.nan)
    return np.where(np.isinf(found), np.nan, found), doubt


def _number(value: object) -> float:
    """A value that is a number by its type, as a float. Text and booleans are NaN."""
    if type(value) is float:
        return value
    if isinstance(value, bool) or not isinstance(value, int | numbers.Real | decimal.Decimal):
        return math.nan
    try:
        return float(value)
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def _read_texts(
    texts: pa.Array, mark: str | None, delimiter: str | None
) -> tuple[Floats, columns.Ambiguity | None]:
    """Reads texts as numbers, and reports the rows that could be read in two ways.

    Arrow casts the plain numbers, after currency signs are dropped. Other short texts with a digit
    are parsed in Python, once for each distinct text. If no decimal `mark` is stated, texts such as
    `1,234` are then reported as an `Ambiguity`.
    """
    usual = r"[-+]?[0-9]+" if mark == "," else PLAIN_NUMBER
    plain = columns.matches(texts, usual)
    if not plain[columns.present(texts)].all():
        texts = _without_currency(texts)
        plain = columns.matches(texts, usual)
    found = np.full(len(texts), np.nan)
    found[plain] = texts.filter(plain).cast(pa.float64()).to_numpy()
    rest = np.flatnonzero(~plain & columns.matches(texts, r".{0,40}[0-9\x{ff10}-\x{ff19}].{0,40}"))
    coded = texts.take(rest).dictionary_encode()
    spelled = [_read_spelled(text, mark) for text in coded.dictionary.to_pylist()]
    found[rest] = np.array(spelled, np.float64)[coded.indices.to_numpy()]
    if mark or not (len(rest) or delimiter == ";"):
        return found, None

    either = columns.matches(texts, _GROUP_OR_FRACTION)
    # Semicolons are the sign of a locale where 1.234 is a thousand and more.
    doubtful = either if delimiter == ";" else either & np.isnan(found)
    if doubtful.any():
        found[doubtful] = np.nan
        # CSV has every number as text. Elsewhere, a few such texts among numbers are strays.
        typical = delimiter is not None or doubtful.sum() >= np.isfinite(found).sum()
        return found, _ambiguity(doubtful, typical=bool(typical), unread=True)
    if delimiter and either.any():
        # Among decimal commas 1.234 is suspect, but other rows must not change its reading.
        commas = columns.matches(texts, r"[^,]*,[0-9]+") & np.isfinite(found)
        points = plain & ~either & columns.matches(texts, r".*\..*")
        if commas.sum() > points.sum():
            return found, _ambiguity(either, typical=True, unread=False)
    return found, None


def _without_currency(texts: pa.Array) -> pa.Array:
    """Drops a currency sign at either end, and keeps a minus or a bracket outside it."""
    signed = rf"^([-+(\x{{2212}}]?)(?:{CURRENCY})\pZ?|\pZ?(?:{CURRENCY})([-)]?)$"
    return pc.replace_substring_regex(texts, signed, r"\1\2")


def _ambiguity(chosen: Mask, *, typical: bool, unread: bool) -> columns.Ambiguity:
    """Reports the `chosen` rows as ambiguous.

    `typical` says that the doubt is usual in the file, which is then refused. `unread` says that
    the rows were given NaN.
    """
    rows = np.flatnonzero(chosen)
    return columns.Ambiguity(rows, [_CHOOSE_MARK] * len(rows), typical, unread)


def _read_spelled(text: str, mark: str | None) -> float:
    """A number with grouped digits, a decimal comma, wide digits or an accountant's minus."""
    text = text.translate(_TYPOGRAPHY)
    if negative := re.fullmatch(r"\((.*)\)|(.*)-", text):
        text = f"-{negative[1] or negative[2]}"
    readings = set()
    for candidate in mark or ".,":
        if _SPELLED[candidate].fullmatch(text):
            digits = re.sub(rf"[^-+0-9eE{candidate}]", "", text).replace(",", ".")
            if re.fullmatch(PLAIN_NUMBER, digits):
                readings.add(float(digits))
    return readings.pop() if len(readings) == 1 else math.nan
