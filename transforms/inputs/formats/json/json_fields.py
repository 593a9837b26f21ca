"""Which fields a JSON file has. It has no schema, so only its records can tell.

If a running job refused a file, or read it differently, for what is found here, then one person's
record could visibly change the output. So a field that no record has is only a doubt: a fault for
which `check` and a job's first run refuse the file, and which later runs report.
"""

import contextlib
import functools
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.json.json_records import as_record, leaves, value_at
from fastgame_beam.transforms.inputs.formats.json.json_stream import Broken, position
from fastgame_beam.transforms.inputs.formats.json.json_values import json_values
from fastgame_beam.transforms.inputs.formats.limits import (
    BATCH_ROWS,
    MAX_RECORD_BYTES,
    MAX_SCHEMA_TYPES,
    TOO_LARGE,
)
from fastgame_beam.transforms.inputs.formats.listing import InputFile, list_files
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.formats.splits import Description
from fastgame_beam.transforms.inputs.formats.stand_ins import folded, folder_keys
from fastgame_beam.transforms.inputs.formats.text.encodings import ask_for_encoding, undecodable
from fastgame_beam.transforms.inputs.formats.text.text_files import Lines, open_lines
from fastgame_beam.transforms.inputs.values.spec import Input

_DESCRIBED_RECORDS = 1000
_SEARCHED_RECORDS = BATCH_ROWS
_ABSENT = object()


class _NoRecordsError(FastGameError):
    """A file that starts with nothing but broken records."""


def record_of(value: Any) -> dict[str, Any] | Broken | None:
    """The record that a decoded value is or wraps, or None for a tombstone (a JSON null)."""
    if isinstance(value, Broken):
        return value
    if value is TOO_LARGE:
        return Broken(TOO_LARGE.reason)
    try:
        return as_record(value)
    except FastGameError as error:
        return Broken(str(error))


def describe(file: InputFile, input: Input) -> Description:
    """The fields of a file's first records, with the types that they have there."""
    types: dict[str, dict[str, None]] = {}  # each in the order in which they were met
    with open_lines(file.path, input) as lines:
        for record in islice(_sound_records(lines, input), _DESCRIBED_RECORDS):
            for path, word in leaves(record):
                if path in types or len(types) < MAX_SCHEMA_TYPES:
                    types.setdefault(path, {})[word] = None
    fields = {
        path: " or ".join(word for word in words if word != "null") or "null"
        for path, words in types.items()
    }
    return Description("jsonl", lines.codec, fields)


def field_names(file: InputFile, input: Input) -> list[str]:
    """The fields of all records. In a sample, one person's record could displace another's."""
    names: dict[str, str] = {}
    with open_lines(file.path, input) as lines:
        for record in _sound_records(lines, input):
            names.update(leaves(record))
            if len(names) > MAX_SCHEMA_TYPES:
                raise FastGameError(
                    f"has over {MAX_SCHEMA_TYPES:,} fields. Name the ones to read in `fields`."
                )
    return list(names)


def survey(file: InputFile, selection: Selection) -> tuple[bool, str | None]:
    """Looks through a file's first records for the fields that the job reads.

    Writers leave nulls out, so a file may lack a field other than the time, if another has it.

    If a required field is in none of those records, nor in a folder's name such as `city=Odense/`,
    the reason for a doubt is returned. A field other than the time is excused if another file has
    it or `max_rejected` is 1, unless this file has it in another case, which suggests a typing
    error.

    Returns:
        Whether the file has any record, sound or not; and why it seems not to fit the job, or None.
    """
    input = selection.input
    in_folders = folder_keys(file.path)
    unseen = [path for path in selection.required if path not in in_folders]
    first = None
    try:
        with open_lines(file.path, input) as lines:
            for record in islice(_sound_records(lines, input), _SEARCHED_RECORDS):
                first = record if first is None else first
                unseen = selection.lacking([path for path in unseen if not _has(record, path)])
                if not unseen:
                    break
    except _NoRecordsError as error:
        return True, str(error)
    if first is None or not unseen:
        return first is not None, None
    known = describe(file, input).fields
    times = selection.paths_of(selection.event_input.time_fields)
    for path in unseen:
        may_be_null = path not in times and folded(path) not in map(folded, known)
        if may_be_null and (input.max_rejected == 1 or _is_in_any_file(path, input, file.listing)):
            continue
        # A field name with undecodable bytes suggests that the encoding is the real fault.
        for name in filter(undecodable, known):
            return True, ask_for_encoding(name)
        return True, selection.why_missing(path, known, _hint(first, known, path, may_be_null))
    return True, None


def _has(record: dict[str, Any], path: str) -> bool:
    return value_at(record, path, _ABSENT) is not _ABSENT


@functools.lru_cache(maxsize=256)
def _is_in_any_file(path: str, input: Input, listing: int) -> bool:
    """Whether some file of an input has a field among its first records.

    `listing` identifies one listing of the input's files. It serves only as part of the cache key,
    so that an answer is not reused after new files may have come.
    """
    for file in list_files(input, optional=True):
        with contextlib.suppress(FastGameError, OSError), open_lines(file.path, input) as lines:
            records = islice(_sound_records(lines, input), _SEARCHED_RECORDS)
            if any(_has(record, path) for record in records):
                return True
    return False


def _hint(first: dict[str, Any], known: Iterable[str], path: str, may_be_null: bool) -> str:
    """Advice on the setting that would most likely supply `path`, which no record has.

    `first` is the file's first record, and `known` names the fields that the file does have.
    """
    for name in known:
        value = value_at(first, name)
        if value is TOO_LARGE:
            return (
                f"`{name}` is over the limit of {MAX_RECORD_BYTES >> 20} MiB for one record: "
                f"if it is the list of events, set `records: {name}`."
            )
        if type(value) is list and any(value_at(item, path) is not None for item in value[:100]):
            return f"The items of `{name}` have it: if they are the events, set `records: {name}`."
    return "If it is null in every record, set `max_rejected: 1`." if may_be_null else ""


def _sound_records(lines: Lines, input: Input) -> Iterator[dict[str, Any]]:
    """Yields a file's records, and skips broken ones and JSON nulls.

    Raises `_NoRecordsError` if only broken records are found at the file's start, as when it is not
    JSON at all.
    """
    is_json = False
    faults = []
    for place, value in json_values(lines, input):
        record = record_of(value)
        if not isinstance(record, Broken):
            is_json = True
            if record is not None:
                yield record
        elif not is_json:
            faults.append(f"{position(place)} {record.reason.removesuffix('.')}")
            if len(faults) > _DESCRIBED_RECORDS:
                break
    if faults and not is_json:
        raise _NoRecordsError(
            f"holds no JSON records: {faults[0]}. If it is not JSON, set `format`. If its records "
            "are in a list, name that in `records`."
        )
