"""Opens a text file's bytes through its compression, which its first bytes or its name show."""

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

__all__ = ["DAMAGE", "decompressed", "zstd"]

DAMAGE = (
    *(zlib.error, lzma.LZMAError, zstd.ZstdError, gzip.BadGzipFile),
    *(cramjam.DecompressionError, lz4.block.LZ4BlockError),
)
_CHUNK_BYTES = 1 << 16
_SNAPPY_START = b"\xff\x06\0\0sNaPpY"


def decompressed(stream: BinaryIO, path: str) -> tuple[str, Any]:
    """The codec's name, and a stream of the plain bytes from the start."""
    stream.seek(0)
    head = stream.read(256)
    stream.seek(0)
    for magic, (name, opened) in _BY_MAGIC.items():
        if re.match(magic, head):
            return name, opened(stream)
    if (extension := path.lower().rpartition(".")[2]) in _HADOOP and head.startswith(b"\0"):
        return extension, _reader(_hadoop_blocks(stream, _HADOOP[extension]))
    if re.match(rb"\x78[\x01\x5e\x9c\xda]", head) and (extension == "deflate" or _inflates(head)):
        return "deflate", _reader(_zlib_chunks(stream))
    return "none", stream


class _Chunks(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(rest))
        buffer[:size], self._rest = rest[:size], rest[size:]
        return size


def _reader(chunks: Iterator[bytes]) -> Any:
    return io.BufferedReader(_Chunks(chunks), _CHUNK_BYTES)


def _exactly(stream: BinaryIO, size: int) -> bytes:
    if len(data := stream.read(_bounded(size))) < size:
        raise EOFError
    return data


def _bounded(size: int) -> int:
    if size > MAX_BLOCK_BYTES:
        raise FastGameError(f"has a block over {MAX_BLOCK_BYTES >> 20} MiB, or is damaged.")
    return size


def _inflates(head: bytes) -> bool:
    """Text can start with the two bytes of zlib's header, but is not binary."""
    with contextlib.suppress(zlib.error):
        zlib.decompressobj().decompress(head)
        return not head.isascii()
    return False


def _zlib_chunks(stream: BinaryIO) -> Iterator[bytes]:
    data = b""
    while data := data or stream.read(_CHUNK_BYTES):
        inflater = zlib.decompressobj()
        while not inflater.eof:
            data = data or stream.read(_CHUNK_BYTES)
            if not (plain := inflater.decompress(data, _CHUNK_BYTES)) and not data:
                raise EOFError
            yield plain
            data = inflater.unconsumed_tail
        data = inflater.unused_data


def _hadoop_blocks(stream: BinaryIO, expand: Callable[[bytes, int], bytes]) -> Iterator[bytes]:
    """Each block gives its plain size, and then chunks that each give their packed size."""
    while start := stream.read(1):
        left = _bounded(int.from_bytes(start + _exactly(stream, 3)))
        while left > 0:
            yield (plain := expand(_exactly(stream, int.from_bytes(_exactly(stream, 4))), left))
            left -= len(plain)


def _raw_snappy(data: bytes, most: int) -> bytes:
    if cramjam.snappy.decompress_raw_len(data) > most:
        raise FastGameError("is damaged: a chunk is larger than its block.")
    return bytes(cramjam.snappy.decompress_raw(data))


def _snappy_frames(stream: BinaryIO) -> Iterator[bytes]:
    while kind := stream.read(1):
        size = _exactly(stream, 3)
        frame = kind + size + _exactly(stream, int.from_bytes(size, "little"))
        yield bytes(cramjam.snappy.decompress(_SNAPPY_START + frame))


def _lz4_chunks(stream: BinaryIO) -> Iterator[bytes]:
    try:
        yield from iter(partial(lz4.frame.open(stream).read, _CHUNK_BYTES), b"")
    except RuntimeError as error:
        raise FastGameError(f"is damaged: {error}.") from None


_BY_MAGIC: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": ("bzip2", bz2.open),
    rb"\xfd7zXZ\x00": ("xz", lzma.open),
    rb"\x28\xb5\x2f\xfd": ("zstandard", zstd.open),
    rb"\x04\x22\x4d\x18": ("lz4", lambda stream: _reader(_lz4_chunks(stream))),
    _SNAPPY_START: ("snappy", lambda stream: _reader(_snappy_frames(stream))),
}
_HADOOP = {"snappy": _raw_snappy, "lz4": lz4.block.decompress}
