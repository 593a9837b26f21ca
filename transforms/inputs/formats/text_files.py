"""Opens CSV and JSON Lines files as lines, through their compression and encoding."""

import bz2
import gzip
import io
import json
import lzma
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError
from fastgame_beam.transforms.storage import open_file

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["NOT_TEXT", "Lines", "open_lines", "undecodable", "unknown_encoding", "zstd"]

NOT_TEXT = "has bytes that are not text in the file's encoding"
_CODECS: dict[bytes, tuple[str, Any]] = {
    rb"\x1f\x8b": ("gzip", gzip),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": ("bzip2", bz2),
    rb"\xfd7zXZ\x00": ("xz", lzma),
    rb"\x28\xb5\x2f\xfd": ("zstandard", zstd),
}
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")


@dataclass
class Lines:
    """A file's lines with their ends. `number`, `last` and `size` follow the reading."""

    text: io.TextIOWrapper
    codec: str
    number: int = 0
    last: str = ""
    size: int = 0

    def __iter__(self) -> Iterator[str]:
        read = self.text.readline
        while line := read(MAX_RECORD_BYTES):
            self.number += 1
            self.size += len(line)
            if len(line) == MAX_RECORD_BYTES:
                raise FastGameError(
                    f"has a record over the limit of {MAX_RECORD_BYTES >> 20} MiB "
                    f"at line {self.number}. Each record needs a line of its own."
                )
            # Files that were joined end to end keep their byte-order marks.
            self.last = line = line.removeprefix("\ufeff")
            yield line


@contextmanager
def open_lines(path: str, encoding: str | None) -> Iterator[Lines]:
    """Opens a text file. A byte-order mark outranks `encoding`; bad bytes become surrogates."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(open_file(path))
        head, codec = stream.read(16), "none"
        stream.seek(0)
        try:
            for magic, (name, module) in _CODECS.items():
                if re.match(magic, head):
                    stream, codec = stack.enter_context(module.open(stream)), name
                    head = stream.read(16)
                    stream.seek(0)
                    break
            marked = json.detect_encoding(head)
            encoding = marked if marked != "utf-8" else encoding or marked
            text = io.TextIOWrapper(stream, encoding, "surrogateescape", newline="")
            yield Lines(stack.enter_context(text), codec)
        except EOFError:
            raise IncompleteFileError(
                "ends in the middle of its compressed data: "
                "it was cut short, or is still being written."
            ) from None
        except (zlib.error, lzma.LZMAError, zstd.ZstdError, gzip.BadGzipFile) as error:
            raise FastGameError(f"is damaged: {error}.") from None
        except UnicodeError as error:
            raise FastGameError(f"is not {encoding} text ({error}). Set `encoding`.") from None


def undecodable(value: object) -> bool:
    """Whether a value holds bytes that `open_lines` could not decode."""
    return isinstance(value, str) and _ESCAPED_BYTE.search(value) is not None


def unknown_encoding(line: int, text: str) -> FastGameError:
    """The refusal of a file that is not UTF-8 and does not say what it is."""
    shown = text[:100].encode(errors="surrogateescape").decode(errors="backslashreplace")
    return FastGameError(
        f"is not UTF-8: line {line} has `{shown}`. Set `encoding`, as in `cp1252` or "
        "`shift_jis`, or to `utf-8` to reject such records."
    )
