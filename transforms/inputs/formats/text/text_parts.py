"""Cuts a large text file at line ends, for formats in which no record can span one."""

import io
from itertools import pairwise
from typing import Any, BinaryIO

from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES, SPLIT_BYTES

PART_BYTES = 16 * SPLIT_BYTES  # many batches, so that a part is still read in threads


def parts_of(stream: BinaryIO | io.RawIOBase, size: int, head: int) -> list[range]:
    """Spans of whole lines of UTF-8. The first holds at least `head` bytes.

    Whether a last line with no end is whole depends on earlier ones, so such a file is not cut.
    """
    edges = [0]
    if (count := size // PART_BYTES) > 1:
        stream.seek(size - 1)
        count *= stream.read(1) == b"\n"
    for number in range(1, count):
        stream.seek(max(size * number // count, head, edges[-1]))
        if stream.readline(MAX_RECORD_BYTES).endswith(b"\n") and stream.tell() < size:
            edges.append(stream.tell())
    return [range(*pair) for pair in pairwise([*edges, size])]


class Part(io.RawIOBase):
    """A span of a stream, as if it were all."""

    def __init__(self, stream: BinaryIO, span: range) -> None:
        self._stream, self._span, self._done = stream, span, 0
        stream.seek(span.start)

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._done

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(min(len(buffer), len(self._span) - self._done))
        buffer[: len(data)], self._done = data, self._done + len(data)
        return len(data)
