"""Lists, checks, splits and reads the files of an input, whatever their format."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats import (
    avro_files,
    avro_records,
    csv_files,
    json_files,
    parquet_files,
)
from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.formats.splits import Description, Split
from fastgame_beam.transforms.inputs.formats.text_files import open_lines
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
_READERS: dict[type[Split], Callable[[Any], Iterator[Table]]] = {
    avro_files.AvroSplit: avro_files.read,
    parquet_files.ParquetSplit: parquet_files.read,
    csv_files.CsvSplit: csv_files.read,
    json_files.JsonSplit: json_files.read,
}


def describe_file(file: InputFile, input: Input) -> Description:
    """A file's format, codec and fields."""
    if not file.size:
        return Description(input.format or "empty", "none", {})
    with _blamed(file.path):
        return _format_of(file.path, input).describe(file, input)


def field_names(file: InputFile, input: Input) -> list[str]:
    """Every field that some record of a file has."""
    with _blamed(file.path):
        if file.size and _format_of(file.path, input) is json_files:
            return json_files.field_names(file, input)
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
        selection = Selection(input, tuple(fields), tuple(optional))
        return list(_format_of(file.path, input).split(file, selection))


def read_split(split: Split) -> Iterator[Batch]:
    """The events of one part of a file."""
    selection = split.selection
    with _blamed(split.path):
        for records in _READERS[type(split)](split):
            yield Batch(selection.events(records), selection.event_input, split.path)


def reading_of(split: Split, fields: Collection[str]) -> object:
    """What `quoting` and other schemas make of some fields of a file. Equal if they read alike."""
    if isinstance(split, avro_files.AvroSplit):
        paths = split.selection.paths_of(tuple(fields))
        return {path: found.meaning for path, found in split.inherited.items() if path in paths}
    return split.selection.input.quoting if isinstance(split, csv_files.CsvSplit) else None


@contextmanager
def _blamed(path: str) -> Iterator[None]:
    """Puts the file's name in front of a reader's refusal."""
    try:
        yield
    except FastGameError as error:
        raise type(error)(f"{path} {error}") from None
    except OSError as error:
        raise FastGameError(f"Cannot read {path}: {error.strerror or error}.") from error


def _format_of(path: str, input: Input) -> ModuleType:
    """The reader for the stated format, or else for the file's first bytes or its name."""
    if input.format:
        return _FORMATS[input.format]
    with open_file(path) as stream:
        head = stream.read(4)
    if head == avro_records.MAGIC:
        return avro_files
    if head == parquet_files.MAGIC:
        return parquet_files
    if head in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise FastGameError("is a zip archive or a workbook. Unpack it, or save it as CSV.")
    if (extension := path.lower().rpartition(".")[2]) in _FORMATS:
        return _FORMATS[extension]
    with open_lines(path, input.encoding) as lines:
        start = lines.text.read(4096).lstrip()
    if start.startswith(("Obj\x01", "PAR1")):
        raise FastGameError(f"must be unpacked from {lines.codec}: its format compresses itself.")
    if "\0" in start:
        raise FastGameError(f"is in none of the formats {', '.join(FORMATS)}.")
    return json_files if re.match(r"\x1e?(\{|\[\s*[{\]]|null\b)", start) else csv_files
