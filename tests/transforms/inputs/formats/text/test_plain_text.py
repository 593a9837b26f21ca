"""Arrow's parsers agree with the careful readers, on sound text and on any other."""

import random

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats import limits
from fastgame_beam.transforms.inputs.formats.csv import csv_files
from fastgame_beam.transforms.inputs.formats.json import json_files
from fastgame_beam.transforms.inputs.formats.text import plain_lines
from tests.transforms.inputs.formats.event_files import read, values

CELLS = ["a", "b c", " 7 ", "1.50", "", "NULL", "é", "2020-01-02T03:04:05Z", '"q"', '"x,;\t""y"']
ODD_CELLS = [
    *('"', 'a"b', ' "a"', '"a" ', '"a"b', '"a\nb"', '"a\n1,2,3\n"', '="007"', "\\", '"\\""', "\\,"),
    *('""', ' ""', '" "', "a\rb"),
    *("\0", "\x1a", "\r", "\ufeffa", "\udcff", "#", "# a", ",", "\t", "\x85", "\u2028", "\x1c"),
]
ODD_ROWS = [
    *("", " ", "\x1a", ",,", '"","",""', " , ,\x1a", "a,b,c", " A ,\uff42,C", '"a","b","c"', "1,2"),
    *("# x,y,z", "#Fields: 1,2,3", "1,2,3,", "1,2,3,4", "\ufeff1,2,3", "a,b,c\x1c", "1,b,c"),
]
VALUES = [
    [
        '"a"',
        '"é"',
        '"\\u00e9"',
        '" 1,234"',
        '"2020-01-02T03:04:05Z"',
        '"7.0"',
        '"True"',
        '""',
        "null",
    ],
    ["1", "-0", "1577934245", "9223372036854775807", "-9223372036854775808", "null"],
    ["1.5", "0.1", "3.0", "3", "-0.0", "-0", "1e2", "1577934245.3", "9007199254740993", "null"],
    ["true", "false", "null"],
]
ODD_VALUES = [
    *("NaN", "-NaN", "Inf", "-Inf", "Infinity", "-Infinity", "NaN.5", "NaNe1", "1e999", "1e-999"),
    *("01", "1.", ".5", "+1", "9223372036854775808", "1" * 30, "1" * 5000, "0." + "1" * 400, "nul"),
    *(
        '"\\ud800"',
        '"\\udc80"',
        '"\\ud83d\\ude00"',
        '"\\u0000"',
        '"\0"',
        '"\t"',
        '"\\x"',
        '"\udcff"',
    ),
    *("[]", "[1,]", '[{"a":1}]', '{"a":2}', '{"string":"a"}', "{}", "[" * 2000 + "]" * 2000, "'a'"),
    *('1,"a":2', 'null,"a":"z"', 'null,"a":5', '1,"\\u0061":3', "1,", "1}{", '1}\r{"a":1', "1/**/"),
    *('{"x":[{"a":1}],"b":2}', '[[],{"b":{}}]', '"2020-01-02"', "7", "7.5", "true", "\x0c1", "\n1"),
]
ODD_LINES = [
    *("", " ", "null", "{}", "[]", '{"a":1} {"a":2}', '{"a":1},', '[{"a":1}]', '{"a":', "1}", "{"),
    *('{"schema":null,"payload":{"a":1,"b":2}}', '{"string":"{\\"a\\":1}"}', '"{\\"a\\":1}"'),
    *('\ufeff{"a":1}', '\x1e{"a":1}', '{"a":1}\0}', '{"a":1} null {}', '{"c":{"a":1}', '{"c":[{}'),
]


