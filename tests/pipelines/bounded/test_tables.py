"""Folders that a log governs, as their own libraries write them."""

import json
import shutil
import sys
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fastgame_beam.core.editions import FIRST_EDITION
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.new_input.find import resume
from fastgame_beam.pipelines.bounded.new_input.interface import Search
from fastgame_beam.pipelines.runs.cursors import load_cursor, store_cursor
from fastgame_beam.pipelines.runs.state_folder import Commit
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.support import Project, during
from tests.transforms.inputs.formats.event_files import read, times, values
from tests.transforms.inputs.formats.test_listing import OBJECTS

deltalake = pytest.importorskip("deltalake")
catalogs = pytest.importorskip("pyiceberg.catalog.sql")


def rows(keys, step=1, **more):
    time = pa.array([during(step)] * len(keys), pa.timestamp("us", "UTC"))
    return pa.table({"time": time, "key": [*keys], "n": [*range(len(keys))], **more})


def append(folder, table, **options):
    deltalake.write_deltalake(folder, table, mode="append", **options)
    return deltalake.DeltaTable(folder)


class Follower:
    """Reads what each run of a job would."""

    def __init__(self, path, **settings):
        self.path, self.settings, self.commit = path, settings, Commit(0, {}, {})

    def new_batches(self, *fields):
        input = Input((str(self.path),), time="time", **self.settings)
        found = resume(Search(input, fields), load_cursor(self.commit, "in"))
        stored = store_cursor(self.commit, "in", found.cursor)
        self.commit = Commit(**json.loads(json.dumps(vars(stored))))
        return list(found.batches())

    def new_keys(self):
        return "".join(sorted(values(self.new_batches("key"), "key")))


@pytest.mark.slow
def test_a_job_counts_each_row_of_a_delta_table_once(tmp_path):
    project, folder = Project(tmp_path, input={"path": "in", "time": "time"}), tmp_path / "in"
    append(folder, rows("aab"))
    append(folder, rows("ab")).delete("n = 1")
    project.run(1)
    deltalake.DeltaTable(folder).optimize.compact()
    project.run(2)
    append(folder, rows("aa", 3)).optimize.compact()
    project.run(3)
    assert project.series("a") == pytest.approx([2, 2, 4], abs=0.05)
    deltalake.DeltaTable(folder).update({"key": "'a'"}, predicate="key = 'b'")
    with pytest.raises(FastGameError, match=r"changed or deleted rows.*Restore"):
        project.run(4)
    assert len(project.series("a")) == 3
    (table := deltalake.DeltaTable(folder)).restore(table.version() - 1)
    project.run(4)
    assert project.series("a")[-1] == pytest.approx(4, abs=0.05)


@pytest.mark.parametrize("options", [{}, {"partition_by": ["key", "time"]}], ids=str)
def test_rows_that_come_between_compactions_count_once(tmp_path, options):
    follower = Follower(tmp_path)
    for keys in ("ab", "a/", "", "bb/"):
        for key in keys:
            table = append(tmp_path, rows(key), **options)
            table.optimize.compact()
        assert follower.new_keys() == "".join(sorted(keys))
    table.vacuum(0, dry_run=False, enforce_retention_duration=False)
    assert follower.new_keys() == ""
    assert times(read(tmp_path, time="time")) == [during(1)] * 7


def test_columns_that_a_delta_table_stores_under_other_names_are_found(tmp_path):
    mapped = {"delta.columnMapping.mode": "name"}
    append(tmp_path, rows("ab"), partition_by=["key"], configuration=mapped)
    batches = read(tmp_path, ["key", "n"], time="time")
    assert dict(zip(values(batches, "key"), values(batches, "n"), strict=True)) == {"a": 0, "b": 1}


def test_rows_that_were_never_counted_may_change(tmp_path):
    append(tmp_path, rows("a"))
    (follower := Follower(tmp_path)).new_keys()
    append(tmp_path, rows("bc")).delete("key = 'b'")
    deltalake.DeltaTable(tmp_path).optimize.compact()
    assert follower.new_keys() == "c"


def test_new_rows_that_can_no_longer_be_told_from_counted_ones_are_refused(tmp_path):
    append(tmp_path, rows("a"))
    (follower := Follower(tmp_path)).new_keys()
    (table := append(tmp_path, rows("b"))).optimize.compact()
    table.vacuum(0, dry_run=False, enforce_retention_duration=False)
    with pytest.raises(FastGameError, match="merged new rows with counted ones"):
        follower.new_keys()
    table.create_checkpoint()
    (tmp_path / f"_delta_log/{1:020d}.json").unlink()
    with pytest.raises(FastGameError, match="log no longer says"):
        follower.new_keys()


def test_a_table_is_known_by_its_id_wherever_it_is(tmp_path):
    append(tmp_path / "a", rows("a"))
    (follower := Follower(tmp_path)).new_keys()
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    with pytest.raises(FastGameError, match="copies of one table"):
        follower.new_keys()
    shutil.rmtree(tmp_path / "a")
    assert follower.new_keys() == ""
    shutil.rmtree(tmp_path / "b")
    append(tmp_path / "b", rows("a"))
    with pytest.raises(FastGameError, match="another table"):
        follower.new_keys()


