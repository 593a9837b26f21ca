"""Seeded properties of the parsers of text, against other writers and against damage."""

import csv
import io
import json
import random
import zlib
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.written_times import read_time
from fastgame_beam.transforms.inputs.formats.json import json_stream, json_values
from fastgame_beam.transforms.inputs.values.batch import Batch
from tests.transforms.inputs.formats.event_files import faults, keys, numbers, read, times, values

MARKS = [*'ab1,;"\\{}[]:\t é', "\n", "}{", '""']
SETTINGS = [
    {},
    {"quoting": "backslash", "timezone": "America/Chicago"},
    {"columns": ("at", "key"), "time_format": ("%d/%m/%y %H:%M:%S", "%Y%m%d")},
    {"records": "a.b", "time_unit": "excel"},
    {"encoding": "utf-8", "time_unit": "ms", "types": (("key", "decimal(2)"),)},
]


def text(rng):
    return "x" + "".join(rng.choices(MARKS, k=rng.randrange(6))) + "x"


def json_file(rng, rows):
    indent, gap = rng.choice([None, None, 1]), rng.choice(["", " ", "\n", "\r\n"])
    if rng.random() < 0.3:
        return json.dumps(rows, indent=indent)
    return gap.join(json.dumps(row, indent=indent, ensure_ascii=False) for row in rows)


def csv_file(rng, rows, quoting="csv"):
    style = {"escapechar": "\\", "doublequote": False} if quoting == "backslash" else {}
    style |= {
        "delimiter": rng.choice(",;\t"),
        "quoting": rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    }
    writer = csv.DictWriter(out := io.StringIO(), rows[0], **style)
    writer.writeheader()
    writer.writerows(rows)
    return out.getvalue()


def random_rows(rng):
    return [{"at": "2024-01-02", "key": text(rng), "n": n} for n in range(rng.randint(1, 8))]


def read_or_refuse(path, settings):
    """Any bytes give records or a refusal that names their file, and no other error."""
    try:
        batches = read(path, ["key"], ["key.x"], time="at", **settings)
        times(batches), keys(batches, "key"), numbers(batches, "key")
    except FastGameError as error:
        assert path.name in str(error)


def test_json_comes_back_in_any_layout_and_through_any_window(tmp_path, monkeypatch):
    rng = random.Random(0)
    for _ in range(300):
        limit = rng.randrange(120, 400)
        for module in (json_values, json_stream):
            monkeypatch.setattr(module, "MAX_RECORD_BYTES", limit)
        (tmp_path / "a").write_text(json_file(rng, rows := random_rows(rng)), newline="")
        batches = read(tmp_path, ["key"])
        assert (values(batches, "key"), faults(batches)) == ([row["key"] for row in rows], [])


@pytest.mark.slow
def test_a_cut_in_json_is_refused_unless_it_falls_between_records(tmp_path):
    rng = random.Random(1)
    for _ in range(400):
        whole = json_file(rng, rows := random_rows(rng))
        (tmp_path / "a.json").write_text(cut := whole[: rng.randrange(1, len(whole))], newline="")
        try:
            found = values(read(tmp_path, ["key"]), "key")
        except FastGameError as error:
            assert "cut short" in str(error), cut
        else:
            assert found == [row["key"] for row in rows[: len(found)]]
            assert cut.rstrip().endswith("}") and whole[0] != "["


@pytest.mark.slow
@pytest.mark.parametrize("quoting", ["csv", "backslash"])
def test_what_a_csv_writer_wrote_comes_back(tmp_path, quoting):
    rng = random.Random(2)
    for _ in range(300):
        (tmp_path / "a.csv").write_text(
            csv_file(rng, rows := random_rows(rng), quoting), newline=""
        )
        batches = read(tmp_path, ["key", "n"], time="at", quoting=quoting)
        assert values(batches, "key") == [row["key"] for row in rows]


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "jsonl"])
def test_odd_lines_change_no_other_record_unless_the_file_is_refused(tmp_path, form):
    rng, refused, path = random.Random(3), 0, tmp_path / f"a.{form}"
    for _ in range(500):
        good = (
            ["2024-01-02,k{}", "2024-01-02,k{},x"] if form == "csv" else ['{{"at":1,"key":"k{}"}}']
        )
        lines = [rng.choice(good).format(number) for number in range(4)]
        for _ in range(2):
            odd = rng.choice(["", *(one[: rng.randrange(len(one))] for one in good)])
            odd += "".join(rng.choices(MARKS, k=rng.randrange(4))).replace("\n", "")
            lines.insert(rng.randrange(len(lines) + 1), odd)
        path.write_text("at,key,note\n" * (form == "csv") + "\n".join(lines) + "\n")
        try:
            found = values(read(path, ["key"], time="at"), "key")
        except FastGameError:
            refused += 1
        else:
            assert {"k0", "k1", "k2", "k3"} <= set(map(str, found)), lines
    assert refused < 250


@pytest.mark.slow
def test_damaged_text_is_read_or_refused_by_name(tmp_path):
    rng = random.Random(4)
    for _ in range(600):
        data = rng.choice([json_file, csv_file])(rng, random_rows(rng)).encode()
        data = bytearray(zlib.compress(data) if rng.random() < 0.1 else data)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.randrange(3)] = rng.choice(
                [rng.randbytes(1), rng.choice(MARKS).encode()]
            )
        (tmp_path / "events").write_bytes(data)
        read_or_refuse(tmp_path / "events", rng.choice(SETTINGS))


def test_a_time_that_strftime_wrote_comes_back():
    rng = random.Random(5)
    for _ in range(2000):
        zone = ZoneInfo(rng.choice(["America/New_York", "Europe/London", "Australia/Sydney"]))
        instant = datetime(1950, 1, 2, tzinfo=UTC) + timedelta(seconds=rng.randrange(3 * 10**9))
        day = rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%b %d, %Y"])
        clock = rng.choice([" %H:%M:%S", " %I:%M:%S %p", " %H:%M:%S.%f"]) + rng.choice(
            [" %Z", " %z"]
        )
        written = instant.astimezone(zone).strftime(day + clock)
        assert read_time(written, day, zone, 1950) == instant, written


def test_a_formatted_amount_comes_back():
    rng = random.Random(6)
    amounts = [Decimal(rng.randrange(-(10**9), 10**9)) / 100 for _ in range(1000)]
    written = []
    for amount in amounts:
        digits = f"{abs(amount):,.2f}".translate(
            str.maketrans(",.", rng.choice([",.", ".,", " ,"]))
        )
        digits = rng.choice(["{}", "${}", "{} €"]).format(digits)
        written.append(rng.choice(["-{}", "({})"]).format(digits) if amount < 0 else digits)
    batch = Batch.from_columns({"n": written}, [0] * len(written))
    assert numbers([batch], "n") == list(map(float, amounts))
