"""Converts Python arguments to `Setting`s, the tree of text that a parsed job file is.

The job file's readers can then check a composite's arguments, with the same messages.

A *composite* is one of this library's Beam transforms, such as `PrivateCounts`.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from datetime import timedelta
from typing import Any

from fastgame_beam.core.keys import key_text
from fastgame_beam.core.settings import Setting
from fastgame_beam.core.sketches.dimension import Dimension
from fastgame_beam.core.sketches.key_lists import spelling
from fastgame_beam.core.sketches.sizing import Sketch
from fastgame_beam.core.steps import duration

_MAX_DEPTH = 20


def as_setting(
    value: Any, name: str, place: str, check: Callable[[Any, Setting], None] | None = None
) -> Setting:
    """Converts a value. Errors cite `place` and `name`. `check` is called on each nested value."""

    def convert(value: Any, name: str, depth: int) -> Setting:
        setting = Setting(None, name, place)
        if depth > _MAX_DEPTH:
            setting.refuse("is nested too deeply. Look for a value that holds itself.")
        if check:
            check(value, setting)
        with setting.blamed():
            value = _plain(value)
        if isinstance(value, Mapping):
            setting.value = {}
            for key, inner in value.items():
                text = convert(key, name, depth + 1).text()
                child = convert(inner, f"{name}.{text}" if name else text, depth + 1)
                if setting.value.setdefault(text, child) is not child:
                    child.refuse("is given twice. Remove one.")
        elif value is None or type(value) is str:
            # A Python string is like quoted YAML: text, even if it looks like a number.
            setting.value, setting.quoted = value, True
        elif (spelt := key_text(value)) is not None or isinstance(value, float):
            # Other scalars get their spelling as a key. NaN and infinity have none.
            setting.value = str(value) if spelt is None else spelt
        elif isinstance(value, Iterable):
            setting.value = [convert(item, name, depth + 1) for item in value]
        else:
            setting.refuse(f"cannot be a {type(value).__name__}.")
        return setting

    return convert(value, name, 0)


def _plain(value: Any) -> Any:
    """Converts a `Dimension`, `Sketch`, duration, set or path to a value that YAML could hold."""
    if isinstance(value, Dimension):
        return asdict(value)
    if isinstance(value, Sketch):
        default = asdict(Sketch())
        return {key: size for key, size in asdict(value).items() if size != default[key]}
    if isinstance(value, timedelta):  # in milliseconds, which no calendar stretches
        return f"{duration(value) // 1000}ms"
    if isinstance(value, set | frozenset):  # its order differs between processes
        return sorted(value, key=spelling)
    return os.fspath(value) if isinstance(value, os.PathLike) else value
