"""Cuts JSON text into the values that are its records.

Where each line stands alone, a broken line is one fault. Where values run over line ends nothing
shows where the next record starts, so a broken one refuses the file. It never takes others along.
"""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError
from fastgame_beam.transforms.inputs.formats.text.text_files import (
    Lines,
    undecodable,
    unknown_encoding,
)
from fastgame_beam.transforms.inputs.values.spec import Input

_BLANK = " \t\r\n\x1a\x1e\ufeff"
_GAP = re.compile(f"[{_BLANK}]*")
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
_SEAM = re.compile(r"\}\s*\{|^\[\s*\{.*\}\s*,\s*\{")
_CUT_TOKEN = re.compile(r'[-+.\w\\]{0,12}"?\s*')
LINE_BITS = 32
_decode = json.JSONDecoder().raw_decode


@dataclass(frozen=True)
class Broken:
    """Stands in place of a value, and says why there is none."""

    reason: str


def position(place: int) -> str:
    """A place holds a line, and how many records started on that line before."""
    line, earlier = place >> LINE_BITS, place & (2**LINE_BITS - 1)
    return f"line {line}, record {earlier + 1}" if earlier else f"line {line}"


def json_values(
    lines: Lines, input: Input, at_once: Callable[[], object] = lambda: None
) -> Iterator[tuple[int, Any]]:
    """Each value with its place. An array, or the list at `input.records`, gives its items.

    Before a line that stands alone, `at_once` may take some lines, and give what stands for them.
    """
    if input.records:
        yield from _Stream(lines, "", input).values()
        return
    read, first = lines.text.readline, True
    ahead = ""
    while True:
        while not ahead and (taken := at_once()) is not None:
            first = False
            yield 0, taken
        if not (line := ahead or read(MAX_RECORD_BYTES)):
            return
        ahead = ""
        if len(line) == MAX_RECORD_BYTES:
            yield from _Stream(lines, line, input).values()
            return
        if text := line.strip(_BLANK):
            values = _on_line(text)
            if first and isinstance(values, Broken) and text[0] in "[{":
                ahead = read(MAX_RECORD_BYTES)
                if _runs_on(text, ahead):
                    yield from _Stream(lines, line + ahead, input).values()
                    return
            first = False
            if isinstance(values, Broken):
                _check_alone(line, lines.number + 1, input)
                values = [values]
            yield from enumerate(values, lines.number + 1 << LINE_BITS)
        lines.number += 1
        lines.size += len(line)


def _on_line(text: str) -> list[Any] | Broken:
    values: list[Any] = []
    at = 0
    try:
        while at < len(text):
            value, at = _decode(text, at)
            if at < len(text):
                if type(value) not in (dict, list):
                    raise ValueError
                at = _after_gap(text, at + (text[at] == ","))
            values += value if type(value) is list else [value]
    except RecursionError:
        return Broken("is nested too deeply")
    except ValueError:
        return Broken("is not valid JSON")
    return values


def _after_gap(text: str, at: int) -> int:
    return _GAP.match(text, at).end()  # type: ignore[union-attr]


def _runs_on(first: str, second: str) -> bool:
    """Whether a first line is the sound start of a value, and no stump before whole records."""
    whole = second.lstrip().startswith("{") and isinstance(_on_line(second.strip(_BLANK)), list)
    if first[0] == "{" and (whole or second.startswith("{")):
        return False
    try:
        at = 0
        while True:
            at = _after_gap(first, _decode(first, at)[1])
    except json.JSONDecodeError as error:
        return error.pos == len(first) or (first[0] == "[" and "{" in first)
    except (ValueError, RecursionError):
        return False


def _check_alone(line: str, number: int, input: Input) -> None:
    """Refuses a broken line that is more than one odd record."""
    if line.lstrip(_BLANK).startswith(("{", "[{", '"{')) and not line.endswith(("\n", "\r")):
        structure = _STRING.sub("", line)
        if structure.count("{") > structure.count("}") or (line[0] == '"' and line[-1] != '"'):
            _cut_short(number)
    # In Shift JIS a character's second byte can be a backslash. Stray bytes are only damage.
    if input.encoding is None and line.lstrip(_BLANK).startswith("{") and undecodable(line):
        raise unknown_encoding(f"line {number}", line)
    if _SEAM.search(line.lstrip(_BLANK)):
        raise FastGameError(
            f"has several records on line {number}, and one is not valid JSON, so the others "
            "cannot be told apart. Mend or remove that one."
        )


