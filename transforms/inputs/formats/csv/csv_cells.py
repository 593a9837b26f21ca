"""Cuts the text of one CSV record into cells.

`split_line` is quick, and takes a record that is one ordinary line. `scan_record` takes any other,
a piece at a time, so that it can find the end of a record that is too large to hold.

Python's `csv` module is not enough alone: it holds a whole cell in memory, and does not tell the
quoted empty cell `""` from a missing value.
"""

import csv
import enum
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES

SPACES = "spaces"  # as a delimiter: any run of spaces and tabs


class _Marker(str):
    """A cell that is told from others of the same text by its identity."""


QUOTED_EMPTY = _Marker("")  # the cell `""`
OVERSIZE = _Marker("\udcff")  # a cell over the size limit; it fails wherever a bad byte would


@dataclass(frozen=True)
class Dialect:
    """How a file's records are written.

    `quoting` is `csv`, `backslash` or `none`. Unless `returns_end_lines`, a carriage return with
    no line feed is text: writers that end lines with a line feed do not quote a cell for it.
    """

    delimiter: str
    quoting: str
    returns_end_lines: bool = False

    @cached_property
    def separators(self) -> str:
        """The characters that end a cell."""
        return " \t" if self.delimiter == SPACES else self.delimiter

    @cached_property
    def marks(self) -> str:
        """The characters that can mean more than themselves."""
        return self.separators + {"csv": '"', "backslash": '"\\', "none": ""}[self.quoting]

    @cached_property
    def tokens(self) -> re.Pattern[str]:
        """Matches one mark, or a run of other characters."""
        marks = re.escape(self.marks)
        return re.compile(f"[^{marks}]+|[{marks}]")

    @cached_property
    def line_reader(self) -> tuple[list[str], Iterator[list[str]]]:
        """A list to put a line in, and Python's reader of it, which is slow to make for each."""
        inbox: list[str] = []
        reader = csv.reader(
            iter(inbox.pop, None),
            delimiter=self.delimiter,
            skipinitialspace=self.delimiter != " ",
            strict=True,
        )
        return inbox, reader


def split_line(line: str, dialect: Dialect) -> list[str] | None:
    """The cells of a line that is plainly one whole record, or None to leave it to the scanner."""
    if not line.endswith("\n") and not (dialect.returns_end_lines and line.endswith("\r")):
        return None
    if dialect.delimiter == SPACES or (dialect.quoting == "backslash" and "\\" in line):
        return None
    if dialect.quoting == "none" or '"' not in line:
        return line.rstrip("\r\n").split(dialect.delimiter)
    inbox, reader = dialect.line_reader
    inbox.append(line)
    try:
        cells = next(reader)
    except (csv.Error, IndexError):  # the latter if a quote is open, and it asks for another line
        return None
    may_have_quoted_empty = "" in cells and '""' in line  # which the library does not tell
    return None if may_have_quoted_empty else cells


class Flaw(enum.Enum):
    """Why some text is no record. No writer that follows the dialect produces one."""

    OPEN_QUOTE = "has a quote that is not closed"
    STRAY_QUOTE = "has a quote inside a quoted cell that is not doubled"


def scan_record(pieces: Iterable[str], dialect: Dialect, most_cells: int) -> list[str] | Flaw:
    """The cells of the record at the start of `pieces`. It takes no piece after that record.

    A piece is a line with its end, or a part of a long line. Blank cells after the first
    `most_cells` are dropped, and at any other the scan gives up, with that cell as its last.
    """
    scanner = _Scanner(dialect, most_cells)
    for piece in pieces:
        text = piece.rstrip("\r\n")
        scanner.take_text(text)
        if scanner.take_line_end(piece[len(text) :]):
            break
    return scanner.finish()


class _State(enum.Enum):
    START = enum.auto()  # before a cell's first character
    BARE = enum.auto()  # in a cell with no quotes around it
    QUOTED = enum.auto()
    AFTER_QUOTE = enum.auto()  # which closed the cell, unless another follows at once
    PADDING = enum.auto()  # in spaces after a closed cell
    GIVEN_UP = enum.auto()  # waiting for the end of the line


