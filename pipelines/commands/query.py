"""`fastgame query`: answers one question from a job's public output folder, and prints the rows.

The output holds its privacy noise already, so questions cost no budget. This module only turns
flags into a call of the reader, `Published`. A *release* is one published statistic. Its *standing*
queries are those answered at every time step, and its *discovered* keys are those that the job
found in the data. A *rectangle* is an interval on each of some numeric fields (DIM).
"""

import csv
import json
import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.prose import rounded, table, visible
from fastgame_beam.core.steps import format_instant, instant
from fastgame_beam.pipelines.tools.reader.published import QUARTILES, Published
from fastgame_beam.transforms.answers import Answer
from fastgame_beam.transforms.outputs.release_files import as_cell, encodable

# The columns that `--since` adds: the step and the time from which an answer really counts.
_START = ("since_step", "since_time")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("output", metavar="OUT", help="a job's output folder")
    parser.add_argument("release", metavar="RELEASE")
    what = parser.add_argument_group("what to ask (by default, the standing or discovered ones)")
    for flag, metavar, text in (
        ("--key", "K", "a key, a vector's entry, or a standing rectangle's name"),
        ("--range", "DIM=LO:HI", "one side of a rectangle; a DIM named again starts the next"),
        ("--quantiles", "DIM[=P,...]", "such as delay=0.5,0.9; the quartiles by default"),
        ("--histogram", "DIM=N|EDGE,...", "N equal parts, or their edges; two DIMs make a grid"),
    ):
        what.add_argument(
            flag, action="append", default=[], metavar=metavar, help=f"{text} (repeatable)"
        )
    what.add_argument("--top", type=int, metavar="N", help="the N largest standing or found keys")
    what.add_argument(
        "--densest", type=int, metavar="N", help="the N fullest cells of --histogram, or bins"
    )
    when = parser.add_argument_group("when (by default, the latest step that can answer)")
    when.add_argument("--step", type=int, metavar="N")
    when.add_argument("--at", metavar="TIME", help="the latest such step by then")
    when.add_argument(
        "--since",
        metavar="STEP|TIME",
        help="count only the events after then (this is not growth); adds the true start to rows",
    )
    parser.add_argument("--format", choices=("table", "json", "csv"), default="table")
    parser.epilog = "With --quantiles, --histogram or --densest, --range says where to look."


def main(arguments: Namespace) -> None:
    fields = list(Answer._fields)
    if arguments.since is not None:  # the true start can differ from the one that was asked for
        fields += _START
    rows = [
        {field: _plain(getattr(row, field)) for field in fields}
        for row in _ask(Published(arguments.output), arguments)
    ]
    if arguments.format == "json":
        print("[" + ",".join(f"\n {json.dumps(row)}" for row in rows) + "\n]")
    elif arguments.format == "csv":
        _print_csv(fields, rows)
    else:
        _print_table(fields, rows)


def _plain(value: object) -> object:
    return format_instant(instant(value)) if isinstance(value, datetime) else value


def _ask(published: Published, arguments: Namespace) -> Sequence[Any]:
    """Calls the method of the reader that the flags stand for."""
    release = arguments.release
    since = arguments.since
    if since and re.fullmatch(r"-?\d{1,13}", since):  # a step's number, and not a time
        since = int(since)
    when = {"step": arguments.step, "at": arguments.at, "since": since}
    rectangles = _rectangles(arguments.range)
    wants_cells = bool(arguments.histogram) or arguments.densest is not None
    if arguments.top is not None:
        if wants_cells or arguments.quantiles or arguments.key or rectangles:
            raise FastGameError("`--top` ranks all the standing queries, so ask for nothing else.")
        return published.top(release, whole_number("--top", arguments.top, 1, 10**9), **when)
    if not (wants_cells or arguments.quantiles):
        return published.ask(release, arguments.key + rectangles or None, **when)
    if arguments.key or len(rectangles) > 1 or (wants_cells and arguments.quantiles):
        raise FastGameError(
            "Ask for quantiles or for cells, with no `--key` and within one rectangle at most."
        )
    where: dict[str, Any] = when | {"within": rectangles[0] if rectangles else None}
    if arguments.quantiles:
        return [
            row
            for name, shares in map(_numbers, arguments.quantiles)
            for row in published.quantiles(release, name, shares or QUARTILES, **where)
        ]
    bins = dict(map(_bins, arguments.histogram))
    if arguments.densest is None:
        return published.histogram(release, bins, **where)
    return published.densest(release, arguments.densest, bins or None, **where)


def _rectangles(ranges: Sequence[str]) -> list[dict[str, list[float | None]]]:
    """Parses each `--range`. One may hold several sides, as in `delay=60:,distance=0:500`.

    That is how a row is named, so a row's name can be asked again as it stands.
    """
    rectangles: list[dict[str, list[float | None]]] = []
    for text in ranges:
        # Splits only at a comma that is followed by another `name=`.
        for side in re.split(r",(?=[^,]*=)", text) if text.count("=") > 1 else [text]:
            name, _, ends = side.rpartition("=")
            if not name or ends.count(":") != 1:
                raise FastGameError(
                    f"`{side}` is not a range. Write DIM=LO:HI, such as delay=-5:60 or delay=60:."
                )
            if not rectangles or name in rectangles[-1]:
                rectangles.append({})
            rectangles[-1][name] = [_number(end) if end else None for end in ends.split(":")]
    return rectangles


def _bins(text: str) -> tuple[str, int | list[float]]:
    """Parses a `--histogram`: a dimension, and its number of parts or its edges."""
    name, numbers = _numbers(text)
    if len(numbers) > 1:
        return name, numbers
    if not numbers or not numbers[0].is_integer():
        raise FastGameError(f"Write `--histogram {name}=16` for parts, or `=0,15,60` for edges.")
    return name, int(numbers[0])


def _numbers(text: str) -> tuple[str, list[float]]:
    """Parses `NAME=1,2,3`, or a bare `NAME`, which has no numbers."""
    name, _, numbers = text.rpartition("=")
    return (name, [*map(_number, numbers.split(","))]) if name else (text, [])


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise FastGameError(f"`{text}` is not a number. Write one like -5 or 0.25.") from None


def _print_csv(fields: list[str], rows: Sequence[dict[str, Any]]) -> None:
    """Prints CSV, with names escaped as they are in a job's own CSV files."""
    writer = csv.DictWriter(sys.stdout, fields)
    writer.writeheader()
    for row in rows:
        query = encodable(as_cell(row["query"]))
        writer.writerow(row | {"release": as_cell(row["release"]), "query": query})


def _print_table(fields: list[str], rows: Sequence[dict[str, Any]]) -> None:
    """Prints aligned columns, with each number rounded to suit its standard deviation."""
    header = ["query", "step", "time"]
    lines: list[list[object]] = [[visible(r["query"]), str(r["step"]), r["time"]] for r in rows]
    for field in ("estimate", "stddev", "low", "high"):
        texts = [rounded(row[field], row["stddev"]) for row in rows]
        width = max(map(len, [field, *texts]))
        header.append(field.rjust(width))
        for line, text in zip(lines, texts, strict=True):
            line.append(text.rjust(width))
    start = [field for field in fields if field in _START]
    for line, row in zip(lines, rows, strict=True):
        line += [str(row[field]) for field in start]
    print(table(header + start, lines))
