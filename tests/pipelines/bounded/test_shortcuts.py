"""What makes a large run fast or small changes neither what it publishes nor what it refuses."""

import random

import pytest

from fastgame_beam.core.cells import deltas
from fastgame_beam.core.cells.dense_sums import StepTable
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded import read_tasks
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.stages import limit_units, route_deltas, time_slices
from tests.support import Project

HITS = {"hits": {"kind": "counts", "key": "key", "keys": ["a", "b"]}}
AXIS = {"min": 0, "max": 16, "bins": 16}


def spy(monkeypatch, owner, name):
    original, results = getattr(owner, name), []

    def noted(*arguments):
        result = original(*arguments)
        results.append([*result] if hasattr(result, "__next__") else result)
        return iter(results[-1]) if hasattr(result, "__next__") else result

    monkeypatch.setattr(owner, name, noted)
    return results


def on_csv(folder, files, **sections):
    project = Project(folder, input={"path": "in", "time": "time"}, **sections)
    (folder / "in").mkdir()
    for name, rows in enumerate(files):
        (folder / "in" / f"{name}.csv").write_text("\n".join(["time,key,user,x,y", *rows, ""]))
    return project


def rows(count, seed=0):
    pick = random.Random(seed).randrange
    return [
        f"2020-01-0{pick(8) + 1}T0{pick(3)}:00:00Z,{'ab'[pick(2)]},{pick(200)},{pick(16)},{pick(9)}"
        for _ in range(count)
    ]


def published(folder, files, **sections):
    project = on_csv(folder, files, **sections)
    project.run(3)
    (folder / "in" / "late.csv").write_text("\n".join(["time,key,user,x,y", *rows(900, 99), ""]))
    project.run()
    return project.published()


@pytest.mark.slow
@pytest.mark.parametrize(
    "unit",
    [
        {"max_events": 5},
        {"allowance": 1, "per": "2d"},
        {"allowance": 2, "per": "2d", "protect": "period"},
    ],
)
def test_units_keep_the_same_events_in_slices_of_time(tmp_path, monkeypatch, unit):
    privacy = {"rho": 1e6, "unit": {"field": "user", **unit}}
    whole = published(tmp_path / "1", [rows(3000)], privacy=privacy)
    original, stops = time_slices.in_time_order, []

    def counted(*arguments):
        for instant in original(*arguments):
            stops.append(instant)
            yield instant

    monkeypatch.setattr(time_slices, "SLICE", 10)
    monkeypatch.setattr(limit_units, "in_time_order", counted)
    assert published(tmp_path / "2", [rows(3000)], privacy=privacy) == whole
    assert len({*stops}) > 10


@pytest.mark.slow
def test_changes_summed_in_an_array_give_the_same_ranges(tmp_path, monkeypatch):
    release = {
        "kind": "ranges",
        "dimensions": {"x": AXIS, "y": AXIS},
        "queries": {"q": {"x": [3, 9]}},
    }
    sections = {"releases": {"r": release}, "output": {"path": "out", "snapshot_every": 2}}
    sums, tables = spy(monkeypatch, deltas, "summed"), spy(monkeypatch, StepTable, "rows")
    in_a_table = published(tmp_path / "0", [rows(2000)], **sections)
    assert sum(map(len, tables)) > 1000
    tables.clear()
    monkeypatch.setattr(route_deltas, "_TABLE_CELLS", 0)
    sparse = published(tmp_path / "1", [rows(2000)], **sections)
    assert sparse == in_a_table
    assert not sums and not tables
    monkeypatch.setattr(deltas, "CHUNK", 256)
    assert published(tmp_path / "2", [rows(2000)], **sections) == sparse
    assert sums


@pytest.mark.slow
def test_small_files_count_together_as_they_do_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(read_tasks, "_BUNDLE_FILES", 4)
    files = [rows(20, seed) for seed in range(9)]
    files[5][7] = "never,a,1,1,1"
    joined = spy(monkeypatch, Batch, "joined")
    together = published(tmp_path / "1", files)
    assert [*map(len, joined)] == [80, 80]
    monkeypatch.setattr(read_tasks, "SMALL_BYTES", 0)
    assert published(tmp_path / "2", files) == together
    rejects = (tmp_path / "1/out-state/rejects/run-000001.jsonl").read_text()
    assert '5.csv", "position": "line 9"' in rejects


@pytest.mark.parametrize(
    ("row", "refusal"),
    [
        ("never,a,1,1,1", "3.csv: 1 of 1 records cannot be read"),
        ("2020-01-02,a,1,much,1", "3.csv: 1 of 1 values of `x`"),
        ('2020-01-02,b,1,"1,234",1', "3.csv, line 2: `1,234` in `x`"),
    ],
)
def test_a_small_file_is_judged_alone(tmp_path, row, refusal):
    releases = {"hits": HITS["hits"] | {"where": {"key": "a", "x": {"min": 0}}}}
    project = on_csv(tmp_path, [rows(20, 1), rows(20, 2), rows(20, 3), [row]], releases=releases)
    with pytest.raises(FastGameError, match=refusal):
        project.run()


def test_small_avro_files_count_together_as_they_do_apart(tmp_path, monkeypatch):
    def ran(folder):
        project = Project(folder)
        for number in range(9):
            events = [{"step": 1 + n % 8, "key": "ab"[n % 2]} for n in range(number + 20)]
            project.add(str(number), events + [{"key": "a"}] * (number == 5))
        project.run()
        assert project.series("a")[-1] == sum((number + 21) // 2 for number in range(9))
        assert '5.avro", "position": "record 26"' in next(folder.rglob("run-*.jsonl")).read_text()
        return project.published()

    monkeypatch.setattr(read_tasks, "_BUNDLE_FILES", 4)
    alone = spy(monkeypatch, read_tasks, "read_split")
    together = ran(tmp_path / "1")
    assert len(alone) == 5  # the bundle with the reject, and the last file
    monkeypatch.setattr(read_tasks, "SMALL_BYTES", 0)
    assert ran(tmp_path / "2") == together


def test_partitions_of_one_small_file_each_become_events_together(tmp_path, monkeypatch):
    releases = {"hits": {"kind": "counts", "key": "shop", "keys": ["0", "3"]}}
    project = Project(tmp_path, input={"path": "in", "time": "time"}, releases=releases)
    for shop in range(4):
        project.add(f"shop={shop}/a", [{"step": 1}] * (shop + 1))
    joined = spy(monkeypatch, Batch, "joined")
    project.run(1)
    assert [*map(len, joined)] == [10]
    assert (project.series("0"), project.series("3")) == ([1], [4])
