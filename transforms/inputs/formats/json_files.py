"""Reads JSON Lines files."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats import text_files
from fastgame_beam.transforms.inputs.formats.json_records import leaves, parse_record, value_at
from fastgame_beam.transforms.inputs.formats.limits import BATCH_BYTES, BATCH_ROWS, MAX_SCHEMA_TYPES
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError, InputFile
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.formats.splits import Description, Split
from fastgame_beam.transforms.inputs.values.columns import Table
from fastgame_beam.transforms.inputs.values.spec import Input

_DESCRIBED_RECORDS = 1000
_ABSENT = object()
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
_BLANK = " \t\r\n\x1a\x1e"


@dataclass(frozen=True)
class JsonSplit(Split):
    """A whole file."""


def describe(file: InputFile, input: Input) -> Description:
    words: dict[str, dict[str, None]] = {}
    with text_files.open_lines(file.path, input.encoding) as lines:
        for record in islice(_leading_records(lines), _DESCRIBED_RECORDS):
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
        for record in _leading_records(lines):
            names.update(leaves(record))
            if len(names) > MAX_SCHEMA_TYPES:
                raise FastGameError(
                    f"has over {MAX_SCHEMA_TYPES:,} fields. Name the ones to read in `fields`."
                )
    return list(names)


def split(file: InputFile, selection: Selection) -> Sequence[Split]:
    """A file has no schema, so it has a field if one of its first records does."""
    unseen, seen = list(selection.required), False
    with text_files.open_lines(file.path, selection.input.encoding) as lines:
        for record in islice(_leading_records(lines), BATCH_ROWS):
            seen = True
            unseen = [path for path in unseen if value_at(record, path, _ABSENT) is _ABSENT]
            if not (unseen := selection.lacking(unseen)):
                break
    if seen and unseen:
        known = describe(file, selection.input).fields
        for name in filter(text_files.undecodable, known):
            raise text_files.unknown_encoding(1, name)
        selection.refuse(unseen[0], known)
    return [JsonSplit(file.path, selection)] * seen


def _leading_records(lines: text_files.Lines) -> Iterator[dict[str, Any]]:
    """The sound records, of a file that is not some other kind of JSON."""
    sound = faulty = 0
    for line in lines:
        if not (text := line.strip(_BLANK)):
            continue
        # The last record of an array would pass for a line of JSON Lines.
        if not sound + faulty and text.startswith("[") and (text == "[" or "{" in text[:100]):
            break
        try:
            record = parse_record(text)
        except FastGameError:
            faulty += 1
            if not sound and faulty > _DESCRIBED_RECORDS:
                break
            if not sound and faulty == 1:
                _check_finished(lines)
        else:
            sound += 1
            if record is not None:
                yield record
    else:
        if sound or not faulty:
            return
    raise FastGameError(
        "is not JSON Lines, which has one whole object on each line. `jq -c '.[]'` converts "
        "an array, and `jq -c .` indented objects. If it is not JSON, set `format`."
    )


def _check_finished(lines: text_files.Lines) -> None:
    """Refuses a faulty line that the end of the file cut off. A closed one is merely odd."""
    if not lines.last.lstrip(_BLANK).startswith("{") or lines.last.endswith(("\n", "\r")):
        return
    structure = _STRING.sub("", lines.last)
    if structure.count("{") > structure.count("}"):
        raise IncompleteFileError(
            f"ends in the middle of line {lines.number}: "
            "it was cut short, or is still being written."
        )


def read(part: JsonSplit) -> Iterator[Table]:
    input, paths = part.selection.input, part.selection.paths
    with text_files.open_lines(part.path, input.encoding) as lines:
        source = iter(lines)
        while True:
            rows, places, faults, garbled = [], [], [], []
            first, limit = lines.number, lines.size + BATCH_BYTES
            for line in islice(source, BATCH_ROWS):
                if not (text := line.strip(_BLANK)):
                    continue
                try:
                    record = parse_record(text)
                except FastGameError as error:
                    _check_finished(lines)
                    faults.append((f"line {lines.number}", str(error)))
                    continue
                if record is None:
                    if not input.envelope:
                        faults.append((f"line {lines.number}", "is null"))
                    continue
                row = tuple([value_at(record, path) for path in paths])
                if (
                    not text.isascii()
                    and text_files.undecodable(text)
                    and any(map(text_files.undecodable, row))
                ):
                    garbled.append((lines.number, next(filter(text_files.undecodable, row))))
                    faults.append((f"line {lines.number}", text_files.NOT_TEXT))
                else:
                    rows.append(row)
                    places.append(lines.number)
                if lines.size > limit:
                    break
            if lines.number == first:
                return
            # JSON is UTF-8 by definition, so that one such record is damage and not a code page.
            if len(garbled) > 1 and input.encoding is None:
                raise text_files.unknown_encoding(*garbled[0])
            yield Table.from_rows(paths, rows, places, "line {}".format, faults)
