"""Turns the `releases` of `PrivateReleases` into the setting that a job file would have.

Python allows two things more than YAML: functions in place of fields, and the kind `vector`.

One reader can then check both forms. A `Setting` holds only text, so each function is replaced by a
made-up field name, and is returned separately, to compute that field from each record.
"""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from fastgame_beam.core.settings import Setting
from fastgame_beam.core.sketches.kinds import Design, Kind, Terms
from fastgame_beam.core.sketches.vector import vector_sum
from fastgame_beam.transforms.settings.python_values import as_setting

Functions = dict[str, Callable[[Any], Any]]


def _design_vector(
    terms: Terms, vector: str, size: int, max_norm: float, entries: Iterable[int] | None = None
) -> Design:
    return vector_sum(terms, vector, size, max_norm, entries)


VECTOR = Kind(
    _design_vector,
    {
        "vector": Setting.text,
        "size": Setting.integer,
        "max_norm": Setting.number,
        "entries": lambda setting: [entry.integer() for entry in setting.items()],
    },
)


def releases_as_setting(releases: Any) -> tuple[Setting, Functions]:
    """Returns the setting, and the function behind each field name that stands for one.

    Such a name is the function's place, as in `releases.sales.key`.
    """
    functions: Functions = {}
    if isinstance(releases, Mapping):
        releases = {
            name: _name_functions(release, f"releases.{name}", functions)
            for name, release in releases.items()
        }
    setting = as_setting(releases, "releases", "PrivateReleases")
    for release in setting.entries().values():
        if "from_reserve" in release:
            release["from_reserve"].refuse("is for job files, which alone can gain a release.")
    return setting, functions


def _name_functions(part: Any, name: str, functions: Functions) -> Any:
    """Copies a part of a release. Each function moves to `functions`, and None drops its key."""
    if not isinstance(part, Mapping):
        return part
    stated = {}
    for key, value in part.items():
        place = f"{name}.{key}"
        # A predicate becomes a computed field, and a filter that this field be true.
        if key == "where" and callable(value):
            functions[place] = functools.partial(_is_true_of, value)
            value = {place: True}
        elif key in ("key", "field", "of", "vector") and callable(value):
            functions[place] = value
            value = place
        elif key == "key" and isinstance(value, list | tuple):
            value = [
                _name_function(field, f"{place}.{position}", functions)
                for position, field in enumerate(value)
            ]
        elif key == "keys" and isinstance(value, os.PathLike):
            value = {"file": value}
        elif key in ("value", "left", "right"):
            value = _name_functions(value, place, functions)
        if value is not None:
            stated[key] = value
    return stated


def _name_function(field: Any, place: str, functions: Functions) -> Any:
    if not callable(field):
        return field
    functions[place] = field
    return place


def _is_true_of(test: Callable[[Any], Any], record: Any) -> bool:
    return bool(test(record))
