"""Reads Avro container files into tables, in splits that workers can read in parallel.

A file is a header and then blocks of records, each followed by the file's sync marker. A split is
a range of bytes, and owns the blocks that begin in it, which a worker finds by that marker.

A selection is the set of fields that the job reads, named by dotted paths. If an older file lacks
one, it "inherits" an alias or a default from another version of the schema. Errors are worded to
follow a file's name.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro.avro_bounds import layout, whole_records
from fastgame_beam.transforms.inputs.formats.avro.avro_container import (
    CUT_SHORT,
    SYNC_BYTES,
    Block,
    next_block,
    parse_schema,
    read_blocks,
    read_header,
)
from fastgame_beam.transforms.inputs.formats.avro.avro_records import AvroDecoder, missing_fields
from fastgame_beam.transforms.inputs.formats.avro.avro_schemas import AvroSchema
from fastgame_beam.transforms.inputs.formats.avro.avro_versions import Inherited, agreed, inherit
from fastgame_beam.transforms.inputs.formats.limits import (
    BATCH_BYTES,
    BATCH_ROWS,
    SPLIT_BYTES,
)
from fastgame_beam.transforms.inputs.formats.listing import (
    IncompleteFileError,
    InputFile,
    list_files,
)
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.formats.splits import Description, Split
from fastgame_beam.transforms.inputs.values.columns import Column, Table
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.storage import open_file


@dataclass(frozen=True)
class AvroSplit(Split):
    """The blocks that begin in the bytes from `start` to `end`.

    `sync` is the file's marker, and `inherited` says what to read for fields that it lacks.
    """

    start: int
    end: int
    sync: bytes
    inherited: dict[str, Inherited]


_fields = functools.lru_cache(maxsize=32)(AvroSchema.describe)


def describe(file: InputFile, input: Input) -> Description:
    """A file's codec and fields, from its header."""
    with open_file(file.path) as stream:
        header = read_header(stream)
    return Description("avro", header.codec.replace("null", "none"), dict(_fields(header.schema)))


