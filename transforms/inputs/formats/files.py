"""Lists, checks, splits and reads the files of an input, whatever their format."""

import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import ModuleType
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro import avro_files, avro_records
from fastgame_beam.transforms.inputs.formats.csv import csv_files
from fastgame_beam.transforms.inputs.formats.json import json_files
from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.formats.parquet import parquet_files
from fastgame_beam.transforms.inputs.formats.selection import MissingFieldError, Selection
from fastgame_beam.transforms.inputs.formats.splits import Description, Split
from fastgame_beam.transforms.inputs.formats.stand_ins import folded, folder_keys, stand_in
from fastgame_beam.transforms.inputs.formats.tables import table_files
from fastgame_beam.transforms.inputs.formats.text.text_files import open_lines
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import Table
from fastgame_beam.transforms.inputs.values.spec import FORMATS, Input
from fastgame_beam.transforms.storage import open_file

_FORMATS = {
    "avro": avro_files,
    "parquet": parquet_files,
    "csv": csv_files,
    "tsv": csv_files,
    "jsonl": json_files,
}
_UNREAD = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a zip archive or a workbook. Unpack it, or save it as CSV",
    rb"ORC[\x00-\x1f]|ORC.\0": "an ORC file. Convert it to Parquet",
    rb"ARROW1\0": "an Arrow file. Convert it to Parquet",
    rb"SEQ[\x04-\x06]": "a Hadoop sequence file. Convert it to Avro",
    rb"SQLite format 3": "an SQLite database. Export a table as CSV",
    rb"\x89LZO": "packed with LZO. Unpack it",
}
_JSON_START = re.compile(r'\x1e?(\{|\[\s*[{\]]|null\b|"\{\s*\\")')
_READERS: dict[type[Split], Callable[[Any], Iterator[Table]]] = {
    avro_files.AvroSplit: avro_files.read,
    parquet_files.ParquetSplit: parquet_files.read,
    csv_files.CsvSplit: csv_files.read,
    json_files.JsonSplit: json_files.read,
}
_selection = functools.lru_cache(maxsize=32)(Selection)  # files share one, and what it works out


def describe_file(file: InputFile, input: Input) -> Description:
    """A file's format, codec and fields, with those that its folders or its table give it."""
    if not file.size:
        return Description(input.format or "empty", "none", {})
    with _blamed(file.path):
        if file.table:
            return table_files.describe(file, input)
        reader, input = _format_of(file.path, input)
        found = reader.describe(file, input)
    stored = set(map(folded, found.fields))
    keys = {key: "text" for key in folder_keys(file.path) if folded(key) not in stored}
    return replace(found, fields=found.fields | keys) if found.fields else found


def field_names(file: InputFile, input: Input) -> list[str]:
    """Every field that some record of a file has."""
    with _blamed(file.path):
        if file.size and _format_of(file.path, input)[0] is json_files:
            return [*json_files.field_names(file, input), *folder_keys(file.path)]
    return list(describe_file(file, input).fields)


def split_file(
    file: InputFile, input: Input, fields: tuple[str, ...], optional: tuple[str, ...] = ()
) -> list[Split]:
    """Checks a file's header and end, and cuts it into parts; an empty file has none.

    The file must have the input's time and sign, and `fields`. Absent `optional` fields are null.
    """
    if not file.size:
        return []
    with _blamed(file.path):
        if file.table:
            return list(table_files.split(file, _selection(input, tuple(fields), tuple(optional))))
        reader, input = _format_of(file.path, input)
        selection = _selection(input, tuple(fields), tuple(optional))
        if reader is json_files:  # It has no schema, so each record is searched by itself.
            return list(reader.split(file, selection))
        if reader is csv_files:
            stored = csv_files.describe(file, input, selection.required).fields
        else:
            stored = reader.describe(file, input).fields
        return _split_with_stand_ins(reader, file, selection, stored)


def _split_with_stand_ins(
    reader: ModuleType, file: InputFile, selection: Selection, stored: dict[str, str]
) -> list[Split]:
    """A field that the format's own rules find, such as an Avro default, needs no stand-in."""
    absent = (path for path in selection.paths if path not in stored)
    found = {path: one for path in absent if (one := stand_in(path, stored, file.path))}
    used = {p: one for p, one in found.items() if p not in selection.required}
    while True:
        try:
            return list(reader.split(file, selection.with_stand_ins(used)))
        except MissingFieldError as error:
            if error.path not in found or error.path in used:
                raise
            used[error.path] = found[error.path]


def read_split(split: Split) -> Iterator[Batch]:
    """The events of one part of a file."""
    selection = split.selection
    with _blamed(split.path):
        for records in _READERS[type(split)](split):
            events = selection.events(records)
            yield Batch(events, selection.event_input, split.path, share=records.share)


def read_together(splits: Sequence[Split]) -> Iterator[tuple[Sequence[Split], Batch | None]]:
    """Small whole files in groups, each with one lenient batch if its format can decode it so."""
    groups = itertools.groupby(splits, lambda own: (type(own), own.selection))
    for (kind, selection), alike in groups:
        some: list[Any] = [*alike]
        if kind is not avro_files.AvroSplit:
            yield some, None
            continue
        for count, records in avro_files.read_together(some):
            own, some, batch = some[:count], some[count:], None
            if records is not None:
                events = selection.events(records)
                batch = Batch(events, selection.event_input, own[0].path, lenient=True)
            yield own, batch


def reading_of(split: Split, fields: Collection[str]) -> object:
    """What `quoting` and other schemas make of some fields of a file. Equal if they read alike."""
    if isinstance(split, avro_files.AvroSplit):
        paths = split.selection.paths_of(tuple(fields))
        inherited = {path: found.meaning for path, found in split.inherited.items()}
        sources = inherited | dict(split.selection.stand_ins)
        paths += tuple(one.stored or "" for path, one in split.selection.stand_ins if path in paths)
        return {path: source for path, source in sources.items() if path in paths}
    return split.selection.input.quoting if isinstance(split, csv_files.CsvSplit) else None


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


def _format_of(path: str, input: Input) -> tuple[ModuleType, Input]:
    """The reader for the stated format, or else for the file's first bytes or its name."""
    if not input.format and input.columns and re.search(r"\.(tsv|tab)(\.\w+)?$", path.lower()):
        input = replace(input, format="tsv")
    return _FORMATS[input.format] if input.format else _guessed_format(path, input), input


def _guessed_format(path: str, input: Input) -> ModuleType:
    with open_file(path) as stream:
        head = stream.read(16)
    if head.startswith(avro_records.MAGIC):
        return avro_files
    if head.startswith(parquet_files.MAGIC):
        return parquet_files
    for magic, kind in _UNREAD.items():
        if re.match(magic, head):
            raise FastGameError(f"is {kind}.")
    if (extension := path.lower().rpartition(".")[2]) in _FORMATS:
        return _FORMATS[extension]
    with open_lines(path, input.encoding) as lines:
        start = lines.text.read(4096).lstrip()
    if start.startswith(("Obj\x01", "PAR1")):
        raise FastGameError(f"must be unpacked from {lines.codec}: its format compresses itself.")
    if start[257:262] == "ustar":
        raise FastGameError("is a tar archive. Unpack it.")
    if "\0" in start:
        raise FastGameError(f"is in none of the formats {', '.join(FORMATS)}.")
    named = re.search(r"\.(nd)?jsonl?(\.(?!csv|tsv)\w+)?$", path.lower())
    return json_files if named or (_JSON_START.match(start) and not input.columns) else csv_files
