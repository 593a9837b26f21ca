import bz2
import csv
import gzip
import io
import itertools
import json
import lzma
import pickle
import random
import zlib
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import cramjam
import lz4.block
import lz4.frame
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.files import describe_file, read_split, split_file
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError, list_files
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.transforms.inputs.formats.event_files import (
    faults,
    keys,
    keys_of,
    logical,
    numbers,
    read,
    record,
    signs,
    times,
    values,
    write_avro,
)

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
TEXTS = ["ATL", "007", "NA", "Zürich", 'a,"b"\nc', "東京", "x;y\tz", "1e3", None]
PACKERS = {
    "": bytes,
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
    ".zst": lambda data: bytes(cramjam.zstd.compress(data)),
    ".deflate": zlib.compress,
    ".lz4": lz4.frame.compress,
    ".sz": lambda data: bytes(cramjam.snappy.compress(data)),
}
FORMS = [
    *(("avro", c) for c in ("null", "deflate", "snappy", "zstandard", "bzip2", "xz", "lz4")),
    *(("parquet", c) for c in ("none", "snappy", "gzip", "zstd")),
    *itertools.product(("csv", "tsv", "jsonl"), PACKERS),
]


def random_events(rng):
    return [
        {
            "at": rng.choice([None, *[rng.randrange(-(10**15), 4 * 10**15)] * 9]),
            "name": rng.choice(TEXTS),
            "code": rng.choice([None, 603, -5, rng.randrange(2**40)]),
            "amount": rng.choice([None, 0.1, -2.5e-9, 1234.0, rng.gauss(0, 1e6)]),
            "change": rng.choice([1, 1, -1, 2]),
        }
        for _ in range(300)
    ]


def write_events(path, events, form, codec, rng):
    """Writes the events with types that are chosen at random."""
    code = rng.choice([int, float, str])
    rows = [
        event
        | {
            "at": event["at"] and EPOCH + timedelta(microseconds=event["at"]),
            "code": event["code"] and code(event["code"]),
        }
        for event in events
    ]
    if form == "avro":
        schema = record(
            at=["null", logical("long", "timestamp-micros")],
            name=rng.choice([["null", "string"], ["string", "null"], ["null", "int", "string"]]),
            code=["null", {int: "long", float: "double", str: "string"}[code]],
            amount=["null", "double"],
            change="int",
        )
        return write_avro(path, schema, rows, codec=codec, sync_interval=1000)
    if form == "parquet":
        pq.write_table(pa.Table.from_pylist(rows), path, compression=codec, row_group_size=70)
        return path
    zone = ZoneInfo(rng.choice(["UTC", "Asia/Kolkata", "America/New_York"]))
    rows = [row | {"at": row["at"] and row["at"].astimezone(zone).isoformat()} for row in rows]
    text = io.StringIO()
    if form == "jsonl":
        text.writelines(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)
    else:
        writer = csv.DictWriter(text, rows[0], delimiter="," if form == "csv" else "\t")
        writer.writeheader()
        writer.writerows(rows)
    path.write_bytes(PACKERS[codec](text.getvalue().encode(rng.choice(["utf-8", "utf-16"]))))
    return path


@pytest.mark.parametrize(("form", "codec"), FORMS)
def test_the_same_events_give_the_same_batches_in_every_format(tmp_path, form, codec):
    rng = random.Random(form + codec)
    for name in ("unnamed", f"events.{form}", "other"):
        events = random_events(rng)
        path = write_events(tmp_path / name, events, form, codec, rng)
        batches = read(path, ["name", "code", "amount"], ["absent"], time="at", sign="change")
        assert times(batches) == [event["at"] for event in events]
        assert keys(batches, "name") == keys_of(event["name"] for event in events)
        assert keys(batches, "code") == keys_of(e["code"] and str(e["code"]) for e in events)
        assert numbers(batches, "amount") == [event["amount"] for event in events]
        assert signs(batches) == [{2: 0}.get(e["change"], e["change"]) for e in events]
        assert values(batches, "absent") == keys(batches, "absent") == [None] * len(events)
        assert not faults(batches)
        input = Input(paths=(str(path),))
        assert describe_file(list_files(input)[0], input).format == form


