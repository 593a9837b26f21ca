"""Reads JSON values from text in which a line is not simply one small record.

That is an indented file, a list of records, or a very long line. `json.load` would hold all of it
in memory, and fail as a whole at one person's bad record. Here the text passes through a sliding
window that always holds a whole record of the permitted size. A record that is too large keeps its
small members. A broken one is skipped up to where the next record seems to start.
"""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.limits import MAX_RECORD_BYTES, TOO_LARGE
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError
from fastgame_beam.transforms.inputs.formats.text.encodings import ask_for_encoding, undecodable
from fastgame_beam.transforms.inputs.formats.text.text_files import Lines
from fastgame_beam.transforms.inputs.values.spec import Input

BLANKS = " \t\r\n\x1a\x1e\ufeff"  # JSON's own, and marks that writers put between records
# A record's *place* is one integer: `line << LINE_BITS`, plus the number of earlier records that
# started on that line.
LINE_BITS = 32
decode_at = json.JSONDecoder().raw_decode

_GAP = re.compile(f"[{BLANKS}]*")
_CUT_TOKEN = re.compile(r'[-+.\w\\]{0,12}"?\s*')  # what is left of a value at a cut
_INSIDE_STRING = re.compile(r'(?:[^"\\]++|\\.)*+', re.DOTALL)
_SCALAR = re.compile(r'[^,\[\]{}"\s]*')
_BETWEEN_BRACKETS = re.compile(r'[^"\[\]{}]*')
_RECORD_END = r'\}(?=\s*(?:,?\s*\{\s*"|\]|\Z))'  # before another record, or the end of them all
# Matches a whole string, a square bracket, or a `}` that seems to end a record.
_STRUCTURE = re.compile(rf'"(?:[^"\\\n]++|\\.)*+"|[\[\]]|{_RECORD_END}')
_AFTER_STRING = re.compile(r"\s*[,:\]}]")
_SALVAGED_LEVELS = 4  # of objects within an oversize record, whose members are tried one by one
_SMALL_VALUE = 256  # characters, of a value that is kept even when a record's room is used up


@dataclass(frozen=True)
class Broken:
    """Stands in place of a record, and says why there is none. It becomes a `Fault`.

    `doubtful` means that a wrong setting, such as `encoding`, is the likely cause.
    """

    reason: str
    doubtful: bool = False

    @classmethod
    def for_text(cls, text: str, input: Input) -> "Broken":
        """The `Broken` for text that failed to parse. It blames the encoding if that is likely."""
        # In Shift JIS a character's second byte can be a backslash, which breaks its string.
        if input.encoding is None and text.lstrip(BLANKS).startswith("{") and undecodable(text):
            return cls(ask_for_encoding(text), doubtful=True)
        return cls("is not valid JSON")


def position(place: int) -> str:
    """A record's place in words."""
    line, earlier = divmod(place, 1 << LINE_BITS)
    return f"line {line}, record {earlier + 1}" if earlier else f"line {line}"


def after_gap(text: str, at: int) -> int:
    """The first index from `at` on that is not blank."""
    return _end_of(_GAP, text, at)


def cut_short(line: int) -> IncompleteFileError:
    return IncompleteFileError(
        f"ends in the middle of line {line}: it was cut short, or is still being written."
    )


def _end_of(pattern: re.Pattern[str], text: str, at: int) -> int:
    match = pattern.match(text, at)
    return match.end() if match else at


class _SyntaxError(FastGameError):
    """Text that is not JSON. It refuses the file only if no record's end can be found after it."""


