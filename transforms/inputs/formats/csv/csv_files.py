"""Reads CSV and TSV files into tables of text. Cells get a type later, when the job uses them.

`split` finds a file's header, checks that it has the selection (the fields that the job reads), and
returns splits, which are the parts that workers read. `read` then gives each batch of a split's
lines to Arrow if each line is one ordinary row (`plain_csv`), and otherwise to the slower, careful
reader (`csv_records`).
"""

import json
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import chain, islice
from operator import itemgetter
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastgame_beam.core.editions import FIRST_EDITION
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.csv.csv_cells import OVERSIZE, QUOTED_EMPTY, SPACES
from fastgame_beam.transforms.inputs.formats.csv.csv_header import (
    Header,
    find_header,
    guess_header,
    looks_like_a_record,
    read_head,
    stated_header,
)
from fastgame_beam.transforms.inputs.formats.csv.csv_records import RecordReader
from fastgame_beam.transforms.inputs.formats.csv.plain_csv import plain_cells
from fastgame_beam.transforms.inputs.formats.limits import BATCH_BYTES, BATCH_ROWS, TOO_LARGE
from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.formats.selection import MissingFieldError, Selection
from fastgame_beam.transforms.inputs.formats.splits import Description, Split
from fastgame_beam.transforms.inputs.formats.stand_ins import stand_in
from fastgame_beam.transforms.inputs.formats.text.encodings import (
    NOT_TEXT,
    ask_for_encoding,
    undecodable,
)
from fastgame_beam.transforms.inputs.formats.text.text_files import Lines, open_lines, open_part
from fastgame_beam.transforms.inputs.values.columns import Column, Fault, Table
from fastgame_beam.transforms.inputs.values.spec import USUAL_MISSING, Input

_NAME_THEM = "name its columns in order, as in `columns: [at, shop]`"
_ALIGNED = "has columns that are aligned with spaces. Set `delimiter: spaces`."
_UTF_16_MARKS = ("\udcff\udcfe", "\udcfe\udcff")  # as they are decoded in UTF-8


@dataclass(frozen=True)
class CsvSplit(Split):
    """A whole file, or a `span` of its bytes.

    A file is cut only under `quoting: none`, since otherwise a cut could fall in a quoted cell.
    """

    header: Header
    span: range | None = None


def describe(file: InputFile, input: Input, selection: Selection | None = None) -> Description:
    """A file's columns, by the header that `selection` would be read under, if one is given."""
    with _open(file.path, input) as lines:
        head = read_head(lines)
    if selection or input.time_fields or input.columns:
        header = _header_of(head, selection or Selection(input, ()), file.path)
    else:
        header = guess_header(head, input)
    format = "tsv" if header.delimiter == "\t" else "csv"
    return Description(format, lines.codec, dict.fromkeys(header.named, "text"))


def split(file: InputFile, selection: Selection) -> Sequence[Split]:
    """Checks that a file has the selection's columns. One with no records has no splits."""
    input = selection.input
    with _open(file.path, input) as lines:
        head = read_head(lines)
        header = _header_of(head, selection, file.path)
        below_header = chain(head[header.line :], lines)
        separator = " " if header.delimiter == SPACES else header.delimiter
        has_records = any(line.strip().strip(separator) for line in below_header)
        spans = lines.parts() if input.quoting == "none" else []
    if not header.names:
        return []
    _check_columns(header, head, selection)
    if not has_records:
        return []
    whole = CsvSplit(file.path, selection.delimited(header.delimiter), header)
    return [replace(whole, span=span) for span in spans] or [whole]


def uncut(splits: Iterable[Split]) -> Iterator[Split]:
    """The splits, with one for the whole of each CSV file that was cut into spans."""
    for part in splits:
        if not isinstance(part, CsvSplit) or part.span is None:
            yield part
        elif part.span.start == 0:
            yield replace(part, span=None)


