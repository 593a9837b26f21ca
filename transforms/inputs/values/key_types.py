"""The types that `input.types` can state for a field, and its values under each.

Text alone does not say what it stands for: `250.10` is a code or a number, and `t` a letter or
true. That decides whether two values are the same *key*, and so are counted together. With no
stated type, text stays text. Guessing from the other records would let one person's record change
how everyone else's are counted, which the noise does not hide.
"""

import math
import re
from decimal import Decimal
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import key_text, unwrapped
from fastgame_beam.transforms.inputs.values import columns
from fastgame_beam.transforms.inputs.values.durations import SECONDS_IN, column_seconds, seconds_of

# The key of a boolean or a fraction, which text can spell in other ways too.
NO_TEXT = re.compile(r"true|false|-?(?:0|[1-9][0-9]*)\.[0-9]+")
# A fraction that ends in a spare zero.
PADDED = r"-?(?:0|[1-9][0-9]*)\.[0-9]*[1-9]0+"
_PADDED = re.compile(PADDED)
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "1"), "true")
_TRUTHS |= dict.fromkeys(("false", "f", "no", "n", "0"), "false")


def check_type(name: str) -> str:
    """Refuses a name that is not a type."""
    known = re.fullmatch(r"text|number|boolean|uuid|decimal\([1-9][0-9]?\)", name)
    if not known and name not in SECONDS_IN:
        raise FastGameError(
            f"`{name}` is not a type. Choose from text, number, boolean, uuid and decimal(2), "
            "with any number of places; or for a duration seconds, minutes, hours or days."
        )
    return name


def plainest(key: str) -> str:
    """The canonical spelling of a key: `yes` gives `true`, and `2.50` gives `2.5`. Others stay."""
    return _TRUTHS.get(key.lower()) or (key.rstrip("0") if _PADDED.fullmatch(key) else key)


def is_number(value: object) -> bool:
    """Whether a value is a number by its type, and so has no spelling of its own."""
    return type(unwrapped(value)) in (int, float, Decimal)


def as_booleans(values: list[Any]) -> list[bool | None]:
    """Each value as true or false, or None if it spells neither."""
    words = (_TRUTHS.get((key_text(value) or "").lower()) for value in values)
    return [None if word is None else word == "true" for word in words]


def typed_numbers(column: columns.Column, numbers: Floats, type: str | None) -> Floats:
    """Fills the NaNs in `numbers`, the column's plain reading, as far as the stated type allows.

    Under `boolean`, true is 1 and false is 0. Under a unit such as `hours`, durations are in it.
    """
    if type == "boolean":
        others = np.array(as_booleans(columns.python_values(column)), np.float64)
    elif type in SECONDS_IN:
        others = column_seconds(column) / SECONDS_IN[type]
    else:
        return numbers
    return np.where(np.isnan(numbers), others, numbers)


def number_hint(field: str, value: object) -> str:
    """The setting that would make a number of a boolean or a duration; empty for other values."""
    if as_booleans([value])[0] is not None:
        return f"To count true as 1 and false as 0, set `types: {{{field}: boolean}}` in `input`."
    if not math.isnan(seconds_of(value)):
        return (
            f"To read a duration, set `types: {{{field}: seconds}}` in `input`, or minutes, hours "
            "or days: the unit that the release's bounds are in."
        )
    return ""


def as_numbers(values: list[Any], numbers: Floats, type: str) -> list[str | None]:
    """Spells each value as a key, so that equal numbers get equal text. A NaN gives None.

    `numbers` has `values` as floats. Under `decimal(N)` a fraction is padded with zeros to N
    places, while a whole number gets no point.
    """
    stated = re.fullmatch(r"decimal\((\d+)\)", type)
    places = int(stated[1]) if stated else 0

    def spell(value: Any, number: float) -> str | None:
        if math.isnan(number):
            return None
        text = key_text(value) or ""
        # A float would round a long number, so its digits serve where they say the same.
        exact = re.fullmatch(r"[-+]?[0-9]+(\.[0-9]+)?", text) and float(text) == number
        spelling = key_text(Decimal(text if exact else repr(number))) or ""
        whole, _, fraction = spelling.partition(".")
        return f"{whole}.{fraction.ljust(places, '0')}" if fraction else whole or None

    return list(map(spell, values, numbers.tolist()))
