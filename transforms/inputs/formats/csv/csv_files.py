"""Reads CSV and TSV files. Every cell stays text until a release asks for a type."""

import contextlib
import csv
import json
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from operator import itemgetter
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.csv.csv_records import Header, records, row_reader
from fastgame_beam.transforms.inputs.formats.csv.plain_csv import plain_cells
from fastgame_beam.transforms.inputs.formats.limits import BATCH_BYTES, BATCH_ROWS, MAX_RECORD_BYTES
from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.formats.selection import MissingFieldError, Selection
from fastgame_beam.transforms.inputs.formats.splits import Description, Split
from fastgame_beam.transforms.inputs.formats.stand_ins import stand_in
from fastgame_beam.transforms.inputs.formats.text.text_files import (
    NOT_TEXT,
    Lines,
    open_lines,
    open_part,
    undecodable,
    unknown_encoding,
)
from fastgame_beam.transforms.inputs.values.columns import Column, Table
from fastgame_beam.transforms.inputs.values.spec import Input

_DELIMITERS = ",\t;|"
_HEADER_LINES = 100
_NUMBER_OR_TIME = re.compile(r"^[-+]?\d+$|\d[-/:.]\d|\d{8}|\d\W+[A-Za-z]{3,9}\W+\d|\d, \d{4}")
_NAME_THEM = "name its columns in order, as in `columns: [at, shop]`"


@dataclass(frozen=True)
class CsvSplit(Split):
    """A whole file, or with `quoting: none` a `span` of it: a quoted cell can hold a line end."""

    header: Header
    span: range | None = None


def describe(file: InputFile, input: Input, wanted: Sequence[str] = ()) -> Description:
    with open_lines(file.path, input.encoding) as lines:
        header, _ = _read_header(lines, input, wanted or input.time_fields, file.path)
    fields = dict.fromkeys(filter(None, header.names), "text")
    return Description("tsv" if header.delimiter == "\t" else "csv", lines.codec, fields)


def split(file: InputFile, selection: Selection) -> Sequence[Split]:
    with open_lines(file.path, selection.input.encoding) as lines:
        header, has_rows = _read_header(lines, selection.input, selection.named, file.path)
        spans = lines.parts() if selection.input.quoting == "none" else []
    if not header.names:
        return []
    for path in selection.paths:
        if len(found := header.find(path)) > 1:
            raise FastGameError(f"has {len(found)} columns named `{path}`. Rename all but one.")
        if not found and path in selection.required:
            for name in filter(undecodable, header.names):
                raise unknown_encoding(f"line {header.line}", name)
            _refuse(file, header, selection, path)
    whole = CsvSplit(file.path, selection.delimited(header.delimiter), header)
    return ([replace(whole, span=span) for span in spans] or [whole]) * has_rows


def uncut(splits: Iterable[Split]) -> Iterator[Split]:
    """With each CSV file as one."""
    for own in splits:
        if not isinstance(own, CsvSplit) or own.span is None:
            yield own
        elif not own.span.start:
            yield replace(own, span=None)


def looks_like_a_record(names: Iterable[str]) -> bool:
    """Nearly every record has a time or a number, and few headers do."""
    return any(map(_NUMBER_OR_TIME.search, names))


def _refuse(file: InputFile, header: Header, selection: Selection, path: str) -> NoReturn:
    """Says why a file lacks a column, and offers no record's values as names."""
    names = list(filter(None, header.names))
    if selection.input.columns or any(map(header.find, selection.required)):
        selection.refuse(path, names)
    with open_lines(file.path, selection.input.encoding) as lines:
        for line in islice(lines, _HEADER_LINES):
            named = re.findall(r"[^\s,;|#]+", line.partition(":")[2] or line)
            if line.startswith("#") and path in named:
                delimiter = "tab" if header.delimiter == "\t" else f'"{header.delimiter}"'
                raise MissingFieldError(
                    f"has no header, but a comment at line {lines.number} that names its columns. "
                    f"Set `columns: {json.dumps(named)}` and `delimiter: "
                    f"""{delimiter if len(names) > 1 else '" "'}`.""",
                    path,
                )
    if looks_like_a_record(names):
        raise MissingFieldError(
            f"has no field `{path}`, and seems to have no header: line {header.line} holds a "
            f"number or a time. If so, {_NAME_THEM}.",
            path,
        )
    selection.refuse(path, names, f"If the file has no header, {_NAME_THEM}.")


def _stated_header(head: list[str], input: Input) -> Header:
    """With no header to show the delimiter, the setting or a comma is it: no record may decide."""
    delimiter = input.delimiter or ("\t" if input.format == "tsv" else ",")
    header = Header(list(input.columns), delimiter, 0)
    for row in islice(_leading_rows(head, delimiter, input.quoting), 1):
        if not header.is_repeated_by(row.names) and all(map(row.find, filter(None, input.columns))):
            raise FastGameError(
                f"has a header at line {row.line} that differs from `columns`. Remove that "
                "setting, or give all files the same columns."
            )
    return header


