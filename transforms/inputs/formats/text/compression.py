"""Tells how a text file is compressed, and gives its plain bytes as a stream.

Exports often come compressed, and not always under a name that says so. Data is expanded a bounded
piece at a time, so that a small file cannot exhaust a worker's memory. Snappy and LZ4 each come in
two containers: their own frames, and Hadoop's blocks.
"""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, BinaryIO

import cramjam
import lz4.block
import lz4.frame

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.limits import MAX_BLOCK_BYTES

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["DAMAGE", "codec_by_name", "codec_by_signature", "decompressed", "zstd"]

# What the libraries raise for bytes that are not in their format.
DAMAGE = (
    zlib.error,
    lzma.LZMAError,
    zstd.ZstdError,
    gzip.BadGzipFile,
    cramjam.DecompressionError,
    lz4.block.LZ4BlockError,
)
_CHUNK_BYTES = 1 << 16
_SNAPPY_START = b"\xff\x06\0\0sNaPpY"
_LZ4_START = b"\x04\x22\x4d\x18"
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstandard": rb"\x28\xb5\x2f\xfd",
    "lz4": _LZ4_START,
    "snappy": _SNAPPY_START,
}
_ZLIB_START = re.compile(rb"\x78[\x01\x5e\x9c\xda]")
_LINE_OF_TEXT = re.compile(rb"[ -~\t]{4,}[\r\n]")
_SUFFIXES = {
    "gz": "gzip",
    "gzip": "gzip",
    "bz2": "bzip2",
    "xz": "xz",
    "zst": "zstandard",
    "zstd": "zstandard",
    "deflate": "deflate",
    "zz": "deflate",
    "lz4": "lz4",
    "snappy": "snappy",
    "sz": "snappy",
}


def codec_by_name(path: str) -> str:
    """The compression that a file's last suffix names, or `none`."""
    return _SUFFIXES.get(path.lower().rpartition(".")[2], "none")


def codec_by_signature(head: bytes, path: str) -> str:
    """The compression that a file's first bytes show, or `none`.

    It is only for a file that starts with a header or with JSON's punctuation. In any other, a
    person's text can come first, and can spell a signature.
    """
    for codec, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return codec
    named = codec_by_name(path)
    if named in ("snappy", "lz4") and head.startswith(b"\0"):  # Hadoop's blocks have no signature.
        return named
    if _ZLIB_START.match(head) and (named == "deflate" or _inflates(head)):
        return "deflate"
    return "none"


def decompressed(stream: BinaryIO, codec: str) -> Any:
    """The plain bytes of a file, from its start."""
    stream.seek(0)
    if codec == "none":
        return stream
    head = stream.read(len(_SNAPPY_START))
    stream.seek(0)
    if codec == "snappy":
        if head == _SNAPPY_START:
            return _as_stream(_snappy_frames(stream))
        return _as_stream(_hadoop_blocks(stream, _raw_snappy))
    if codec == "lz4":
        if head.startswith(_LZ4_START):
            return _as_stream(_lz4_frames(stream))
        return _as_stream(_hadoop_blocks(stream, lz4.block.decompress))
    if codec == "deflate":
        return _as_stream(_zlib_chunks(stream))
    openers: dict[str, Callable[[BinaryIO], Any]] = {
        "gzip": gzip.open,
        "bzip2": bz2.open,
        "xz": lzma.open,
        "zstandard": zstd.open,
    }
    return openers[codec](stream)


def _inflates(head: bytes) -> bool:
    """Tells zlib's data from text that starts with the same two bytes, such as `x^2`."""
    if head.isascii() or _LINE_OF_TEXT.match(head):
        return False
    with contextlib.suppress(zlib.error):
        zlib.decompressobj().decompress(head)
        return True
    return False


class _ChunkStream(io.RawIOBase):
    """Chunks of bytes, read as one stream."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._unread = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._unread or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(chunk))
        buffer[:size] = chunk[:size]
        self._unread = chunk[size:]
        return size


def _as_stream(chunks: Iterator[bytes]) -> Any:
    return io.BufferedReader(_ChunkStream(chunks), _CHUNK_BYTES)


def _read_exactly(stream: BinaryIO, size: int) -> bytes:
    _check_block_size(size)
    data = stream.read(size)
    if len(data) < size:
        raise EOFError
    return data


def _check_block_size(size: int) -> None:
    if size > MAX_BLOCK_BYTES:
        raise FastGameError(f"has a block over {MAX_BLOCK_BYTES >> 20} MiB, or is damaged.")


def _zlib_chunks(stream: BinaryIO) -> Iterator[bytes]:
    """The plain bytes of zlib streams that follow each other, a bounded chunk at a time."""
    packed = b""
    while packed := packed or stream.read(_CHUNK_BYTES):
        inflater = zlib.decompressobj()
        while not inflater.eof:
            packed = packed or stream.read(_CHUNK_BYTES)
            plain = inflater.decompress(packed, _CHUNK_BYTES)
            if not plain and not packed:
                raise EOFError
            yield plain
            packed = inflater.unconsumed_tail
        packed = inflater.unused_data


def _hadoop_blocks(stream: BinaryIO, expand: Callable[[bytes, int], bytes]) -> Iterator[bytes]:
    """Yields the plain bytes of a file in Hadoop's block format.

    A block is its plain size and then chunks, each of which is its packed size and its data. Sizes
    take 4 bytes, big-endian. `expand` decompresses a chunk, given the most bytes that it may yield.
    """
    while first_byte := stream.read(1):
        plain_left = int.from_bytes(first_byte + _read_exactly(stream, 3))
        _check_block_size(plain_left)
        while plain_left > 0:
            packed_size = int.from_bytes(_read_exactly(stream, 4))
            plain = expand(_read_exactly(stream, packed_size), plain_left)
            yield plain
            plain_left -= len(plain)


def _raw_snappy(packed: bytes, most_bytes: int) -> bytes:
    if cramjam.snappy.decompress_raw_len(packed) > most_bytes:
        raise FastGameError("is damaged: a chunk is larger than its block.")
    return bytes(cramjam.snappy.decompress_raw(packed))


def _snappy_frames(stream: BinaryIO) -> Iterator[bytes]:
    """Yields the plain bytes of each Snappy frame: a type byte, a 3-byte size, and its data.

    The library reads only whole streams, so each frame is given to it behind a stream's header.
    """
    while kind := stream.read(1):
        size = _read_exactly(stream, 3)
        frame = kind + size + _read_exactly(stream, int.from_bytes(size, "little"))
        yield bytes(cramjam.snappy.decompress(_SNAPPY_START + frame))


def _lz4_frames(stream: BinaryIO) -> Iterator[bytes]:
    try:
        yield from iter(partial(lz4.frame.open(stream).read, _CHUNK_BYTES), b"")
    except RuntimeError as error:
        raise FastGameError(f"is damaged: {error}.") from None
