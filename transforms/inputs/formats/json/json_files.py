"""Reads JSON files: a record on each line, records end to end, or a list of them."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.json.json_records import as_record, leaves, value_at
from fastgame_beam.transforms.inputs.formats.json.json_values import (
    LINE_BITS,
    Broken,
    json_values,
    position,
)
from fastgame_beam.transforms.inputs.formats.json.plain_json import plain_columns
from fastgame_beam.transforms.inputs.formats.limits import BATCH_BYTES, BATCH_ROWS, MAX_SCHEMA_TYPES
from fastgame_beam.transforms.inputs.formats.listing import InputFile, list_files
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.formats.splits import Description, Split
from fastgame_beam.transforms.inputs.formats.stand_ins import folded, folder_keys
from fastgame_beam.transforms.inputs.formats.text import text_files
from fastgame_beam.transforms.inputs.values.columns import Table, take
from fastgame_beam.transforms.inputs.values.spec import Input

_DESCRIBED_RECORDS = 1000
_ABSENT = object()


@dataclass(frozen=True)
class JsonSplit(Split):
    """A whole file."""


def describe(file: InputFile, input: Input) -> Description:
    words: dict[str, dict[str, None]] = {}
    with text_files.open_lines(file.path, input.encoding) as lines:
        for record in islice(_sound_records(lines, input), _DESCRIBED_RECORDS):
            for path, word in leaves(record):
                if path in words or len(words) < MAX_SCHEMA_TYPES:
                    words.setdefault(path, {})[word] = None
    fields = {
        path: " or ".join(word for word in found if word != "null") or "null"
        for path, found in words.items()
    }
    return Description("jsonl", lines.codec, fields)


def field_names(file: InputFile, input: Input) -> list[str]:
    """The fields of all records: with a sample, one record could push out those of others."""
    names: dict[str, str] = {}
    with text_files.open_lines(file.path, input.encoding) as lines:
        for record in _sound_records(lines, input):
            names.update(leaves(record))
            if len(names) > MAX_SCHEMA_TYPES:
                raise FastGameError(
                    f"has over {MAX_SCHEMA_TYPES:,} fields. Name the ones to read in `fields`."
                )
    return list(names)


def split(file: InputFile, selection: Selection) -> Sequence[Split]:
    """A file has no schema, so it has a field if one of its first records does.

    Writers leave nulls out, so it may lack one other than the time, if another file has that.
    """
    input, in_folders = selection.input, folder_keys(file.path)
    unseen, first = [path for path in selection.required if path not in in_folders], None
    with text_files.open_lines(file.path, input.encoding) as lines:
        for record in islice(_sound_records(lines, input), BATCH_ROWS):
            first = record if first is None else first
            unseen = [path for path in unseen if value_at(record, path, _ABSENT) is _ABSENT]
            if not (unseen := selection.lacking(unseen)):
                break
    if first is None:
        return []
    known = describe(file, input).fields if unseen else {}
    for path in unseen:
        vital = path in selection.paths_of(selection.event_input.time_fields)
        if vital or folded(path) in map(folded, known):
            excused = False
        else:
            excused = _is_in_any_file(path, input, file.listing)
        if not excused:
            for name in filter(text_files.undecodable, known):
                raise text_files.unknown_encoding("line 1", name)
            selection.refuse(path, known, _hint(first, known, path, vital))
    return [JsonSplit(file.path, selection)]


@functools.lru_cache(maxsize=256)
def _is_in_any_file(path: str, input: Input, listing: int) -> bool:
    """The files are read once a `listing`."""
    for file in list_files(input, optional=True):
        with (
            contextlib.suppress(FastGameError, OSError),
            text_files.open_lines(file.path, input.encoding) as lines,
        ):
            records = islice(_sound_records(lines, input), BATCH_ROWS)
            if any(value_at(record, path, _ABSENT) is not _ABSENT for record in records):
                return True
    return input.max_rejected == 1


def _hint(record: dict[str, Any], known: dict[str, str], path: str, vital: bool) -> str:
    for name in (name for name, word in known.items() if word == "list"):
        items = value_at(record, name)
        if type(items) is list and any(value_at(one, path) is not None for one in items[:100]):
            return f"The items of `{name}` have it: if they are the events, set `records: {name}`."
    if vital or folded(path) in map(folded, known):
        return ""
    return "If it is null in every record, set `max_rejected: 1`."


def _records(
    lines: text_files.Lines, input: Input, at_once: Callable[[], Table | None] = lambda: None
) -> Iterator[tuple[int, Any]]:
    """Each place with its record, with None for a tombstone, or with what is `Broken` there."""
    for place, value in json_values(lines, input, at_once):
        if "payload" in value if type(value) is dict else type(value) not in (Broken, Table):
            try:
                value = as_record(value)
            except FastGameError as error:
                value = Broken(str(error))
        yield place, value


def _sound_records(lines: text_files.Lines, input: Input) -> Iterator[dict[str, Any]]:
    """The records, of a file that has some or is empty."""
    sound, faults = False, []
    for place, record in _records(lines, input):
        if type(record) is not Broken:
            sound = True
            if record is not None:
                yield record
        elif not sound:
            faults.append(f"{position(place)} {record.reason}")
            if len(faults) > _DESCRIBED_RECORDS:
                break
    if faults and not sound:
        raise FastGameError(
            f"holds no JSON records: {faults[0]}. If it is not JSON, set `format`. If its records "
            "are in a list, name that in `records`."
        )


def read(part: JsonSplit) -> Iterator[Table]:
    input, in_folders = part.selection.input, folder_keys(part.path)
    paths = part.selection.paths
    wanted = [(path, in_folders.get(path)) for path in paths]
    with text_files.open_lines(part.path, input.encoding) as lines:
        place: int | None = None  # of the batch's last record
        tried = False

        def at_once() -> Table | None:
            nonlocal tried
            # Arrow's text columns would be taken for CSV's, or miss the clocks of an envelope.
            if tried or place is not None or input.delimiter or input.envelope:
                return None
            tried = True
            plain = lines.text.plain_lines()
            if not (plain and (columns := plain_columns(plain, dict(wanted)))):
                return None
            return Table(columns, lines.skip(plain) << LINE_BITS, position, share=lines.share)

        source = _records(lines, input, at_once)
        while True:
            rows, places, faults = [], [], []
            place, tried, limit = None, False, lines.size + BATCH_BYTES
            for place, record in islice(source, BATCH_ROWS):
                if type(record) is Table:
                    break
                if type(record) is dict:
                    rows.append(tuple([value_at(record, path, absent) for path, absent in wanted]))
                    places.append(place)
                elif record is not None or not input.envelope:
                    faults.append((position(place), record.reason if record else "is null"))
                if lines.size > limit:
                    break
            if place is None:
                return
            if type(record) is Table:
                yield record
            else:
                table = _decodable(Table.from_rows(paths, rows, places, position, faults), input)
                yield replace(table, share=lines.share)


def _decodable(table: Table, input: Input) -> Table:
    """The table without the rows that have bytes of another encoding."""
    garbled: dict[int, str] = {}
    for column in table.columns.values():
        if text_files.undecodable("".join([value for value in column if type(value) is str])):
            garbled |= {row: one for row, one in enumerate(column) if text_files.undecodable(one)}
    if not garbled:
        return table
    # JSON is UTF-8 by definition, so that one such record is damage and not a code page.
    if len(garbled) > 1 and input.encoding is None:
        line = int(table.places[min(garbled)]) >> LINE_BITS
        raise text_files.unknown_encoding(f"line {line}", garbled[min(garbled)])
    kept = np.delete(np.arange(len(table.places)), list(garbled))
    faults = [(position(table.places[row]), text_files.NOT_TEXT) for row in sorted(garbled)]
    columns = {path: take(column, kept) for path, column in table.columns.items()}
    return Table(columns, table.places[kept], position, table.faults + faults)
