"""`rewritten: ignore`: counted files and rows may change, and each row still counts once."""

import json
import random
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.new_input.find import resume
from fastgame_beam.pipelines.bounded.new_input.interface import Search
from fastgame_beam.pipelines.runs.cursors import load_cursor, store_cursor
from fastgame_beam.pipelines.runs.state_folder import Commit
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.support import Project, during
from tests.transforms.inputs.formats.event_files import values
from tests.transforms.inputs.formats.tables.test_delta_tables import VECTORS, delete_by_vector

deltalake = pytest.importorskip("deltalake")
catalogs = pytest.importorskip("pyiceberg.catalog.sql")

SCHEMA = pa.schema(
    {"n": pa.int64(), "time": pa.timestamp("us", "UTC"), "user": pa.string(), "key": pa.string()}
)


class Reader:
    """Gives the `key` of each row that the next run of a job would read."""

    def __init__(self, path, unit="user", **settings):
        self.input = Input((str(path),), time="time", rewritten="ignore", **settings)
        self.unit = unit
        self.commit = Commit(0, {}, {})

    def new_keys(self, **options):
        fields = ("key", self.unit) if self.unit else ("key",)
        search = Search(self.input, fields, unit=self.unit, may_be_empty=True, **options)
        found = resume(search, load_cursor(self.commit, "in"))
        stored = store_cursor(self.commit, "in", found.cursor)
        self.commit = Commit(**json.loads(json.dumps(vars(stored))))
        return sorted(values(list(found.batches()), "key"))


def csv(*keys):
    return "time,user,key\n" + "".join(f"2020-01-01,u,{key}\n" for key in keys)


def test_a_rewritten_file_is_not_read_again_and_neither_is_its_backup(tmp_path, caplog):
    reader = Reader(tmp_path)
    (file := tmp_path / "1.csv").write_text(csv("a", "b"))
    assert reader.new_keys() == ["a", "b"]
    file.rename(tmp_path / "1-backup.csv")
    file.write_text(csv("a"))
    (tmp_path / "2.csv").write_text(csv("c"))
    assert reader.new_keys() == ["c"]
    assert "1.csv was rewritten" in caplog.text
    file.write_text(csv())
    assert reader.new_keys() == []
    with file.open("a") as writer:
        writer.write("2020-01-01,u,d\n")
        writer.flush()
        assert reader.new_keys(following=True) == []


@pytest.mark.parametrize("first", ["", csv(), csv("a")], ids=["no byte", "no record", "one"])
def test_one_record_does_not_decide_whether_a_rewritten_file_counts(tmp_path, first):
    reader = Reader(tmp_path)
    (file := tmp_path / "1.csv").write_text(first)
    reader.new_keys()
    file.write_text(csv(*"bcd"))
    assert reader.new_keys() == []


def rows(*tuples):
    """From a number, a user and a key. A user's rows of even numbers all have one time."""
    records = [
        {"n": n, "time": during(1) + n * (n % 2), "user": user, "key": key}
        for n, user, key in tuples
    ]
    return pa.Table.from_pylist(records, SCHEMA)


class Delta:
    def __init__(self, folder):
        self.path = folder

    def _table(self):
        return deltalake.DeltaTable(self.path)

    def append(self, table):
        deltalake.write_deltalake(self.path, table, mode="append")

    def overwrite(self, table):
        deltalake.write_deltalake(self.path, table, mode="overwrite")

    def delete(self, user):
        self._table().delete(f"user = '{user}'")

    def update(self, user, _):
        self._table().update({"key": "'changed'"}, predicate=f"user = '{user}'")

    def merge(self, table):
        merge = self._table().merge(table, "s.n = t.n", source_alias="s", target_alias="t")
        merge.when_matched_update_all().when_not_matched_insert_all().execute()

    def compact(self):
        self._table().optimize.compact()