def csv_case(rng):
    delimiter = rng.choice(",,;\t| ")
    rows = [[rng.choice(CELLS[: rng.choice((8, 10))]) for _ in "abc"] for _ in range(12)]
    if rng.random() < 0.6:
        rng.choice(rows)[rng.randrange(3)] = rng.choice(ODD_CELLS)
    lines = [
        delimiter.join(cell.replace(" ", "") if delimiter == " " else cell for cell in row)
        for row in rows
    ]
    if rng.random() < 0.6:
        lines[rng.randrange(12)] = rng.choice(ODD_ROWS).replace(",", delimiter)
    settings = {"delimiter": delimiter, "quoting": rng.choice((None, "csv", "none", "backslash"))}
    if rng.random() < 0.3:
        return lines, settings | {"columns": ("a", "b", "c")}
    return [delimiter.join("abc") + delimiter * (rng.random() < 0.1), *lines], settings


def json_case(rng):
    kinds = {name: rng.choice(VALUES) for name in "abc"}
    rows = [{name: rng.choice(own) for name, own in kinds.items()} for _ in range(12)]
    rng.choice(rows).pop(rng.choice("abc"))
    if rng.random() < 0.7:
        rng.choice(rows)[rng.choice("abcc")] = rng.choice(ODD_VALUES)
    lines = ["{" + ",".join(f'"{name}":{text}' for name, text in row.items()) + "}" for row in rows]
    for _ in range(rng.choice((0, 0, 1, 2))):
        lines[rng.randrange(12)] = rng.choice(ODD_LINES)
    return lines, {"time_unit": rng.choice((None, "s", "ms"))}


def attempt(action, *arguments):
    try:
        return action(*arguments)
    except FastGameError as error:
        return type(error), str(error)


def reading(path, fields, settings):
    """All that a job can learn of a file."""

    def field(batch, name):
        prints, known = batch.keys(name)
        return (
            repr(batch.values(name)),
            (prints[known].tolist(), known.tolist()),
            attempt(lambda: batch.numbers(name).tobytes()),
            attempt(lambda: [part.tolist() for part in batch.times_in(name)]),
        )

    return [
        (batch.faults, [*map(batch.position, range(len(batch)))], [field(batch, f) for f in fields])
        for batch in read(path, fields, **settings)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("format", "case"), [("csv", csv_case), ("jsonl", json_case)])
def test_arrow_reads_what_the_careful_reader_does(tmp_path, monkeypatch, format, case, cases=300):
    skip, skipped = plain_lines.Lookahead.skip, []
    monkeypatch.setattr(plain_lines.Lookahead, "skip", lambda own: skipped.append(skip(own)))
    monkeypatch.setattr(plain_lines, "_FEWEST", 2)
    for seed in range(cases):
        rng = random.Random(seed)
        lines, settings = case(rng)
        end, encoding = rng.choice(("\n", "\n", "\r\n")), rng.choice((None, None, "utf-8"))
        text = end.join(lines) + end * (rng.random() < 0.7)
        folder = tmp_path / rng.choice(("plain", "plain", "b=folder"))
        folder.mkdir(exist_ok=True)
        (path := folder / f"events.{format}").write_bytes(text.encode(errors="surrogateescape"))
        rows, fields = rng.choice((3, 5, 100)), rng.choice(("a", "ab", "ba", "b"))
        for module in (limits, csv_files, json_files):
            monkeypatch.setattr(module, "BATCH_ROWS", rows)
        monkeypatch.setattr(plain_lines, "_PIECE", rng.choice((1, 7, 50, 10_000)))
        arguments = path, fields, settings | {"encoding": encoding}
        fast = attempt(reading, *arguments)
        with monkeypatch.context() as careful:
            careful.setattr(plain_lines.Lookahead, "plain_lines", lambda _: None)
            assert fast == attempt(reading, *arguments), (seed, text[:2000], arguments)
    assert len(skipped) > cases / 2


@pytest.mark.parametrize("line", ['{"a":"%s"}', "%s,1"])
def test_a_value_over_the_limit_is_unreadable_among_plain_lines(tmp_path, line):
    lines = [line % "a"] * 200 + [line % ("x" * (limits.MAX_RECORD_BYTES + 1))] + [line % "y"] * 200
    (tmp_path / "events").write_text("\n".join(lines) + "\n")
    found = values(read(tmp_path / "events", "a"), "a")
    assert found[-201:] == [limits.TOO_LARGE] + ["y"] * 200