def split(file: InputFile, selection: Selection) -> Sequence[Split]:
    """Checks that a file is whole and has the selection's fields, and cuts it into equal splits."""
    with open_file(file.path) as stream:
        header = read_header(stream)
        stream.seek(max(file.size - SYNC_BYTES, 0))
        if file.size < header.size or stream.read(SYNC_BYTES) != header.sync:
            raise IncompleteFileError(CUT_SHORT)
    if file.size == header.size:
        return []

    def find(path: str) -> Inherited | None:
        # Schemas that the job names decide first. Failing those, the other files' must agree.
        stated = [parse_schema(text) for _, text in reversed(selection.input.schemas)]
        return inherit(path, header.schema, stated) or agreed(
            path, header.schema, _versions(selection.input.paths, file.listing)
        )

    inherited = missing_fields(header.schema, selection, find)
    count = math.ceil((file.size - header.size) / SPLIT_BYTES)
    edges = [header.size + (file.size - header.size) * i // count for i in range(count + 1)]
    return [
        AvroSplit(file.path, selection, edges[i], edges[i + 1], header.sync, inherited)
        for i in range(count)
    ]


@functools.lru_cache(maxsize=16)
def _versions(patterns: tuple[str, ...], listing: int) -> dict[AvroSchema, str]:
    """Maps each schema among an input's files to one file that has it.

    `listing` identifies one listing of the files. It is only part of the cache's key, so that the
    headers are read again after each new listing.
    """
    versions: dict[AvroSchema, str] = {}
    for file in list_files(Input(paths=patterns), optional=True):
        with contextlib.suppress(FastGameError, OSError), open_file(file.path) as stream:
            versions.setdefault(read_header(stream).schema, file.path)
    return versions


def read(part: AvroSplit) -> Iterator[Table]:
    """The selected fields of a split, a batch at a time."""
    paths = part.selection.paths
    with open_file(part.path) as stream:
        header = read_header(stream)
        if header.sync != part.sync:
            raise FastGameError("was replaced while it was being read.")
        if part.inherited:
            decoder = AvroDecoder(header.schema, paths, part.inherited)
        else:
            decoder = _decoder(header.schema, paths)
        start = next_block(stream, header.sync, part.start, part.end)
        # A split in mid-file cannot know how many records precede it, so it counts from its start.
        label = "record {}" if start == header.size else f"record {{}} after byte {start}"
        done = 0
        for group in _grouped(read_blocks(stream, header, start, part.end)):
            try:
                for columns, count in _decode(decoder, paths, group):
                    yield Table(columns, np.arange(done + 1, done + count + 1), label.format)
                    done += count
            except FastGameError as error:
                place = label.format(done + 1)
                raise FastGameError(f"is damaged: {place} or a later one {error}.") from None


def read_together(parts: Sequence[AvroSplit]) -> Iterator[tuple[int, Table | None]]:
    """Reads many small files into few tables, since starting the decoder costs more than a file.

    Yields pairs of a number of consecutive files and their table. The table is None if anything in
    those files is odd, and the caller must then give each of them to `read`.
    """
    blocks: list[Block] = []
    schema = None
    files = size = rows = 0
    for part in parts:
        file_schema, file_blocks = _small_file(part)
        if files and (file_schema is not schema or size >= BATCH_BYTES or rows >= BATCH_ROWS):
            yield files, _joined(schema, part.selection.paths, blocks)
            blocks = []
            files = size = rows = 0
        schema = file_schema
        files += 1
        for data, count in file_blocks:
            blocks.append((data, count))
            size += len(data)
            rows += count
    if files:
        yield files, _joined(schema, parts[0].selection.paths, blocks)


def _small_file(part: AvroSplit) -> tuple[AvroSchema | None, list[Block]]:
    """Returns the schema and blocks of a file that can be read together with others.

    It must be whole, fit in one batch, and inherit no field. Otherwise the result is (None, []).
    """
    with contextlib.suppress(FastGameError, OSError), open_file(part.path) as stream:
        header = read_header(stream)
        if (header.sync, header.size) == (part.sync, part.start) and not part.inherited:
            first, *more = islice(_grouped(read_blocks(stream, header, part.start, part.end)), 2)
            if not more:
                return header.schema, first
    return None, []


def _joined(schema: AvroSchema | None, paths: tuple[str, ...], blocks: list[Block]) -> Table | None:
    """The blocks of several files as one table, if each holds exactly the records that it says."""
    if schema is None or not blocks or (code := _layout(schema)) is None:
        return None
    data = b"".join(data for data, _ in blocks)
    counts = np.array([count for _, count in blocks])
    edges = np.cumsum([0, *(len(data) for data, _ in blocks)])
    if np.diff(edges).max() > schema.record_limit:
        return None
    whole, _ = whole_records(code, np.frombuffer(data, np.uint8), edges[:-1], edges[1:], counts)
    total = int(counts.sum())
    columns = _decoder(schema, paths).columns([data], total) if whole.all() else None
    return Table(columns, np.arange(total), str) if columns else None


_layout = functools.lru_cache(maxsize=32)(layout)


@functools.lru_cache(maxsize=32)
def _decoder(schema: AvroSchema, paths: tuple[str, ...]) -> AvroDecoder:
    return AvroDecoder(schema, paths, {})


def _decode(
    decoder: AvroDecoder, paths: Sequence[str], group: list[Block]
) -> Iterator[tuple[dict[str, Column], int]]:
    """Batches of columns with their lengths, by the fast decoder if it takes the whole group."""
    total = sum(count for _, count in group)
    if total and (columns := decoder.columns([data for data, _ in group], total)):
        for start in range(0, total, 2 * BATCH_ROWS):
            end = min(start + 2 * BATCH_ROWS, total)
            yield {path: column[start:end] for path, column in columns.items()}, end - start
        return
    rows = chain.from_iterable(decoder.rows(data, count) for data, count in group)
    while some := list(islice(rows, BATCH_ROWS // 4)):
        yield {path: [row[i] for row in some] for i, path in enumerate(paths)}, len(some)


def _grouped(blocks: Iterator[Block]) -> Iterator[list[Block]]:
    """Blocks in groups of about one batch."""
    group = []
    size = rows = 0
    for data, count in blocks:
        group.append((data, count))
        size += len(data) + 100  # Even an empty block takes memory.
        rows += count
        if size >= BATCH_BYTES or rows >= BATCH_ROWS:
            yield group
            group = []
            size = rows = 0
    yield group
