"""Reads from a CSV file the keys, such as cities, for which a statistic is published.

A key that is misread would silently match no event, so any odd row refuses the whole file. That is
safe because the list is public, unlike a file of events, where one record must not decide how the
others are read.

A key's position in the list picks its counter (its *cell*). So a job that began under the first
*edition*, or version of the reading rules, keeps the older reader.
"""

import os
from dataclasses import replace
from typing import Any

from fastgame_beam.core.editions import FIRST_EDITION
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.sketches.key_lists import keys_in_plain_csv
from fastgame_beam.transforms.inputs.formats.csv import csv_files
from fastgame_beam.transforms.inputs.formats.csv.csv_cells import SPACES
from fastgame_beam.transforms.inputs.formats.csv.csv_header import (
    DELIMITERS,
    Header,
    find_header,
    read_head,
    rows_by_line,
)
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.formats.text.text_files import open_lines
from fastgame_beam.transforms.inputs.values.columns import Unreadable, python_values
from fastgame_beam.transforms.inputs.values.spec import Input

_SETTINGS = Input(format="csv", quoting="csv", missing=())  # Every cell is a key, even `NULL`.


def keys_in_file(path: os.PathLike[str], fields: tuple[str, ...], edition: int) -> list[Any]:
    """The keys in a file, in order and each once: texts, or lists of them for several fields.

    A header that names the `fields` picks their columns. A file with no header must have just those
    columns, in order. A job of the first edition keeps the reading that gave it its cells.
    """
    if edition == FIRST_EDITION:
        return keys_in_plain_csv(path, fields)
    try:
        keys = dict.fromkeys(_rows(os.fspath(path), fields))
    except OSError as error:
        raise FastGameError(f"Cannot read the keys in {path}: {error.strerror}.") from None
    except FastGameError as error:
        raise FastGameError(f"The file of keys {path} {error}") from None
    return [list(key) if len(fields) > 1 else key[0] for key in keys]


def _rows(path: str, fields: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Returns each row's key fields. Raises on a damaged row, or a missing or undecodable cell."""
    with open_lines(path, _SETTINGS) as lines:
        head = read_head(lines)
    input = replace(_SETTINGS, encoding=lines.encoding, compression=lines.codec)
    header = _named_header(head, fields) or _implied_header(head, fields)
    rows = []
    for table in csv_files.read(csv_files.CsvSplit(path, Selection(input, fields), header)):
        for fault in table.faults:
            raise FastGameError(f"at {fault.position} {fault.reason}. {_advice(fields)}")
        columns = [python_values(table.columns[field]) for field in fields]
        for place, row in zip(table.places, zip(*columns, strict=True), strict=True):
            if None in row:
                raise FastGameError(f"lacks a cell at {table.label(place)}. {_advice(fields)}")
            for cell in row:
                if isinstance(cell, Unreadable):
                    raise FastGameError(f"at {table.label(place)} {cell.reason}. Save it as UTF-8.")
            rows.append(row)
    return rows


def _named_header(head: list[str], fields: tuple[str, ...]) -> Header | None:
    """The file's own header, if it has one."""
    header = find_header(head, _SETTINGS, fields)
    if header is None and len(fields) > 1:
        header = find_header(head, replace(_SETTINGS, delimiter=SPACES), fields)
    if header is None:
        return None
    # In a list with no header, a key further down may happen to be the field's own name.
    # `header.line` counts from 1, so this is the line above the supposed header.
    follows_a_key = header.line > 1 and head[header.line - 2].strip()
    if follows_a_key and len(header.named) == 1:
        return None
    for field in fields:
        count = len(header.find(field))
        if count != 1:
            raise FastGameError(
                f"has {count or 'no'} columns named `{field}` in its header, and needs one. "
                f"It has: {', '.join(header.named)}."
            )
    return header


def _implied_header(head: list[str], fields: tuple[str, ...]) -> Header:
    """The fields as the columns of a file with no header, under the delimiter that fits them."""
    rows = list(rows_by_line(head, _SETTINGS))
    for delimiter in DELIMITERS:
        widths = {len(row.named) for row in rows if row.delimiter == delimiter}
        if len(fields) > 1 and widths == {len(fields)}:
            return Header(list(fields), delimiter, 0)
    for delimiter in DELIMITERS:
        widths = {len(row.named) for row in rows if row.delimiter == delimiter}
        if widths and min(widths) > len(fields):
            raise FastGameError(f"has more columns than the key has fields. {_advice(fields)}")
    return Header(list(fields), ",", 0, returns_end_lines=True)


def _advice(fields: tuple[str, ...]) -> str:
    return f"Give each key a row, under a header that names {', '.join(fields)}."