def _read_header(
    lines: Lines, input: Input, wanted: Sequence[str], path: str
) -> tuple[Header, bool]:
    """The header, under any title lines, and whether anything follows it.

    It is the first row that gives all `wanted` fields in any way, so no later record can outbid it.
    """
    head = []
    for line in lines:
        head.append(line)
        if len(head) == _HEADER_LINES or lines.size > MAX_RECORD_BYTES:
            break
    if input.columns:
        return _stated_header(head, input), any(line.strip() for line in chain(head, lines))
    delimiters = input.delimiter or ("\t" if input.format == "tsv" else _DELIMITERS)
    if head and not input.delimiter and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):
        delimiters, head[0] = declared[1], "\n"

    best, best_score = Header([], delimiters[0], 0), (-1, 0, False, 0, False)
    for delimiter in delimiters:
        rows = list(_leading_rows(head, delimiter, input.quoting))
        widths = Counter(len(row.names) for row in rows)
        for row in rows:
            if best_score[0] == len(wanted) > 0 and row.line > best.line:
                break
            named = sum(map(bool, row.names))
            own = dict.fromkeys(row.names, "text")
            found = sum(bool(row.find(name) or stand_in(name, own, path)) for name in wanted)
            # Failing the job's own names, the header is the first well-filled row of usual width.
            whole = bool(wanted) and found == len(wanted)
            usual = widths[len(row.names)] if named > 1 and not whole else 0
            score = (found, -row.line * whole, named > 1, usual, 2 * named > len(row.names))
            if score > best_score:
                best, best_score = row, score
    rest = (line.strip().strip(best.delimiter) for line in head[best.line :])
    return best, any(rest) or any(line.strip() for line in lines)


def _leading_rows(head: list[str], delimiter: str, quoting: str | None) -> Iterator[Header]:
    reader = row_reader(iter(head), delimiter, quoting, strict=False)
    with contextlib.suppress(csv.Error):
        for row in reader:
            if any(names := [cell.strip() for cell in row]):
                yield Header(names, delimiter, reader.line_num)


def read(part: CsvSplit) -> Iterator[Table]:
    header, input = part.header, part.selection.input
    indices = {path: found[0] for path in part.selection.paths if (found := header.find(path))}
    pick = itemgetter(*indices.values(), 0) if indices else lambda row: row[:1]
    opened = open_part(part.path, part.span) if part.span else open_lines(part.path, input.encoding)
    with opened as lines:
        deque(islice(lines, 0 if lines.start else header.line), maxlen=0)
        found_rows = records(lines, header, part.selection.event_input)

        def table(cells: Sequence[pa.Array], places: Any, faults: list[tuple[str, str]]) -> Table:
            columns = dict.fromkeys(part.selection.paths, pa.nulls(len(places)))
            columns |= zip(indices, (_values(own, input) for own in cells), strict=True)
            numbers = np.asarray(places, np.int64)
            return Table(columns, numbers, lines.place, faults, lines.share)

        while True:
            plain = lines.text.plain_lines()
            if plain and (cells := plain_cells(plain, header, input, [*indices.values()])):
                yield table(cells, lines.skip(plain), [])
                continue
            rows, places, faults = [], [], []
            limit = lines.size + BATCH_BYTES
            for line, row in islice(found_rows, BATCH_ROWS):
                if isinstance(row, str):
                    faults.append((lines.place(line), row))
                else:
                    rows.append(pick(row))
                    places.append(line)
                if lines.size > limit:
                    break
            if not rows and not faults:
                return
            try:
                cells = _cells(rows, len(indices))
            except UnicodeEncodeError:
                for line, picked in zip(places, rows, strict=True):
                    for cell in islice(filter(undecodable, picked[:-1]), 1):
                        if input.encoding is None:
                            raise unknown_encoding(lines.place(line), cell) from None
                        faults.append((lines.place(line), NOT_TEXT))
                kept = [i for i, row in enumerate(rows) if not any(map(undecodable, row[:-1]))]
                places = [places[i] for i in kept]
                cells = _cells([rows[i] for i in kept], len(indices))
            yield table(cells, places, faults)


def _cells(rows: list[tuple[str, ...]], count: int) -> list[pa.Array]:
    return [pa.array([row[index] for row in rows], pa.string()) for index in range(count)]


def _values(cells: pa.Array, input: Input) -> Column:
    cells = pc.utf8_trim_whitespace(cells)
    if pc.any(pc.starts_with(cells, '="')).as_py():  # How a spreadsheet is told to keep 007.
        cells = pc.replace_substring_regex(cells, '^="(.*)"$', r"\1")
    missing = pc.is_in(cells, pa.array(input.missing, pa.string()))
    return pc.if_else(missing, None, cells) if pc.any(missing).as_py() else cells
