"""Cuts JSON text into the values that are its records.

The first line shows the layout. If a value runs on from it, the whole file goes to `JsonStream`.
Otherwise each line stands alone, and whatever is wrong with one line touches no other.

That matters for privacy: one person's broken record must not remove other people's records.
"""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.json.json_stream import (
    BLANKS,
    LINE_BITS,
    Broken,
    JsonStream,
    after_gap,
    cut_short,
    decode_at,
)
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError
from fastgame_beam.transforms.inputs.formats.text.text_files import LINE_ENDS, Lines
from fastgame_beam.transforms.inputs.values.spec import Input

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
_SEVERAL_RECORDS = re.compile(r"\}\s*\{|^\[\s*\{.*\}\s*,\s*\{")
_LIST_OF_RECORDS = re.compile(r"\[\s*\{")


def json_values(
    lines: Lines, input: Input, fast_path: Callable[[], object] = lambda: None
) -> Iterator[tuple[int, Any]]:
    """Yields pairs of a place and a decoded value, or a `Broken`. An array gives its items.

    A place packs a line's number with the record's number on it, as `json_stream.position` reads.

    Before a line that stands alone, `fast_path` may take a batch of lines. What it returns for
    them is passed on, with the place 0.

    A line that does not decode as a whole is handled in one of three ways. If it is the first and
    opens a list or an indented value, the rest of the file is streamed. If it is over the size
    limit, it alone is streamed. Otherwise `_undecoded_line` salvages what it can.
    """

    def rest_of_file(start: str) -> JsonStream:
        return JsonStream(lines, start, lambda: lines.text.read(MAX_RECORD_BYTES), input)

    if input.records:
        yield from rest_of_file("")
        return
    read_line = lines.text.readline
    is_first = True
    next_line = ""  # if it was read ahead
    while True:
        while not next_line and (batch := fast_path()) is not None:
            is_first = False
            yield 0, batch
        line = next_line or read_line(MAX_RECORD_BYTES)
        next_line = ""
        if not line:
            return
        is_long = len(line) == MAX_RECORD_BYTES and not line.endswith(LINE_ENDS)
        text = line.strip(BLANKS)
        values = None if is_long else _values_on_line(text)
        if values is not None:
            # Counting up from the line's own place gives each of its values a place.
            yield from enumerate(values, (lines.number + 1) << LINE_BITS)
        elif is_first and _LIST_OF_RECORDS.match(text):
            yield from rest_of_file(line)
            return
        elif is_long:
            yield from _odd_line(lines, line, input)
        else:
            if is_first:
                next_line = read_line(MAX_RECORD_BYTES)
                if _runs_on(text, next_line):
                    yield from rest_of_file(line + next_line)
                    return
            yield from _undecoded_line(lines, line, input)
        is_first = is_first and not text
        lines.number += 1
        lines.size += len(line)


def _values_on_line(text: str) -> list[Any] | None:
    """The values on a line, with the items of each array, or None unless all can be decoded."""
    values: list[Any] = []
    at = 0
    try:
        while at < len(text):
            value, at = decode_at(text, at)
            if at < len(text):
                if type(value) not in (dict, list):  # as in the CSV row `1,2`
                    return None
                at = after_gap(text, at + 1 if text[at] == "," else at)
            values += value if type(value) is list else [value]
    except (ValueError, RecursionError):
        return None
    return values


def _runs_on(first: str, second: str) -> bool:
    """Whether the first line opens a value that continues on the next, as in indented JSON.

    It does not if it is merely a truncated record, with whole records on the lines after it.
    """
    if not first.startswith(("[", "{")):
        return False
    is_record = second.lstrip().startswith("{") and _values_on_line(second.strip(BLANKS))
    if first.startswith("{") and (is_record or second.startswith("{")):
        return False
    try:
        at = 0
        while True:
            _, end = decode_at(first, at)
            at = after_gap(first, end)
    except json.JSONDecodeError as error:
        # An error at the very end means that the text was valid as far as it went.
        return error.pos == len(first)
    except (ValueError, RecursionError):
        return False


def _undecoded_line(lines: Lines, line: str, input: Input) -> Iterator[tuple[int, Any]]:
    """Salvages the records of a line, within the size limit, that failed to decode as a whole."""
    number = lines.number + 1
    text = line.strip(BLANKS)
    if not line.endswith(LINE_ENDS) and _is_unfinished(text):
        raise cut_short(number)
    if _SEVERAL_RECORDS.search(text) or _exceeds_decoder(text):
        yield from _odd_line(lines, line, input)
    else:
        yield number << LINE_BITS, Broken.for_text(text, input)


def _is_unfinished(text: str) -> bool:
    """Whether text starts a record, and ends within it."""
    if text.startswith('"{'):
        return not text.endswith('"')
    structure = _STRING.sub("", text)
    return text.startswith(("{", "[{")) and structure.count("{") > structure.count("}")


def _exceeds_decoder(text: str) -> bool:
    """Whether a record is nested more deeply, or has a longer integer, than Python decodes."""
    try:
        decode_at(text)
    except json.JSONDecodeError:
        return False
    except (ValueError, RecursionError):
        return text.startswith(("{", "[{"))
    return False


def _odd_line(lines: Lines, start: str, input: Input) -> Iterator[tuple[int, Any]]:
    """The records on one line, which is read to its end, however long or broken it is."""
    piece = start

    def read_more() -> str:
        nonlocal piece
        if not piece or piece.endswith(LINE_ENDS):
            return ""
        piece = lines.text.readline(MAX_RECORD_BYTES)
        return piece

    try:
        yield from JsonStream(lines, start, read_more, input)
    except FastGameError as error:
        # An empty `piece` means that the file itself ended. Otherwise only this line is lost.
        if isinstance(error, IncompleteFileError) and not piece:
            raise
        while read_more():
            pass
        yield (lines.number + 1) << LINE_BITS, Broken.for_text(start, input)
