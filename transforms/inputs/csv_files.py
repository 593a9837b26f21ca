"""Reads CSV and TSV files. Every cell stays text until a release asks for a type."""

import contextlib
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.columns import Column, Table
from fastgame_beam.transforms.inputs.limits import BATCH_BYTES, BATCH_ROWS, MAX_RECORD_BYTES
from fastgame_beam.transforms.inputs.selection import Selection
from fastgame_beam.transforms.inputs.spec import Input
from fastgame_beam.transforms.inputs.splits import Description, Split
from fastgame_beam.transforms.inputs.storage import IncompleteFileError, InputFile
from fastgame_beam.transforms.inputs.text_files import (
    NOT_TEXT,
    Lines,
    open_lines,
    undecodable,
    unknown_encoding,
)

_DELIMITERS = ",\t;|"
_HEADER_LINES = 100


@dataclass(frozen=True)
class _Header:
    names: list[str]
    delimiter: str
    line: int

    def find(self, name: str) -> list[int]:
        """The columns with a name, or failing that with the name in another case."""
        named = [(i, own) for i, own in enumerate(self.names) if own]
        exact = [i for i, own in named if own == name]
        return exact or [i for i, own in named if _folded(own) == _folded(name)]


@dataclass(frozen=True)
class CsvSplit(Split):
    """A whole file: a quoted cell can hold a line end, so no other cut is safe."""

    header: _Header


def describe(file: InputFile, input: Input) -> Description:
    with open_lines(file.path, input.encoding) as lines:
        header, _ = _read_header(lines, input, [input.time] if input.time else [])
    fields = dict.fromkeys(filter(None, header.names), "text")
    return Description("tsv" if header.delimiter == "\t" else "csv", lines.codec, fields)


def split(file: InputFile, selection: Selection) -> Sequence[Split]:
    with open_lines(file.path, selection.input.encoding) as lines:
        header, has_rows = _read_header(lines, selection.input, selection.required)
    if not header.names:
        return []
    for path in selection.paths:
        if len(found := header.find(path)) > 1:
            raise FastGameError(f"has {len(found)} columns named `{path}`. Rename all but one.")
        if not found and path in selection.required:
            for name in filter(undecodable, header.names):
                raise unknown_encoding(header.line, name)
            selection.refuse(path, filter(None, header.names))
    return [CsvSplit(file.path, selection.delimited(header.delimiter), header)] * has_rows


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _reader(lines: Iterator[str], delimiter: str, strict: bool) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_BYTES))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=strict)


def _read_header(lines: Lines, input: Input, wanted: Sequence[str]) -> tuple[_Header, bool]:
    """The header, under any title lines, and whether anything follows it."""
    head = []
    for line in lines:
        head.append(line)
        if len(head) == _HEADER_LINES or lines.size > MAX_RECORD_BYTES:
            break
    delimiters = input.delimiter or ("\t" if input.format == "tsv" else _DELIMITERS)
    if head and not input.delimiter and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):
        delimiters, head[0] = declared[1], "\n"

    best, best_score = _Header([], delimiters[0], 0), (-1, 0, False, 0, False)
    for delimiter in delimiters:
        rows = list(_leading_rows(head, delimiter))
        widths = Counter(len(row.names) for row in rows)
        for row in rows:
            named = sum(map(bool, row.names))
            found = sum(bool(row.find(name)) for name in wanted)
            # Failing the job's own names, the header is the first well-filled row of usual width.
            usual = widths[len(row.names)] if named > 1 else 0
            whole = bool(wanted) and found == len(wanted)
            score = (found, -row.line * whole, named > 1, usual, 2 * named > len(row.names))
            if score > best_score:
                best, best_score = row, score
    rest = (line.strip().strip(best.delimiter) for line in head[best.line :])
    return best, any(rest) or any(line.strip() for line in lines)


def _leading_rows(head: list[str], delimiter: str) -> Iterator[_Header]:
    reader = _reader(iter(head), delimiter, strict=False)
    with contextlib.suppress(csv.Error):
        for row in reader:
            if any(names := [cell.strip() for cell in row]):
                yield _Header(names, delimiter, reader.line_num)


def read(part: CsvSplit) -> Iterator[Table]:
    header, input = part.header, part.selection.input
    indices = {path: found[0] for path in part.selection.paths if (found := header.find(path))}
    pick = itemgetter(*indices.values(), 0)
    with open_lines(part.path, input.encoding) as lines:
        records = _records(lines, header)
        while True:
            rows, places, faults = [], [], []
            limit = lines.size + BATCH_BYTES
            for line, row in islice(records, BATCH_ROWS):
                if isinstance(row, str):
                    faults.append((f"line {line}", row))
                else:
                    rows.append(pick(row))
                    places.append(line)
                if lines.size > limit:
                    break
            if not rows and not faults:
                return
            try:
                cells = _cells(rows, len(indices), input)
            except UnicodeEncodeError:
                for line, picked in zip(places, rows, strict=True):
                    for cell in islice(filter(undecodable, picked[:-1]), 1):
                        if input.encoding is None:
                            raise unknown_encoding(line, cell) from None
                        faults.append((f"line {line}", NOT_TEXT))
                kept = [i for i, row in enumerate(rows) if not any(map(undecodable, row[:-1]))]
                places = [places[i] for i in kept]
                cells = _cells([rows[i] for i in kept], len(indices), input)
            columns = dict.fromkeys(part.selection.paths, pa.nulls(len(places)))
            columns |= zip(indices, cells, strict=True)
            yield Table(columns, np.array(places, np.int64), "line {}".format, faults)


def _records(lines: Lines, header: _Header) -> Iterator[tuple[int, list[str] | str]]:
    """Each record's first line, with its cells or with the reason why it has none."""
    source = iter(lines)
    for _ in islice(source, header.line):
        pass
    reader = _reader(source, header.delimiter, strict=True)
    width = max(i for i, name in enumerate(header.names, 1) if name)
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
                    f"has a quote at line {line} that is not closed, and would swallow the "
                    "records after it. The file was cut short, or its quotes need doubling."
                ) from None
            unpadded = re.sub(rf'" +(?={re.escape(header.delimiter)}|\s*$)', '"', lines.last)
            try:
                row = next(_reader(iter([unpadded]), header.delimiter, strict=True))
            except csv.Error:
                yield line, "has a quote inside a quoted cell that is not doubled"
                continue
        if len(row) == width and row[0].strip() and row[0] != header.names[0]:
            yield line, row
        elif not "".join(row).strip("\x1a \t") or [cell.strip() for cell in row] == header.names:
            continue
        elif len(row) >= width and not "".join(row[len(header.names) :]).strip():
            yield line, row
        elif len(row) < width and not lines.last.endswith(("\n", "\r")):
            raise IncompleteFileError(
                f"ends in the middle of line {line}: it was cut short, or is still being written."
            )
        else:
            yield line, f"has {len(row)} cells, where the header has {width}"


def _cells(rows: list[tuple[str, ...]], count: int, input: Input) -> list[Column]:
    missing = pa.array(input.missing, pa.string())
    columns = []
    for index in range(count):
        cells = pc.utf8_trim_whitespace(pa.array([row[index] for row in rows], pa.string()))
        if pc.any(pc.starts_with(cells, '="')).as_py():  # How a spreadsheet is told to keep 007.
            cells = pc.replace_substring_regex(cells, '^="(.*)"$', r"\1")
        columns.append(pc.if_else(pc.is_in(cells, missing), None, cells))
    return columns
