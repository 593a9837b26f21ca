"""Tells a composite that its records began in CSV, whose numbers can be ambiguous.

`ReadEvents` passes cells on as text, and cannot know which will be read as numbers. The composite
knows that, but needs the file's delimiter to judge them as a job does.
"""

import weakref
from collections.abc import Collection
from typing import Any, NamedTuple

import apache_beam as beam

_DELIMITERS: weakref.WeakKeyDictionary[Any, Collection[str]] = weakref.WeakKeyDictionary()
_PASSING = beam.Flatten, beam.Partition, beam.Reshuffle, beam.WindowInto


class CsvOrigin(NamedTuple):
    """The delimiter of the CSV files that some records came from.

    `certain` says that all records are from such files, and that nothing can have changed one.

    Only then may one be refused: other text may be right, and a stream must never stop for it.
    """

    delimiter: str
    certain: bool


def note_delimiters(records: Any, delimiters: Collection[str]) -> None:
    """Notes the delimiters of the files behind a PCollection, with "" for other formats."""
    _DELIMITERS[records] = delimiters


def csv_origin(records: Any, *, bounded: bool) -> CsvOrigin | None:
    """Walks up the graph from a PCollection to any `ReadEvents` of CSV files that leads to it.

    `bounded` says that all of the composite's inputs are.
    """
    found: set[str] = set()
    waiting, seen = [records], set()
    certain = bounded
    while waiting:
        collection = waiting.pop()
        if collection in _DELIMITERS:
            found.update(_DELIMITERS[collection])
        elif (producer := collection.producer) is not None and producer not in seen:
            seen.add(producer)
            waiting += producer.inputs
            certain &= _only_passes_on(producer)
    if not any(found):
        return None
    # A semicolon casts the most doubt.
    return CsvOrigin(";" if ";" in found else max(found), certain and len(found) == 1)


def _only_passes_on(applied: Any) -> bool:
    """Whether an applied transform, or one around it, leaves its elements as they are.

    Beam has no class for a `Filter`, so that is known by the name of the function it wraps.
    """
    wrapper = getattr(getattr(applied.transform, "fn", None), "_fn", None)
    return (
        getattr(wrapper, "__qualname__", "") == "Filter.<locals>.<lambda>"
        or isinstance(applied.transform, _PASSING)
        or (applied.parent is not None and _only_passes_on(applied.parent))
    )
