"""Opens CSV and JSON files as lines of text, through their compression and encoding.

Both readers need the same things: line numbers for messages, a bound on the memory that one huge
line can take, a way to put lines back, and one set of errors for damaged or unfinished files. Bad
bytes are escaped rather than raised, so that one person's record cannot stop a job.
"""

import codecs
import io
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import BinaryIO

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError
from fastgame_beam.transforms.inputs.formats.text.compression import (
    DAMAGE,
    codec_by_name,
    codec_by_signature,
    decompressed,
)
from fastgame_beam.transforms.inputs.formats.text.encodings import ESCAPE_BAD_BYTES, encoding_of
from fastgame_beam.transforms.inputs.formats.text.plain_lines import Lookahead, PlainLines
from fastgame_beam.transforms.inputs.formats.text.text_parts import Part, parts_of
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.storage import open_file

LINE_ENDS = ("\n", "\r")
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x19\x1b-\x1f]")  # what ordinary text does not have
_HEAD_BYTES = 256
_MARK_BYTES = 16  # of plain text, from which an encoding is told


@dataclass
class Lines:
    """The lines of an open text file, each with its end.

    A line over `MAX_RECORD_BYTES` comes in several pieces, of which only the last has an end.

    Attributes:
        text: The decoded text.
        codec: The name of the file's compression, or `none`.
        stored: The bytes as they are stored, of the file or of one part of it.
        stored_size: How many of those there are.
        encoding: What they are decoded as.
        start: The byte from which lines are numbered. It is 0 unless this is a later part.
        number: The number of the line that was read last.
        size: How many characters have been read.
    """

    text: Lookahead
    codec: str
    stored: BinaryIO | Part
    stored_size: int
    encoding: str
    start: int = 0
    number: int = 0
    size: int = 0
    _at_line_start: bool = True
    _put_back: deque[str] = field(default_factory=deque)

    def __iter__(self) -> Iterator[str]:
        read = self.text.readline
        put_back = self._put_back
        while line := put_back.popleft() if put_back else read(MAX_RECORD_BYTES):
            self.size += len(line)
            starts_line = self._at_line_start
            self._at_line_start = line[-1] in "\r\n"
            if starts_line:
                self.number += 1
                # Files that were joined end to end keep their byte-order marks.
                line = line.removeprefix("\ufeff")
            yield line

    def rewind(self, pieces: Sequence[str], number: int) -> None:
        """Puts back what was read last, which began at the start of line `number`."""
        self._put_back.extendleft(reversed(pieces))
        self.size -= sum(map(len, pieces))
        self.number = number - 1
        self._at_line_start = True

    def plain_lines(self) -> PlainLines | None:
        """The next batch of lines, if Arrow may try them. They stay unread until `skip`."""
        return None if self._put_back else self.text.plain_lines()

    def skip(self, plain: PlainLines) -> Ints:
        """Passes over the result of `plain_lines`, and returns the numbers of its lines."""
        self.text.skip()
        numbers = np.arange(len(plain)) + self.number + 1
        self.number += len(plain)
        self.size += len(plain.data)
        return numbers

    @property
    def share(self) -> float:
        """The approximate fraction of the stored bytes that has been read, from 0 to 1."""
        return self.stored.tell() / max(self.stored_size, 1)

    def place(self, number: int) -> str:
        """Where a line is, in words."""
        return f"line {number} after byte {self.start}" if self.start else f"line {number}"

    def parts(self) -> list[range]:
        """Byte ranges of whole lines for several workers, or none if the file cannot be cut.

        Only large, uncompressed UTF-8 files can. The first range has all that was read so far. No
        more lines can be read after this call.
        """
        if self.codec != "none" or self.encoding not in ("utf-8", "utf-8-sig"):
            return []
        bytes_read = 4 * (self.size + 1)  # at most, since a character has up to four
        parts = parts_of(self.stored, self.stored_size, bytes_read)
        return parts if len(parts) > 1 else []


@contextmanager
def open_lines(path: str, input: Input, *, headerless: bool = False) -> Iterator[Lines]:
    """Opens a text file. Errors of decompression and decoding become `FastGameError`.

    The input's `compression` and `encoding` hold where they are stated. Otherwise the file's first
    bytes tell, unless it is `headerless`: those bytes are then one person's text, so only its name
    tells its compression, and it is UTF-8.
    """
    with ExitStack() as stack:
        stored = stack.enter_context(open_file(path))
        head = stored.read(_HEAD_BYTES)
        stored.seek(0, io.SEEK_END)
        size = stored.tell()
        try:
            if headerless:
                codec = input.compression or codec_by_name(path)
                encoding = input.encoding or "utf-8"
                if codec == "none" and not encoding.startswith(("utf-16", "utf-32")):
                    _check_is_text(stored, size, head, path)
            else:
                codec = input.compression or codec_by_signature(head, path)
                encoding = encoding_of(decompressed(stored, codec).read(_MARK_BYTES), input)
            plain = decompressed(stored, codec)
            # The last argument, `newline=""`, keeps each line's end as it is written.
            text = stack.enter_context(io.TextIOWrapper(plain, encoding, ESCAPE_BAD_BYTES, ""))
            yield Lines(Lookahead(text), codec, stored, size, encoding)
        except EOFError:
            raise IncompleteFileError(
                "ends in the middle of its compressed data: "
                "it was cut short, or is still being written."
            ) from None
        except DAMAGE as error:
            raise FastGameError(
                f"is damaged: {error}. If it is not compressed with {codec}, set `compression`."
            ) from None
        except UnicodeError as error:
            raise FastGameError(f"is not {encoding} text ({error}). Set `encoding`.") from None


@contextmanager
def open_part(path: str, span: range) -> Iterator[Lines]:
    """`open_lines` for one of `Lines.parts`. Its lines are numbered from its start."""
    with open_file(path) as stored:
        part = Part(stored, span)
        with io.TextIOWrapper(io.BufferedReader(part), "utf-8", ESCAPE_BAD_BYTES, "") as text:
            yield Lines(Lookahead(text), "none", part, len(span), "utf-8", span.start)


def encoding_named(name: str) -> str:
    """Python's own name for an encoding that a user has stated."""
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise FastGameError(
            f"`{name}` is not an encoding. Try utf-8, cp1252 or shift_jis."
        ) from None
    return codecs.lookup(name).name


def _check_is_text(stored: BinaryIO, size: int, head: bytes, path: str) -> None:
    """Refuses a headerless file that is binary at both ends, with the settings that it may need.

    No record can cause this, since a CSV writer ends the last one with a line end.
    """
    codec = codec_by_signature(head, path)
    if codec == "none" and not _CONTROL_BYTE.search(head):
        return
    stored.seek(max(size - 16, 0))
    tail = stored.read()
    if tail.endswith((b"\n", b"\r")) or (tail.isascii() and not _CONTROL_BYTE.search(tail)):
        return
    if codec != "none":
        remedy = f"Set `compression: {codec}`."
    else:
        remedy = "Set `encoding`, as in `utf-16`, or `format` if it is not CSV."
    raise FastGameError(
        f"is not plain text, and with `columns` only settings and names say what it is. {remedy}"
    )
