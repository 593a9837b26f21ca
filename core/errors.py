"""The exceptions that the library raises on purpose, and common checks that raise them."""

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real


class FastGameError(ValueError):
    """A refused argument, job, input or state. The message names the cause and the fix.

    It is a `ValueError`, and its one argument is that message.

    Example:
        >>> from fastgame_beam.core import FastGameError, Privacy
        >>> try:
        ...     Privacy(epsilon=1)
        ... except FastGameError as error:
        ...     print(error)
        Give the budget as `rho`, or as both `epsilon` and `delta`.
    """


class InputError(FastGameError):
    """A refusal of the input's files or records, and not of the job's settings or its state."""


class TemporaryError(FastGameError):
    """A fault that running again may mend, such as a lock that is held or a server that is down."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Returns a sentence that offers the known name nearest to `word`, or else lists them."""
    names = list(known)
    folded = {name.lower(): name for name in names}
    if nearest := difflib.get_close_matches(word.lower(), folded, n=1):
        return f"Did you mean `{folded[nearest[0]]}`?"
    if not names:
        return "There is none to choose from."
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """Returns the argument `name` as an int. Refuses all but whole numbers in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise FastGameError(
            f"`{name}` must be a whole number from {low} to {high:,}, not {value!r}."
        )
    return int(value)


def finite_number(name: str, value: object, *, positive: bool = False) -> float:
    """Returns the argument `name` as a float. It must be finite and, if asked, above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(float(value)) < math.inf:
        raise FastGameError(f"`{name}` must be a finite number, not {value!r}.")
    if positive and float(value) <= 0:
        raise FastGameError(f"`{name}` must be above 0, not {value!r}.")
    return float(value)


def one_of(name: str, value: str, options: Collection[str]) -> str:
    """Returns the argument `name`, and refuses it unless it is among the options."""
    if value not in options:
        raise FastGameError(f"`{name}` cannot be `{value}`. {suggest(str(value), options)}")
    return value
