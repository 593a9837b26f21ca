"""Cuts the lines of a CSV or TSV file into records, so that no quote swallows another's."""

import contextlib
import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, tee
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError
from fastgame_beam.transforms.inputs.formats.stand_ins import folded
from fastgame_beam.transforms.inputs.formats.text.text_files import Lines
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.time_columns import column_times

_COMMENT = re.compile(r"#([-A-Za-z]+:|[a-z_]*\s)")
_PLAIN = "If quotes are ordinary text in this file, as in plain TSV, set `quoting: none`."
_ESCAPED = "If a backslash escapes them, as Spark's does, set `quoting: backslash`."


@dataclass(frozen=True)
class Header:
    names: list[str]
    delimiter: str
    line: int

    @cached_property
    def width(self) -> int:
        return max(i for i, name in enumerate(self.names, 1) if name)

    def find(self, name: str) -> list[int]:
        """The columns with a name, or failing that with the name in another case."""
        named = [(i, own) for i, own in enumerate(self.names) if own]
        exact = [i for i, own in named if own == name]
        return exact or [i for i, own in named if folded(own) == folded(name)]

    def fits(self, row: list[str]) -> bool:
        return len(row) >= self.width and not "".join(row[len(self.names) :]).strip()

    def is_short(self, row: list[str]) -> bool:
        """Whether a row stops early, as writers do where its last cells are empty."""
        return 1 < len(row) < self.width

    def is_repeated_by(self, row: list[str]) -> bool:
        return len(row) == len(self.names) and all(
            folded(cell.strip()) == folded(name) for cell, name in zip(row, self.names, strict=True)
        )


def row_reader(lines: Iterator[str], delimiter: str, quoting: str | None, *, strict: bool) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_BYTES))
    if quoting == "backslash":  # Any other backslash is text, as in `\N`.
        escape = re.compile(rf'(\\["\\\r\n{re.escape(delimiter)}])|\\')
        lines = (escape.sub(lambda found: found[1] or r"\\", line) for line in lines)
    return csv.reader(
        lines,
        delimiter=delimiter,
        quoting=csv.QUOTE_NONE if quoting == "none" else csv.QUOTE_MINIMAL,
        escapechar="\\" if quoting == "backslash" else None,
        skipinitialspace=delimiter != " ",
        strict=strict,
    )


def records(lines: Lines, header: Header, input: Input) -> Iterator[tuple[int, list[Any] | str]]:
    """Each record's first line, with its cells or with the reason why it has none.

    `lines` must be past the header. Between two records, the caller may skip whole ones.
    """
    source, echo = tee(lines)
    reader = row_reader(source, header.delimiter, input.quoting, strict=True)
    width = header.width
    short_widths = set()
    first_name = header.names[0].lower()
    while True:
        line = lines.number + 1
        try:
            row = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            if lines.number > line or "expected after" not in str(error):
                refusal = IncompleteFileError if "end of data" in str(error) else FastGameError
                raise refusal(
                    f"has a quote at line {line} that is not closed, and would swallow the records "
                    f"after it. The file was cut short, or its quotes need doubling. {_PLAIN} "
                    f"{_ESCAPED}"
                ) from None
            row = _unpadded(lines.last, header)
        next(echo)
        if (last := lines.number) > line:
            for number, text in enumerate(islice(echo, last - line), line + 1):
                if input.quoting is None and _is_record(text, header, input):
                    raise FastGameError(
                        f"has a quote at line {line} that takes in line {number}, which could be "
                        f"a record of its own. {_PLAIN} If they enclose cells, set `quoting: csv`. "
                        f"{_ESCAPED}"
                    )
        if input.columns and _COMMENT.match(lines.last) and last == line:
            continue
        if row and len(row) == width and row[0].strip().lower() not in ("", first_name):
            yield line, row
            continue
        if input.quoting is None and last == line and not (row and header.fits(row)):
            row = _read_otherwise(lines.last, header, row)
        if row is None:
            yield line, "has a quote inside a quoted cell that is not doubled"
        elif not "".join(row).strip("\x1a \t") or header.is_repeated_by(row):
            continue
        elif header.fits(row):
            yield line, row
        elif len(row) == 1 and row[0].startswith("#"):
            continue
        elif len(row) < width and len(row) not in short_widths and lines.last[-1] not in "\r\n":
            raise IncompleteFileError(
                f"ends in the middle of line {line}: it was cut short, or is still being written. "
                "If it is whole, end it with a line end."
            )
        elif header.is_short(row):
            short_widths.add(len(row))
            yield line, row + [None] * (width - len(row))
        else:
            yield line, f"has {len(row)} cells, where the header has {width}"


def _read_otherwise(text: str, header: Header, row: list[str] | None) -> list[str] | None:
    """A line that does not fit as CSV, by the first other quoting under which it does."""
    for way in ["backslash"] * ("\\" in text) + ["none"] * (header.delimiter == "\t"):
        with contextlib.suppress(csv.Error):
            cells = _cells(text, header, way, strict=True)
            if header.fits(cells) or (row is None and header.is_short(cells)):
                return cells
    return row


def _cells(text: str, header: Header, quoting: str, *, strict: bool = False) -> list[str]:
    return list(next(row_reader(iter([text]), header.delimiter, quoting, strict=strict)))


def _unpadded(text: str, header: Header) -> list[str] | None:
    """The cells of a line whose only fault is spaces after its closing quotes."""
    text = re.sub(rf'" +(?={re.escape(header.delimiter)}|\s*$)', '"', text)
    try:
        return _cells(text, header, "csv", strict=True)
    except csv.Error:
        return None


def _is_record(text: str, header: Header, input: Input) -> bool:
    """Whether a line, taken alone, would be read as a row, and has a time."""
    if header.width > 1 and header.delimiter not in text:
        return False
    rows = [_cells(text, header, way) for way in ("none", "csv")]
    rows = [row + [""] * header.width for row in rows if header.fits(row) or header.is_short(row)]
    columns = [header.find(field) for field in input.time_fields]
    if not rows or not columns or not all(columns):
        return bool(rows)
    texts = [" ".join(row[found[0]].strip().strip('="') for found in columns) for row in rows]
    _, timed, doubt = column_times([*texts], input)
    return bool(timed.any() or doubt)
