"""Reads a release's `where`, from a job file or from a composite's arguments.

A `where` picks the records that count in one published statistic. It is checked here, before any
data is read, so that a malformed condition or a time with two meanings is refused with its
location. A *composite* is one of this library's Beam transforms.
"""

import functools
import re
from collections.abc import Collection

from fastgame_beam.core.keys import Verbatim
from fastgame_beam.core.settings import Setting
from fastgame_beam.core.written_times import parse_instant
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.where import (
    Between,
    Condition,
    During,
    Not,
    OneOf,
    Where,
)

_RANGE_KEYS = ("min", "max", "not")


def read_where(
    setting: Setting, zones: Collection[str] = ("UTC",), input: Input | None = None
) -> Where:
    """A `where`: for each field a value, a list, a range `{min, max}`, or `{not: ...}` of those.

    Args:
        setting: The mapping from fields to conditions.
        zones: Those that a time with no offset could be meant in.
        input: The input whose records are filtered.
    """
    conditions: dict[str, Condition] = {}
    for field, condition in setting.entries().items():
        if field == "not" and isinstance(condition.value, dict):
            for inner in condition.value.keys() - _RANGE_KEYS:
                condition.refuse(f"goes under its field, as in `{inner}: {{not: [a, b]}}`.")
        with condition.blamed():
            conditions[field] = _condition(condition, field, zones, input or Input())
    return Where.of(conditions)


def _condition(setting: Setting, field: str, zones: Collection[str], input: Input) -> Condition:
    """Reads one field's condition: values, a `not`, a range of times or a range of numbers."""
    if not isinstance(setting.value, dict):
        return _one_of(setting, as_written=field in input.text_fields)
    ends = setting.allow(*_RANGE_KEYS).entries()
    if not ends:
        setting.refuse("a range needs `min`, `max` or both.")
    if "not" in ends:
        if len(ends) > 1:
            ends["not"].refuse(
                "cannot go with `min` or `max`. Put a range inside it, or remove it."
            )
        negated = _condition(ends["not"], field, zones, input)
        if isinstance(negated, Not):
            ends["not"].refuse("holds another `not`. Remove both.")
        return Not(negated)
    # An end that starts like `2024-0` makes this a range of times.
    if any(re.match(r"\d{4}-\d", end.text()) for end in ends.values()):
        return During(**{name: _instant(end, zones, input) for name, end in ends.items()})
    return Between(**{name: end.number() for name, end in ends.items()})


def _one_of(setting: Setting, *, as_written: bool) -> OneOf:
    """Reads a list of values. With `as_written`, the field is text, so `17.0` is not `17`.

    Otherwise an unquoted number or boolean also matches its other spellings.
    """
    values = setting.items()
    if as_written:
        return OneOf.of(Verbatim(value.text()) for value in values)
    unquoted = [value.text() for value in values if not value.quoted]
    return OneOf.of(map(Setting.text, values), unquoted)


def _instant(setting: Setting, zones: Collection[str], input: Input) -> int:
    """One end of a range of times. A date is in the zone of the input's dates."""
    if input.zone_of_dates != input.timezone and re.fullmatch(r"[-\d]+", setting.text()):
        zones = [input.zone_of_dates]
    instants = {setting.checked(functools.partial(parse_instant, timezone=z)) for z in zones}
    if len(instants) > 1:
        setting.refuse(
            f"could be in {' or in '.join(sorted(zones))}. End it with Z or an offset, as in "
            "2013-01-01T00:00:00-05:00."
        )
    return instants.pop()
