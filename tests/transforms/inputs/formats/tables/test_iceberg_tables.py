"""Iceberg tables that `pyiceberg` wrote, through a SQLite catalog."""

import http.server
import os
import pickle
import re
import shutil
import sqlite3
import threading
import time
import traceback
from contextlib import closing
from datetime import date

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fastgame_beam.core.editions import FIRST_EDITION
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.new_input import find
from fastgame_beam.pipelines.bounded.new_input.interface import Search
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from fastgame_beam.pipelines.runs.cursors import load_cursor
from fastgame_beam.pipelines.runs.state_folder import Commit
from fastgame_beam.transforms.inputs.formats.files import split_file
from fastgame_beam.transforms.inputs.formats.listing import list_files
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.pipelines.bounded.test_tables import Follower, catalogs, rows
from tests.support import Project
from tests.transforms.inputs.formats.event_files import read, values
from tests.transforms.inputs.formats.test_listing import OBJECTS

TABLE = "iceberg://lake/db.t"
SECRET = "correct-horse"
REMEDY = r"iceberg://CATALOG/NAMESPACE\.TABLE"


@pytest.fixture
def catalog(tmp_path, monkeypatch):
    uri = f"sqlite:///{tmp_path}/catalog.db"
    monkeypatch.setenv("PYICEBERG_CATALOG__LAKE__URI", uri)
    monkeypatch.setenv("PYICEBERG_CATALOG__LAKE__TOKEN", SECRET)
    catalog = catalogs.SqlCatalog("lake", uri=uri, warehouse=f"file://{tmp_path}")
    catalog.create_namespace("db")
    yield catalog
    catalog.close()


def create(catalog, folder, first, **properties):
    table = catalog.create_table("db.t", first.schema, f"file://{folder}", properties=properties)
    table.append(first)
    return table


def keys_in(path, **settings):
    return "".join(sorted(values(read(path, ["key"], **settings), "key")))


def metadata_file(table):
    return table.metadata_location.removeprefix("file://")


def test_a_dropped_tables_rows_do_not_count(tmp_path, catalog):
    create(catalog, tmp_path / "t", rows("x")).append(rows("y"))
    catalog.drop_table("db.t")
    table = create(catalog, tmp_path / "t", rows("a"))
    assert keys_in(TABLE) == keys_in(metadata_file(table)) == "a"
    for settings in ({}, {"edition": FIRST_EDITION}):
        with pytest.raises(FastGameError, match=f"was dropped.*{REMEDY}"):
            keys_in(tmp_path / "t", **settings)


def test_a_failed_commit_does_not_count_and_its_retry_does(tmp_path, catalog, caplog):
    committed = create(catalog, tmp_path / "t", rows("a")).metadata_location
    catalog.load_table("db.t").append(rows("b"))
    with closing(sqlite3.connect(tmp_path / "catalog.db")) as database, database:
        database.execute("update iceberg_tables set metadata_location = ?", [committed])
    keys_in(tmp_path / "t")  # The folder shows no sign of it.
    assert re.search(f"failed commit.*{REMEDY}", caplog.text)
    follower = Follower(TABLE)
    assert follower.new_keys() == "a"
    catalog.load_table("db.t").append(rows("b"))
    assert follower.new_keys() == "b"
    with pytest.raises(FastGameError, match=f"has both.*{REMEDY}"):
        keys_in(tmp_path / "t")


@pytest.mark.parametrize("from_the_start", [True, False])
def test_metadata_and_data_may_lie_outside_the_folder(tmp_path, catalog, from_the_start):
    elsewhere = {"write.metadata.path": f"file://{tmp_path}/other/metadata"}
    table = create(catalog, tmp_path / "t", rows("x"), **(elsewhere if from_the_start else {}))
    with table.transaction() as change:
        change.set_properties(elsewhere)
    table.overwrite(rows("a"))
    with pytest.raises(FastGameError, match=REMEDY):
        keys_in(tmp_path / "t")
    with table.transaction() as change:
        change.set_properties({"write.data.path": f"file://{tmp_path}/more"})
    table.append(rows("b"))
    assert keys_in(TABLE) == keys_in(metadata_file(table)) == "ab"


def test_a_file_of_no_commit_casts_doubt_on_a_folder_until_the_next(tmp_path, catalog, caplog):
    table = create(catalog, tmp_path / "t", rows("a"))
    pq.write_table(rows("x"), uncommitted := tmp_path / "t/data/uncommitted.parquet")
    os.utime(metadata_file(table), (time.time() - 60,) * 2)
    with pytest.raises(FastGameError, match=f"uncommitted.parquet.*run again.*{REMEDY}"):
        keys_in(tmp_path / "t")
    assert keys_in(tmp_path / "t", edition=FIRST_EDITION) == keys_in(TABLE) == "a"
    assert uncommitted.name in caplog.text
    table.append(rows("b"))
    assert keys_in(tmp_path / "t") == "ab"


