import contextlib
import uuid
from datetime import date
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.files import read_split, split_file
from fastgame_beam.transforms.inputs.formats.listing import list_files
from fastgame_beam.transforms.inputs.formats.parquet import parquet_files
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.transforms.inputs.formats.event_files import keys, keys_of, numbers, read, times, values


def write(tmp_path, columns, **options):
    pq.write_table(pa.table(columns), tmp_path / "a.parquet", **options)
    return tmp_path / "a.parquet"


def test_row_groups_become_splits_that_keep_their_positions(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_files.limits, "SPLIT_BYTES", 1000)
    batches = read(write(tmp_path, {"n": range(1000)}, row_group_size=100), ["n"])
    assert len(batches) > 2
    assert values(batches, "n") == list(range(1000))
    assert batches[-1].position(len(batches[-1]) - 1) == "record 1000"


@pytest.mark.parametrize(
    ("array", "spelled", "number"),
    [
        (pa.array([0.7], pa.float32()), "0.7", 0.7),
        (pa.array([2**64 - 1], pa.uint64()), str(2**64 - 1), 2.0**64),
        (pa.array([Decimal("603.10")]), "603.1", 603.1),
        (pa.array(["603"]).dictionary_encode(), "603", 603),
        (pa.array(["603"], pa.large_string()), "603", 603),
        (pa.array([b"603"], pa.binary(3)), "603", 603),
        (pa.array([bytes(16)], pa.uuid()), str(uuid.UUID(int=0)), None),
        (pa.array([date(2024, 1, 2)]), "2024-01-02", None),
        (pa.array([True]), "true", None),
        (pa.array([[1]]), None, None),
        (pa.array([None]), None, None),
    ],
)
def test_every_type_reads_as_a_key_and_a_number(tmp_path, array, spelled, number):
    batches = read(write(tmp_path, {"x": array}), ["x"])
    assert keys(batches, "x") == keys_of([spelled])
    assert numbers(batches, "x") == [number]


def test_paths_lead_through_structs_maps_and_dotted_names(tmp_path):
    tags = pa.array([[("k", "v")], []], pa.map_(pa.string(), pa.string()))
    path = write(tmp_path, {"a": [{"b": 1, "c": 2}, None], "a.d": [3, 4], "tags": tags})
    batches = read(path, ["a.c", "a.d", "tags.k", "tags"])
    assert values(batches, "a.c") == [2, None]
    assert values(batches, "a.d") == [3, 4]
    assert values(batches, "tags.k") == ["v", None]
    assert values(batches, "tags") == [{"k": "v"}, {}]


def test_sparks_96_bit_times_are_instants(tmp_path):
    at = pa.array([5], pa.timestamp("us", "UTC"))
    path = write(tmp_path, {"at": at}, use_deprecated_int96_timestamps=True, store_schema=False)
    assert times(read(path, time="at", timezone="Asia/Tokyo")) == [5]


def test_a_long_text_in_every_row_is_not_expanded_at_once(tmp_path):
    coded = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 500_000])
    input = Input(paths=(str(write(tmp_path, {"key": coded}, store_schema=False)),))
    (split,) = split_file(list_files(input)[0], input, ("key",))
    assert len(next(read_split(split))) < 100


def test_no_damage_to_the_footer_ends_the_process(tmp_path):
    path = write(tmp_path, {"key": ["a", None]}, store_schema=False)
    sound = path.read_bytes()
    for at in range(len(sound) - 8 - int.from_bytes(sound[-8:-4], "little"), len(sound)):
        path.write_bytes(sound[:at] + b"\0" + sound[at + 1 :])
        with contextlib.suppress(FastGameError):
            keys(read(path, ["key"]), "key")


@pytest.mark.parametrize("rows", [1, 1000])
@pytest.mark.parametrize("use_dictionary", [True, False])
def test_a_very_long_value_stops_nothing(tmp_path, rows, use_dictionary):
    column = ["x" * (9 << 20)] + ["a"] * (rows - 1)
    path = write(tmp_path, {"key": column}, use_dictionary=use_dictionary)
    assert values(read(path, ["key"]), "key") == column


@pytest.mark.parametrize("field", ["struct.key", "map.key", "list"])
def test_a_long_text_in_many_nested_values_is_not_expanded_at_once(tmp_path, field):
    rows = 400
    texts = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["x" * 500_000])
    offsets = pa.array([None, *range(rows + 1)], pa.int32())  # The first row has no text.
    columns = {
        "struct": pa.StructArray.from_arrays([texts.take([None, *range(rows)])], ["key"]),
        "map": pa.MapArray.from_arrays(offsets, ["key"] * rows, texts),
        "list": pa.ListArray.from_arrays(offsets, texts),
    }
    input = Input(paths=(str(write(tmp_path, columns, store_schema=False)),))
    (split,) = split_file(list_files(input)[0], input, (field,))
    assert len(next(read_split(split))) < 100


def extreme_columns():
    """For each type, values that its bits can hold and that its meaning may not."""
    longs = pa.array([-(2**63), 2**63 - 1, -1, 0, None])
    ints = pa.array([-(2**31), 2**31 - 1, -1, 0, None], pa.int32())
    raw = pa.array([b"\xff\xfe", b"\xed\xb2\x80", b"\0", b"[" * 10**4, None])
    floats = pa.array([np.nan, np.inf, -np.inf, 3e38, None])
    times = [pa.timestamp(unit, zone) for unit in ("ms", "us", "ns") for zone in (None, "UTC")]
    yield from (longs.view(type) for type in (*times, pa.time64("ns"), pa.duration("s")))
    yield from (longs, longs.view(pa.uint64()), floats, floats.cast(pa.float32()))
    yield from (ints.view(type) for type in (pa.date32(), pa.time32("ms")))
    yield pa.array([Decimal(10**38 - 1), Decimal(1 - 10**38), 0, 0, None], pa.decimal128(38))
    yield from (raw, raw.view(pa.string()), raw.cast(pa.large_binary()).view(pa.large_string()))
    yield raw.view(pa.string()).dictionary_encode()


@pytest.mark.parametrize("column", [*extreme_columns()], ids=lambda column: str(column.type))
def test_no_value_of_any_type_makes_the_reader_raise(tmp_path, column):
    offsets = pa.array(range(len(column) + 1), pa.int32())
    columns = {
        "flat": column,
        "struct": pa.StructArray.from_arrays([column], ["x"]),
        "map": pa.MapArray.from_arrays(offsets, ["x"] * len(column), column),
        "list": pa.ListArray.from_arrays(offsets, column),
    }
    path = write(tmp_path, columns)
    for field in ("flat", "struct.x", "map.x", "list", "list.x", "struct"):
        batches = read(path, [field], time=field, time_unit="s")
        for found in (times(batches), *(as_(batches, field) for as_ in (keys, numbers, values))):
            assert len(found) == len(column)
