"""Finds a CSV file's header, and with it the delimiter.

Title lines may stand above the header, so it has to be searched for. The records must have no say
in that search: otherwise one person's text could change how everyone else's rows are read, which no
noise hides. So the search goes from the top and stops at the first line that names the time field.
It never reaches a record, and a later reading of the file for other fields stops at the same line.
"""

import heapq
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby

from fastgame_beam.transforms.inputs.formats.csv.csv_cells import (
    SPACES,
    Dialect,
    Flaw,
    scan_record,
    split_line,
)
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES, MAX_SCHEMA_TYPES
from fastgame_beam.transforms.inputs.formats.stand_ins import folded, stand_in
from fastgame_beam.transforms.inputs.formats.text.text_files import Lines
from fastgame_beam.transforms.inputs.values.spec import Input

# The delimiters that are tried on a header when the settings state none.
DELIMITERS = ",\t;|"  # that a header can show
_HEAD_LINES = 100
# Matches cells such as `42`, `3.5`, `2024-03-05`, `20240305`, `5 Mar 2024` and `March 5, 2024`.
_NUMBER_OR_TIME = re.compile(r"^[-+]?\d+$|\d[-/:.]\d|\d{8}|\d\W+[A-Za-z]{3,9}\W+\d|\d, \d{4}")
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\s*')  # a first line that Excel understands


@dataclass(frozen=True)
class Header:
    """The names of a file's columns, and what their line shows of how the file is written.

    `line` is the number of the header's last line, or 0 where the names come from elsewhere.

    `returns_end_lines` says that the header ends in a bare carriage return, so the file's other
    lines may too. `all_quoted` says that every name is in double quotes.
    """

    names: list[str]
    delimiter: str
    line: int
    returns_end_lines: bool = False
    all_quoted: bool = False

    @cached_property
    def width(self) -> int:
        """The number of columns, without the nameless ones at the end."""
        return max(i for i, name in enumerate(self.names, 1) if name)

    @cached_property
    def named(self) -> list[str]:
        """The names that are not blank."""
        return [name for name in self.names if name]

    def find(self, name: str) -> list[int]:
        """The indices of the columns called `name`. Case is ignored if none matches exactly."""
        columns = [(i, column) for i, column in enumerate(self.names) if column]
        exact = [i for i, column in columns if column == name]
        return exact or [i for i, column in columns if folded(column) == folded(name)]

    def gives(self, field: str) -> bool:
        """Whether a column is `field`, or may hold it, as JSON in `body` may hold `body.shop`."""
        columns = dict.fromkeys(self.named, "text")
        return bool(self.find(field) or stand_in(field, columns, file=""))

    def fits(self, row: list[str]) -> bool:
        """Whether a row has a cell for each column, and after those only blanks."""
        return len(row) >= self.width and not "".join(row[len(self.names) :]).strip()

    def is_short(self, row: list[str]) -> bool:
        """Whether a row stops early, as writers do where its last cells are empty."""
        # Between aligned columns an empty cell leaves no trace, so any cell could be lacking.
        return 1 < len(row) < self.width and self.delimiter != SPACES

    def is_repeated_by(self, row: list[str]) -> bool:
        """Whether a row is the header again, as in files that were joined end to end."""
        return len(row) == len(self.names) and all(
            folded(cell.strip()) == folded(name) for cell, name in zip(row, self.names, strict=True)
        )


def read_head(lines: Lines) -> list[str]:
    """The first lines of a file, in which its header must lie."""
    head = []
    for line in lines:
        head.append(line)
        if len(head) == _HEAD_LINES or lines.size >= MAX_RECORD_BYTES:
            break
    return head


def stated_header(input: Input) -> Header:
    """The header made from the names in the `columns` setting, without reading the file."""
    return Header(list(input.columns), input.delimiter or _default_delimiters(input)[0], 0)


