"""Reads Parquet files, in splits of whole row groups.

A split is the part of a file that one task reads. Only damage or the schema can make this reader
raise. If a value could, one person's record would stop the job, which outsiders can see. So odd
values are passed on, and long ones only make the batches smaller. Much of the code sizes those
batches, since a long text that is stored once in a dictionary can fill memory when it is expanded.

A file may belong to a table, which can rename its columns and mark some of its rows as deleted.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fastgame_beam.core.compiled import Ints, Mask
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats import limits
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError, InputFile
from fastgame_beam.transforms.inputs.formats.parquet.parquet_schema import (
    Route,
    find_route,
    leaf_types,
    type_word,
    with_instants,
)
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.formats.splits import Description, Split
from fastgame_beam.transforms.inputs.values.columns import Table, normalised, take
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.storage import open_file

MAGIC = b"PAR1"
_PROBE_ROWS = 256
# Gives a file's fields, in their order, with the names and types that its table has for them.
Rename = Callable[[pa.Schema], list[pa.Field]]


@dataclass(frozen=True)
class ParquetSplit(Split):
    """Adjacent row groups of a file that has `size` bytes.

    `routes` has each selected path that the file has. `deleted` has a bit for each row of the
    split, which is set if the file's table has deleted the row. It is empty if there is none.
    """

    groups: range
    size: int
    routes: tuple[tuple[str, Route], ...]
    deleted: bytes = b""


def describe(file: InputFile, input: Input, rename: Rename | None = None) -> Description:
    """A file's fields and their types, with the compression of its first column."""
    with _open(file.path, file.size) as parquet:
        first_group = range(min(1, parquet.num_row_groups))
        chunks = _column_chunks(parquet, first_group, parquet.schema_arrow.names[:1])
        codec = chunks[0].compression.lower() if chunks else "none"
        fields = dict(leaf_types(_shown_fields(parquet, rename)))
        return Description("parquet", codec.replace("uncompressed", "none"), fields)


def split(
    file: InputFile, selection: Selection, rename: Rename | None = None, deleted: Ints | None = None
) -> Sequence[Split]:
    """Checks the schema and cuts the file. `deleted` has the positions of rows to leave out."""
    with _open(file.path, file.size) as parquet:
        if not parquet.metadata.num_rows:
            return []
        routes = _routes(parquet, selection, rename)
        groups = [parquet.metadata.row_group(group) for group in range(parquet.num_row_groups)]
        first_rows = [0, *itertools.accumulate(group.num_rows for group in groups)]
        runs = list(_runs_of_groups([group.total_byte_size for group in groups]))

    if deleted is None or not len(deleted):
        return [ParquetSplit(file.path, selection, run, file.size, routes) for run in runs]
    if deleted.max() >= first_rows[-1]:
        raise FastGameError("has fewer rows than its deletion vector names. Restore the table.")
    is_deleted = np.zeros(first_rows[-1], bool)
    is_deleted[deleted] = True
    splits = []
    for run in runs:
        bits = np.packbits(is_deleted[first_rows[run.start] : first_rows[run.stop]])
        splits.append(ParquetSplit(file.path, selection, run, file.size, routes, bits.tobytes()))
    return splits


def read(part: ParquetSplit) -> Iterator[Table]:
    """Yields the selected fields of a split, in batches of bounded size, without deleted rows.

    It first estimates a row's bytes from the metadata and from the longest dictionary entries. Then
    it opens the file again, with the chosen columns left as dictionaries, and reads it.
    """
    columns = sorted({route.column for _, route in part.routes})
    with _open(part.path, part.size) as parquet:
        counts = [parquet.metadata.row_group(group).num_rows for group in range(part.groups.stop)]
        rows_before = sum(counts[: part.groups.start])
        rows = sum(counts[part.groups.start :])
        chunks = _column_chunks(parquet, part.groups, columns)
        row_bytes = 1 + sum(chunk.total_uncompressed_size for chunk in chunks) // max(rows, 1)
        coded, swelling = _dictionary_columns(chunks, parquet.schema_arrow.names)
    if swelling:
        row_bytes += _longest_row(part, swelling)

    is_deleted = np.unpackbits(np.frombuffer(part.deleted, np.uint8)).view(bool)
    done = 0
    with _open(part.path, part.size, coded) as parquet:
        for records in _batches(parquet, part.groups, columns, row_bytes):
            end = done + len(records)
            table = _table(part, records, rows_before + done, share=end / max(rows, 1))
            if part.deleted:
                _drop_rows(table, is_deleted[done:end])
            done = end
            if len(table.places):
                yield table


def _shown_fields(parquet: pq.ParquetFile, rename: Rename | None) -> list[pa.Field]:
    """A file's fields as the job sees them."""
    # Spark's 96-bit times are instants, which Arrow takes for local times.
    leaves = map(parquet.schema.column, range(len(parquet.schema)))
    instants = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}
    fields = with_instants(list(parquet.schema_arrow), instants)
    return rename(pa.schema(fields)) if rename else fields


def _routes(
    parquet: pq.ParquetFile, selection: Selection, rename: Rename | None
) -> tuple[tuple[str, Route], ...]:
    """Pairs each selected path with its stored column. Refuses a file that lacks a required one."""
    stored = list(parquet.schema_arrow)
    shown = _shown_fields(parquet, rename)
    known = dict(leaf_types(shown))
    routes = []
    for path in selection.paths:
        if route := find_route(stored, shown, path):
            routes.append((path, route))
        elif path in selection.required:
            selection.refuse(path, known)
    return tuple(routes)


