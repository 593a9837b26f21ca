"""Chooses a text file's encoding, and deals with bytes that are not text in it.

Decoding never fails on such bytes. Each becomes a code point from U+DC80 to U+DCFF, as under
Python's `surrogateescape`, so that a reader can give up the one cell that holds it.

Otherwise one person's bad byte would stop the job. For a like reason the encoding is never guessed
from the records: one of them could then change how all others are read.
"""

import codecs
import json
import re

from fastgame_beam.core.editions import FIRST_EDITION
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.values.columns import Unreadable
from fastgame_beam.transforms.inputs.values.spec import Input

NOT_TEXT = Unreadable("has bytes that are not text in the file's encoding")
ESCAPE_BAD_BYTES = "fastgame_beam.escape_bad_bytes"  # the name of an error handler for decoding
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")


def _escape_bad_bytes(error: UnicodeError) -> tuple[str, int]:
    """The decoding error handler, which turns each bad byte into a code point from U+DC80 up.

    Unlike `surrogateescape`, it takes bytes below 128 too, and so keeps UTF-16 aligned. Text that
    ends in the middle of a UTF-16 or UTF-32 character still raises.
    """
    if not isinstance(error, UnicodeDecodeError) or error.reason == "truncated data":
        raise error
    bad_bytes = error.object[error.start : error.end]
    return "".join(chr(0xDC80 | byte) for byte in bad_bytes), error.end


codecs.register_error(ESCAPE_BAD_BYTES, _escape_bad_bytes)


def encoding_of(head: bytes, input: Input) -> str:
    """The encoding of a file whose first bytes, `head`, are a header's or JSON's punctuation.

    Those show UTF-16 and UTF-32 by a byte-order mark or by their zeros, and UTF-8 by a mark. A
    stated encoding is never overruled: a file that contradicts it is refused.
    """
    shown = json.detect_encoding(head)
    if shown == "utf-8":  # which is also the answer when nothing shows
        return input.encoding or shown
    if shown.endswith(("-le", "-be")) and not _is_text(head, shown):
        raise FastGameError(
            "is neither text nor in a compression that can be read: gzip, bzip2, xz, "
            "zstandard, deflate, snappy or lz4. Hadoop's need the name .snappy or .lz4."
        )
    # A job of the first edition (one begun under state format 1 or 2) let a byte-order mark
    # overrule `encoding`. It may have counted such files already, and must go on so.
    stated = None if input.edition == FIRST_EDITION else input.encoding
    if stated is not None and _family(stated) != _family(shown):
        raise FastGameError(
            f"starts as {_family(shown)} text does, but `encoding` is {stated}. Remove that "
            "setting, or save all the input's files in one encoding."
        )
    return shown


def _family(encoding: str) -> str:
    """The name of an encoding, whatever its byte order and mark."""
    return re.sub("-(sig|le|be)$", "", encoding)


def _is_text(head: bytes, encoding: str) -> bool:
    """Whether the first line bears out an encoding that was guessed from its zeros."""
    decoder = codecs.getincrementaldecoder(encoding)("surrogatepass")
    try:
        text = decoder.decode(head)
    except UnicodeError:
        return False
    return "\0" not in re.split("[\r\n]", text)[0]


def undecodable(value: object) -> bool:
    """Whether a value is text that holds escaped bytes."""
    return isinstance(value, str) and _ESCAPED_BYTE.search(value) is not None


def ask_for_encoding(text: str) -> str:
    """What to tell the operator about undecodable text, when no encoding is stated."""
    shown = _ESCAPED_BYTE.sub(lambda byte: f"\\x{ord(byte[0]) & 0xFF:02x}", text[:100].strip())
    shown = shown.encode(errors="backslashreplace").decode()
    return (
        f"has `{shown}`, which is not UTF-8. Set `encoding`, as in `cp1252`, `shift_jis` or "
        "`utf-16`, or to `utf-8` to reject such values."
    )