def find_header(
    head: list[str], input: Input, times: Sequence[str], others: Sequence[str] = ()
) -> Header | None:
    """Finds the first row that names one of the fields `times`; with no `times`, the first row.

    A row that names one of the `others` ends the search too, unless it could be a title. It is the
    header of a file that lacks its time column. If the search went on, a record that held the time
    field's name could be taken for the header.
    """
    for _, readings in groupby(rows_by_line(head, input), lambda row: row.line):
        rows = list(readings)  # of one line, under each delimiter
        if not times:
            return rows[0]
        for row in rows:
            if any(map(row.gives, times)) and not _labels_a_value(row, [*times, *others]):
                return row
        for row in rows:
            if any(map(row.gives, others)) and not _could_be_title(row, others):
                return row
    return None


def guess_header(head: list[str], input: Input) -> Header:
    """The first well-filled row of the usual width, or a header with no names for an empty file.

    The guess depends on the records, so one person's record could change how all others are read.
    It therefore serves only to describe a file or to word its refusal.
    """
    rows = list(rows_by_line(head, input))
    widths = Counter((row.delimiter, len(row.names)) for row in rows)

    # Rows rank by how many rows share their width, then by whether most of their cells are filled.
    def likeness(row: Header) -> tuple[int, bool]:
        rows_as_wide = widths[row.delimiter, len(row.names)] if len(row.named) > 1 else 0
        return rows_as_wide, 2 * len(row.named) > len(row.names)

    return max(rows, key=likeness, default=Header([], DELIMITERS[0], 0))


def looks_like_a_record(names: Iterable[str]) -> bool:
    """Nearly every record has a time or a number, and few headers do."""
    return any(map(_NUMBER_OR_TIME.search, names))


def rows_by_line(head: list[str], input: Input) -> Iterator[Header]:
    """The rows that are not blank, under each possible delimiter: by line, the widest first.

    Each row is given as a `Header`, since any of them is a candidate for the file's header.
    """
    delimiters = [input.delimiter] if input.delimiter else _default_delimiters(input)
    if head and (declared := _DECLARED_DELIMITER.fullmatch(head[0])):
        delimiters = [input.delimiter or declared[1]]
        # Blank out the `sep=` line, so that the other lines keep their numbers.
        head = ["\n", *head[1:]]
    readings = (_rows(head, delimiter, input.quoting or "csv") for delimiter in delimiters)
    return heapq.merge(*readings, key=lambda row: (row.line, -len(row.named)))


def _default_delimiters(input: Input) -> list[str]:
    return ["\t"] if input.format == "tsv" else list(DELIMITERS)


def _rows(head: list[str], delimiter: str, quoting: str) -> Iterator[Header]:
    """Splits `head` into rows under one delimiter, and skips blank and malformed ones."""
    dialect = Dialect(delimiter, quoting, returns_end_lines=True)
    all_quoted = re.compile(f'("[^"]*"[{re.escape(dialect.separators)}]?)+\\s*')
    remaining = iter(head)
    number = 0

    def counted() -> Iterator[str]:
        nonlocal number
        for line in remaining:
            number += 1
            yield line

    for line in counted():
        # A quoted cell may span lines. `scan_record` then takes more, and `number` keeps up.
        cells = split_line(line, dialect) or scan_record(
            chain([line], counted()), dialect, MAX_SCHEMA_TYPES
        )
        if isinstance(cells, Flaw):
            continue
        names = [cell.strip() for cell in cells]
        if any(names):
            ends_in_return = head[number - 1].endswith("\r")
            yield Header(names, delimiter, number, ends_in_return, bool(all_quoted.fullmatch(line)))


def _labels_a_value(row: Header, fields: Sequence[str]) -> bool:
    """Whether a row is a title such as `Date,2024-03-05`, and no header of two columns."""
    if len(row.named) != 2:
        return False
    value = row.named[1]
    return value not in fields and not value.isdigit() and looks_like_a_record([value])


def _could_be_title(row: Header, fields: Sequence[str]) -> bool:
    """Whether a row is one of the fields with at most one more cell, as in `Shop,north`."""
    return len(row.named) <= 2 and folded(row.named[0]) in map(folded, fields)
