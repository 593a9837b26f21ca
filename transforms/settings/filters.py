"""Reads a `where`."""

import functools
import re
from collections.abc import Collection

from fastgame_beam.core.settings import Setting
from fastgame_beam.core.written_times import parse_instant
from fastgame_beam.transforms.inputs.values.where import Between, Condition, During, OneOf, Where


def read_where(setting: Setting, zones: Collection[str] = ("UTC",)) -> Where:
    """A `where`: for each field a value, a list of values, or a range `{min, max}`.

    `zones` are those that a time with no offset could be meant in.
    """
    conditions: dict[str, Condition] = {}
    for field, condition in setting.entries().items():
        with condition.blamed():
            if not isinstance(condition.value, dict):
                values = condition.items()
                unquoted = (value.text() for value in values if not value.quoted)
                conditions[field] = OneOf.of(map(Setting.text, values), unquoted)
            elif not (ends := condition.allow("min", "max").entries()):
                condition.refuse("a range needs `min`, `max` or both.")
            elif any(re.match(r"\d{4}-\d", end.text()) for end in ends.values()):
                conditions[field] = During(**{k: _instant(end, zones) for k, end in ends.items()})
            else:
                conditions[field] = Between(**{k: end.number() for k, end in ends.items()})
    return Where.of(conditions)


def _instant(setting: Setting, zones: Collection[str]) -> int:
    instants = {setting.checked(functools.partial(parse_instant, timezone=z)) for z in zones}
    if len(instants) > 1:
        setting.refuse(
            f"could be in {' or in '.join(sorted(zones))}. End it with Z or an offset, as in "
            "2013-01-01T00:00:00-05:00."
        )
    return instants.pop()