def read(part: CsvSplit) -> Iterator[Table]:
    """The selected columns of a split, a batch at a time. One that the file lacks is null."""
    opened = (
        open_part(part.path, part.span) if part.span else _open(part.path, part.selection.input)
    )
    with opened as lines:
        if not lines.start:
            # At the start of the file, skip the lines up to and including the header.
            deque(islice(lines, part.header.line), maxlen=0)
        reader = _BatchReader(lines, part.header, part.selection)
        while (table := reader.plain_batch() or reader.careful_batch()) is not None:
            yield table


def _open(path: str, input: Input) -> AbstractContextManager[Lines]:
    return open_lines(path, input, headerless=bool(input.columns))


def _header_of(head: list[str], selection: Selection, path: str) -> Header:
    """The header to read a file under. If the file has none, a guess that will be refused."""
    input = selection.input
    if input.columns:
        return stated_header(input)
    # The header is recognised as the line that names the `anchors`, normally the time fields.
    times = selection.paths_of(selection.event_input.time_fields)
    # A job with no time has one step and reads a file once, so any of its fields will do.
    # A field that a folder's name gives need not be in the header.
    anchors = [field for field in times or selection.named if not stand_in(field, {}, path)]
    return find_header(head, input, anchors, selection.named) or guess_header(head, input)


def _check_columns(header: Header, head: list[str], selection: Selection) -> None:
    """Refuses columns aligned with spaces, a repeated column that is read, or a missing one."""
    if header.delimiter == " " and header.line and "" in header.names[1 : header.width]:
        raise FastGameError(_ALIGNED)
    for path in selection.paths:
        found = header.find(path)
        if len(found) > 1:
            raise FastGameError(f"has {len(found)} columns named `{path}`. Rename all but one.")
        if not found and path in selection.required:
            _refuse_missing(path, header, head, selection)


def _refuse_missing(path: str, header: Header, head: list[str], selection: Selection) -> NoReturn:
    """Raises an error that gives the likeliest reason why a file lacks the column `path`.

    In order: a wrong encoding; a real header that lacks just this column; a header in a comment;
    columns aligned with spaces; no header at all. If the first line looks like a record, its cells
    are not quoted as names, since they may be private data.
    """
    input = selection.input
    for name in filter(undecodable, header.names):
        raise MissingFieldError(f"at line {header.line} {ask_for_encoding(name)}", path)
    if input.columns or any(map(header.find, selection.required)):
        selection.refuse(path, header.named)
    for number, line in enumerate(head, 1):
        names = re.findall(r"[^\s,;|#]+", line.partition(":")[2] or line)
        if line.startswith("#") and path in names:
            delimiter = "tab" if header.delimiter == "\t" else f'"{header.delimiter}"'
            if len(header.named) == 1:
                delimiter = '" "'
            raise MissingFieldError(
                f"has no header, but a comment at line {number} that names its columns. "
                f"Set `columns: {json.dumps(names)}` and `delimiter: {delimiter}`.",
                path,
            )
    aligned = find_header(head, replace(input, delimiter=SPACES), [path])
    if aligned and len(aligned.named) > 1 and all(map(aligned.gives, selection.required)):
        raise MissingFieldError(_ALIGNED, path)
    if looks_like_a_record(header.named):
        raise MissingFieldError(
            f"has no field `{path}`, and seems to have no header: line {header.line} holds a "
            f"number or a time. If so, {_NAME_THEM}.",
            path,
        )
    selection.refuse(path, header.named, f"If the file has no header, {_NAME_THEM}.")


