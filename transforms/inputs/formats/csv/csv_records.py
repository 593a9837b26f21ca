"""Cuts the lines of a CSV or TSV file into records, so that one bad record spoils no other.

A usual CSV reader lets a stray quote swallow the lines after it. One person's text could then
remove other people's events from the counts, by more than the noise is sized to hide. Here, text is
read with the file's delimiter and quoting if that gives a row that fits the header, as it does for
any well-formed file. If not, only its first line is rejected, or read under other quoting rules,
and the reader goes on from the second line.

A *doubt* is a `Fault` which suggests that a setting, such as `quoting`, is wrong. The `check`
command and a job's first run refuse the file for it. Later runs report it and go on, so that no one
record stops a job.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.csv.csv_cells import (
    SPACES,
    Dialect,
    Flaw,
    scan_record,
    split_line,
)
from fastgame_beam.transforms.inputs.formats.csv.csv_header import Header
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError
from fastgame_beam.transforms.inputs.formats.text.text_files import LINE_ENDS, Lines
from fastgame_beam.transforms.inputs.values.columns import Fault
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.time_columns import column_times

_COMMENT = re.compile(r"#([-A-Za-z]+:|[a-z_]*\s)")
_LOG_DIRECTIVE = re.compile(r"#(Version|Fields|Software|(Start-|End-)?Date|Remark):")  # W3C's
_IF_PLAIN = "If quotes are ordinary text in this file, as in plain TSV, set `quoting: none`."
_IF_ESCAPED = "If a backslash escapes them, as Spark's does, set `quoting: backslash`."


class RecordReader:
    """Yields each record's line number, with its cells or a `Fault` that says why it is unusable.

    `lines` must be past the header. Between two records, the caller may skip whole records by
    advancing `lines` itself.
    """

    def __init__(self, lines: Lines, header: Header, input: Input) -> None:
        self._lines = lines
        self._header = header
        self._input = input
        self._dialect = Dialect(header.delimiter, input.quoting or "csv", header.returns_end_lines)
        # The cell counts of the rows seen so far that left out their empty last cells.
        self._short_widths: set[int] = set()
        # A piece is one string from `lines`: a line, or a part of a very long line.
        self._pieces: list[str] = []  # of the current record, while they are few enough to hold
        self._record_size = 0
        self._last_piece = ""
        self._doubts: dict[str, Fault | None] = {}  # by setting; None once handed over

    def __iter__(self) -> Iterator[tuple[int, list[Any] | Fault]]:
        """Splits each line into cells, and yields a row of the header's width at once.

        Any other row is tried under other quoting rules, and then sorted out by `_as_record`.
        """
        lines = self._lines
        dialect = self._dialect
        width = self._header.width
        # A full row needs a closer look only if it starts as a blank row or the header would.
        suspect_starts = ("", self._header.names[0].lower())
        # With the `columns` setting, the file is expected to have no header line.
        starts_with_record = bool(self._input.columns)
        for text in lines:
            number = lines.number
            cells: list[str] | Flaw | None = split_line(text, dialect)
            if cells is None:
                # The quick split declined. Scan the record, which may take further lines.
                cells = self._scan(text, number)
                is_one_line = lines.number == number
                is_ended = self._last_piece.endswith(LINE_ENDS)
            else:
                is_one_line = is_ended = True
            if starts_with_record:
                if is_one_line and text.startswith("#") and self._is_comment(text, cells):
                    continue
                if number == 1 and not lines.start:
                    self._check_first_row(cells)
            if (
                type(cells) is list
                and len(cells) == width
                and cells[0].strip().lower() not in suspect_starts
            ):
                yield number, cells
                continue
            if is_one_line and text.endswith(LINE_ENDS) == is_ended:
                cells = self._in_another_quoting(text, cells)
            if (record := self._as_record(cells, number, is_ended)) is not None:
                yield number, record

    def doubt(self, setting: str, number: int, reason: str) -> None:
        """Notes that line `number` suggests that `setting` is wrong, once per setting and file."""
        fault = Fault(self._lines.place(number), reason, doubtful=True, kept=True)
        self._doubts.setdefault(setting, fault)

    def new_doubts(self) -> list[Fault]:
        """The doubts that were noted since the last call."""
        faults = [fault for fault in self._doubts.values() if fault]
        self._doubts = dict.fromkeys(self._doubts)
        return faults

    def may_be_header(self, line: str) -> bool:
        """Whether a line has the names of all columns, in any order."""
        return self._names_all_columns(self._cells_of(line, self._dialect.quoting))

    def _scan(self, text: str, number: int) -> list[str] | Flaw:
        """The record that starts with `text`, or else the cells of that line alone.

        A record of several lines is accepted if it fits the header. Otherwise the reader rewinds,
        and only the first line is used up. Raises if the file seems to be cut short inside a quote,
        or if the text taken in is too long to rewind.
        """
        most_cells = len(self._header.names)
        cells = scan_record(self._from(text), self._dialect, most_cells)
        quoting_is_stated = self._input.quoting is not None
        if cells is Flaw.OPEN_QUOTE and (
            quoting_is_stated or not self._last_piece.endswith(LINE_ENDS)
        ):
            raise IncompleteFileError(
                f"has a quote at line {number} that is not closed. The file was cut short, or its "
                f"quotes need doubling. {_IF_PLAIN} {_IF_ESCAPED}"
            )
        if self._lines.number == number and cells is not Flaw.OPEN_QUOTE:
            return cells
        if self._is_row(cells):
            if not quoting_is_stated:
                self._check_lines_taken_in(number)
            return cells
        if self._record_size > 2 * MAX_RECORD_BYTES:
            raise FastGameError(
                f"has a quote at line {number} that is not closed where a record could end. "
                f"{_IF_PLAIN} {_IF_ESCAPED}"
            )
        # The quote was a stray one. Put back all that it took in, and scan its line alone.
        self._lines.rewind(self._pieces, number)
        one_line = self._from(next(iter(self._lines)), to_line_end=True)
        cells = scan_record(one_line, replace(self._dialect, returns_end_lines=True), most_cells)
        if cells is Flaw.OPEN_QUOTE and not quoting_is_stated:
            self.doubt("quoting", number, f"{cells.value}. {_IF_PLAIN} {_IF_ESCAPED}")
        return cells

    def _from(self, first: str, *, to_line_end: bool = False) -> Iterator[str]:
        """`first` and the pieces that follow it, which are remembered as they are taken."""
        self._pieces = []
        self._record_size = 0
        following = iter(self._lines)
        piece: str | None = first
        while piece is not None:
            self._last_piece = piece
            self._record_size += len(piece)
            if self._record_size <= 2 * MAX_RECORD_BYTES:
                self._pieces.append(piece)
            yield piece
            if to_line_end and piece.endswith(LINE_ENDS):
                return
            piece = next(following, None)

    def _is_row(self, cells: list[str] | Flaw) -> bool:
        if isinstance(cells, Flaw):
            return False
        return self._header.fits(cells) or self._header.is_short(cells)

    def _check_lines_taken_in(self, number: int) -> None:
        """Doubts `quoting` if a quoted cell spans a line that looks like a record of its own."""
        if "quoting" in self._doubts or not any('"' in piece for piece in self._pieces):
            return
        if self._has_a_record(self._pieces[1:]):
            self.doubt(
                "quoting",
                number,
                f"has a quote that takes in a line which could be a record of its own. {_IF_PLAIN} "
                f"If they enclose cells, set `quoting: csv`. {_IF_ESCAPED}",
            )

    def _has_a_record(self, texts: list[str]) -> bool:
        """Whether some line, taken alone, would be read as a row that has a time."""
        header = self._header
        separators = self._dialect.separators
        readings = (
            self._cells_of(text, quoting)
            for text in texts
            if header.width == 1 or any(separator in text for separator in separators)
            for quoting in ("none", "csv")
        )
        rows = [cells for cells in readings if isinstance(cells, list) and self._is_row(cells)]
        time_columns = [header.find(field) for field in self._input.time_fields]
        if not rows or not time_columns or not all(time_columns):
            return bool(rows)
        padded = (row + [""] * header.width for row in rows)
        # The time may be spread over columns. `="..."` is how exports mark text for Excel.
        times = [
            " ".join(row[found[0]].strip().strip('="') for found in time_columns) for row in padded
        ]
        _, is_time, ambiguous = column_times([*times], self._input)
        return bool(is_time.any() or ambiguous)

    def _cells_of(self, line: str, quoting: str) -> list[str] | Flaw:
        dialect = Dialect(self._header.delimiter, quoting, returns_end_lines=True)
        return split_line(line, dialect) or scan_record([line], dialect, len(self._header.names))

    def _in_another_quoting(self, line: str, cells: list[str] | Flaw) -> list[str] | Flaw:
        """Retries a line that does not fit as CSV with backslash escapes, then as plain TSV.

        Returns the first reading that fits, or else `cells`. A stated `quoting` allows no retry.
        """
        is_flawed = isinstance(cells, Flaw)
        if self._input.quoting or (isinstance(cells, list) and self._header.fits(cells)):
            return cells
        quotings = ["backslash"] if "\\" in line else []
        if self._header.delimiter == "\t":
            quotings.append("none")
        for quoting in quotings:
            other = self._cells_of(line, quoting)
            if isinstance(other, list) and (
                self._header.fits(other) or (is_flawed and self._header.is_short(other))
            ):
                return other
        return cells

    def _is_comment(self, line: str, cells: list[str] | Flaw) -> bool:
        """A line that starts as a comment does is still a record if it fills the columns."""
        if not _COMMENT.match(line):
            return False
        if _LOG_DIRECTIVE.match(line) or isinstance(cells, Flaw) or not self._header.fits(cells):
            return True
        return self._header.is_repeated_by([cells[0].lstrip("#"), *cells[1:]])

    def _check_first_row(self, cells: list[str] | Flaw) -> None:
        """Doubts `columns` if the file seems to start with a header that differs from it."""
        if isinstance(cells, Flaw) or self._header.is_repeated_by(cells):
            return
        if self._names_all_columns(cells):
            self.doubt(
                "columns",
                1,
                "is a header that differs from `columns`. Remove that setting, or give all files "
                "the same columns.",
            )

    def _names_all_columns(self, cells: list[str] | Flaw) -> bool:
        if isinstance(cells, Flaw):
            return False
        row = Header([cell.strip() for cell in cells], self._header.delimiter, 1)
        return all(map(row.find, self._header.named))

    def _as_record(
        self, cells: list[str] | Flaw, number: int, is_ended: bool
    ) -> list[Any] | Fault | None:
        """A full row, a fault, or None for a blank row, a comment or the header again.

        `is_ended` is False if the file stops before the record's line end. A row that leaves out
        its last cells is padded with None.
        """
        header = self._header
        place = self._lines.place(number)
        if isinstance(cells, Flaw):
            return Fault(place, cells.value)
        # `\x1a` is Ctrl-Z, with which DOS programs end a file.
        if not "".join(cells).strip("\x1a \t\r"):
            return None
        if (header.line or self._input.columns) and header.is_repeated_by(cells):
            return None
        if header.fits(cells):
            return cells
        if len(cells) == 1 and cells[0].startswith("#"):
            return None
        # A short last row is taken for a cut, unless earlier rows had just as few cells.
        if not is_ended and len(cells) < header.width and len(cells) not in self._short_widths:
            raise IncompleteFileError(
                f"ends in the middle of line {number}: it was cut short, or is still being "
                "written. If it is whole, end it with a line end."
            )
        if header.is_short(cells):
            self._short_widths.add(len(cells))
            return cells + [None] * (header.width - len(cells))
        count = len(cells) if len(cells) < header.width else "more"
        reason = f"has {count} cells, where the header has {header.width}"
        if header.delimiter == " ":
            reason += ". If its columns are aligned, set `delimiter: spaces`"
        elif header.delimiter == SPACES:
            reason += ". Under `delimiter: spaces`, a cell that is empty or has spaces needs quotes"
        return Fault(place, reason)
