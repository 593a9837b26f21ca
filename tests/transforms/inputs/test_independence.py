"""How a record is read does not depend on the records beside it, unless the file is refused."""

import json
import random
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.transforms import ReadEvents
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import Table
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.support import run_pipeline
from tests.transforms.inputs.formats.event_files import (
    encode,
    keys,
    logical,
    numbers,
    read,
    record,
    times,
    write_avro,
    write_blocks,
)

INTEGERS = [0, -1, 603, 20240102, 1_704_153_600, 2**53 + 1, 2**63 - 3, 2**63 - 2, -(2**63) + 2]
FLOATS = [0.0, -0.0, 0.3, 603.0, -1e-7, 1_704_153_600.000001, 1e15 + 0.5, 2.0**63, float("nan")]
TEXTS = [
    *("", " ", "a", "a\0b", "603", "603.0", "007", "True", "e\u0301", "\u0301", "1,5", "1,234"),
    *("1.234", "1e3", "+5", "-0", "(2)", "20240102", "01/02/2024", "25/01/2024", "1704153600"),
    *("2024-01-02", "2024-01-02T03:04:05Z", "2024-02-30T00:00:00Z", "2024-02-30 00:00:00"),
    *("2024-03-10 02:30:00", "2024-11-03T01:30:00.5", "2024-01-02T03:04:05+23:59"),
    *("2024-01-02T03:04:05+24:00", "2024-01-02T24:00:00Z", "2016-12-31T23:59:60Z"),
    *("0000-12-31T23:00:00-23:00", "9999-12-30T00:00:00", "1883-11-18 12:01:00"),
]
OTHERS = [True, False, 2**70, b"603", b"\xff", "\udcff", Decimal("1.50"), [1], {"a": 1}]
OTHERS += [date(2024, 1, 2), datetime(2024, 1, 2), datetime(2024, 1, 2, tzinfo=UTC)]
COLUMNS = [
    (list, [*INTEGERS, *FLOATS, *TEXTS, *OTHERS]),
    (list, [*INTEGERS, True]),
    (list, TEXTS),
    (lambda values: pa.array(values, pa.int64()), INTEGERS),
    (lambda values: pa.array(values, pa.float64()), FLOATS),
    (lambda values: pa.array(values, pa.string()), TEXTS),
    (lambda values: pa.array(values, pa.binary()), [*map(str.encode, TEXTS), b"\xff"]),
]


def readings(batches, field):
    return list(zip(times(batches), keys(batches, field), numbers(batches, field), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"timezone": "America/New_York"},
        {"time_unit": "s", "decimal": ","},
        {"time_unit": "ns", "delimiter": ";"},
        {"time_format": "%Y%m%d", "delimiter": ","},
        {"time_format": "%Y%m%d", "envelope": "debezium"},
    ],
    ids=str,
)
def test_a_value_reads_the_same_alone_and_among_any_others(settings):
    input, rng = Selection(Input(time="ts_ms", **settings), ()).event_input, random.Random(0)

    def read_column(column):
        table = Table({"ts_ms": column}, np.arange(len(column)), str)
        return readings([Batch(table, input, "")], "ts_ms")

    for make, pool in COLUMNS:
        pool = [*pool, None]
        alone = [read_column(make([value]))[0] for value in pool]
        assert alone == [read_column([value])[0] for value in pool]
        for size in [2] * 20 + [5] * 10 + [len(pool)]:
            chosen = rng.sample(range(len(pool)), size)
            assert read_column(make([pool[i] for i in chosen])) == [alone[i] for i in chosen]


@pytest.mark.parametrize(
    ("kind", "stored"),
    [
        ("long", INTEGERS),
        ("double", FLOATS),
        ("float", [*FLOATS, 0.7, 16_777_216.0, 1e30]),
        ("boolean", [True, False]),
        ("string", TEXTS),
        (logical("long", "timestamp-millis"), INTEGERS),
        (logical("long", "local-timestamp-nanos"), INTEGERS),
        (logical("int", "date"), [0, -1, 19_724, 2**31 - 1]),
    ],
    ids=lambda value: str(value)[:45],
)
def test_a_record_that_takes_avro_to_its_other_decoder_changes_no_other(tmp_path, kind, stored):
    plain = kind if isinstance(kind, str) else kind["type"]
    data = b"".join(encode(plain, value) + b"\x02a" for value in stored)
    found = []
    for last in (b"\x02a", b"\x02\xff"):
        block = (len(stored) + 1, data + encode(plain, stored[0]) + last)
        path = write_blocks(tmp_path / "a.avro", record(v=kind, note="string"), [block])
        batches = read(path, ["v", "note"], time="v", time_unit="s", decimal=".")
        found.append(readings(batches, "v"))
    assert found[0] == found[1]


def test_no_record_pushes_a_field_of_others_out_of_read_events(tmp_path):
    records = [{"at": "2024-01-02"}] * 1000 + [{"at": "2024-01-02", "key": "a"}] * 3
    (tmp_path / "a.jsonl").write_text("".join(f"{json.dumps(one)}\n" for one in records))
    found = run_pipeline(lambda pipeline: pipeline | ReadEvents(tmp_path, time="at"))
    assert [one.get("key") for one in found].count("a") == 3


def test_a_record_with_too_many_fields_for_read_events_is_refused_until_they_are_named(tmp_path):
    records = [dict.fromkeys(map(str, range(100_000))), {"at": "2024-01-02", "key": "a"}]
    (tmp_path / "a.jsonl").write_text("".join(f"{json.dumps(one)}\n" for one in records))
    with pytest.raises(FastGameError, match=r"a\.jsonl has over 100,000 fields.*`fields`"):
        run_pipeline(lambda pipeline: pipeline | ReadEvents(tmp_path, time="at"))
    named = ReadEvents(tmp_path, time="at", fields=["key"])
    assert run_pipeline(lambda pipeline: pipeline | named) == [{"key": "a"}]


def test_read_events_takes_a_schema_to_decide_between_defaults(tmp_path):
    versions = [record(at="string", tier=("string", {"default": tier})) for tier in "ab"]
    write_avro(tmp_path / "old.avro", record(at="string"), [{"at": "2024-01-02"}])
    for number, version in enumerate(versions):
        write_avro(tmp_path / f"{number}.avro", version, [])
    (schema := tmp_path / "event.avsc").write_text(json.dumps(versions[0]))
    source = ReadEvents(tmp_path / "*.avro", time="at", fields=["tier"], schemas=schema)
    assert run_pipeline(lambda pipeline: pipeline | source) == [{"tier": "a"}]
    with pytest.raises(FastGameError, match="`schemas` must name"):
        ReadEvents(tmp_path, time="at", schemas=tmp_path / "old.avro")
