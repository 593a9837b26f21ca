"""The noisy answers of one step, and their bytes in each output format.

The last stage of the graph makes a `ReleasedStep`, and `output_folder` publishes what it renders.

A step is one round of publication, such as a day's, and a release is one statistic. Rendering must
be deterministic: a retry is accepted only if its bytes equal those that are already published.
"""

import csv
import functools
import io
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.distinct_rows import distinct_rows
from fastgame_beam.core.packing import Format
from fastgame_beam.core.sketches.intervals import with_intervals
from fastgame_beam.core.steps import as_datetime, format_instant
from fastgame_beam.transforms.answers import Answer

FORMATS = ("jsonl", "avro", "csv")
STEP = Format(b"step")


class Answers(NamedTuple):
    """Some answers of one release at one step, as columns with one entry for each query."""

    release: str
    queries: Sequence[str]
    estimates: Floats
    stddevs: Floats
    low: Floats | None = None  # with `high`, where the intervals are not normal ones
    high: Floats | None = None

    @property
    def numbers(self) -> list[Floats]:
        """The estimates and the deviations, then the lows and the highs if they are given."""
        columns = (self.estimates, self.stddevs, self.low, self.high)
        return [column for column in columns if column is not None]

    def columns(self) -> Iterator[tuple[str, float, float, float, float]]:
        """For each query: its name, estimate, deviation, low and high."""
        return zip(self.queries, *with_intervals(*self.numbers), strict=True)


@dataclass(frozen=True)
class ReleasedStep:
    """All that one step publishes.

    Attributes:
        step: its number, from 1.
        end: when it ends, in microseconds since the epoch.
        answers: its rows, in the order in which they are written.
        snapshots: the packed noisy cells of each release that has a snapshot at this step.
        taken_over: 0, unless the job was restored from Beam state of format 1 (library 0.1.0),
            which could lag behind its output. It is then the first step requested since that
            restore, or -1 for a step requested before it.
        allowances: the JSON of the allowances that `allowance: auto` chose at this step, if any.
    """

    step: int
    end: int
    answers: list[Answers]
    snapshots: dict[str, bytes]
    taken_over: int = 0
    allowances: bytes = b""

    def pack(self) -> bytes:
        """As a Beam message. A stream keeps these in its state, so the layout is fixed."""
        asked = [(each.release, each.queries) for each in self.answers]
        names = json.dumps([asked, list(self.snapshots)]).encode()
        numbers = [np.array(each.numbers, "<f8").tobytes() for each in self.answers]
        head = [self.step, self.taken_over, self.end]
        chosen = [self.allowances] if self.allowances else []
        return STEP.pack(head, names, *numbers, *self.snapshots.values(), *chosen)

    @classmethod
    def unpack(cls, data: bytes) -> "ReleasedStep":
        head, names, *arrays = STEP.view(data)
        step, taken_over, end = head.tolist()
        asked, releases = json.loads(names.tobytes())
        parts = (array.tobytes() for array in arrays)
        answers = [
            Answers(release, queries, *np.frombuffer(next(parts), "<f8").reshape(-1, len(queries)))
            for release, queries in asked
        ]
        snapshots = {release: next(parts) for release in releases}
        return cls(step, end, answers, snapshots, taken_over, allowances=next(parts, b""))

    @staticmethod
    def numbers(data: bytes) -> list[int]:
        """The `step` and `taken_over` of a packed step, without unpacking its answers."""
        return list(STEP.view(data)[0][:2].tolist())

    def rows(self) -> Iterator[Answer]:
        time = as_datetime(self.end)
        for answers in self.answers:
            for query, *numbers in answers.columns():
                yield Answer(answers.release, query, self.step, time, *numbers)

    def render(self, format: str) -> bytes:
        """The step's file in one of `FORMATS`. The same step always gives the same bytes."""
        return {"jsonl": _jsonl, "csv": _csv, "avro": _avro}[format](self)


_quote = json.encoder.encode_basestring_ascii


@functools.lru_cache(maxsize=16)
def _heads(release: str, queries: tuple[str, ...]) -> list[str]:
    """The start of each query's JSON line, which is the same at every step."""
    return [f'{{"release": {_quote(release)}, "query": {_quote(query)}, ' for query in queries]


