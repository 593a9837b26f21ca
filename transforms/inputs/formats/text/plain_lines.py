"""Shows a batch of a text file's lines to Arrow's parsers, before the careful reader gets them.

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

_PIECE = 1 << 18  # characters decoded at a time, few enough to stay in cache
_FEWEST = 64  # lines that repay the start of a parser


@dataclass(frozen=True)
class PlainLines:
    """Whole lines of sound UTF-8, within the size limit, with no NUL, mark or lone return.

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
        return np.frombuffer(self.data, np.uint8)

    @property
    def texts(self) -> pa.Array:
        buffers = map(pa.py_buffer, (self.bounds.astype(np.int32), self.data))
        return pa.StringArray.from_buffers(len(self), *buffers)

    def any_has(self, pattern: str) -> bool:
        return bool(pc.any(pc.match_substring_regex(self.texts, pattern)).as_py())


class Lookahead:
    """A text stream that can show its next lines without giving them up.

    What it holds back ends with a line, unless that line is over the limit.
    """

    def __init__(self, text: io.TextIOWrapper) -> None:
        self._text = text
        self._shown = self._rest = b""
        self._held: io.StringIO | None = None

    def readline(self, size: int) -> str:
        held = self._reopened() if self._shown or self._rest else self._held
        return (held and held.readline(size)) or self._text.readline(size)

    def read(self, size: int) -> str:
        start = self._reopened().read(size)
        return start + self._text.read(size - len(start))

    def plain_lines(self) -> PlainLines | None:
        """The next batch of lines, if they are plain. They are read again, unless skipped."""
        if self._held:
            self._rest, self._held = _encoded(self._held.read()), None
        pieces, ends = [], [np.zeros(1, np.int64)]
        piece, size, count = self._shown + self._rest, 0, 0
        while piece := piece or _encoded(self._text.read(_PIECE)):
            own = np.flatnonzero(np.frombuffer(piece, np.uint8) == ord("\n")) + 1
            own = own[: limits.BATCH_ROWS - count]
            own = own[: np.searchsorted(own, limits.BATCH_BYTES - size, "right") + 1]
            ends.append(own + size)
            count += len(own)
            cut = int(own[-1]) if len(own) else 0
            if count == limits.BATCH_ROWS or (cut and size + cut > limits.BATCH_BYTES):
                pieces.append(piece[:cut])
                piece = piece[cut:]
                break
            if size > limits.BATCH_BYTES + limits.MAX_RECORD_BYTES:
                break  # in a line that is too long
            pieces.append(piece)
            piece, size = b"", size + len(piece)
        if piece and not piece.endswith(b"\n"):
            piece += _encoded(self._text.readline(limits.MAX_RECORD_BYTES))
        self._shown, self._rest = b"".join(pieces), piece
        if not self._shown.endswith(b"\n"):
            ends.append(np.array([len(self._shown)]))
        lines = PlainLines(self._shown, np.concatenate(ends))
        return lines if len(lines) >= _FEWEST and _is_plain(lines) else None

    def skip(self) -> None:
        """Gives up the lines that were last shown."""
        self._shown = b""

    def _reopened(self) -> io.StringIO:
        if self._shown or self._rest or not self._held:
            text = (self._shown + self._rest).decode(errors="surrogatepass")
            self._held, self._shown, self._rest = io.StringIO(text, newline=""), b"", b""
        return self._held


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _is_plain(lines: PlainLines) -> bool:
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
