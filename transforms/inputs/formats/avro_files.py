"""Reads Avro container files, in splits that start at a sync marker.

Blocks are framed and decompressed here, because no Avro library bounds what they expand to.
"""

import bz2
import contextlib
import functools
import lzma
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, BinaryIO

import cramjam
import lz4.block
import numpy as np

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro_records import MAGIC, AvroDecoder, missing_fields
from fastgame_beam.transforms.inputs.formats.avro_schemas import AvroSchema
from fastgame_beam.transforms.inputs.formats.avro_versions import Inherited, agreed, inherit
from fastgame_beam.transforms.inputs.formats.compression import zstd
from fastgame_beam.transforms.inputs.formats.limits import (
    BATCH_BYTES,
    BATCH_ROWS,
    MAX_BLOCK_BYTES,
    MAX_BLOCK_RECORDS,
    MAX_HEADER_BYTES,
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

_SYNC_BYTES = 16
_CUT_SHORT = "ends in the middle of its Avro data: it was cut short, or is still being written."
_TOO_LARGE = f"has an Avro block over the limit of {MAX_BLOCK_BYTES >> 20} MiB, or is damaged."
_STREAMS: dict[str, Any] = {
    "deflate": lambda: zlib.decompressobj(-15),
    "bzip2": bz2.BZ2Decompressor,
    "xz": lambda: lzma.LZMADecompressor(memlimit=4 * MAX_BLOCK_BYTES),
    "zstandard": zstd.ZstdDecompressor,
}
_CODECS = ("null", "snappy", "lz4", *_STREAMS)


@dataclass(frozen=True)
class _Header:
    schema: AvroSchema
    codec: str
    sync: bytes
    size: int


@dataclass(frozen=True)
class AvroSplit(Split):
    """The blocks that follow a sync marker which ends in the bytes from `start` to `end`."""

    start: int
    end: int
    sync: bytes
    inherited: dict[str, Inherited]


def describe(file: InputFile, input: Input) -> Description:
    with open_file(file.path) as stream:
        header = _read_header(stream)
    return Description("avro", header.codec.replace("null", "none"), header.schema.describe())


def split(file: InputFile, selection: Selection) -> Sequence[Split]:
    with open_file(file.path) as stream:
        header = _read_header(stream)
        stream.seek(max(file.size - _SYNC_BYTES, 0))
        if file.size < header.size or stream.read(_SYNC_BYTES) != header.sync:
            raise IncompleteFileError(_CUT_SHORT)
    if file.size == header.size:
        return []

    def find(path: str) -> Inherited | None:
        stated = [_parse_schema(text) for _, text in reversed(selection.input.schemas)]
        return inherit(path, header.schema, stated) or agreed(
            path, header.schema, _versions(selection.input.paths, file.listing)
        )

    inherited = missing_fields(header.schema, selection, find)
    count = -((header.size - file.size) // SPLIT_BYTES)
    edges = [header.size + (file.size - header.size) * i // count for i in range(count + 1)]
    return [
        AvroSplit(file.path, selection, edges[i], edges[i + 1], header.sync, inherited)
        for i in range(count)
    ]


@functools.lru_cache(maxsize=16)
def _versions(patterns: tuple[str, ...], listing: int) -> dict[AvroSchema, str]:
    """The schemas of an input, each with a file that has it. They are read once a `listing`."""
    versions: dict[AvroSchema, str] = {}
    for file in list_files(Input(paths=patterns), optional=True):
        with contextlib.suppress(FastGameError, OSError), open_file(file.path) as stream:
            versions.setdefault(_read_header(stream).schema, file.path)
    return versions


def read(part: AvroSplit) -> Iterator[Table]:
    paths = part.selection.paths
    with open_file(part.path) as stream:
        header = _read_header(stream)
        if header.sync != part.sync:
            raise FastGameError("was replaced while it was being read.")
        inherits = part.inherited
        decoder = (
            AvroDecoder(header.schema, paths, inherits)
            if inherits
            else _decoder(header.schema, paths)
        )
        start = _next_block(stream, header.sync, part.start, part.end)
        label = "record {}" if start == header.size else f"record {{}} after byte {start}"
        done = 0
        for group in _grouped(_blocks(stream, header, start, part.end)):
            try:
                for columns, count in _decode(decoder, paths, group):
                    yield Table(columns, np.arange(done + 1, done + count + 1), label.format)
                    done += count
            except FastGameError as error:
                place = label.format(done + 1)
                raise FastGameError(f"is damaged: {place} or a later one {error}.") from None


@functools.lru_cache(maxsize=32)
def _decoder(schema: AvroSchema, paths: tuple[str, ...]) -> AvroDecoder:
    return AvroDecoder(schema, paths, {})


def _decode(
    decoder: AvroDecoder, paths: Sequence[str], group: list[tuple[bytes, int]]
) -> Iterator[tuple[dict[str, Column], int]]:
    total = sum(count for _, count in group)
    if total and (columns := decoder.columns([data for data, _ in group], total)):
        for start in range(0, total, 2 * BATCH_ROWS):
            end = min(start + 2 * BATCH_ROWS, total)
            yield {path: column[start:end] for path, column in columns.items()}, end - start
        return
    rows = chain.from_iterable(decoder.rows(data, count) for data, count in group)
    while some := list(islice(rows, BATCH_ROWS // 4)):
        yield {path: [row[i] for row in some] for i, path in enumerate(paths)}, len(some)


def _grouped(blocks: Iterator[tuple[bytes, int]]) -> Iterator[list[tuple[bytes, int]]]:
    group, size, rows = [], 0, 0
    for data, count in blocks:
        group.append((data, count))
        size, rows = size + len(data) + 100, rows + count
        if size >= BATCH_BYTES or rows >= BATCH_ROWS:
            yield group
            group, size, rows = [], 0, 0
    yield group


def _read_exactly(stream: BinaryIO, size: int) -> bytes:
    if len(data := stream.read(size)) < size:
        raise IncompleteFileError(_CUT_SHORT)
    return data


def _read_long(stream: BinaryIO) -> int:
    word = 0
    for shift in range(0, 70, 7):
        byte = _read_exactly(stream, 1)[0]
        word |= (byte & 127) << shift
        if byte < 128:
            return (word >> 1) ^ -(word & 1)
    raise FastGameError("is damaged: it has a length of more than 64 bits.")


_parse_schema = functools.lru_cache(maxsize=32)(AvroSchema)


def _read_header(stream: BinaryIO) -> _Header:
    def read_bytes() -> bytes:
        if not 0 <= (size := _read_long(stream)) <= MAX_HEADER_BYTES - stream.tell():
            raise FastGameError(
                f"has an Avro header over the limit of {MAX_HEADER_BYTES >> 20} MiB, or is damaged."
            )
        return _read_exactly(stream, size)

    if not MAGIC.startswith(stream.read(len(MAGIC))):
        raise FastGameError("is not an Avro container file. If it is another kind, set `format`.")
    metadata = {}
    while count := _read_long(stream):
        if count < 0:
            _read_long(stream)
        for _ in range(abs(count)):
            key = read_bytes()
            metadata[key] = read_bytes()
    sync = _read_exactly(stream, _SYNC_BYTES)
    codec = metadata.get(b"avro.codec", b"null").decode(errors="replace")
    if codec not in _CODECS:
        raise FastGameError(f"has the codec `{codec[:40]}`, which is none of {', '.join(_CODECS)}.")
    return _Header(_parse_schema(metadata.get(b"avro.schema", b"")), codec, sync, stream.tell())


def _next_block(stream: BinaryIO, sync: bytes, start: int, end: int) -> int:
    """Where the first block from `start` on begins; `end` or more if none begins before it."""
    for at in range(start - _SYNC_BYTES, end, 1 << 16):
        stream.seek(at)
        if (found := stream.read((1 << 16) + _SYNC_BYTES).find(sync)) >= 0:
            return at + found + _SYNC_BYTES
    return end


def _blocks(stream: BinaryIO, header: _Header, start: int, end: int) -> Iterator[tuple[bytes, int]]:
    stream.seek(start)
    while (at := stream.tell()) < end:
        count, size = _read_long(stream), _read_long(stream)
        if not 0 <= size <= MAX_BLOCK_BYTES:
            raise FastGameError(_TOO_LARGE)
        if not 0 <= count <= MAX_BLOCK_RECORDS:
            raise FastGameError(
                f"has an Avro block over the limit of {MAX_BLOCK_RECORDS:,} records, or is damaged."
            )
        data = stream.read(size)
        if stream.read(_SYNC_BYTES) != header.sync:
            raise FastGameError(f"is damaged: the block at byte {at} has no sync marker.")
        try:
            data = _decompress(header.codec, data)
        except FastGameError:
            raise
        except Exception as error:  # Each codec has errors of its own.
            raise FastGameError(f"is damaged in the block at byte {at}: {error}.") from None
        yield data, count


def _decompress(codec: str, data: bytes) -> bytes:
    if codec == "null":
        return data
    if codec == "snappy":
        if cramjam.snappy.decompress_raw_len(data[:-4]) > MAX_BLOCK_BYTES:
            raise FastGameError(_TOO_LARGE)
        plain = bytes(cramjam.snappy.decompress_raw(data[:-4]))
        if zlib.crc32(plain) != int.from_bytes(data[-4:]):
            raise ValueError("its checksum is wrong")
        return plain
    if codec == "lz4":
        if int.from_bytes(data[:4], "little") > MAX_BLOCK_BYTES:
            raise FastGameError(_TOO_LARGE)
        return lz4.block.decompress(data)
    stream = _STREAMS[codec]()
    plain = stream.decompress(data, MAX_BLOCK_BYTES + 1)
    if len(plain) > MAX_BLOCK_BYTES:
        raise FastGameError(_TOO_LARGE)
    if not stream.eof:
        raise ValueError("its compressed data ends early")
    return plain