def _jsonl(released: ReleasedStep) -> bytes:
    when = f'"step": {released.step}, "time": "{format_instant(released.end)}"'
    parts = []
    for answers in released.answers:
        heads_and_tails = [""] * (2 * len(answers.queries))
        heads_and_tails[0::2] = _heads(answers.release, tuple(answers.queries))
        heads_and_tails[1::2] = _tails(answers, when)
        parts += heads_and_tails
    return "".join(parts).encode()


def _tails(answers: Answers, when: str) -> list[str]:
    """The rest of each query's JSON line.

    Spelling floats is most of the cost of a line, and many keys have the same count. So each
    distinct row of numbers is spelt once, and so is each distinct deviation.
    """
    bits = np.array(answers.numbers, float).view(np.int64)
    # `distinct` picks one query for each distinct row; `places` maps every query to its row.
    distinct, places = distinct_rows(bits.T, bits[0])
    estimates, stddevs, lows, highs = with_intervals(
        *(column[distinct] for column in answers.numbers)
    )
    spelt = {stddev: repr(stddev) for stddev in set(stddevs) if stddev}  # 0.0 equals -0.0
    tails = [
        f'{when}, "estimate": {estimate!r}, "stddev": {spelt.get(stddev, stddev)}, '
        f'"low": {low!r}, "high": {high!r}}}\n'
        for estimate, stddev, low, high in zip(estimates, stddevs, lows, highs, strict=True)
    ]
    return list(np.array(tails, object)[places].tolist())


# What a spreadsheet would run as a formula, or turn into another number.
# The lookahead exempts plain negative integers, which a spreadsheet keeps.
_ALTERED = re.compile(r"(?!-[1-9]\d{0,14}$)(\s*[=+\-@]|['\t\r]|(0\d+|\d{16,}|\d+[eE][-+]?\d+)$)")


def as_cell(text: str) -> str:
    """Text for a CSV file, behind an apostrophe where a spreadsheet would not keep it."""
    return f"'{text}" if _ALTERED.match(text) else text


def encodable(text: str) -> str:
    """Text that UTF-8 can hold. A key of raw bytes may have surrogates, which become escapes."""
    return text.encode("utf-8", "backslashreplace").decode()


def _csv(released: ReleasedStep) -> bytes:
    out = io.StringIO()
    time = format_instant(released.end)
    writer = csv.writer(out)
    writer.writerow(Answer._fields)
    writer.writerows(
        (as_cell(answers.release), as_cell(query), released.step, time, *numbers)
        for answers in released.answers
        for query, *numbers in answers.columns()
    )
    return encodable(out.getvalue()).encode()


_SCHEMA = {
    "type": "record",
    "name": "fastgame_beam.Answer",
    "fields": [
        {"name": name, "type": kind}
        for name, kind in zip(
            Answer._fields, ("string", "string", "long", "string", *["double"] * 4), strict=True
        )
    ],
}


def _avro(released: ReleasedStep) -> bytes:
    import fastavro

    out = io.BytesIO()
    time = format_instant(released.end)
    records = (
        row._asdict() | {"query": encodable(row.query), "time": time} for row in released.rows()
    )
    # Avro's sync marker is random by default, and a retry must give the same bytes.
    fastavro.writer(out, _SCHEMA, records, sync_marker=b"fastgame-beam/v1")
    return out.getvalue()


def parse_rows(data: bytes, format: str) -> list[dict[str, Any]]:
    """The rows of a release file, the same from every format."""
    if format == "jsonl":
        return [json.loads(line) for line in data.splitlines()]
    if format == "avro":
        import fastavro

        return list(fastavro.reader(io.BytesIO(data)))  # type: ignore[arg-type]
    _, *rows = csv.reader(io.StringIO(data.decode(), newline=""))
    parsed = []
    for release, query, step, time, *numbers in rows:
        names = release.removeprefix("'"), query.removeprefix("'")
        values = *names, int(step), time, *map(float, numbers)
        parsed.append(dict(zip(Answer._fields, values, strict=True)))
    return parsed