@pytest.mark.parametrize(
    ("form", "codec"),
    [("avro", "null"), ("avro", "deflate"), ("parquet", "none"), ("csv", ".gz"), ("jsonl", "")],
)
class TestEachFormat:
    @pytest.fixture
    def path(self, tmp_path, form, codec):
        rng = random.Random(0)
        return write_events(tmp_path / f"events.{form}", random_events(rng), form, codec, rng)

    def test_a_field_that_is_lacking_is_refused_with_the_nearest(self, path):
        with pytest.raises(FastGameError, match=r"events\..*`amuont`. Did you mean `amount`"):
            read(path, ["amuont"], time="at")

    def test_a_truncated_file_is_incomplete(self, path):
        path.write_bytes(path.read_bytes()[:-30])
        with pytest.raises(IncompleteFileError, match=path.name):
            read(path, time="at")

    def test_splits_pickle(self, path):
        input = Input(paths=(str(path),), time="at")
        splits = pickle.loads(pickle.dumps(split_file(list_files(input)[0], input, ())))
        assert sum(len(batch) for split in splits for batch in read_split(split)) == 300

    def test_damage_anywhere_is_read_or_refused_by_name(self, path):
        rng, sound = random.Random(1), path.read_bytes()
        for _ in range(60):
            damaged = bytearray(sound)
            damaged[rng.randrange(rng.choice([400, len(sound)]))] = rng.randrange(256)
            path.write_bytes(damaged)
            try:
                batches = read(path, ["name", "amount"], time="at")
                times(batches), keys(batches, "name"), numbers(batches, "amount")
            except FastGameError as error:
                assert path.name in str(error)


def test_empty_files_have_no_splits(tmp_path):
    (tmp_path / "a.avro").touch()
    write_avro(tmp_path / "b.avro", record(at="long"), [])
    (tmp_path / "c.csv").write_text("at,key\r\n\r\n")
    (tmp_path / "d.jsonl").write_text("\n")
    (tmp_path / "e.csv.gz").write_bytes(gzip.compress(b""))
    pq.write_table(pa.table({"at": pa.array([], pa.int64())}), tmp_path / "f.parquet")
    input = Input(paths=(str(tmp_path),), time="at")
    assert [split_file(file, input, ()) for file in list_files(input)] == [[]] * 6


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"PK\x03\x04", "workbook"),
        (b"\x7fELF\x02\0\0", "none of"),
        (gzip.compress(b"Obj\x01"), "unpacked"),
        (b"\0\0\0\xba\0\0\0\x55\xba\x01\xb0{", "neither text nor in a compression"),
        (b"ORC\x0a\x06", "an ORC file"),
    ],
    ids=["zip", "binary", "packed", "unknown", "orc"],
)
def test_other_kinds_of_file_are_named(tmp_path, data, message):
    (tmp_path / "events").write_bytes(data)
    with pytest.raises(FastGameError, match=message):
        read(tmp_path, time="at")


@pytest.mark.parametrize(
    ("name", "pack"),
    [
        ("a.snappy", lambda data: bytes(cramjam.snappy.compress_raw(data))),
        ("a.lz4", lambda data: lz4.block.compress(data, store_size=False)),
    ],
)
def test_hadoops_blocks_are_read_and_a_cut_in_one_is_seen(tmp_path, name, pack):
    def block(*chunks):
        packed = (len(one).to_bytes(4) + one for one in map(pack, chunks))
        return sum(map(len, chunks)).to_bytes(4) + b"".join(packed)

    (tmp_path / name).write_bytes(data := block(b"n\n1", b"0\n2") + block(b"0\n"))
    assert numbers(read(tmp_path, ["n"]), "n") == [10, 20]
    (tmp_path / name).write_bytes(data[:-1])
    with pytest.raises(IncompleteFileError):
        read(tmp_path, ["n"])
