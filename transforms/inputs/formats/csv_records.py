"""Cuts the lines of a CSV or TSV file into records, so that no quote swallows another's."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, tee
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError
from fastgame_beam.transforms.inputs.formats.text_files import Lines
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.time_columns import column_times

_PLAIN = "If quotes are ordinary text in this file, as in plain TSV, set `quoting: none`."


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
        return exact or [i for i, own in named if _folded(own) == _folded(name)]

    def fits(self, row: list[str]) -> bool:
        return len(row) >= self.width and not "".join(row[len(self.names) :]).strip()


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def row_reader(lines: Iterator[str], delimiter: str, quoting: str | None, *, strict: bool) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_BYTES))
    return csv.reader(
        lines,
        delimiter=delimiter,
        quoting=csv.QUOTE_NONE if quoting == "none" else csv.QUOTE_MINIMAL,
        skipinitialspace=delimiter != " ",
        strict=strict,
    )


def records(lines: Lines, header: Header, input: Input) -> Iterator[tuple[int, list[str] | str]]:
    """Each record's first line, with its cells or with the reason why it has none."""
    source, echo = tee(islice(lines, header.line, None))
    reader = row_reader(source, header.delimiter, input.quoting, strict=True)
    width, maybe_plain = header.width, header.delimiter == "\t" and input.quoting is None
    last = header.line
    while True:
        line = last + 1
        try:
            row = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            if lines.number > line or "expected after" not in str(error):
                refusal = IncompleteFileError if "end of data" in str(error) else FastGameError
                raise refusal(
                    f"has a quote at line {line} that is not closed, and would swallow the records "
                    f"after it. The file was cut short, or its quotes need doubling. {_PLAIN}"
                ) from None
            row = _unpadded(lines.last, header)
        next(echo)
        if (last := lines.number) > line:
            for number, text in enumerate(islice(echo, last - line), line + 1):
                if input.quoting is None and _is_record(text, header, input):
                    raise FastGameError(
                        f"has a quote at line {line} that takes in line {number}, which could be "
                        f"a record of its own. {_PLAIN} If they enclose cells, set `quoting: csv`."
                    )
        if row and len(row) == width and row[0].strip() and row[0] != header.names[0]:
            yield line, row
            continue
        if maybe_plain and last == line and not (row and header.fits(row)):
            plain = _cells(lines.last, header, "none")
            row = plain if header.fits(plain) else row
        if row is None:
            yield line, "has a quote inside a quoted cell that is not doubled"
        elif not "".join(row).strip("\x1a \t") or [cell.strip() for cell in row] == header.names:
            continue
        elif header.fits(row):
            yield line, row
        elif len(row) < width and not lines.last.endswith(("\n", "\r")):
            raise IncompleteFileError(
                f"ends in the middle of line {line}: it was cut short, or is still being written."
            )
        else:
            yield line, f"has {len(row)} cells, where the header has {width}"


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
    """Whether a line, taken alone, has the header's cells and a time among them."""
    if text.count(header.delimiter) < header.width - 1:
        return False
    rows = [row for way in ("none", "csv") if header.fits(row := _cells(text, header, way))]
    if not rows or not (columns := header.find(input.time or "")):
        return bool(rows)
    _, timed, doubt = column_times([row[columns[0]].strip().strip('="') for row in rows], input)
    return bool(timed.any() or doubt)
