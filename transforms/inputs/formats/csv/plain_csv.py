"""The fast path for CSV: Arrow reads a batch in which each line is plainly one full row.

It must give exactly the cells that the careful reader in `csv_records` would. One odd record can
send a whole batch to that reader, so any difference would let one person change how others are
counted. It therefore declines any batch with a blank row, a comment, a repeated header, or a quote
that does not simply enclose a cell.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from fastgame_beam.transforms.inputs.formats.csv.csv_header import Header
from fastgame_beam.transforms.inputs.formats.stand_ins import folded
from fastgame_beam.transforms.inputs.formats.text.plain_lines import PlainLines
from fastgame_beam.transforms.inputs.values.spec import Input

_ASCII_SPACES = "".join(filter(str.isspace, map(chr, range(128))))


def plain_cells(
    lines: PlainLines,
    header: Header,
    input: Input,
    indices: Sequence[int],
    bare_empty_is_null: bool,
) -> list[pa.Array] | None:
    """The cells of the columns at `indices`, or None to leave the lines to `csv_records`.

    With `bare_empty_is_null`, an empty cell without quotes is null, while `""` stays empty text.
    """
    if not indices or not _are_rows(lines, header.delimiter, input):
        return None
    names = [str(index) for index in range(len(header.names))]
    wanted = [names[index] for index in sorted(set(indices))]
    try:
        table = csv.read_csv(
            pa.BufferReader(lines.data),
            csv.ReadOptions(column_names=names),
            csv.ParseOptions(
                delimiter=header.delimiter,
                quote_char=False if input.quoting == "none" else '"',
                ignore_empty_lines=False,
            ),
            csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                check_utf8=False,
                null_values=[""],
                strings_can_be_null=bare_empty_is_null,
                quoted_strings_can_be_null=False,
            ),
        )
    except pa.ArrowException:  # as for a row with too few or too many cells
        return None
    cells = {int(name): table[name].combine_chunks() for name in wanted}
    if len(table) != len(lines) or _may_repeat_header(cells, header):
        return None
    return [cells[index] for index in indices]


def _are_rows(lines: PlainLines, delimiter: str, input: Input) -> bool:
    """Whether no line is blank or a comment, or has a quote that readers could differ on."""
    if len(delimiter) > 1 or not delimiter.isascii() or delimiter in '"\\\r\n\0':
        return False
    if input.quoting == "backslash" and b"\\" in lines.data:
        return False
    # `codes` is the batch as an array of bytes, and `bounds` has the offset at which each line
    # starts.
    first_bytes = lines.codes[lines.bounds[:-1]]
    if input.columns and (first_bytes == ord("#")).any():
        return False
    separator = rf"\x{ord(delimiter):02x}"
    # A blank row has only these bytes. The first byte is tested first, since the regex is slower.
    blanks = list(f'\x1a \t\r\n"{delimiter}'.encode())
    if np.isin(first_bytes, blanks).any() and lines.any_has(rf'^[\x1a \t\r\n"{separator}]*$'):
        return False
    if input.quoting == "none" or b'"' not in lines.data:
        return True
    quoted_cell = r'"(?:[^"\r\n]|"")*"'
    bare_cell = rf'[^"\r\n{separator}]*'
    cell = f"(?:{quoted_cell}|{bare_cell})"
    is_row = pc.match_substring_regex(lines.texts, rf"^{cell}(?:{separator}{cell})*\r?\n?$")
    return bool(pc.all(is_row).as_py())


def _may_repeat_header(cells: dict[int, pa.Array], header: Header) -> bool:
    """Whether some row has the header's names in all the columns that were read."""
    # Arrow narrows the rows down, a column at a time. It can compare only ASCII without case.
    # `rows` holds the indices of the rows that still may match. Python compares those at the end.
    rows = None
    for index, column in cells.items():
        candidates = (column if rows is None else column.take(rows)).fill_null("")
        name = folded(header.names[index]).encode(errors="replace").decode()
        same = pc.equal(pc.ascii_lower(pc.ascii_trim(candidates, _ASCII_SPACES)), name)
        found = pc.indices_nonzero(pc.or_(same, pc.invert(pc.string_is_ascii(candidates))))
        rows = found if rows is None else rows.take(found)
        if not len(rows):
            return False
    names = [folded(header.names[index]) for index in cells]
    columns = (column.take(rows).fill_null("").to_pylist() for column in cells.values())
    return any(
        [folded(cell.strip()) for cell in row] == names for row in zip(*columns, strict=True)
    )