def test_following_waits_for_a_commit_that_is_under_way(tmp_path, catalog, monkeypatch):
    table = create(catalog, tmp_path / "t", rows("a"))
    change = table.transaction()
    change.append(rows("b"))
    os.utime(metadata_file(table), (time.time() - 60,) * 2)
    monkeypatch.setattr(find.time, "sleep", lambda _: change.commit_transaction())
    search = Search(Input((str(tmp_path / "t"),)), ("key",), following=True)
    found = find.resume(search, load_cursor(Commit(0, {}, {}), "in"))
    assert sorted(values(list(found.batches()), "key")) == ["a", "b"]


def test_a_folder_on_an_object_store_may_hold_a_file_that_is_not_newer(tmp_path, catalog):
    create(catalog, tmp_path / "t", rows("a"))
    pq.write_table(rows("x"), tmp_path / "t/data/uncommitted.parquet")
    for file in filter(lambda path: path.is_file(), (tmp_path / "t").rglob("*")):
        OBJECTS[f"inputstore://stray/{file.relative_to(tmp_path)}"] = file.read_bytes()
    assert keys_in("inputstore://stray/t") == "a"


def test_superseded_files_may_be_copied_after_the_metadata(tmp_path, catalog):
    table = create(catalog, tmp_path / "t", rows("x"))
    expired = table.current_snapshot().snapshot_id
    table.overwrite(rows("y"))
    table.overwrite(rows("a"))
    table.maintenance.expire_snapshots().by_ids([expired]).commit()
    for file in (tmp_path / "t/data").iterdir():
        os.utime(file, (time.time() + 60,) * 2)
    assert keys_in(tmp_path / "t") == "a"


def test_a_job_that_began_on_the_folder_goes_on_there_and_in_the_catalog(tmp_path, catalog, caplog):
    table = create(catalog, tmp_path / "t", rows("a"))
    follower = Follower(tmp_path / "t", edition=FIRST_EDITION)
    assert follower.new_keys() == "a"
    assert "iceberg://CATALOG" in caplog.text
    for follower.path, key in ((tmp_path / "t", "b"), (TABLE, "c")):
        table.append(rows(key))
        assert follower.new_keys() == key


def test_a_folder_is_read_without_doubt_if_it_needs_no_catalog(tmp_path, catalog, caplog):
    table = create(catalog, tmp_path / "t", rows("a"))
    hint = tmp_path / "t/metadata/version-hint.text"
    hint.write_text(metadata_file(table).rpartition("/")[2].removesuffix(".metadata.json"))
    assert keys_in(tmp_path / "t") == "a"
    table.append(rows("b"))
    assert not caplog.text
    assert keys_in(tmp_path / "t") == "ab"
    assert re.search(REMEDY, caplog.text)
    for number, file in enumerate(sorted(hint.parent.glob("*.json")), 1):
        file.rename(hint.parent / f"v{number}.metadata.json")
    hint.write_text("2")  # A writer with no catalog commits first, and then may fail to set this.
    shutil.move(tmp_path / "t", tmp_path / "my%20copy")
    assert keys_in(tmp_path / "my%20copy") == "ab"


def test_a_metadata_file_may_lie_in_a_copy_on_an_object_store(tmp_path, catalog):
    table = create(catalog, tmp_path / "t", rows("x"))
    table.overwrite(rows("ab"))
    for file in filter(lambda path: path.is_file(), (tmp_path / "t").rglob("*")):
        OBJECTS[f"inputstore://copy/{file.relative_to(tmp_path)}"] = file.read_bytes()
    shutil.rmtree(tmp_path / "t")
    assert keys_in(metadata_file(table).replace(str(tmp_path), "inputstore://copy")) == "ab"


def test_two_versions_of_a_table_are_not_read_together(tmp_path, catalog):
    old = metadata_file(table := create(catalog, tmp_path / "t", rows("a")))
    table.append(rows("b"))
    with pytest.raises(FastGameError, match="in the input twice"):
        list_files(Input((old, TABLE)))