def _runs_of_groups(group_bytes: Sequence[int]) -> Iterator[range]:
    """Adjacent row groups, in runs of about one split's bytes."""
    start = total = 0
    for end, size in enumerate(group_bytes, 1):
        total += size
        if total >= limits.SPLIT_BYTES or end == len(group_bytes):
            yield range(start, end)
            start = end
            total = 0


def _dictionary_columns(chunks: list[Any], top_level: list[str]) -> tuple[list[str], list[str]]:
    """The columns to read as dictionaries, and other texts that could swell as they are read.

    A dictionary stores one long text once, though it can stand in every row. So a file's size does
    not bound a batch's, and entries must be measured before they are expanded.

    The first list has the top-level columns that Arrow can keep as dictionaries. The second has the
    other dictionary-coded texts that could exceed a batch's bytes, for `_longest_row` to measure.
    """
    coded, large, swelling = set(), set(), set()
    for chunk in chunks:
        path, size = chunk.path_in_schema, chunk.total_uncompressed_size
        if size > limits.BATCH_BYTES:  # Arrow would gather all its values in one dictionary.
            large.add(path)
        if chunk.has_dictionary_page and path in top_level:
            coded.add(path)
        is_coded_text = chunk.has_dictionary_page and chunk.physical_type == "BYTE_ARRAY"
        if is_coded_text and size * chunk.num_values > limits.BATCH_BYTES:
            swelling.add(path)
    coded -= large
    return sorted(coded), sorted(swelling - coded)


def _longest_row(part: ParquetSplit, leaves: list[str]) -> int:
    """The most bytes that one row can have in the dictionary-coded columns `leaves`.

    It sums the longest entry of each dictionary. A few rows of each row group suffice, since the
    first value that is read from a group brings that group's whole dictionary.
    """
    longest = 0
    with _open(part.path, part.size, leaves) as parquet:
        for group in part.groups:
            for records in parquet.iter_batches(_PROBE_ROWS, [group], leaves, use_threads=False):
                longest = max(longest, _longest_entries(records))
                if all(len(entries) for entries in _text_dictionaries(records.columns)):
                    break
    return longest


def _longest_entries(records: pa.RecordBatch) -> int:
    """The bytes of the longest text in each dictionary of some records, summed."""
    dictionaries = _text_dictionaries(records.columns)
    return sum(pc.max(pc.binary_length(entries)).as_py() or 0 for entries in dictionaries)


def _text_dictionaries(arrays: Sequence[pa.Array]) -> Iterator[pa.Array]:
    for array in arrays:
        if pa.types.is_dictionary(array.type):
            if type_word(array.type) in ("text", "bytes"):
                yield array.dictionary
        elif pa.types.is_struct(array.type):
            yield from _text_dictionaries([*map(array.field, range(array.type.num_fields))])
        elif pa.types.is_nested(array.type):
            yield from _text_dictionaries([array.values])


def _batches(
    parquet: pq.ParquetFile, groups: range, columns: list[str], row_bytes: int
) -> Iterator[pa.RecordBatch]:
    """Records in batches that stay small once their dictionaries are expanded."""
    batches = parquet.iter_batches(_batch_rows(row_bytes), list(groups), columns, use_threads=False)
    for records in batches:
        step = _batch_rows(_longest_entries(records))
        for start in range(0, len(records), step):
            yield records.slice(start, step)


def _batch_rows(row_bytes: int) -> int:
    return max(1, min(limits.BATCH_ROWS, limits.BATCH_BYTES // max(row_bytes, 1)))


def _table(part: ParquetSplit, records: pa.RecordBatch, rows_before: int, share: float) -> Table:
    """A `Table` of the selected paths, null where the file lacks one.

    `rows_before` counts the file's earlier rows. `share` is the fraction of the split read so far.
    """
    columns = dict.fromkeys(part.selection.paths, pa.nulls(len(records)))
    for path, route in part.routes:
        columns[path] = normalised(route.follow(records))
    places = np.arange(len(records)) + rows_before + 1
    return Table(columns, places, "record {}".format, share=share)


def _drop_rows(table: Table, is_deleted: Mask) -> None:
    kept = np.flatnonzero(~is_deleted)
    table.columns = {path: take(column, kept) for path, column in table.columns.items()}
    table.places = table.places[kept]


@contextmanager
def _open(path: str, size: int, dictionaries: Sequence[str] = ()) -> Iterator[pq.ParquetFile]:
    """Opens a whole file. The columns in `dictionaries` are read without being expanded."""
    with open_file(path) as stream:
        if not MAGIC.startswith(stream.read(len(MAGIC))):
            raise FastGameError("is not a Parquet file. If it is another kind, set `format`.")
        # A whole file ends with `MAGIC` too. One byte more is read, to notice a file that has
        # grown.
        stream.seek(max(size - len(MAGIC), 2 * len(MAGIC)))
        if stream.read(len(MAGIC) + 1) != MAGIC:
            raise IncompleteFileError(
                "has no Parquet footer: it was cut short, or is still being written."
            )
        try:
            yield pq.ParquetFile(
                stream,
                read_dictionary=list(dictionaries),
                buffer_size=1 << 20,
                pre_buffer=False,
                coerce_int96_timestamp_unit="us",
                page_checksum_verification=True,
            )
        except (pa.ArrowException, OSError, UnicodeError, KeyError) as error:
            raise FastGameError(f"is damaged, or cannot be read: {error}") from None


def _column_chunks(parquet: pq.ParquetFile, groups: range, names: Sequence[str]) -> list[Any]:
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
