import contextlib
import csv
import signal
import sqlite3
import subprocess
import sys
import traceback
from datetime import datetime

import duckdb
import numpy as np
import psycopg
import pyarrow.parquet as pq
import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.cli import main
from tests.pipelines.tools.figures.outputs import Job, counts, withdraw
from tests.support import Project

KEYS = ["007", "=1+1", "1.10", "3-4", "NULL", 'a,"b"\nc', "é", "'x", "12"]
VIEW = {
    "figures": {
        "hits": {"title": "Hits", "unit": "$", "hide": {"below": 150}, "smooth": True},
        "gain": {"change": "total"},
    }
}
KINDS = ["parquet", "csv", "duckdb", "sqlite", pytest.param("postgres", marks=pytest.mark.slow)]


class Target:
    """Reads a target back with its own library, and none of the product's code."""

    def __init__(self, kind, address):
        self.kind, self.address = kind, address

    def sql(self, statement):
        connect = {"duckdb": duckdb.connect, "sqlite": sqlite3.connect, "postgres": psycopg.connect}
        with contextlib.closing(connect[self.kind](self.address)) as connection:
            if self.kind == "duckdb":
                found = connection.sql(statement)
                return [] if found is None else found.to_arrow_table().to_pylist()
            cursor = connection.execute(statement)
            names = [column[0] for column in cursor.description or ()]
            rows = [dict(zip(names, row, strict=True)) for row in cursor] if names else []
            connection.commit()
            return rows

    def rows(self):
        if self.kind == "parquet":
            return pq.read_table(self.address).to_pylist()
        if self.kind == "csv":
            with open(self.address, encoding="utf-8", newline="") as file:
                return [
                    {name: from_csv(name, cell) for name, cell in row.items()}
                    for row in csv.DictReader(file)
                ]
        rows = self.sql("SELECT * FROM figures")
        if self.kind == "sqlite":
            return [row | {"time": datetime.fromisoformat(row["time"])} for row in rows]
        return rows

    def holds(self, table):
        def place(row):
            return row["step"], row["figure"], row["query"]

        return sorted(self.rows(), key=place) == sorted(table.to_pylist(), key=place)


def from_csv(name, cell):
    readers = dict.fromkeys(["value", "low", "high", "raw", "step"], float)
    readers |= dict.fromkeys(["hidden", "smoothed"], {"true": True, "false": False}.get)
    readers["time"] = datetime.fromisoformat
    return readers.get(name, lambda text: text.removeprefix("'"))(cell) if cell else None


@pytest.fixture(params=KINDS)
def target(request, tmp_path):
    if request.param != "postgres":
        return Target(request.param, str(tmp_path / "new" / f"t.{request.param}"))
    made = Target("postgres", request.getfixturevalue("postgres"))
    made.sql("DROP TABLE IF EXISTS figures, fastgame_exports")
    return made


def new_job(folder, seed=0):
    hits = np.tile(100 * np.arange(len(KEYS)), (8, 1))
    releases = {"hits": counts("page.id", KEYS, window="1d"), "total": counts()}
    return Job(folder, releases, {"hits": hits, "total": hits.sum(1)[:, None]}, seed=seed)


@pytest.fixture
def job(tmp_path):
    return new_job(tmp_path)


def test_a_second_export_adds_only_the_new_steps(job, target):
    assert Published(job.publish(3)).export(target.address, VIEW) == 3 * 9 + 2
    published = Published(job.publish(8))
    assert published.export(target.address, VIEW) == 5 * 10
    assert published.export(target.address, VIEW) == 0
    assert target.holds(published.table(VIEW))
    assert {row["page.id"] for row in target.rows()} == {*KEYS, None}
    hidden = [row for row in target.rows() if row["hidden"]]
    assert hidden and all(row["value"] is row["low"] is row["high"] is None for row in hidden)


KILLED = """
import os, signal, sys
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.tools.figures.table import FigureTable

def batches(self, first_step, whole=FigureTable.batches):
    for batch in whole(self, first_step):
        yield from [batch] * 1000  # enough to reach the disk
    os.kill(os.getpid(), signal.SIGKILL)

FigureTable.batches = batches
Published(sys.argv[1]).export(sys.argv[2])
"""


@pytest.mark.slow
def test_a_killed_export_changes_nothing_and_the_next_one_finishes(job, target):
    early = Published(job.publish(3))
    early.export(target.address)
    out = job.publish(8)
    killed = subprocess.run([sys.executable, "-c", KILLED, out, target.address])
    assert killed.returncode == -signal.SIGKILL
    assert target.holds(early.table())
    assert Published(out).export(target.address) == 50
    assert target.holds(Published(out).table())


def test_a_csv_export_that_died_between_its_two_files_is_made_again(job, tmp_path):
    file = tmp_path / "t.csv"
    Published(job.publish(3)).export(file)
    before = file.read_bytes()
    Published(job.publish(8)).export(file)
    after = file.read_bytes()
    file.write_bytes(before)
    assert Published(job.out).export(file) == 50
    assert file.read_bytes() == after
    assert after.startswith(before)


