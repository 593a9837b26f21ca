"""Reads the header of an Avro container file, and finds and decompresses its blocks of records.

This is done here because no Avro library bounds what a block expands to, so a small file could
exhaust a worker's memory. Errors are worded to follow a file's name, as in "<file> is damaged".
"""

import bz2
import functools
import lzma
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import cramjam
import lz4.block

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro.avro_records import MAGIC
from fastgame_beam.transforms.inputs.formats.avro.avro_schemas import AvroSchema
from fastgame_beam.transforms.inputs.formats.limits import (
    MAX_BLOCK_BYTES,
    MAX_BLOCK_RECORDS,
    MAX_HEADER_BYTES,
)
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError
from fastgame_beam.transforms.inputs.formats.text.compression import zstd

Block = tuple[bytes, int]  # records, and how many

SYNC_BYTES = 16
_REMEMBERED_BYTES = 1 << 16  # of the largest header that is kept for the next file
CUT_SHORT = "ends in the middle of its Avro data: it was cut short, or is still being written."
_TOO_LARGE = f"has an Avro block over the limit of {MAX_BLOCK_BYTES >> 20} MiB, or is damaged."
_STREAMS: dict[str, Any] = {
    "deflate": lambda: zlib.decompressobj(-15),
    "bzip2": bz2.BZ2Decompressor,
    "xz": lambda: lzma.LZMADecompressor(memlimit=4 * MAX_BLOCK_BYTES),
    "zstandard": zstd.ZstdDecompressor,
}
_CODECS = ("null", "snappy", "lz4", *_STREAMS)


@dataclass(frozen=True)
class Header:
    """A container's header: `sync` is the marker after each block, and `size` its own length."""

    schema: AvroSchema
    codec: str
    sync: bytes
    size: int


def _read_exactly(stream: BinaryIO, size: int) -> bytes:
    if len(data := stream.read(size)) < size:
        raise IncompleteFileError(CUT_SHORT)
    return data


def _read_long(stream: BinaryIO) -> int:
    """A zigzag integer of up to ten bytes."""
    word = 0
    for shift in range(0, 70, 7):
        byte = _read_exactly(stream, 1)[0]
        word |= (byte & 127) << shift
        if byte < 128:
            return (word >> 1) ^ -(word & 1)
    raise FastGameError("is damaged: it has a length of more than 64 bits.")


parse_schema = functools.lru_cache(maxsize=32)(AvroSchema)


# The header that was parsed last, with its bytes before the sync marker.
_latest: deque[tuple[bytes, Header]] = deque(maxlen=1)


def read_header(stream: BinaryIO) -> Header:
    """The header of a stream that is at its start.

    One writer's headers differ only in the marker at their end, so the last one is tried first.
    """
    for known_bytes, known in tuple(_latest):
        data = stream.read(known.size)
        if data[:-SYNC_BYTES] == known_bytes:
            return Header(known.schema, known.codec, data[-SYNC_BYTES:], known.size)
        stream.seek(0)
    header = _parse_header(stream)
    if header.size <= _REMEMBERED_BYTES:
        stream.seek(0)
        _latest.append((stream.read(header.size)[:-SYNC_BYTES], header))
    return header


def _parse_header(stream: BinaryIO) -> Header:
    def read_bytes() -> bytes:
        if not 0 <= (size := _read_long(stream)) <= MAX_HEADER_BYTES - stream.tell():
            raise FastGameError(
                f"has an Avro header over the limit of {MAX_HEADER_BYTES >> 20} MiB, or is damaged."
            )
        return _read_exactly(stream, size)

    if not MAGIC.startswith(stream.read(len(MAGIC))):
        raise FastGameError("is not an Avro container file. If it is another kind, set `format`.")
    metadata = {}
    # The metadata is an Avro map: runs of entries, each after its count, until a count of 0.
    while count := _read_long(stream):
        if count < 0:
            _read_long(stream)  # the size in bytes of these entries
        for _ in range(abs(count)):
            key = read_bytes()
            metadata[key] = read_bytes()
    sync = _read_exactly(stream, SYNC_BYTES)
    codec = metadata.get(b"avro.codec", b"null").decode(errors="replace")
    if codec not in _CODECS:
        raise FastGameError(f"has the codec `{codec[:40]}`, which is none of {', '.join(_CODECS)}.")
    return Header(parse_schema(metadata.get(b"avro.schema", b"")), codec, sync, stream.tell())


def next_block(stream: BinaryIO, sync: bytes, start: int, end: int) -> int:
    """Returns the offset of the first block from `start` on; `end` or more if none is before `end`.

    A block begins right after a sync marker. The file is searched in 64 KiB pieces, which overlap
    so that a marker across two of them is found.
    """
    for at in range(start - SYNC_BYTES, end, 1 << 16):
        stream.seek(at)
        if (found := stream.read((1 << 16) + SYNC_BYTES).find(sync)) >= 0:
            return at + found + SYNC_BYTES
    return end


def read_blocks(stream: BinaryIO, header: Header, start: int, end: int) -> Iterator[Block]:
    """The decompressed blocks from the one at `start`, up to the last that begins before `end`."""
    stream.seek(start)
    while (at := stream.tell()) < end:
        count = _read_long(stream)
        size = _read_long(stream)
        if not 0 <= size <= MAX_BLOCK_BYTES:
            raise FastGameError(_TOO_LARGE)
        if not 0 <= count <= MAX_BLOCK_RECORDS:
            raise FastGameError(
                f"has an Avro block over the limit of {MAX_BLOCK_RECORDS:,} records, or is damaged."
            )
        data = stream.read(size)
        if stream.read(SYNC_BYTES) != header.sync:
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
        # Avro appends a 4-byte CRC-32 of the plain data to a snappy block.
        if cramjam.snappy.decompress_raw_len(data[:-4]) > MAX_BLOCK_BYTES:
            raise FastGameError(_TOO_LARGE)
        plain = bytes(cramjam.snappy.decompress_raw(data[:-4]))
        if zlib.crc32(plain) != int.from_bytes(data[-4:]):
            raise ValueError("its checksum is wrong")
        return plain
    if codec == "lz4":
        # An lz4 block starts with its plain size, in 4 bytes.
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