def _cut_short(line: int) -> NoReturn:
    raise IncompleteFileError(
        f"ends in the middle of line {line}: it was cut short, or is still being written."
    )


class _Stream:
    """The rest of a file, through a window that always holds a whole record."""

    def __init__(self, lines: Lines, start: str, input: Input) -> None:
        self._lines, self._input = lines, input
        self._text, self._at, self._ended = start, 0, False
        self._counted = 0
        self._place = lines.number + 1 << LINE_BITS

    def values(self) -> Iterator[tuple[int, Any]]:
        while self._next():
            yield from self._records(self._input.records or "")
            self._take(",")

    def _records(self, path: str) -> Iterator[tuple[int, Any]]:
        if self._take("["):
            for _ in self._members("]"):
                yield self._record()
        elif path and self._take("{"):
            found = False
            for _ in self._members("}"):
                name = self._value()
                self._need(":")
                if f"{path}.".startswith(f"{name}.") and self._next() in "[{":
                    found = True
                    yield from self._records(path[len(f"{name}.") :])
                else:
                    self._value()
            if not found:
                yield self._here(), Broken(f"has no list `{self._input.records}`")
        else:
            yield self._record()

    def _members(self, closing: str) -> Iterator[None]:
        if self._take(closing):
            return
        yield
        while self._take(","):
            yield
        self._need(closing)

    def _record(self) -> tuple[int, Any]:
        place = self._here()
        self._place += 1
        return place, self._value()

    def _here(self) -> int:
        self._next()
        self._count_lines()
        return self._place

    def _count_lines(self) -> None:
        if ends := self._text.count("\n", self._counted, self._at):
            self._place = (self._place >> LINE_BITS) + ends << LINE_BITS
        self._lines.size += self._at - self._counted
        self._counted = self._at

    def _next(self) -> str:
        """The next character that is not blank, or none at the end."""
        while True:
            self._at = _after_gap(self._text, self._at)
            if self._ended or len(self._text) - self._at > MAX_RECORD_BYTES:
                return self._text[self._at : self._at + 1]
            self._count_lines()
            more = self._lines.text.read(MAX_RECORD_BYTES)
            self._text, self._ended = self._text[self._at :] + more, not more
            self._at = self._counted = 0

    def _take(self, mark: str) -> bool:
        found = self._next() == mark
        self._at += found
        return found

    def _need(self, mark: str) -> None:
        if not self._take(mark):
            self._refuse(f"Expecting '{mark}'", self._at)

    def _value(self) -> Any:
        self._next()
        try:
            value, end = _decode(self._text, self._at)
        except json.JSONDecodeError as error:
            self._refuse(error.msg, error.pos)
        except (ValueError, RecursionError):
            self._refuse("A value is too long or nested too deeply", self._at)
        if end - self._at > MAX_RECORD_BYTES:
            self._too_large()
        self._at = end
        return value

    def _refuse(self, problem: str, at: int) -> NoReturn:
        line = (self._here() >> LINE_BITS) + self._text.count("\n", self._at, at)
        if problem.startswith("Unterminated") or _CUT_TOKEN.fullmatch(self._text, at):
            if not self._ended:
                self._too_large()
            _cut_short(line)
        if self._input.encoding is None and undecodable(
            near := self._text[max(at - 50, 0) : at + 1]
        ):
            raise unknown_encoding(f"line {line}", near)
        raise FastGameError(
            f"is not valid JSON at line {line} ({problem.removesuffix(' at')}), so its records "
            "cannot be told apart. Mend it there. If it is not JSON, set `format`."
        )

    def _too_large(self) -> NoReturn:
        raise FastGameError(
            f"has a record over the limit of {MAX_RECORD_BYTES >> 20} MiB at "
            f"{position(self._here())}. If that holds a list of records, name it in `records`."
        )