def test_another_view_or_job_is_refused_unless_it_is_to_replace(job, target, tmp_path):
    published = Published(job.publish(4))
    published.export(target.address)
    twin = new_job(tmp_path / "twin", seed=1)
    with pytest.raises(FastGameError, match="has step 4, which"):
        Published(twin.publish(2)).export(target.address)
    with pytest.raises(FastGameError, match="another job"):
        Published(twin.publish(6)).export(target.address)
    for changed in ({"view": VIEW}, {"smooth": True}):
        with pytest.raises(FastGameError, match=r"another view.*--replace"):
            published.export(target.address, **changed)
    assert target.holds(published.table())
    published.export(target.address, VIEW, replace=True)
    assert target.holds(published.table(VIEW))


def test_a_withdrawn_step_is_removed_with_all_that_was_made_from_it(job, target):
    Published(job.publish(6)).export(target.address, VIEW)
    for step in (3, 6):
        withdraw(job.out, step)
        Published(job.out).export(target.address, VIEW)
        assert target.holds(Published(job.out).table(VIEW))
    Published(job.publish(8)).export(target.address, VIEW)
    assert target.holds(Published(job.out).table(VIEW))
    assert {row["step"] for row in target.rows() if row["figure"] == "gain"} == {2, 5, 8}


def test_a_table_that_no_export_made_is_left_alone(job, target, tmp_path):
    (tmp_path / "new").mkdir()
    if target.kind in ("csv", "parquet"):
        (tmp_path / "new" / f"t.{target.kind}").write_text("mine\n1\n")
    else:
        target.sql("CREATE TABLE figures AS SELECT 1 AS mine")
    with pytest.raises(FastGameError, match="exists, and"):
        Published(job.publish(2)).export(target.address, replace=True)
    if target.kind in ("csv", "parquet"):
        assert (tmp_path / "new" / f"t.{target.kind}").read_text() == "mine\n1\n"
    else:
        assert target.sql("SELECT * FROM figures") == [{"mine": 1}]
        assert Published(job.out).export(target.address, table="order") == 20


@pytest.fixture(scope="module")
def grown(tmp_path_factory):
    """Readers of a real job, before and after it gains a release with other key fields."""
    project = Project(tmp_path_factory.mktemp("grown"), privacy={"rho": 1e12, "reserve": 0.5})
    project.add("one", [{"step": step, "key": "a"} for step in (1, 2, 4)])
    project.run(until_step=2)
    before = Published(project.out)
    added = {"kind": "counts", "key": ["time", "key"], "keys": [["x", "a"]], "from_reserve": 0.2}
    project.change(releases=project.settings["releases"] | {"pairs": added})
    project.run(until_step=4)
    return before, Published(project.out)


@pytest.mark.slow
def test_a_new_release_adds_its_key_columns(grown, target):
    before, after = grown
    assert (before.export(target.address), after.export(target.address)) == (4, 6)
    assert target.holds(after.table())
    pairs = [row for row in target.rows() if row["figure"] == "pairs"]
    assert [(row["step"], row["key_time"], row["key"]) for row in pairs] == [
        (3, "x", "a"),
        (4, "x", "a"),
    ]


def test_keys_that_a_spreadsheet_would_change_are_guarded(job, tmp_path):
    Published(job.publish(1)).export(tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        cells = [row["page.id"] for row in csv.DictReader(file)]
    assert cells == ["'007", "'=1+1", "'1.10", "'3-4", "NULL", 'a,"b"\nc', "é", "''x", "12", ""]


@pytest.mark.parametrize(
    "address",
    [
        "mysql://me:hunter2@127.0.0.1/db.csv",
        "host=127.0.0.1 password=hunter2",
        "postgresql://me:x@hunter2@127.0.0.1/db",
        "postgresql://me:hunter2/x@127.0.0.1/db",
        "postgresql://me:hunter2%zz@127.0.0.1/db",
        "postgresql://me:hunter2@[::1/db",
        "postgresql://127.0.0.1:hunter2/db",
        "postgresql://127.0.0.1/db?password=hunter2=",
    ],
)
def test_a_malformed_address_is_refused_without_its_password(job, address):
    published = Published(job.publish(1))
    with pytest.raises(FastGameError, match="postgresql://") as refusal:
        published.export(address)
    assert "hunter2" not in "".join(traceback.format_exception(refusal.value))


@pytest.mark.slow
def test_a_wrong_password_is_not_printed(job, postgres):
    wrong = "postgresql://tester:hunter2@" + postgres.partition("@")[2]
    with pytest.raises(FastGameError, match="authentication failed") as refusal:
        Published(job.publish(1)).export(wrong)
    assert "hunter2" not in "".join(traceback.format_exception(refusal.value))


def test_the_command_says_how_many_rows_it_wrote(job, tmp_path, capsys):
    (tmp_path / "view.yaml").write_text("figures:\n  total: {title: All}\n")
    command = ["export", str(job.publish()), "--to", str(tmp_path / "t.parquet")]
    command += ["--view", str(tmp_path / "view.yaml")]
    assert (main(command), main(command)) == (0, 0)
    assert capsys.readouterr().out == "Wrote 8 rows.\nThere are no new rows.\n"
    assert pq.read_table(tmp_path / "t.parquet")["title"].to_pylist() == ["All"] * 8