class _Scanner:
    """The state machine of `scan_record`.

    Text arrives as tokens: one mark (a separator, quote or backslash), or a run of other
    characters. The scanner gives up on a record at a stray quote or an extra cell, and skips to the
    line's end.
    """

    def __init__(self, dialect: Dialect, most_cells: int) -> None:
        self._dialect = dialect
        self._most_cells = most_cells
        self._cells: list[str] = []
        self._flaw: Flaw | None = None
        self._state = _State.START
        self._after_backslash = False
        self._cell_parts: list[str] = []
        self._cell_size = 0

    def take_text(self, text: str) -> None:
        """Takes text that has no line end."""
        marks = self._dialect.marks
        for match in self._dialect.tokens.finditer(text):
            token = match[0]
            if self._state is _State.GIVEN_UP:
                return
            if self._after_backslash:
                self._after_backslash = False
                # Before anything but a mark the backslash is text, as in `\N`.
                self._add(token if token[0] in marks else "\\" + token)
            elif token[0] not in marks:
                self._add(token)
            elif token in self._dialect.separators:
                self._take_separator(token)
            elif token == '"':
                self._take_quote()
            else:
                self._after_backslash = True

    def take_line_end(self, end: str) -> bool:
        """Takes the end of a piece, which may be empty. Returns whether it ends the record."""
        if self._after_backslash and end:
            self._after_backslash = False
            self._add(end[0])
            end = end[1:]
        if not end:
            return False
        if self._state is _State.GIVEN_UP:
            return True
        is_text = end == "\r" and not self._dialect.returns_end_lines
        if is_text or self._state is _State.QUOTED:
            self._add(end)
            return False
        return True

    def finish(self) -> list[str] | Flaw:
        """Ends the last cell, and returns the record's cells or its flaw."""
        if self._after_backslash:
            self._add("\\")
        if self._state is _State.QUOTED:
            return Flaw.OPEN_QUOTE
        if self._state is not _State.GIVEN_UP:
            self._end_cell()
        return self._flaw or self._cells

    def _take_separator(self, separator: str) -> None:
        if self._state is _State.QUOTED:
            self._add(separator)
        else:
            self._end_cell()

    def _take_quote(self) -> None:
        """Opens a quoted cell, closes one, or adds a literal quote, according to the state."""
        if self._state is _State.START:
            self._state = _State.QUOTED
            self._cell_parts.clear()
        elif self._state is _State.QUOTED:
            self._state = _State.AFTER_QUOTE
        else:
            if self._state is _State.AFTER_QUOTE:  # so the two stand for one
                self._state = _State.QUOTED
            self._add('"')

    def _add(self, text: str) -> None:
        """Adds text to the current cell, of which no more than the size limit is held."""
        if self._state in (_State.AFTER_QUOTE, _State.PADDING):
            if text.strip(" \r"):
                self._flaw = Flaw.STRAY_QUOTE
                self._state = _State.GIVEN_UP
            else:
                self._state = _State.PADDING
            return
        if self._state is _State.START and text.strip(" "):
            self._state = _State.BARE
        self._cell_size += len(text)
        if self._cell_size <= MAX_RECORD_BYTES:
            self._cell_parts.append(text)

    def _end_cell(self) -> None:
        """Stores the current cell and starts the next. A surplus cell is dropped if it is blank."""
        if self._state is _State.START and self._dialect.delimiter == SPACES:
            return  # still in the gap between two cells
        cell = OVERSIZE if self._cell_size > MAX_RECORD_BYTES else "".join(self._cell_parts)
        if not cell and self._state in (_State.AFTER_QUOTE, _State.PADDING):
            cell = QUOTED_EMPTY
        self._cell_parts.clear()
        self._cell_size = 0
        self._state = _State.START
        if len(self._cells) < self._most_cells:
            self._cells.append(cell)
        elif cell.strip():
            self._cells.append(cell)
            self._state = _State.GIVEN_UP
