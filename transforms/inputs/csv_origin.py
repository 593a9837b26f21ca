"""Tells a composite that its records began in CSV, whose numbers can be ambiguous.

`ReadEvents` passes cells on as text, and cannot know which will be read as numbers. The composite
knows that, but needs the file's delimiter to judge them as a job does.
"""

import weakref
from collections.abc import Collection
from typing import Any, NamedTuple

import apache_beam as beam

_DELIMITERS: weakref.WeakKeyDictionary[Any, Collection[str]] = weakref.WeakKeyDictionary()


class CsvOrigin(NamedTuple):
    """`certain` says that all records are from `ReadEvents`, and that nothing can have changed one.

    Only then may one be refused: other text may be right, and a stream must never stop for it.
    """

    delimiter: str
    certain: bool


def note_delimiters(records: Any, delimiters: Collection[str]) -> None:
    _DELIMITERS[records] = delimiters


def csv_origin(records: Any) -> CsvOrigin | None:
    """Of the CSV files that lead to a PCollection. A semicolon casts the most doubt, so it wins."""
    found: set[str] = set()
    waiting, seen, certain = [records], set(), True
    while waiting:
        if (own := waiting.pop()) in _DELIMITERS:
            found.update(_DELIMITERS[own])
        elif (producer := own.producer) is not None and producer not in seen:
            seen.add(producer)
            waiting += producer.inputs
            certain &= _only_passes_on(producer.transform)
    return CsvOrigin(";" if ";" in found else min(found), certain) if found else None


def _only_passes_on(transform: Any) -> bool:
    """A `Filter` has no class of its own, so it is known by the function that it wraps."""
    wrapper = getattr(getattr(transform, "fn", None), "_fn", None)
    is_filter = getattr(wrapper, "__qualname__", "") == "Filter.<locals>.<lambda>"
    return is_filter or isinstance(transform, beam.Flatten | beam.WindowInto)
