"""Small files are decoded together, and still none can change how another is read."""

import random

import fastavro
import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.files import read_split, read_together, split_file
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError, list_files
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.transforms.inputs.formats.event_files import (
    encode,
    read,
    record,
    values,
    write_blocks,
)

SCHEMA = record(n="long", key=["null", "string"])


def write(path, numbers, schema=SCHEMA, **options):
    path.parent.mkdir(exist_ok=True)
    with path.open("wb") as file:  # with a sync marker of its own
        fastavro.writer(file, schema, [{"n": n, "key": f"k{n}"} for n in numbers], **options)


def groups(folder, fields=("n",)):
    input = Input(paths=(str(folder),))
    splits = [own for file in list_files(input) for own in split_file(file, input, fields)]
    return [*read_together(splits)]


def test_files_join_across_codecs_and_blocks_but_not_across_schemas(tmp_path):
    write(tmp_path / "0.avro", range(50), sync_interval=30)
    write(tmp_path / "1.avro", [50], codec="deflate")
    write(tmp_path / "2.avro", [51, 52], record(key="string", n="long"))
    write(tmp_path / "3.avro", [53])
    found = [(len(splits), batch.values("n")) for splits, batch in groups(tmp_path)]
    assert found == [(2, [*range(51)]), (1, [51, 52]), (1, [53])]


def test_each_file_keeps_the_fields_of_its_own_folder(tmp_path):
    for number, shop in enumerate("aab"):
        write(tmp_path / f"shop={shop}" / f"{number}.avro", [number])
    found = [batch.values("shop") for _, batch in groups(tmp_path, ("n", "shop"))]
    assert found == [["a", "a"], ["b"]]


def test_two_damaged_files_whose_faults_cancel_are_not_joined(tmp_path):
    data = b"".join(encode(SCHEMA, {"n": n, "key": "long key"}) for n in range(2))
    write_blocks(tmp_path / "0.avro", SCHEMA, [(1, data[:7])])
    write_blocks(tmp_path / "1.avro", SCHEMA, [(1, data[7:])])
    assert [batch for _, batch in groups(tmp_path)] == [None]


def test_what_is_read_together_is_what_is_read_apart_whatever_one_file_holds(tmp_path):
    pick, joined = random.Random(0), 0
    write(tmp_path / "0.avro", [1, 2])
    write(tmp_path / "2.avro", [3, 4])
    for _ in range(300):
        data = bytearray(b"".join(encode(SCHEMA, {"n": n, "key": "ab"}) for n in (5, 600)))
        at = pick.randrange(len(data))
        data[at : at + pick.randrange(3)] = pick.choices([0, 1, 2, 4, 200], k=pick.randrange(3))
        write_blocks(tmp_path / "1.avro", SCHEMA, [(pick.choice([0, 1, 2, 2, 2, 3]), bytes(data))])
        for splits, batch in groups(tmp_path, ("n", "key")):
            if batch is not None:
                apart = [own for split in splits for own in read_split(split)]
                assert all(batch.values(name) == values(apart, name) for name in ("n", "key"))
                joined += len(splits) == 3
    assert 30 < joined < 270


def test_a_header_like_the_last_one_is_still_checked(tmp_path):
    write(path := tmp_path / "a.avro", [1])
    data, end = path.read_bytes(), path.read_bytes().index(path.read_bytes()[-16:]) + 16
    for damaged, error in (
        (data[: end - 1], IncompleteFileError),
        (data[: end - 16] + bytes(16) + data[end:], IncompleteFileError),
        (data.replace(b"\x08null", b"\x08nuII"), FastGameError),
    ):
        path.write_bytes(data)
        assert values(read(path, ["n"]), "n") == [1]
        path.write_bytes(damaged)
        with pytest.raises(error):
            read(path, ["n"])
