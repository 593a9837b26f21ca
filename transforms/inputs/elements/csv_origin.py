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
    """`certain` says that all records are from such files, and that nothing can have changed one.

    Only then may one be refused: other text may be right, and a stream must never stop for it.
    """

    delimiter: str
    certain: bool


def note_delimiters(records: Any, delimiters: Collection[str]) -> None:
    """An empty one stands for files of other formats."""
    _DELIMITERS[records] = delimiters


def csv_origin(records: Any, *, bounded: bool) -> CsvOrigin | None:
    """Of the CSV files that lead to a PCollection. `bounded` is of all the composite's inputs."""
    found: set[str] = set()
    waiting, seen, certain = [records], set(), bounded
    while waiting:
        if (own := waiting.pop()) in _DELIMITERS:
            found.update(_DELIMITERS[own])
        elif (producer := own.producer) is not None and producer not in seen:
            seen.add(producer)
            waiting += producer.inputs
            certain &= _only_passes_on(producer)
    if not any(found):
        return None
    # A semicolon casts the most doubt.
    return CsvOrigin(";" if ";" in found else max(found), certain and len(found) == 1)


def _only_passes_on(applied: Any) -> bool:
    """Of a transform in a graph, or one around it. A `Filter` is known by the function it wraps."""
    wrapper = getattr(getattr(applied.transform, "fn", None), "_fn", None)
    return (
        getattr(wrapper, "__qualname__", "") == "Filter.<locals>.<lambda>"
        or isinstance(applied.transform, _PASSING)
        or (applied.parent is not None and _only_passes_on(applied.parent))
    )
