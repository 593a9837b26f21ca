import itertools
import json
import math
import random
import re
import tracemalloc
from datetime import UTC

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro import avro_container, avro_files, avro_records
from fastgame_beam.transforms.inputs.formats.files import describe_file
from fastgame_beam.transforms.inputs.formats.limits import TOO_LARGE
from fastgame_beam.transforms.inputs.formats.listing import list_files
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.support import ROOT
from tests.transforms.inputs.formats.event_files import (
    encode,
    keys,
    keys_of,
    logical,
    numbers,
    read,
    record,
    times,
    values,
    write_avro,
    write_blocks,
)

PUBLIC = ROOT.parent / "shared" / "avro"
MILLIS = logical("long", "timestamp-millis")


def test_public_files_have_their_record_counts():
    if not PUBLIC.is_dir():
        pytest.skip("the public Avro files are absent")
    table = re.findall(r"\| (\S+\.avro) \| \S+ \| (\d+) \|", (PUBLIC / "README.md").read_text())
    for name, count in [*table, ("apache-avro/syncInMeta.avro", 6001)]:
        input = Input(paths=(str(PUBLIC / name),))
        fields = describe_file(list_files(input)[0], input).fields
        batches = read(PUBLIC / name, fields)
        assert sum(map(len, batches)) == int(count), name
        for field in fields:
            assert len(keys(batches, field)) == len(values(batches, field)) == int(count)
    with pytest.raises(FastGameError, match="no-codec"):
        read(PUBLIC / "apache-avro/person-10.no-codec.avro")


def random_type(rng, names, depth=0):
    """A type, a function that draws its values, and the paths under it."""
    if depth < 2 and rng.random() < (0.3 if depth else 1):
        parts = {f"f{i}": random_type(rng, names, depth + 1) for i in range(rng.randint(1, 5))}
        kind = record(next(names), **{name: part[0] for name, part in parts.items()})
        paths = [f".{name}{path}" for name, part in parts.items() for path in part[2]]

        def draw():
            return {name: part[1]() for name, part in parts.items()}
    else:

        def whole():
            return rng.choice([0, -1, 2**63 - 1, -(2**63), rng.randrange(-(10**13), 10**13)])

        unit, paths = rng.choice(["millis", "micros", "nanos"]), [""]
        symbols = {"type": "enum", "name": next(names), "symbols": ["A", "B"]}
        fixed = {"type": "fixed", "name": next(names), "size": 16}
        kind, draw = rng.choice([
            ("boolean", lambda: rng.random() < 0.5),
            ("int", lambda: rng.randrange(-(2**31), 2**31)),
            ("long", whole),
            ("float", lambda: rng.choice([0.7, 603.0, 1e30, math.inf, rng.random()])),
            ("double", lambda: rng.choice([-0.0, math.nan, 1e300, round(rng.gauss(0, 1e9), 4)])),
            ("string", lambda: rng.choice(["", "é", "603.0", "True", "2024-01-02", " 5 "])),
            ("bytes", lambda: rng.choice([b"", b"\xff", b"603"])),
            (symbols, lambda: rng.choice("AB")),
            (fixed | rng.choice([{}, {"logicalType": "uuid"}]), lambda: rng.randbytes(16)),
            (logical("bytes", "decimal", precision=9, scale=2), lambda: rng.randbytes(3)),
            (logical("int", "date"), lambda: rng.choice([2**31 - 1, rng.randrange(-9999, 99999)])),
            (logical("long", f"timestamp-{unit}"), whole),
            (logical("long", f"local-timestamp-{unit}"), whole),
            ({"type": "map", "values": "long"}, lambda: {rng.choice("ab"): whole()}),
        ])  # fmt: skip
        if isinstance(kind, dict) and kind["type"] == "map":
            paths = ["", ".a"]
    if depth and rng.random() < 0.5:
        return rng.sample([kind, "null"], 2), lambda: draw() if rng.random() < 0.7 else None, paths
    return kind, draw, paths


