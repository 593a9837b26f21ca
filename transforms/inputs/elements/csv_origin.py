"""Finds out whether a PCollection's records came from CSV files, and with which delimiter.

The text 1.234 is a fraction in some files and over a thousand in others, and a wrong guess would
silently spoil a sum. The delimiter is a clue: files with semicolons often have decimal commas.
`ReadEvents` knows the delimiter, but not which cells will be read as numbers. A transform such as
`PrivateSums` knows that, and finds the delimiter here by walking up the pipeline's graph.
"""

import weakref
from collections.abc import Collection
from typing import Any, NamedTuple

import apache_beam as beam

_DELIMITERS: weakref.WeakKeyDictionary[Any, Collection[str]] = weakref.WeakKeyDictionary()
_PASSING = beam.Flatten, beam.Partition, beam.Reshuffle, beam.WindowInto


class CsvOrigin(NamedTuple):
    """The delimiter of the CSV files that some records came from.

    `certain` says that the input is bounded, that all its records are from files with this
    delimiter, and that no transform on the way can have changed one. Only then may an ambiguous
    number such as 1.234 fail the pipeline. Otherwise it gets a warning, since text from elsewhere
    may be right, and a stream must never stop for one record.
    """

    delimiter: str
    certain: bool


def note_delimiters(records: Any, delimiters: Collection[str]) -> None:
    """Notes the delimiters of the files behind a PCollection, with "" for other formats."""
    _DELIMITERS[records] = delimiters


def csv_origin(records: Any, *, bounded: bool) -> CsvOrigin | None:
    """Walks up the graph from a PCollection to any `ReadEvents` of CSV files that leads to it.

    `bounded` says that none of the calling transform's inputs is a stream.

    Returns None if no CSV file leads to it.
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
    # Among several delimiters a semicolon wins, since it suggests decimal commas.
    return CsvOrigin(";" if ";" in found else max(found), certain and len(found) == 1)


def _only_passes_on(applied: Any) -> bool:
    """Whether an applied transform, or one that it is part of, leaves its elements as they are.

    Beam has no class for a `Filter`, so that is known by the name of the function it wraps.
    """
    wrapper = getattr(getattr(applied.transform, "fn", None), "_fn", None)
    return (
        getattr(wrapper, "__qualname__", "") == "Filter.<locals>.<lambda>"
        or isinstance(applied.transform, _PASSING)
        or (applied.parent is not None and _only_passes_on(applied.parent))
    )