class JsonStream:
    """The records in `start` and in all that `read_more` gives after it.

    `start` begins the line after the one that `lines` read last.
    """

    def __init__(
        self, lines: Lines, start: str, read_more: Callable[[], str], input: Input
    ) -> None:
        self._lines = lines
        self._read_more = read_more
        self._input = input
        self._window = start
        self._at = 0
        self._has_all = False  # whether the window reaches the end of the text
        self._counted = 0  # the index up to which line ends are in `_place`
        self._place = (lines.number + 1) << LINE_BITS
        self._room = 0  # characters that the current record may still keep

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        """Each record with its place. An array, or the list at `input.records`, gives its items."""
        while self._peek():
            yield from self._records(self._input.records or "")
            self._take(",")

    def _records(self, path: str) -> Iterator[tuple[int, Any]]:
        """The records of the next value, which lie under the dotted `path` if there is one."""
        if self._take("["):
            for _ in self._members("]"):
                yield self._record()
        elif path and self._take("{"):
            found = False
            for _ in self._members("}"):
                name = self._whole_value()
                self._expect(":")
                if f"{path}.".startswith(f"{name}.") and self._peek() in ("[", "{"):
                    found = True
                    yield from self._records(path[len(f"{name}.") :])
                else:
                    self._whole_value()
            if not found:
                yield self._here(), Broken(f"has no list `{self._input.records}`")
        else:
            yield self._record()

    def _members(self, closing: str) -> Iterator[None]:
        """Yields once for each member of the list or object just opened, for the caller to read."""
        if self._take(closing):
            return
        yield
        while self._take(","):
            yield
        self._expect(closing)

    def _record(self) -> tuple[int, Any]:
        """The next record's place, with its value or with a `Broken` if it is not valid JSON."""
        place = self._here()
        self._place += 1
        window = self._window
        start = self._at
        try:
            return place, self._whole_value()
        except _SyntaxError:
            # If the window slid meanwhile, `start` no longer points into it.
            if self._window is not window:
                start = self._at
            end = self._end_of_broken_record(start)
            if end is None:
                raise
            self._at = end
            return place, Broken.for_text(self._window[start:end], self._input)

    def _end_of_broken_record(self, start: int) -> int | None:
        """The index just after the broken record that begins at `start`, or None if none is seen.

        It prefers a closing `}` that lies in no string or nested list. Failing that, it takes the
        first `}` that is followed by another record or by the end of the records.
        """
        open_lists = 0
        for token in _STRUCTURE.finditer(self._window, start):
            if token[0] == "}" and open_lists <= 0:
                return token.end()
            if token[0].startswith('"') and not _AFTER_STRING.match(self._window, token.end()):
                break  # A quote is out of place, so strings cannot be told from the rest.
            open_lists += (token[0] == "[") - (token[0] == "]")
        first = re.compile(_RECORD_END).search(self._window, start)
        return first.end() if first else None

    def _whole_value(self) -> Any:
        self._room = MAX_RECORD_BYTES
        return self._value(_SALVAGED_LEVELS)

    def _value(self, levels: int) -> Any:
        """The next value, with `TOO_LARGE` for the parts that there is no room for.

        A value that fits in `self._room` is decoded whole. An object that does not is read member
        by member, down to `levels` levels of nesting. Anything else is skipped.
        """
        self._peek()
        try:
            value, end = decode_at(self._window, self._at)
        except json.JSONDecodeError as error:
            if self._has_all or not self._runs_off_window(error.msg, error.pos):
                self._refuse(error.msg, error.pos)
        except (ValueError, RecursionError):  # an integer of thousands of digits, or deep nesting
            pass
        else:
            size = end - self._at
            if size <= self._room or (size <= _SMALL_VALUE and self._room > -MAX_RECORD_BYTES):
                self._room -= size
                self._at = end
                return value
        if levels and self._take("{"):
            return self._members_that_fit(levels - 1)
        self._skip_value()
        return TOO_LARGE

    def _members_that_fit(self, levels: int) -> dict[str, Any]:
        members = {}
        for _ in self._members("}"):
            name = self._value(0)
            self._expect(":")
            value = self._value(levels)
            if isinstance(name, str):
                members[name] = value
        return members

    def _skip_value(self) -> None:
        """Passes over a value of any size, by its quotes and brackets alone."""
        depth = 0
        while True:
            mark = self._peek()
            if not mark:
                self._refuse("Unterminated value", self._at)
            if mark == '"':
                self._skip_string()
            elif mark in "[{]}":
                depth += 1 if mark in "[{" else -1
                self._at += 1
            else:
                self._at = _end_of(_BETWEEN_BRACKETS if depth else _SCALAR, self._window, self._at)
            if depth <= 0:
                return

    def _skip_string(self) -> None:
        self._at += 1
        while True:
            self._at = _end_of(_INSIDE_STRING, self._window, self._at)
            if self._window.startswith('"', self._at):
                self._at += 1
                return
            if self._has_all:
                self._refuse("Unterminated string", self._at)
            self._slide()

    def _here(self) -> int:
        """The place of a record that starts at the next character."""
        self._peek()
        self._count_lines()
        return self._place

    def _count_lines(self) -> None:
        """Brings `_place` and the size that `lines` has read up to the current character."""
        if line_ends := self._window.count("\n", self._counted, self._at):
            line = (self._place >> LINE_BITS) + line_ends
            self._place = line << LINE_BITS
        self._lines.size += self._at - self._counted
        self._counted = self._at

    def _peek(self) -> str:
        """Moves to the next character that is not blank, and returns it, or "" at the end."""
        while True:
            self._at = after_gap(self._window, self._at)
            if self._has_all or len(self._window) - self._at > MAX_RECORD_BYTES:
                return self._window[self._at : self._at + 1]
            self._slide()

    def _slide(self) -> None:
        """Drops what was read from the window, and adds more text."""
        self._count_lines()
        more = self._read_more()
        self._window = self._window[self._at :] + more
        self._has_all = not more
        self._at = self._counted = 0

    def _take(self, mark: str) -> bool:
        if self._peek() != mark:
            return False
        self._at += 1
        return True

    def _expect(self, mark: str) -> None:
        if not self._take(mark):
            self._refuse(f"Expecting '{mark}'", self._at)

    def _runs_off_window(self, problem: str, at: int) -> bool:
        """Whether a decoding error at index `at` may be due only to the window ending there."""
        return problem.startswith("Unterminated") or bool(_CUT_TOKEN.fullmatch(self._window, at))

    def _refuse(self, problem: str, at: int) -> NoReturn:
        line = (self._place >> LINE_BITS) + self._window.count("\n", self._counted, at)
        if self._has_all and self._runs_off_window(problem, at):
            raise cut_short(line)
        raise _SyntaxError(
            f"is not valid JSON at line {line} ({problem.removesuffix(' at')}), so its records "
            "cannot be told apart. Mend it there. If it is not JSON, set `format`."
        )
