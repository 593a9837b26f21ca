"""Shows a batch of a text file's lines to Arrow's parsers, before the careful reader gets them.

The careful reader is the slow Python one, in `csv_records` or `json_values`, which reads any text.
Arrow takes a batch only where it is sure to read each line as the careful reader would. So an odd
record can change how fast its neighbours are read, and never what they are read as.
"""

import io
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastgame_beam.core.compiled import Ints
from fastgame_beam.transforms.inputs.formats import limits
from fastgame_beam.transforms.inputs.formats.text.encodings import undecodable

_PIECE = 1 << 18  # characters decoded at a time, few enough to stay in cache
_FEWEST = 64  # lines that repay the start of a parser


@dataclass(frozen=True)
class PlainLines:
    """Whole lines of sound UTF-8, within the size limit, with no NUL, BOM or lone return.

    Line `i` is `data[bounds[i] : bounds[i + 1]]`, with its end.
    """

    data: bytes
    bounds: Ints

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, row: int) -> bytes:
        return self.data[self.bounds[row] : self.bounds[row + 1]]

    @property
    def codes(self) -> np.ndarray:
        """The bytes as an array."""
        return np.frombuffer(self.data, np.uint8)

    @property
    def texts(self) -> pa.Array:
        """The lines as Arrow strings, with no copy."""
        buffers = map(pa.py_buffer, (self.bounds.astype(np.int32), self.data))
        return pa.StringArray.from_buffers(len(self), *buffers)

    def any_has(self, pattern: str) -> bool:
        """Whether a regular expression matches in some line."""
        return bool(pc.any(pc.match_substring_regex(self.texts, pattern)).as_py())


class Lookahead:
    """A text stream that can show its next lines without giving them up.

    Text that was read ahead is held in one of two forms. After `plain_lines` it is UTF-8: the
    batch that was shown, and the surplus after it. Once a caller reads from it, it is text again.
    It always ends with a whole line, unless that line is over the size limit.
    """

    def __init__(self, text: io.TextIOWrapper) -> None:
        self._text = text
        self._shown = b""
        self._surplus = b""
        self._held_text: io.StringIO | None = None
        self.had_bad_bytes = False  # in the text that was read, as opposed to only shown

    def readline(self, size: int) -> str:
        """The next line, or the next `size` characters of it."""
        held = self._held_as_text() if self._shown or self._surplus else self._held_text
        line = held.readline(size) if held else ""
        if not line:
            line = self._text.readline(size)
        elif line[-1] not in "\r\n":
            line += self._text.readline(size - len(line))
        if not line.isascii() and undecodable(line):
            self.had_bad_bytes = True
        return line

    def read(self, size: int) -> str:
        text = self._held_as_text().read(size)
        text += self._text.read(size - len(text))
        if not text.isascii() and undecodable(text):
            self.had_bad_bytes = True
        return text

    def plain_lines(self) -> PlainLines | None:
        """The next batch of lines, or None if they are too few or not fit to be `PlainLines`.

        They are only shown: later reads return them again, unless `skip` is called.
        """
        lines = self._read_ahead()
        return lines if len(lines) >= _FEWEST and _is_plain(lines) else None

    def skip(self) -> None:
        """Consumes the lines that `plain_lines` last showed, once Arrow has parsed them."""
        self._shown = b""

    def _read_ahead(self) -> PlainLines:
        """Holds and returns the lines of one batch, which the caller has yet to check.

        It takes pieces of text, starting with what is already held, until the batch has its limit
        of rows or bytes. The batch is kept in `_shown`. The rest of the last piece, read on to the
        end of its line, is kept in `_surplus`.
        """
        if self._held_text:
            self._surplus = _encoded(self._held_text.read())
            self._held_text = None
        pieces = []
        bounds = [np.zeros(1, np.int64)]
        # The bytes and the whole lines that the batch has so far.
        size = count = 0
        piece = self._shown + self._surplus
        while piece := piece or _encoded(self._text.read(_PIECE)):
            # The piece's line ends, up to the one that fills the batch with rows or with bytes.
            ends = np.flatnonzero(np.frombuffer(piece, np.uint8) == ord("\n")) + 1
            ends = ends[: limits.BATCH_ROWS - count]
            ends = ends[: np.searchsorted(ends, limits.BATCH_BYTES - size, "right") + 1]
            bounds.append(ends + size)
            count += len(ends)
            cut = int(ends[-1]) if len(ends) else 0
            if count == limits.BATCH_ROWS or (cut and size + cut > limits.BATCH_BYTES):
                pieces.append(piece[:cut])
                piece = piece[cut:]
                break
            if size > limits.BATCH_BYTES + limits.MAX_RECORD_BYTES:
                break  # in a line that is too long
            pieces.append(piece)
            size += len(piece)
            piece = b""
        if piece and not piece.endswith(b"\n"):
            piece += _encoded(self._text.readline(limits.MAX_RECORD_BYTES))
        self._shown = b"".join(pieces)
        self._surplus = piece
        if not self._shown.endswith(b"\n"):
            bounds.append(np.array([len(self._shown)]))
        return PlainLines(self._shown, np.concatenate(bounds))

    def _held_as_text(self) -> io.StringIO:
        """Turns the bytes that were read ahead back into text, and returns the stream of it."""
        if self._shown or self._surplus or not self._held_text:
            text = (self._shown + self._surplus).decode(errors="surrogatepass")
            self._held_text = io.StringIO(text, newline="")
            self._shown = self._surplus = b""
        return self._held_text


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _is_plain(lines: PlainLines) -> bool:
    """Whether the lines are all that `PlainLines` promises."""
    data = lines.data
    if np.diff(lines.bounds).max() >= limits.MAX_RECORD_BYTES or b"\0" in data:
        return False
    if b"\r" in data:
        returns = np.flatnonzero(lines.codes == ord("\r"))
        if data.endswith(b"\r") or (lines.codes[returns + 1] != ord("\n")).any():
            return False
    if data.isascii():
        return True
    try:
        lines.texts.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return "\ufeff".encode() not in data
