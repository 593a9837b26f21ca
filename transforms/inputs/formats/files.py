"""Describes, splits and reads the files of an input, whatever their format.

A run calls `split_file` on each new file, which checks that the file has the job's fields and cuts
it into *splits*: parts that can be read in parallel. Workers then call `read_split` on each.

These functions raise only for what no person's record can cause: a damaged file, a missing column
or a wrong setting. A job that stopped at one record would reveal that the record exists. So an odd
record becomes a row, with `Unreadable` for any value that could not be read, or else a `Fault`,
which says why it is left out. It never changes how another record is read.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro import avro_files
from fastgame_beam.transforms.inputs.formats.csv import csv_files
from fastgame_beam.transforms.inputs.formats.detection import format_of
from fastgame_beam.transforms.inputs.formats.json import json_fields, json_files
from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.formats.parquet import parquet_files
from fastgame_beam.transforms.inputs.formats.selection import MissingFieldError, Selection
from fastgame_beam.transforms.inputs.formats.splits import Description, Split
from fastgame_beam.transforms.inputs.formats.stand_ins import folded, folder_keys, stand_in
from fastgame_beam.transforms.inputs.formats.tables import table_files
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import Table
from fastgame_beam.transforms.inputs.values.spec import Input

Splitter = Callable[[InputFile, Selection], Sequence[Split]]

_DESCRIBERS: dict[str, Callable[[InputFile, Input], Description]] = {
    "avro": avro_files.describe,
    "parquet": parquet_files.describe,
    "csv": csv_files.describe,
    "tsv": csv_files.describe,
    "jsonl": json_fields.describe,
}
_READERS: dict[type[Split], Callable[[Any], Iterator[Table]]] = {
    avro_files.AvroSplit: avro_files.read,
    parquet_files.ParquetSplit: parquet_files.read,
    csv_files.CsvSplit: csv_files.read,
    json_files.JsonSplit: json_files.read,
}
# A `Selection` names the fields to read, and caches what it derives from them. Files that are read
# with the same settings share one, so that this work is done once.
_shared_selection = functools.lru_cache(maxsize=32)(Selection)


def describe_file(file: InputFile, input: Input) -> Description:
    """A file's format, codec and fields, with those that its folders or its table give it.

    A folder such as `city=Odense/` gives a field. `file.table` is set if the file belongs to a
    table, whose own schema is then used.
    """
    if not file.size:
        return Description(input.format or "empty", "none", {})
    with _blamed(file.path):
        if file.table:
            return table_files.describe(file, input)
        format, input = _resolve_format(file, input)
        found = _DESCRIBERS[format](file, input)
    stored = set(map(folded, found.fields))
    keys = {key: "text" for key in folder_keys(file.path) if folded(key) not in stored}
    return replace(found, fields=found.fields | keys) if found.fields else found


def field_names(file: InputFile, input: Input) -> list[str]:
    """Every field that some record of a file has."""
    with _blamed(file.path):
        if file.size and not file.table and format_of(file.path, input) == "jsonl":
            return [*json_fields.field_names(file, input), *folder_keys(file.path)]
    return list(describe_file(file, input).fields)


def split_file(
    file: InputFile, input: Input, fields: tuple[str, ...], optional: tuple[str, ...] = ()
) -> list[Split]:
    """Checks a file's header and end, and cuts it into parts; an empty file has none.

    The file must have the input's time and sign, and `fields`. Absent `optional` fields are null.

    The sign is the field, if the input names one, that tells an insertion from a deletion.
    """
    if not file.size:
        return []
    with _blamed(file.path):
        if file.table:
            selection = _shared_selection(input, tuple(fields), tuple(optional))
            return list(table_files.split(file, selection))
        format, input = _resolve_format(file, input)
        selection = _shared_selection(input, tuple(fields), tuple(optional))
        if format == "jsonl":  # It has no schema, so each record is searched by itself.
            return list(json_files.split(file, selection))
        if format in ("csv", "tsv"):
            stored = csv_files.describe(file, input, selection).fields
            return _split_with_stand_ins(csv_files.split, file, selection, stored)
        split = avro_files.split if format == "avro" else parquet_files.split
        stored = _DESCRIBERS[format](file, input).fields
        return _split_with_stand_ins(split, file, selection, stored)


def _split_with_stand_ins(
    split: Splitter, file: InputFile, selection: Selection, stored: dict[str, str]
) -> list[Split]:
    """Splits a file whose header or schema lists the fields `stored`.

    A *stand-in* is another place to find a field, such as a column in another case or a folder's
    name. A required field gets one only once the format has failed to find it by its own rules,
    such as an Avro default.
    """
    absent = (path for path in selection.paths if path not in stored)
    available = {path: found for path in absent if (found := stand_in(path, stored, file.path))}
    used = {path: found for path, found in available.items() if path not in selection.required}
    # Each retry adds the stand-in for the one required field that the format reported missing.
    while True:
        try:
            return list(split(file, selection.with_stand_ins(used)))
        except MissingFieldError as error:
            if error.path not in available or error.path in used:
                raise
            used[error.path] = available[error.path]


def read_split(split: Split) -> Iterator[Batch]:
    """The events of one part of a file."""
    selection = split.selection
    with _blamed(split.path):
        for records in _READERS[type(split)](split):
            events = selection.events(records)
            yield Batch(events, selection.event_input, split.path, share=records.share)


def read_together(splits: Sequence[Split]) -> Iterator[tuple[Sequence[Split], Batch | None]]:
    """Groups small whole files, to save starting a decoder for each.

    A group comes with one batch of all its events, or with None if it is left to `read_split`.
    """
    groups = itertools.groupby(splits, lambda split: (type(split), split.selection))
    for (kind, selection), alike in groups:
        remaining: list[Any] = list(alike)
        if kind is not avro_files.AvroSplit:
            yield remaining, None
            continue
        for count, records in avro_files.read_together(remaining):
            group = remaining[:count]
            remaining = remaining[count:]
            if records is None:
                yield group, None
            else:
                events = selection.events(records)
                yield group, Batch(events, selection.event_input, group[0].path)


def reading_of(split: Split, fields: Collection[str]) -> object:
    """What decides the values of some fields of a file, besides its bytes and the shared settings.

    That is `quoting` in CSV, and in Avro the defaults and aliases that other schemas lend. The
    result is only for comparing: if two splits of one file give equal results, they read those
    fields alike.
    """
    selection = split.selection
    if isinstance(split, csv_files.CsvSplit):
        return selection.input.quoting
    if not isinstance(split, avro_files.AvroSplit):
        return None
    paths = selection.paths_of(tuple(fields))
    # A field may be read from another column, its stand-in. How that one is read matters too.
    paths += tuple(found.stored or "" for path, found in selection.stand_ins if path in paths)
    inherited = {path: found.meaning for path, found in split.inherited.items()}
    sources = inherited | dict(selection.stand_ins)
    return {path: source for path, source in sources.items() if path in paths}


@contextmanager
def _blamed(path: str) -> Iterator[None]:
    """Puts the file's name in front of a reader's refusal."""
    try:
        yield
    except FastGameError as error:
        error.args = (f"{path} {error}",)
        raise error from None
    except OSError as error:
        raise FastGameError(f"Cannot read {path}: {error.strerror or error}.") from error


def _resolve_format(file: InputFile, input: Input) -> tuple[str, Input]:
    """A file's format, and the settings to read it with. For TSV, `format` is set in them."""
    format = format_of(file.path, input)
    return format, replace(input, format=format) if format == "tsv" else input
