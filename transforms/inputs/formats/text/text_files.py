"""Opens CSV and JSON files as lines, through their compression and encoding."""

import codecs
import io
import json
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError
from fastgame_beam.transforms.inputs.formats.text.compression import DAMAGE, decompressed
from fastgame_beam.transforms.inputs.formats.text.plain_lines import Lookahead, PlainLines
from fastgame_beam.transforms.inputs.formats.text.text_parts import Part, parts_of
from fastgame_beam.transforms.storage import open_file

NOT_TEXT = "has bytes that are not text in the file's encoding"
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")


@dataclass
class Lines:
    """A file's lines with their ends. `number`, `last` and `size` follow the reading."""

    text: Lookahead
    codec: str
    stored: BinaryIO | Part
    stored_size: int
    encoding: str
    start: int = 0  # the byte from which lines are numbered
    number: int = 0
    last: str = ""
    size: int = 0

    @property
    def share(self) -> float:
        """About how much of the file has been read."""
        return self.stored.tell() / max(self.stored_size, 1)

    def place(self, number: int) -> str:
        return f"line {number}" + f" after byte {self.start}" * bool(self.start)

    def parts(self) -> list[range]:
        """Spans of whole lines, the first with all that was read. Empty unless it has several.

        It moves in the file, so no more lines can be read after it.
        """
        if self.codec != "none" or self.encoding not in ("utf-8", "utf-8-sig"):
            return []
        head = 4 * (self.size + 1)  # a character has up to four bytes
        parts = parts_of(self.stored, self.stored_size, head)
        return parts * (len(parts) > 1)

    def skip(self, plain: PlainLines) -> Ints:
        """Passes over the lines that `text` last showed, and returns their numbers."""
        self.text.skip()
        self.number, self.size = self.number + len(plain), self.size + len(plain.data)
        return np.arange(self.number - len(plain), self.number) + 1

    def __iter__(self) -> Iterator[str]:
        read = self.text.readline
        while line := read(MAX_RECORD_BYTES):
            self.number += 1
            self.size += len(line)
            if len(line) == MAX_RECORD_BYTES:
                raise FastGameError(
                    f"has a record over the limit of {MAX_RECORD_BYTES >> 20} MiB "
                    f"at {self.place(self.number)}. Each record needs a line of its own."
                )
            # Files that were joined end to end keep their byte-order marks.
            self.last = line = line.removeprefix("\ufeff")
            yield line


@contextmanager
def open_lines(path: str, encoding: str | None) -> Iterator[Lines]:
    """Opens a text file. A byte-order mark outranks `encoding`; bad bytes become surrogates."""
    with ExitStack() as stack:
        stored = stack.enter_context(open_file(path))
        stored.seek(0, io.SEEK_END)
        size = stored.tell()
        try:
            head = decompressed(stored, path)[1].read(16)
            codec, stream = decompressed(stored, path)
            marked = json.detect_encoding(head)
            if marked.endswith(("-le", "-be")) and not _is_text(head, marked):
                raise FastGameError(
                    "is neither text nor in a compression that can be read: gzip, bzip2, xz, "
                    "zstandard, deflate, snappy or lz4. Hadoop's need the name .snappy or .lz4."
                )
            encoding = marked if marked != "utf-8" else encoding or marked
            text = io.TextIOWrapper(stream, encoding, "surrogateescape", newline="")
            yield Lines(Lookahead(stack.enter_context(text)), codec, stored, size, encoding)
        except EOFError:
            raise IncompleteFileError(
                "ends in the middle of its compressed data: "
                "it was cut short, or is still being written."
            ) from None
        except DAMAGE as error:
            raise FastGameError(f"is damaged: {error}.") from None
        except UnicodeError as error:
            raise FastGameError(f"is not {encoding} text ({error}). Set `encoding`.") from None


@contextmanager
def open_part(path: str, span: range) -> Iterator[Lines]:
    """`open_lines` for one of `Lines.parts`. Its lines are numbered from its start."""
    with open_file(path) as stored:
        part = Part(stored, span)
        encoding = "utf-8" if span.start else "utf-8-sig"
        with io.TextIOWrapper(io.BufferedReader(part), encoding, "surrogateescape", "") as text:
            yield Lines(Lookahead(text), "none", part, len(span), encoding, span.start)


def encoding_named(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise FastGameError(
            f"`{name}` is not an encoding. Try utf-8, cp1252 or shift_jis."
        ) from None
    return codecs.lookup(name).name


def _is_text(head: bytes, encoding: str) -> bool:
    """Whether bytes bear out an encoding that was guessed from their zeros."""
    try:
        return "\0" not in codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeError:
        return False


def undecodable(value: object) -> bool:
    """Whether a value holds bytes that `open_lines` could not decode."""
    return isinstance(value, str) and _ESCAPED_BYTE.search(value) is not None


def unknown_encoding(place: str, text: str) -> FastGameError:
    """The refusal of a file that is not UTF-8 and does not say what it is."""
    shown = text[:100].strip().encode(errors="surrogateescape").decode(errors="backslashreplace")
    return FastGameError(
        f"is not UTF-8: {place} has `{shown}`. Set `encoding`, as in `cp1252` or "
        "`shift_jis`, or to `utf-8` to reject such records."
    )
