"""Tells a composite that its records began in CSV, whose numbers can be ambiguous.

`ReadEvents` passes cells on as text, and cannot know which will be read as numbers. The composite
knows that, but needs the file's delimiter to judge them as a job does.
"""

import weakref
from collections.abc import Collection
from typing import Any

_DELIMITERS: weakref.WeakKeyDictionary[Any, Collection[str]] = weakref.WeakKeyDictionary()


def note_delimiters(records: Any, delimiters: Collection[str]) -> None:
    _DELIMITERS[records] = delimiters


def delimiter_behind(records: Any) -> str | None:
    """Of the CSV files that lead to a PCollection. A semicolon casts the most doubt, so it wins."""
    found: set[str] = set()
    waiting, seen = [records], set()
    while waiting:
        found.update(_DELIMITERS.get(own := waiting.pop(), ()))
        if (producer := own.producer) is not None and producer not in seen:
            seen.add(producer)
            waiting += producer.inputs
    return ";" if ";" in found else min(found, default=None)
