"""Delta tables that `deltalake` wrote. It cannot delete by vector, so those commits are added."""

import base64
import json
import shutil
import struct
import uuid
import zlib
from datetime import date

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats import limits
from tests.pipelines.bounded.test_tables import Follower, append, deltalake, rows
from tests.transforms.inputs.formats.event_files import read, values
from tests.transforms.inputs.formats.test_listing import OBJECTS

pyroaring = pytest.importorskip("pyroaring")
VECTORS = {"delta.enableDeletionVectors": "true"}
Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def z85(data):
    return "".join(Z85[base64._b85alphabet.index(code)] for code in base64.b85encode(data, True))


def logged(folder, kind):
    commits = sorted((folder / "_delta_log").glob("*.json"))
    actions = (json.loads(line) for file in commits for line in file.read_text().splitlines())
    return [action[kind] for action in actions if kind in action]


def commit(folder, *actions):
    version = len(list((folder / "_delta_log").glob("*.json")))
    (folder / f"_delta_log/{version:020d}.json").write_text("\n".join(map(json.dumps, actions)))


def delete_by_vector(folder, positions, storage="u"):
    """Replaces the vector of the file that was added last."""
    data = struct.pack("<I", 1681511377) + pyroaring.BitMap64(positions).serialize()
    vector = {"storageType": storage, "sizeInBytes": len(data), "cardinality": len(positions)}
    if storage == "i":
        vector["pathOrInlineDv"] = z85(data)
    else:
        name = uuid.UUID(int=zlib.crc32(data) + len(logged(folder, "add")))
        (file := folder / f"ab/deletion_vector_{name}.bin").parent.mkdir(exist_ok=True)
        framed = struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data))
        file.write_bytes(b"\x01" + framed * 2)
        place = file.as_uri() if storage == "p" else "ab" + z85(name.bytes)
        vector |= {"pathOrInlineDv": place, "offset": 1 + len(framed)}
    old = logged(folder, "add")[-1] | {"dataChange": True}
    remove = {key: old.get(key) for key in ("path", "dataChange", "deletionVector")}
    commit(folder, {"remove": remove}, {"add": old | {"deletionVector": vector}})


def by_the_library(folder, column):
    query = deltalake.QueryBuilder().register("t", deltalake.DeltaTable(folder))
    return sorted(pa.table(query.execute(f"select {column} from t").read_all())[0].to_pylist())


@pytest.mark.parametrize("storage", "uip")
def test_rows_that_a_vector_deletes_are_left_out(tmp_path, storage, monkeypatch):
    monkeypatch.setattr(limits, "SPLIT_BYTES", 3000)
    monkeypatch.setattr(limits, "BATCH_ROWS", 37)
    groups = deltalake.WriterProperties(max_row_group_size=101)
    append(tmp_path, rows("a" * 1000), configuration=VECTORS, writer_properties=groups)
    deleted = {*range(0, 1000, 7), *range(300, 700), 999}
    delete_by_vector(tmp_path, deleted, storage)
    kept = sorted(set(range(1000)) - deleted)
    assert values(read(tmp_path, ["n"]), "n") == kept == by_the_library(tmp_path, "n")


def test_a_vector_is_read_from_a_checkpoint_on_an_object_store(tmp_path):
    append(tmp_path, rows("abc"), configuration=VECTORS)
    delete_by_vector(tmp_path, [1])
    deltalake.DeltaTable(tmp_path).create_checkpoint()
    for file in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        OBJECTS[f"inputstore://vectors/t/{file.relative_to(tmp_path)}"] = file.read_bytes()
    assert values(read("inputstore://vectors/t", ["key"]), "key") == ["a", "c"]


def test_rows_deleted_between_an_append_and_a_compaction_never_count(tmp_path):
    append(tmp_path, rows("a"), configuration=VECTORS)
    follower = Follower(tmp_path)
    assert follower.new_keys() == "a"
    append(tmp_path, rows("bcde"))
    delete_by_vector(tmp_path, [1])
    delete_by_vector(tmp_path, [1, 3])
    deltalake.DeltaTable(tmp_path).optimize.compact()
    assert by_the_library(tmp_path, "key") == [*"abd"]
    assert len(deltalake.DeltaTable(tmp_path).file_uris()) == 1
    assert follower.new_keys() == "bd"
    assert follower.new_keys() == ""


def test_a_counted_file_may_be_purged_but_its_vector_may_not_grow(tmp_path):
    append(tmp_path, rows("abc"), configuration=VECTORS)
    delete_by_vector(tmp_path, [0])
    follower = Follower(tmp_path)
    assert follower.new_keys() == "bc"
    append(tmp_path, rows("d")).optimize.compact()
    assert follower.new_keys() == "d"
    delete_by_vector(tmp_path, [0])
    with pytest.raises(FastGameError, match="changed or deleted rows"):
        follower.new_keys()