class Iceberg:
    def __init__(self, folder):
        self._catalog = catalogs.SqlCatalog("c", uri="sqlite://", warehouse=f"file://{folder}")
        self._catalog.create_namespace("db")
        self._table = self._catalog.create_table("db.t", SCHEMA, location=f"file://{folder}/t")
        self.path = folder / "t"
        self.append = self._table.append
        self.overwrite = self._table.overwrite

    def delete(self, user):
        self._table.delete(f"user = '{user}'")

    def update(self, user, table):
        self._table.overwrite(table, f"user = '{user}'")

    def merge(self, table):
        self._table.upsert(table, ["n"])

    def compact(self):
        self._table.overwrite(self._table.scan().to_arrow())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Delete operation did not match")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_in_a_random_history_each_row_counts_once_as_it_was_added(tmp_path, kind, seed):
    generator = random.Random(seed)
    table = kind(tmp_path)
    reader = Reader(table.path)
    numbers = iter(range(10**6))
    current, uncounted = {}, []

    def new_rows():
        """Their keys repeat, so many rows are equal in all that the job reads."""
        some = [(next(numbers), generator.choice("uvwx"), generator.choice("ab")) for _ in range(4)]
        current.update({row[0]: row for row in some})
        uncounted.extend(key for _, _, key in some)
        return some

    def change_rows_of(user):
        some = [(n, user, "changed") for n, each, _ in current.values() if each == user]
        current.update({row[0]: row for row in some})
        return some

    table.append(rows(*new_rows()))
    reader.new_keys()
    uncounted.clear()
    actions = ["append", "delete", "update", "merge", "overwrite", "compact"] * 2
    for action in generator.sample(actions, len(actions)):
        user = generator.choice("uvwx")
        if action == "append":
            table.append(rows(*new_rows()))
        elif action == "delete":
            current = {n: row for n, row in current.items() if row[1] != user}
            table.delete(user)
        elif action == "update":
            table.update(user, rows(*change_rows_of(user)))
        elif action == "merge":
            changed = [(n, each, "merged") for n, each, _ in current.values() if n % 4 == 1]
            current.update({row[0]: row for row in changed})
            table.merge(rows(*changed, *new_rows()))
        elif action == "overwrite":
            new_rows()
            table.overwrite(rows(*current.values()))
        else:
            table.compact()
        if generator.random() < 0.4:
            assert Counter(reader.new_keys()) == Counter(uncounted), action
            uncounted.clear()
    assert Counter(reader.new_keys()) == Counter(uncounted)


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_a_merge_adds_only_its_inserts_though_they_share_a_unit_and_a_time(tmp_path, kind):
    table = kind(tmp_path)
    table.append(rows((0, "u", "a"), (1, "u", "b"), (2, "v", "c")))
    (reader := Reader(table.path)).new_keys()
    table.merge(rows((4, "u", "new"), (1, "u", "changed"), (6, "v", "c")))
    assert reader.new_keys() == ["c", "new"]


def test_with_an_id_a_merge_may_change_a_rows_time(tmp_path):
    (table := Delta(tmp_path)).append(rows((1, "u", "a")))
    (reader := Reader(tmp_path, id=("n",))).new_keys()
    table.merge(rows((3, "u", "a"), (5, "u", "new")).set_column(0, "n", [[1, 5]]))
    assert reader.new_keys() == ["new"]


@pytest.mark.parametrize("unit", ["user", None])
def test_a_row_that_goes_never_hides_one_of_somebody_else(tmp_path, unit):
    (table := Delta(tmp_path)).append(rows((0, "u", "a"), (2, "v", "b")))
    (reader := Reader(tmp_path, unit)).new_keys()
    table.overwrite(rows((2, "v", "b"), (4, "w", "c")))
    assert reader.new_keys() == ["c"]