@pytest.mark.parametrize("seed", range(60))
def test_the_columnar_reader_agrees_with_fastavro(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    schema, draw, paths = random_type(rng, (f"n{i}" for i in itertools.count()))
    path = write_avro(tmp_path / "a.avro", schema, [draw() for _ in range(40)], sync_interval=200)

    def contents(field):
        batches = read(path, time=field, time_unit="ms", timezone="Europe/Paris")
        shown = repr(values(batches, field)).replace("zoneinfo.ZoneInfo(key='UTC')", repr(UTC))
        shown = shown.replace("<UTC>", repr(UTC))  # pyarrow before 25 uses pytz
        return times(batches), keys(batches, field), numbers(batches, field), shown

    with monkeypatch.context() as patch:
        patch.delattr(avro_records.AvroDecoder, "rows")
        columnar = [contents(path[1:]) for path in paths]
    monkeypatch.setattr(avro_records, "_MAX_CELLS", 0)
    assert columnar == [contents(path[1:]) for path in paths]


@pytest.mark.parametrize("local", ["", "local-"])
@pytest.mark.parametrize(
    ("unit", "count"), [("millis", 10**3), ("micros", 10**6), ("nanos", 10**9)]
)
def test_every_timestamp_type_gives_its_instant(tmp_path, local, unit, count):
    schema = record(at=logical("long", f"{local}timestamp-{unit}"))
    path = write_avro(tmp_path / "a.avro", schema, [{"at": t} for t in (-count, 2**63 - 1)])
    expected = (-1 - 9 * 3600 * bool(local)) * 10**6
    assert times(read(path, time="at", timezone="Asia/Tokyo")) == [expected, None]


@pytest.mark.parametrize("size", [50, 333, 4000])
def test_splits_hold_each_record_once(tmp_path, monkeypatch, size):
    monkeypatch.setattr(avro_files, "SPLIT_BYTES", size)
    path = write_avro(
        tmp_path / "a.avro", record(n="long"), [{"n": n} for n in range(3000)], sync_interval=90
    )
    batches = read(path, ["n"])
    assert values(batches, "n") == list(range(3000))
    assert batches[0].position(11) == "record 12"
    assert batches[-1].position(0).startswith("record 1 after byte")


def test_versions_of_a_schema_lend_each_other_defaults_and_aliases(tmp_path):
    old = record(at=MILLIS, town="string", n="int")
    new = record(
        at=MILLIS,
        city=("string", {"aliases": ["town"]}),
        n="double",
        tier=("string", {"default": "free"}),
        must="int",
    )
    write_avro(tmp_path / "1.avro", old, [{"at": 1, "town": "Oslo", "n": 603}])
    write_avro(
        tmp_path / "2.avro", new, [{"at": 2, "city": "Rome", "n": 603.0, "tier": "paid", "must": 1}]
    )
    batches = read(tmp_path, ["city", "town", "n", "tier"], time="at")
    assert values(batches, "city") == values(batches, "town") == ["Oslo", "Rome"]
    assert values(batches, "tier") == ["free", "paid"]
    assert keys(batches, "n") == keys_of(["603", "603"])
    with pytest.raises(FastGameError, match=r"1\.avro has no field `must`"):
        read(tmp_path, ["must"], time="at")


@pytest.mark.parametrize("newest", [{"default": "paid"}, {"aliases": ["plan"]}])
def test_versions_that_disagree_on_what_an_older_file_holds_need_a_schema(tmp_path, newest):
    second = record(tier=("string", {"default": "free"}))
    write_avro(tmp_path / "1.avro", record(plan="string"), [{"plan": "gold"}])
    write_avro(tmp_path / "2.avro", second, [{"tier": "b"}])
    assert values(read(tmp_path, ["tier"]), "tier") == ["free", "b"]
    write_avro(tmp_path / "3.avro", record(tier=("string", newest)), [{"tier": "c"}])
    with pytest.raises(FastGameError, match=r"1\.avro lacks `tier`.*2\.avro.*3\.avro.*`schemas"):
        read(tmp_path, ["tier"])
    batches = read(tmp_path, ["tier"], schemas=((None, json.dumps(second)),))
    assert values(batches, "tier") == ["free", "b", "c"]


def test_a_default_that_was_only_widened_is_no_disagreement(tmp_path):
    write_avro(tmp_path / "1.avro", record(m="int"), [{"m": 1}])
    write_avro(tmp_path / "2.avro", record(n=("int", {"default": 7})), [])
    write_avro(tmp_path / "3.avro", record(n=("double", {"default": 7.0})), [])
    assert numbers(read(tmp_path, ["n"]), "n") == [7]


def test_a_path_leads_through_unions_maps_and_lists(tmp_path):
    query = record(
        body=[record("Click", key="string"), record("Buy", key="long", price="double"), "null"],
        range={"type": "map", "values": {"type": "array", "items": "long"}},
    )
    bodies = [("Click", {"key": "a"}), ("Buy", {"key": 7, "price": 1.5}), None]
    path = write_avro(
        tmp_path / "a.avro", query, [{"body": b, "range": {"x": [1, 2]}} for b in bodies]
    )
    batches = read(path, ["body.key", "body.price", "range"])
    assert keys(batches, "body.key") == keys_of(["a", "7", None])
    assert numbers(batches, "body.price") == [None, 1.5, None]
    assert values(batches, "range") == [{"x": [1, 2]}] * 3


def test_a_string_that_is_not_utf8_spoils_no_other_record(tmp_path, capfd):
    path = write_blocks(tmp_path / "a.avro", record(key="string"), [(2, b"\x02\xff\x02a")])
    assert keys(read(path, ["key"]), "key") == keys_of([b"\xff", "a"])
    assert not capfd.readouterr().err


def nested(levels, width):
    schema = record("n0", a="int")
    for level in range(1, levels):
        schema = record(f"n{level}", a=schema, **{f"b{i}": f"n{level - 1}" for i in range(width)})
    return schema


def array_of(items):
    return record(n="long", a={"type": "array", "items": items})


HUGE = encode("long", 2**60)
HOSTILE = {
    "bytes left over": (record(n="long"), 1, b"\x02\x02\x02\x02", "damaged"),
    "records missing": (record(n="long"), 3, b"\x02", "damaged"),
    "no records declared": (record(n="long"), 0, b"\x02", "damaged"),
    "endless records": (record(n="null"), 2**60, b"", "limit"),
    "endless string": (record(n="string"), 1, HUGE, "damaged"),
    "negative string": (record(n="string"), 1, b"\x09abc", "damaged"),
    "endless array": (array_of("int"), 1, b"\x02" + HUGE + b"\x02", "damaged"),
    "endless nulls": (array_of("null"), 1, b"\x02" + HUGE + b"\0", "no bytes"),
    "swelling items": (array_of(nested(50, 0)), 1, b"\x02" + HUGE + bytes(10**7), "damaged"),
    "vast fixed": (record(n={"type": "fixed", "name": "f", "size": 2**31 - 1}), 1, b"a", "damaged"),
    "deep value": (record(n=["null", "Event"]), 1, b"\x02" * 2**20 + b"\0", "nesting"),
    "deep schema": (record(n=nested(100, 0)), 1, b"\0", "limit"),
    "doubling schema": (record(n=nested(40, 1)), 1, b"\0", "limit"),
    "unknown type": (record(n="lung"), 1, b"\0", "no valid Avro schema"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", HOSTILE)
def test_a_hostile_block_is_refused(tmp_path, case):
    schema, count, data, message = HOSTILE[case]
    with pytest.raises(FastGameError, match=rf"a\.avro.*{message}"):
        read(write_blocks(tmp_path / "a.avro", schema, [(count, data)]), ["n"])


@pytest.mark.parametrize("codec", ["deflate", "zstandard", "snappy", "lz4"])
def test_a_block_that_expands_past_the_limit_is_refused(tmp_path, monkeypatch, codec):
    monkeypatch.setattr(avro_container, "MAX_BLOCK_BYTES", 10**6)
    path = write_avro(tmp_path / "a.avro", record(n="bytes"), [{"n": bytes(10**7)}], codec=codec)
    tracemalloc.start()
    with pytest.raises(FastGameError, match="over the limit"):
        read(path, ["n"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * 10**6


def test_batches_stay_small_however_large_a_block_is(tmp_path):
    batches = read(
        write_blocks(tmp_path / "a.avro", record(n="long"), [(10**6, bytes(10**6))]), ["n"]
    )
    assert sum(map(len, batches)) == 10**6
    assert max(map(len, batches)) <= 2**18


@pytest.mark.parametrize("recursive", [False, True])
def test_an_oversize_record_keeps_its_small_fields_and_its_neighbours(tmp_path, recursive):
    schema = record(
        items={"type": "array", "items": "string"},
        tags={"type": "map", "values": "string"},
        next=["null", "Event" if recursive else "long"],
        n="long",
    )
    small = {"items": ["a"], "tags": {"shop": "s"}, "next": None}
    large = {"items": ["x" * 2**20] * 9, "tags": {"pad": "y" * 2**23, "shop": "t"}, "next": None}
    rows = [small | {"n": 1}, large | {"n": 2}, small | {"n": 3}]
    path = write_avro(tmp_path / "a.avro", schema, rows, sync_interval=2**26)
    batches = read(path, ["items", "tags.shop", "n"])
    assert values(batches, "items") == [["a"], TOO_LARGE, ["a"]]
    assert (values(batches, "tags.shop"), values(batches, "n")) == ([*"sts"], [1, 2, 3])


def test_a_record_that_is_nested_too_deeply_keeps_its_other_fields(tmp_path):
    deep = b"\x02" * 5000 + b"\0" + b"\x0e" * 5001
    schema = record(next=["null", "Event"], n="long")
    path = write_blocks(tmp_path / "a.avro", schema, [(2, deep + b"\0\x02")])
    assert values(read(path, ["n"]), "n") == [7, 1]