def test_nested_fields_are_matched_by_id(tmp_path, catalog):
    geo = {"city": "old", "town": "new"}
    places = pa.array([[("home", geo)]], pa.map_(pa.string(), pa.array([geo]).type))
    table = create(catalog, tmp_path / "t", rows("a", geo=[geo], places=places))
    for parent in ("geo", "places.value"):
        with table.update_schema() as schema:
            schema.delete_column(f"{parent}.city")
        with table.update_schema() as schema:
            schema.rename_column(f"{parent}.town", "city")
    with table.update_schema() as schema:
        schema.add_column(("geo", "town"), table.schema().find_type("key"))
    batches = read(TABLE, ["geo.city", "GEO.town", "places.home.city"])
    assert values(batches, "geo.city") == values(batches, "places.home.city") == ["new"]
    assert values(batches, "GEO.town") == [None]


def test_a_dropped_column_is_not_read_from_old_files(tmp_path, catalog):
    with create(catalog, tmp_path / "t", rows("a")).update_schema() as schema:
        schema.delete_column("key")
    with pytest.raises(FastGameError, match="has no field `key`"):
        keys_in(TABLE)


def test_a_file_without_ids_goes_by_the_name_mapping(tmp_path, catalog):
    added = rows("a", geo=[{"city": "old", "town": "new"}])
    pq.write_table(added, tmp_path / "added.parquet")
    table = catalog.create_table("db.t", added.schema, f"file://{tmp_path}/t")
    table.add_files([f"file://{tmp_path}/added.parquet"])
    with table.update_schema() as schema:
        schema.rename_column("geo.town", "place")
    assert values(read(TABLE, ["geo.place"]), "geo.place") == ["new"]
    with table.transaction() as change:
        change.remove_properties("schema.name-mapping.default")
    with pytest.raises(FastGameError, match="has no field ids"):
        read(TABLE, ["geo.place"])


def test_a_file_that_lacks_a_renamed_partition_column_gets_its_value(tmp_path, catalog):
    first = rows("a", day=[date(2024, 1, 2)])
    table = catalog.create_table("db.t", first.schema, f"file://{tmp_path}/t")
    with table.update_spec() as spec:
        spec.add_identity("day")
    table.append(first)
    with table.update_schema() as schema:
        schema.rename_column("day", "placed")
    (file,) = (tmp_path / "t/data").rglob("*.parquet")  # as after a migration from Hive
    pq.write_table(pq.ParquetFile(file).read().drop_columns("day"), file)
    assert values(read(TABLE, ["placed"]), "placed") == [date(2024, 1, 2)]


def test_delete_files_are_refused(tmp_path, catalog):
    manifests = pytest.importorskip("pyiceberg.manifest")
    table = create(catalog, tmp_path / "t", rows("ab"))
    (data,) = (task.file for task in table.scan().plan_files())
    deletes = manifests.DataFile.from_args(
        content=manifests.DataFileContent.POSITION_DELETES,
        file_path=f"file://{tmp_path}/t/data/deletes.parquet",
        file_format=data.file_format,
        partition=data.partition,
        record_count=1,
        file_size_in_bytes=1,
    )
    deletes.spec_id = 0
    with table.transaction() as change, change.update_snapshot().fast_append() as snapshot:
        snapshot.append_data_file(deletes)
    with pytest.raises(FastGameError, match="has delete files"):
        keys_in(TABLE)


@pytest.mark.slow
def test_a_job_follows_a_catalog_and_stores_none_of_its_settings(tmp_path, catalog):
    table = create(catalog, tmp_path / "t", rows("aab"))
    project = Project(tmp_path / "job", input={"path": TABLE, "time": "time"})
    project.run(1)
    table.append(rows("a", 2))
    job = read_job(project.file)
    run_job(job, until=job.plan.steps.end(2), follow=True)
    assert project.series("a") == pytest.approx([2, 3], abs=0.05)
    input = job.sources[0].input
    stored = [pickle.dumps([split_file(file, input, ("key",)) for file in list_files(input)])]
    stored += [file.read_bytes() for file in project.folder.rglob("*") if file.is_file()]
    assert not any(word.encode() in data for data in stored for word in (SECRET, "catalog.db"))


class Refusing(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_error(400, f"Bad header {self.headers['Authorization']}")

    def log_message(self, *_):
        pass


def test_a_catalogs_error_shows_no_secret(monkeypatch):
    with http.server.HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        monkeypatch.setenv("PYICEBERG_CATALOG__LAKE__URI", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("PYICEBERG_CATALOG__LAKE__TOKEN", SECRET)
        with pytest.raises(FastGameError, match="BadRequestError") as raised:
            keys_in(TABLE)
    assert SECRET not in "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("iceberg://other/db.t", "PYICEBERG_CATALOG__OTHER__URI"),
        ("iceberg://lake/db.missing", "NoSuchTableError"),
        ("iceberg://lake", REMEDY),
    ],
)
def test_a_wrong_address_is_explained(catalog, path, message):
    with pytest.raises(FastGameError, match=message):
        keys_in(path)