def test_a_damaged_or_missing_vector_is_refused(tmp_path):
    append(tmp_path, rows("abc"), configuration=VECTORS)
    delete_by_vector(tmp_path, [1])
    (file,) = tmp_path.glob("ab/*.bin")
    file.write_bytes(file.read_bytes()[:-6] + b"\x02" + file.read_bytes()[-5:])
    with pytest.raises(FastGameError, match="does not match its checksum"):
        read(tmp_path)
    file.unlink()
    with pytest.raises(FastGameError, match="deletion vector that cannot be read"):
        read(tmp_path)


def change_schema(folder, edit):
    metadata = logged(folder, "metaData")[-1]
    schema = json.loads(metadata["schemaString"])
    edit({field["name"]: field for field in schema["fields"]})
    commit(folder, {"metaData": metadata | {"schemaString": json.dumps(schema)}})


@pytest.mark.parametrize("mode", ["name", "id"])
def test_nested_fields_are_found_after_a_rename(tmp_path, mode):
    geo = {"city": "old", "town": "new"}
    params = [[{"key": "k", "value": geo}]]
    mapped = {"delta.columnMapping.mode": mode}
    append(tmp_path, rows("a", geo=[geo], params=params), configuration=mapped)

    def rename(columns):
        columns["geo"]["type"]["fields"].pop(0)
        columns["geo"]["type"]["fields"][0]["name"] = "city"

    change_schema(tmp_path, rename)
    batches = read(tmp_path, ["geo.city", "params.k.town"])
    assert values(batches, "geo.city") == values(batches, "params.k.town") == ["new"]
    with pytest.raises(FastGameError, match=r"has no field `geo\.town`"):
        read(tmp_path, ["geo.town"])


def test_under_id_mapping_the_names_in_a_file_mean_nothing(tmp_path):
    append(tmp_path, rows("ab"), configuration={"delta.columnMapping.mode": "id"})

    def swap(columns):
        one, other = (columns[name]["metadata"] for name in ("key", "n"))
        stored = "delta.columnMapping.physicalName"
        one[stored], other[stored] = "col-other", one[stored]

    change_schema(tmp_path, swap)
    batches = read(tmp_path, ["key", "n"])
    assert (values(batches, "key"), values(batches, "n")) == (["a", "b"], [0, 1])
    pq.write_table(rows("ab"), next(tmp_path.rglob("*.parquet")))
    with pytest.raises(FastGameError, match="has no field ids"):
        read(tmp_path, ["key"])


@pytest.mark.parametrize("name", ["my%20table", "a b#c?d", "100%"])
def test_a_folder_may_have_any_name(tmp_path, name):
    append(tmp_path / "t", rows(["a b", "a%20b", "x://y"]), partition_by=["key"])
    shutil.move(tmp_path / "t", tmp_path / name)
    assert sorted(values(read(tmp_path / name, ["key"]), "key")) == ["a b", "a%20b", "x://y"]


def test_partition_values_are_the_same_in_live_and_superseded_files(tmp_path):
    typed = {"day": [date(2024, 1, 2)], "flag": [True], "number": [7], "none": pa.nulls(1, "str")}
    append(tmp_path, rows("a", **typed), partition_by=[*typed])
    follower = Follower(tmp_path)
    live = follower.new_batches(*typed)
    append(tmp_path, rows("b", **typed)).optimize.compact()
    superseded = follower.new_batches(*typed)
    for name, value in zip(typed, [date(2024, 1, 2), True, 7, None], strict=True):
        assert values(live, name) == values(superseded, name) == [value]


def test_a_partition_of_an_impossible_date_stops_nothing(tmp_path):
    days = pa.array([0, 3_000_000], pa.int32()).view(pa.date32())
    append(tmp_path, rows("ab", day=days), partition_by=["day"])
    assert {*values(read(tmp_path, ["day"]), "day")} == {date(1970, 1, 1), None}


def test_a_feature_that_could_hide_commits_is_refused(tmp_path):
    append(tmp_path, rows("a"))
    features = ["catalogOwned-preview"]
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= {"readerFeatures": features, "writerFeatures": features}
    commit(tmp_path, {"protocol": protocol})
    with pytest.raises(FastGameError, match=r"(?i)catalog"):
        read(tmp_path)


def test_a_library_that_hides_vectors_is_refused(tmp_path, monkeypatch):
    append(tmp_path, rows("a"))
    monkeypatch.setattr(deltalake, "__version__", "1.6.6")
    with pytest.raises(FastGameError, match="would count the deleted rows"):
        read(tmp_path)