class _BatchReader:
    """Makes tables of the records of one split, by either reader. `lines` are past the header."""

    def __init__(self, lines: Lines, header: Header, selection: Selection) -> None:
        self._lines = lines
        self._header = header
        self._input = selection.input
        self._paths = selection.paths
        self._indices = {path: found[0] for path in self._paths if (found := header.find(path))}
        self._reader = RecordReader(lines, header, selection.event_input)
        self._records = iter(self._reader)
        # Databases write the empty text as `""`, and null as nothing. A writer that quotes its
        # whole header may write `""` for both. A job of the first edition, which is one begun under
        # state format 1 or 2, has read both as null and must go on so.
        self._keeps_quoted_empty = (
            self._input.missing_cells == USUAL_MISSING
            and self._input.edition != FIRST_EDITION
            and not header.all_quoted
        )

    def plain_batch(self) -> Table | None:
        """The next batch, if Arrow can read it."""
        plain = self._lines.plain_lines()
        if plain is None:
            return None
        if self._lines.number == 0 and self._reader.may_be_header(plain[0].decode()):
            return None
        indices = list(self._indices.values())
        cells = plain_cells(plain, self._header, self._input, indices, self._keeps_quoted_empty)
        if cells is None:
            return None
        return self._table([self._values(texts) for texts in cells], self._lines.skip(plain), [])

    def careful_batch(self) -> Table | None:
        """The next batch, or None at the end."""
        # With the first cell too, the result is a tuple even where one column is read.
        pick = itemgetter(*self._indices.values(), 0)
        rows = []
        numbers = []
        faults = []
        size_limit = self._lines.size + BATCH_BYTES
        for number, record in islice(self._records, BATCH_ROWS):
            if isinstance(record, Fault):
                faults.append(record)
            else:
                if number == 1 and record[0].startswith(_UTF_16_MARKS):
                    self._doubt_encoding(number, record[0][:2])
                rows.append(pick(record))
                numbers.append(number)
            if self._lines.size > size_limit:
                break
        columns = [
            self._column([row[index] for row in rows], numbers)
            for index in range(len(self._indices))
        ]
        faults += self._reader.new_doubts()
        return self._table(columns, numbers, faults) if rows or faults else None

    def _column(self, cells: list[Any], numbers: list[int]) -> Column:
        """The values of one column's cells, with `Unreadable` for those that are not text."""
        if self._keeps_quoted_empty:
            cells = [cell if cell or cell is QUOTED_EMPTY else None for cell in cells]
        try:
            return self._values(pa.array(cells, pa.string()))
        # Undecodable bytes and `OVERSIZE` are held as lone surrogates, which Arrow refuses.
        except UnicodeEncodeError:
            pass
        odd_cells = {row: cell for row, cell in enumerate(cells) if _is_not_text(cell)}
        sound = [None if row in odd_cells else cell for row, cell in enumerate(cells)]
        values: list[Any] = self._values(pa.array(sound, pa.string())).to_pylist()
        for row, cell in odd_cells.items():
            if cell is OVERSIZE:
                values[row] = TOO_LARGE
            else:
                values[row] = NOT_TEXT
                self._doubt_encoding(numbers[row], cell)
        return values

    def _doubt_encoding(self, number: int, cell: str) -> None:
        if self._input.encoding is None:
            self._reader.doubt("encoding", number, ask_for_encoding(cell))

    def _values(self, cells: pa.Array) -> pa.Array:
        """The cells trimmed, and null where they are `missing`."""
        texts = pc.utf8_trim_whitespace(cells)
        if pc.any(pc.starts_with(texts, '="')).as_py():  # How a spreadsheet is told to keep 007.
            texts = pc.replace_substring_regex(texts, '^="(.*)"$', r"\1")
        missing = pc.is_in(texts, pa.array(self._input.missing_cells, pa.string()))
        if not pc.any(missing).as_py():
            return texts
        if self._keeps_quoted_empty:  # Bare empty cells are null already.
            missing = pc.and_(missing, pc.not_equal(cells, ""))
        return pc.if_else(missing, None, texts)

    def _table(self, found: list[Column], numbers: Any, faults: list[Fault]) -> Table:
        """Builds a table from the columns `found`, with nulls for those that the file lacks.

        `numbers` are the rows' line numbers, and `faults` describe the records that had problems.
        """
        columns = dict.fromkeys(self._paths, pa.nulls(len(numbers)))
        columns |= zip(self._indices, found, strict=True)
        places = np.asarray(numbers, np.int64)
        return Table(columns, places, self._lines.place, faults, self._lines.share)


def _is_not_text(cell: str | None) -> bool:
    """Whether a cell has a lone surrogate, which Arrow cannot hold."""
    return cell is not None and not cell.isascii() and bool(re.search("[\ud800-\udfff]", cell))
