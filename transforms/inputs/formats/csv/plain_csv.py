"""Reads CSV lines with Arrow, where each is one full row and quotes only enclose whole cells."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from fastgame_beam.transforms.inputs.formats.csv.csv_records import Header
from fastgame_beam.transforms.inputs.formats.stand_ins import folded
from fastgame_beam.transforms.inputs.formats.text.plain_lines import PlainLines
from fastgame_beam.transforms.inputs.values.spec import Input

_ASCII_SPACES = "".join(filter(str.isspace, map(chr, range(128))))


def plain_cells(
    lines: PlainLines, header: Header, input: Input, indices: Sequence[int]
) -> list[pa.Array] | None:
    """The cells of some columns, or None to leave the lines to `csv_records`."""
    if not indices or not _are_rows(lines, header.delimiter, input):
        return None
    names = [*map(str, range(len(header.names)))]
    wanted = [names[index] for index in sorted({*indices})]
    try:
        table = csv.read_csv(
            pa.BufferReader(lines.data),
            csv.ReadOptions(column_names=names),
            csv.ParseOptions(
                delimiter=header.delimiter,
                quote_char=input.quoting != "none" and '"',
                ignore_empty_lines=False,
            ),
            csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                check_utf8=False,
            ),
        )
    except pa.ArrowException:
        return None
    cells = {int(name): table[name].combine_chunks() for name in wanted}
    if len(table) != len(lines) or _repeat_header(cells, header):
        return None
    return [cells[index] for index in indices]


def _are_rows(lines: PlainLines, delimiter: str, input: Input) -> bool:
    """Whether no line is blank or a comment, or has a quote that readers could differ on."""
    if not delimiter.isascii() or delimiter in '"\\\r\n\0':
        return False
    if input.quoting == "backslash" and b"\\" in lines.data:
        return False
    mark, starts = rf"\x{ord(delimiter):02x}", lines.codes[lines.bounds[:-1]]
    if input.columns and (starts == ord("#")).any():
        return False
    blanks = [*f'\x1a \t\r\n"{delimiter}'.encode()]
    if np.isin(starts, blanks).any() and lines.any_has(rf'^[\x1a \t\r\n"{mark}]*$'):
        return False
    if input.quoting == "none" or b'"' not in lines.data:
        return True
    cell = rf'(?:"(?:[^"\r\n]|"")*"|[^"\r\n{mark}]*)'
    sound = pc.match_substring_regex(lines.texts, rf"^{cell}(?:{mark}{cell})*\r?\n?$")
    return bool(pc.all(sound).as_py())


def _repeat_header(cells: dict[int, pa.Array], header: Header) -> bool:
    """Whether some row could be the header again, by the cells that were read."""
    rows = None
    for index, column in cells.items():
        column = column if rows is None else column.take(rows)
        spelled = pc.ascii_lower(pc.ascii_trim(column, _ASCII_SPACES))
        alike = pc.equal(spelled, folded(header.names[index]).encode(errors="replace").decode())
        found = pc.indices_nonzero(pc.or_(alike, pc.invert(pc.string_is_ascii(column))))
        if not len(rows := found if rows is None else rows.take(found)):
            return False
    return any(
        [folded(cell.strip()) for cell in row] == [folded(header.names[i]) for i in cells]
        for row in zip(*(column.take(rows).to_pylist() for column in cells.values()), strict=True)
    )
