"""Reads Parquet files, in splits of whole row groups."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats import limits
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError, InputFile
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.formats.splits import Description, Split
from fastgame_beam.transforms.inputs.values.columns import Table, descend, normalised
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.storage import open_file

MAGIC = b"PAR1"


@dataclass(frozen=True)
class ParquetSplit(Split):
    """Adjacent row groups of a file that has `size` bytes."""

    groups: range
    size: int


def describe(file: InputFile, input: Input) -> Description:
    with _open(file.path, file.size) as parquet:
        chunks = _chunks(
            parquet, range(min(1, parquet.num_row_groups)), parquet.schema_arrow.names[:1]
        )
        codec = chunks[0].compression.lower() if chunks else "none"
        return Description("parquet", codec.replace("uncompressed", "none"), _fields(parquet))


def split(file: InputFile, selection: Selection) -> Sequence[Split]:
    with _open(file.path, file.size) as parquet:
        if not parquet.metadata.num_rows:
            return []
        fields = _fields(parquet)
        for path in selection.paths:
            if _route(list(parquet.schema_arrow), path) is None and path in selection.required:
                selection.refuse(path, fields)
        edges, size = [0], 0
        for group in range(parquet.num_row_groups):
            size += parquet.metadata.row_group(group).total_byte_size
            if size >= limits.SPLIT_BYTES or group + 1 == parquet.num_row_groups:
                edges, size = [*edges, group + 1], 0
    return [
        ParquetSplit(file.path, selection, groups, file.size)
        for groups in map(range, edges, edges[1:])
    ]


def read(part: ParquetSplit) -> Iterator[Table]:
    with _open(part.path, part.size) as parquet:
        fields = list(parquet.schema_arrow)
        routes = {path: route for path in part.selection.paths if (route := _route(fields, path))}
        stored = sorted({stored for _, stored in routes.values()})
        chunks = _chunks(parquet, part.groups, stored)
        counts = [parquet.metadata.row_group(group).num_rows for group in range(part.groups.stop)]
        done, count = sum(counts[: part.groups.start]), sum(counts[part.groups.start :])
        row_bytes = 1 + sum(chunk.total_uncompressed_size for chunk in chunks) // max(count, 1)
        # Spark's 96-bit times are instants, which Arrow takes for local times.
        instants = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "INT96"}
        # One long text can stand in every row, so it stays coded until it is measured.
        coded = {c.path_in_schema for c in chunks if c.has_dictionary_page} & {
            f.name for f in fields
        }
        coded -= {
            c.path_in_schema for c in chunks if c.total_uncompressed_size > limits.BATCH_BYTES
        }

    with _open(part.path, part.size, sorted(coded)) as parquet:
        for records in parquet.iter_batches(
            _rows_of(row_bytes), list(part.groups), stored, use_threads=False
        ):
            step = _rows_of(sum(map(_longest_entry, records.columns)))
            for start in range(0, len(records), step):
                some = records.slice(start, step)
                columns = dict.fromkeys(part.selection.paths, pa.nulls(len(some)))
                for path, (steps, name) in routes.items():
                    array = descend(some.column(steps[0]), steps[1:])
                    if name in instants:
                        array = array.view(pa.timestamp(array.type.unit, "UTC"))
                    columns[path] = normalised(array)
                places, done = np.arange(len(some)) + done + 1, done + len(some)
                share = 1 - (sum(counts) - done) / max(count, 1)
                yield Table(columns, places, "record {}".format, share=share)


def _rows_of(row_bytes: int) -> int:
    """How many rows of a size make a batch."""
    if row_bytes > limits.MAX_RECORD_BYTES:
        raise FastGameError(f"has a record over the limit of {limits.MAX_RECORD_BYTES >> 20} MiB.")
    return min(limits.BATCH_ROWS, limits.BATCH_BYTES // max(row_bytes, 1))


def _longest_entry(array: pa.Array) -> int:
    if pa.types.is_dictionary(array.type) and _word(array.type) in ("text", "bytes"):
        return pc.max(pc.binary_length(array.dictionary)).as_py() or 0
    return 0


@contextmanager
def _open(path: str, size: int, coded: Sequence[str] = ()) -> Iterator[pq.ParquetFile]:
    with open_file(path) as stream:
        if not MAGIC.startswith(stream.read(len(MAGIC))):
            raise FastGameError("is not a Parquet file. If it is another kind, set `format`.")
        stream.seek(max(size - len(MAGIC), 2 * len(MAGIC)))
        if stream.read(len(MAGIC) + 1) != MAGIC:
            raise IncompleteFileError(
                "has no Parquet footer: it was cut short, or is still being written."
            )
        try:
            yield pq.ParquetFile(
                stream,
                read_dictionary=list(coded),
                buffer_size=1 << 20,
                pre_buffer=False,
                coerce_int96_timestamp_unit="us",
                page_checksum_verification=True,
            )
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise FastGameError(f"is damaged, or cannot be read: {error}") from None


def _chunks(parquet: pq.ParquetFile, groups: range, names: Sequence[str]) -> list[Any]:
    """The metadata of the named columns in some row groups."""
    paths = [f"{parquet.schema.column(i).path}." for i in range(len(parquet.schema))]
    prefixes = tuple(f"{name}." for name in names)
    indices = [i for i, path in enumerate(paths) if path.startswith(prefixes)]
    chunks = []
    for group in groups:
        # pyarrow aborts the process on damaged metadata, where reading a row raises an error.
        if next(parquet.reader.iter_batches(1, [group], indices, use_threads=False), None):
            chunks += [parquet.metadata.row_group(group).column(i) for i in indices]
    return chunks


def _route(fields: list[pa.Field], path: str) -> tuple[list[str], str] | None:
    """The steps to a dotted field, and the stored column that holds it. A name may hold dots."""
    names = [field.name for field in fields]
    for field in sorted(fields, key=lambda field: field.name != path):
        if not f"{path}.".startswith(f"{field.name}."):
            continue
        if names.count(field.name) > 1:
            raise FastGameError(f"has several columns named `{field.name}`. Rename all but one.")
        if field.name == path:
            return [path], path
        rest = path[len(field.name) + 1 :]
        if pa.types.is_map(field.type) and _word(field.type.key_type) == "text":
            return [field.name, rest], field.name
        if pa.types.is_struct(field.type) and (inner := _route(list(field.type), rest)):
            return [field.name, *inner[0]], f"{field.name}.{inner[1]}"
    return None


def _fields(parquet: pq.ParquetFile) -> dict[str, str]:
    def leaves(fields: Any, prefix: str, depth: int) -> Iterator[tuple[str, str]]:
        if depth > limits.MAX_NESTING:
            raise FastGameError(f"has a schema over the limit of {limits.MAX_NESTING} levels.")
        for field in fields:
            if pa.types.is_struct(field.type):
                yield from leaves(field.type, f"{prefix}{field.name}.", depth + 1)
            else:
                yield prefix + field.name, _word(field.type)

    columns = map(parquet.schema.column, range(len(parquet.schema)))
    instants = {column.path for column in columns if column.physical_type == "INT96"}
    return {
        path: "timestamp" if path in instants else word
        for path, word in leaves(parquet.schema_arrow, "", 1)
    }


def _word(kind: pa.DataType) -> str:
    if pa.types.is_dictionary(kind):
        return _word(kind.value_type)
    if pa.types.is_timestamp(kind):
        return "timestamp" if kind.tz else "local timestamp"
    for test, word in (
        (pa.types.is_integer, "integer"),
        (pa.types.is_floating, "number"),
        (pa.types.is_decimal, "number"),
        (pa.types.is_boolean, "boolean"),
        (pa.types.is_date, "date"),
        (pa.types.is_null, "null"),
        (pa.types.is_map, "map"),
        (pa.types.is_nested, "list"),
    ):
        if test(kind):
            return word
    return "bytes" if "binary" in str(kind) else "text"