def test_an_erasure_may_be_vacuumed_at_once_and_a_restore_adds_nothing(tmp_path):
    (table := Delta(tmp_path)).append(rows((0, "u", "a"), (2, "v", "b"), (4, "w", "c")))
    (reader := Reader(tmp_path)).new_keys()
    table.delete("u")
    assert reader.new_keys() == []
    deltalake.DeltaTable(tmp_path).restore(0)
    table.delete("v")
    deltalake.DeltaTable(tmp_path).vacuum(0, dry_run=False, enforce_retention_duration=False)
    table.append(rows((6, "v", "b")))
    assert reader.new_keys() == ["b"]


def test_a_merge_by_deletion_vector_adds_only_its_inserts(tmp_path):
    first = rows((1, "u", "a"), (3, "v", "b"), (5, "w", "c"))
    deltalake.write_deltalake(tmp_path, first, configuration=VECTORS)
    (reader := Reader(tmp_path)).new_keys()
    delete_by_vector(tmp_path, [0])
    assert reader.new_keys() == []

    # The next commit also gets a file, as in Spark's merge.
    delete_by_vector(tmp_path, [0, 1])
    pq.write_table(rows((3, "v", "changed"), (7, "u", "new")), file := tmp_path / "merged.parquet")
    add = {"path": file.name, "size": file.stat().st_size, "modificationTime": 0}
    add |= {"partitionValues": {}, "dataChange": True}
    with max((tmp_path / "_delta_log").glob("*.json")).open("a") as log:
        log.write("\n" + json.dumps({"add": add}))
    assert reader.new_keys() == ["new"]


def test_new_rows_that_were_vacuumed_are_lost_only_by_consent(tmp_path):
    (table := Delta(tmp_path)).append(rows((0, "u", "a")))
    (reader := Reader(tmp_path)).new_keys()
    table.append(rows((2, "u", "b"), (4, "v", "c")))
    table.delete("u")
    deltalake.DeltaTable(tmp_path).vacuum(0, dry_run=False, enforce_retention_duration=False)
    table.append(rows((6, "v", "d")))
    with pytest.raises(FastGameError, match=r"has lost part-.*--accept-gap"):
        reader.new_keys()
    assert reader.new_keys(accept_gap=True) == ["d"]
    assert reader.new_keys() == []


def test_a_job_that_an_erasure_stopped_goes_on_with_the_key_that_it_was_told_of(tmp_path):
    project = Project(tmp_path, input={"path": "in", "time": "time"})
    (table := Delta(tmp_path / "in")).append(rows((0, "u", "a"), (2, "v", "a")))
    project.run(1)
    table.append(rows((4, "u", "a"), (6, "v", "b")))
    table.delete("u")
    table.update("v", None)
    table.append(rows((8, "w", "b")))
    with pytest.raises(FastGameError, match=r"`input\.rewritten: ignore`"):
        project.run(2)
    project.change(input=project.settings["input"] | {"rewritten": "ignore"})
    project.run(2)
    assert (project.series("a"), project.series("b")) == ([2, 3], [0, 2])


@pytest.mark.parametrize(("first_step", "wanted"), [(None, 5), (1, 5), (3, 0)])
def test_a_units_rows_are_matched_only_within_their_term(tmp_path, first_step, wanted):
    def write(*steps):
        records = [{"n": 9, "time": during(1), "user": "bob", "key": "b"}]
        for step in filter(None, steps):
            records += [{"n": n, "time": during(step), "user": "ann", "key": "a"} for n in range(5)]
        table = pa.Table.from_pylist(records, SCHEMA)
        deltalake.write_deltalake(tmp_path / "in", table, mode="overwrite")

    project = Project(
        tmp_path,
        input={"path": "in", "time": "time", "id": "n", "rewritten": "ignore"},
        privacy={
            "rho": 1e12,
            "unit": {"field": "user", "allowance": 5, "per": "1d", "protect": "2d"},
        },
    )
    write(first_step)
    project.run(2)
    write(4)
    project.run(4)
    assert project.series("a")[3] - project.series("a")[2] == pytest.approx(wanted, abs=0.1)
