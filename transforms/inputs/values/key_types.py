"""What text may stand for as a key: `250.10` is a code or a number, and `t` a letter or true."""

import math
import re
from decimal import Decimal
from typing import Any

from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import key_text, unwrapped

NO_TEXT = re.compile(r"true|false|-?(?:0|[1-9][0-9]*)\.[0-9]+")
PADDED = r"-?(?:0|[1-9][0-9]*)\.[0-9]*[1-9]0+"
_PADDED = re.compile(PADDED)
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "1"), "true")
_TRUTHS |= dict.fromkeys(("false", "f", "no", "n", "0"), "false")


def check_type(name: str) -> str:
    if not re.fullmatch(r"text|number|boolean|decimal\([1-9][0-9]?\)", name):
        raise FastGameError(
            f"`{name}` is not a type. Choose from text, number, boolean and decimal(2), "
            "with any number of places."
        )
    return name


def plainest(key: str) -> str:
    """The key of the boolean or the fraction that a key could spell, or else the key itself."""
    return _TRUTHS.get(key.lower()) or (key.rstrip("0") if _PADDED.fullmatch(key) else key)


def is_number(value: object) -> bool:
    """Whether a value is a number by its type, and so has no spelling of its own."""
    return type(unwrapped(value)) in (int, float, Decimal)


def as_booleans(values: list[Any]) -> list[bool | None]:
    words = (_TRUTHS.get((key_text(value) or "").lower()) for value in values)
    return [None if word is None else word == "true" for word in words]


def as_numbers(values: list[Any], numbers: Floats, type: str) -> list[str | None]:
    """Each number in its one spelling; under `decimal(N)`, with zeros up to N places."""
    places = int(type[8:-1] or 0)

    def spell(value: Any, number: float) -> str | None:
        if math.isnan(number):
            return None
        text = key_text(value) or ""
        # A float would round a long number, so its digits serve where they say the same.
        exact = re.fullmatch(r"[-+]?[0-9]+(\.[0-9]+)?", text) and float(text) == number
        whole, _, fraction = (key_text(Decimal(text if exact else repr(number))) or "").partition(
            "."
        )
        return f"{whole}.{fraction.ljust(places, '0')}" if fraction else whole or None

    return list(map(spell, values, numbers.tolist()))
