"""Cuts a large text file at line ends, for formats in which no record can span one.

Several workers can then read one file at once, each through a `Part`.
"""

import io
from itertools import pairwise
from typing import Any, BinaryIO

from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES, SPLIT_BYTES

PART_BYTES = 16 * SPLIT_BYTES  # many batches, so that a part is still read in threads


def parts_of(stream: BinaryIO | io.RawIOBase, size: int, header_bytes: int) -> list[range]:
    """Cuts a UTF-8 file of `size` bytes into byte ranges of whole lines, of about `PART_BYTES`.

    The first range covers at least `header_bytes`. A file with no final line end is not cut: a
    reader needs the earlier rows to judge whether its last row was cut short.
    """
    count = size // PART_BYTES
    if count < 2:
        return [range(size)]
    stream.seek(size - 1)
    if stream.read(1) != b"\n":
        return [range(size)]
    edges = [0]
    for number in range(1, count):
        # Jump to an even division of the file, and cut at the next line end.
        stream.seek(max(size * number // count, header_bytes, edges[-1]))
        if stream.readline(MAX_RECORD_BYTES).endswith(b"\n") and stream.tell() < size:
            edges.append(stream.tell())
    return [range(*pair) for pair in pairwise([*edges, size])]


class Part(io.RawIOBase):
    """A stream of only the bytes in one span of another."""

    def __init__(self, stream: BinaryIO, span: range) -> None:
        self._stream = stream
        self._size = len(span)
        self._position = 0
        stream.seek(span.start)

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(min(len(buffer), self._size - self._position))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