def test_a_job_that_counted_the_folder_as_plain_files_goes_on(tmp_path):
    append(folder := tmp_path / "in", rows("a"))
    append(folder, rows("b")).delete("key = 'a'")
    (folder / "_delta_log").rename(tmp_path / "log")
    assert (follower := Follower(folder)).new_keys() == "ab"
    (tmp_path / "log").rename(folder / "_delta_log")
    append(folder, rows("c")).optimize.compact()
    assert follower.new_keys() == "c"


def test_any_path_into_a_table_goes_by_its_log(tmp_path):
    append(tmp_path, rows("ab"), partition_by=["key"])
    table = append(tmp_path, rows("a", late=["x"]), schema_mode="merge")
    table.optimize.compact()
    for path in ("key=a", "key=a/*.parquet"):
        assert sorted(map(str, values(read(tmp_path / path, ["late"]), "late"))) == ["None", "x"]
    assert values(read(tmp_path / "key=b", ["late"]), "late") == [None]
    table.create_checkpoint()
    for file in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        OBJECTS[f"inputstore://lake/t/{file.relative_to(tmp_path)}"] = file.read_bytes()
    for path in ("t", "t/*/*.parquet", ""):
        assert sorted(values(read(f"inputstore://lake/{path}", ["key"]), "key")) == [*"aab"]


def test_a_table_that_cannot_be_read_whole_is_refused(tmp_path, monkeypatch):
    append(tmp_path, rows("a"), configuration={"delta.enableDeletionVectors": "true"})
    table = append(tmp_path, rows("b"))
    with monkeypatch.context() as patch, pytest.raises(FastGameError, match=r"\[tables\]"):
        patch.setitem(sys.modules, "deltalake", None)
        read(tmp_path)
    shutil.move(table.file_uris()[0], tmp_path / "_aside")
    with pytest.raises(FastGameError, match="which its log lists"):
        read(tmp_path)


@pytest.fixture
def iceberg(tmp_path):
    catalog = catalogs.SqlCatalog("c", uri="sqlite:///:memory:", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("db")
    yield catalog.create_table("db.t", rows("a").schema, location=f"file://{tmp_path}/t")
    catalog.close()


def test_an_iceberg_table_gives_its_current_rows_under_their_current_names(tmp_path, iceberg):
    iceberg.append(rows("xyz"))
    iceberg.overwrite(rows("abc"))
    iceberg.delete("key = 'b'")
    with iceberg.update_schema() as schema:
        schema.rename_column("key", "shop")
    shutil.move(tmp_path / "t", tmp_path / "copy")
    batches = read(max((tmp_path / "copy/metadata").glob("*.json")), ["shop"], time="time")
    assert values(batches, "shop") == ["a", "c"]
    assert values(batches, "time")[0] == datetime.fromtimestamp(during(1) / 1e6, UTC)


def test_an_iceberg_table_is_followed_until_counted_rows_change(tmp_path, iceberg):
    follower = Follower(tmp_path / "t", edition=FIRST_EDITION)
    for keys in ("ab", "c"):
        iceberg.append(rows(keys))
        assert follower.new_keys() == keys
    iceberg.delete("key = 'b'")
    with pytest.raises(FastGameError, match=r"Iceberg table.*changed or deleted rows"):
        follower.new_keys()


def test_an_iceberg_compaction_adds_nothing(tmp_path, iceberg):
    iceberg.append(rows("a"))
    (follower := Follower(tmp_path / "t", edition=FIRST_EDITION)).new_keys()
    iceberg.append(rows("b"))
    old = [task.file for task in iceberg.scan().plan_files()]
    writer = pytest.importorskip("pyiceberg.io.pyarrow")._dataframe_to_data_files
    with iceberg.transaction() as change, change.update_snapshot().overwrite() as rewrite:
        for file in writer(iceberg.metadata, rows("ab"), iceberg.io):
            rewrite.append_data_file(file)
        for file in old:
            rewrite.delete_data_file(file)
    # pyiceberg cannot compact, so its rewrite is given the name that other engines use.
    latest = max((tmp_path / "t/metadata").glob("*.json"))
    latest.write_text(latest.read_text().replace('"overwrite"', '"replace"'))
    assert follower.new_keys() == "b"


def test_a_spark_streams_files_count_once_they_are_committed(tmp_path):
    (log := tmp_path / "_spark_metadata").mkdir()
    for key in "abcd":
        pq.write_table(rows(key), tmp_path / f"part-{key}.parquet")
    for batch, keys in (("8", "a"), ("9.compact", "ab"), ("10", "c"), (".11.tmp", "d")):
        entries = [{"path": f"file:///was/part-{key}.parquet", "action": "add"} for key in keys]
        (log / batch).write_text("\n".join(["v1", *map(json.dumps, entries)]))
    assert (follower := Follower(tmp_path)).new_keys() == "abc"
    (log / ".11.tmp").rename(log / "11")
    assert follower.new_keys() == "d"


def test_a_hudi_table_is_refused_by_name(tmp_path):
    (tmp_path / ".hoodie").mkdir()
    (tmp_path / ".hoodie/hoodie.properties").touch()
    pq.write_table(rows("a"), tmp_path / "0.parquet")
    with pytest.raises(FastGameError, match="is a Hudi table"):
        read(tmp_path / "*.parquet")
