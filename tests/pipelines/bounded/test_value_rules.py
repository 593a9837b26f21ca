"""The rules for values, from a job file to its rows, in new jobs and in ones that have begun."""

import json
import uuid

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.runs import admission
from tests.support import Project

ID = uuid.UUID("3f2b8c1e-9a4d-4e6f-8b7a-1c2d3e4f5a6b")
NOON = "2024-09-08T15:00:00Z"


def project_of(folder, releases, unit=None, zone="America/Santiago", **input):
    (folder / "in").mkdir()
    return Project(
        folder,
        input={"path": "in", "time": "at", **input},
        steps={"start": "2024-09-08", "every": "1d", "count": 3, "timezone": zone},
        privacy={"rho": 1e12} | ({"unit": unit} if unit else {}),
        releases=releases,
    )


def add(project, name, *records):
    lines = [json.dumps({"at": NOON} | record) for record in records]
    (project.folder / "in" / f"{name}.jsonl").write_text("\n".join(lines))


def last(project):
    return {(row["release"], row["query"]): round(row["estimate"], 2) for row in project.rows()}


def test_one_person_has_one_limit_across_formats_and_runs(tmp_path):
    unit = {"field": "u", "max_events": 2}
    project = project_of(tmp_path, {"n": {"kind": "counts"}}, unit, missing=["undefined"])
    add(project, "a", {"u": str(ID).upper()}, {"u": "1e+05"}, {"u": 100000}, {"u": "undefined"})
    project.run(1)
    columns = {"at": [NOON] * 4, "u": pa.array([ID.bytes] * 4, pa.binary(16))}
    pq.write_table(pa.table(columns), tmp_path / "in" / "b.parquet")
    add(project, "c", {"u": "100000"}, {"u": ""}, {"u": "new"})
    project.run()
    assert project.series("total") == pytest.approx([3, 5, 5])


def test_a_job_of_the_first_edition_keeps_its_accounts_cells_and_steps(tmp_path, monkeypatch):
    releases = {
        "n": {"kind": "counts", "key": "v", "keys": ["17.0"], "where": {"v": "17.0"}},
        "day": {"kind": "counts", "window": "1d"},
    }
    project = project_of(tmp_path, releases, {"field": "u", "max_events": 1}, types={"v": "text"})
    add(project, "a", {"u": str(ID).upper(), "v": "17.0"})
    with monkeypatch.context() as patch:
        patch.setattr(admission, "EDITION", 1)
        project.run(1)
    spent = {"u": str(ID).upper(), "v": "17.0", "at": "2024-09-10T15:00:00Z"}
    dated = {"u": "b", "v": "17.0", "at": "2024-09-10"}  # in UTC, so on the evening before
    add(project, "b", spent, dated, {"u": "c", "v": 17, "at": "2024-09-10T00:30:00-03:00"})
    project.run()
    assert project.series("17") == pytest.approx([1, 3, 3])
    assert project.series("total") == pytest.approx([1, 2, 0], abs=0.01)


def test_codes_are_kept_as_written_in_every_kind_of_list(tmp_path):
    releases = {
        "listed": {"kind": "counts", "key": "v", "keys": ["17", "17.0"]},
        "sketch": {"kind": "counts", "key": "v", "keys": ["17.0"], "sketch": {"width": 64}},
        "pairs": {"kind": "counts", "key": ["v", "w"], "keys": {"v": ["17.0"], "w": ["1.0"]}},
        "file": {"kind": "counts", "key": "v", "keys": {"file": "keys.csv"}},
        "only": {"kind": "counts", "where": {"v": "17.0"}},
        "rest": {"kind": "counts", "where": {"v": {"not": "17.0"}}},
    }
    project = project_of(tmp_path, releases, types={"v": "text"})
    (tmp_path / "keys.csv").write_text("v\n17\n17.0\n")
    add(project, "a", {"v": "17.0", "w": 1}, {"v": "17", "w": 1})
    project.run(1)
    add(project, "b", {"v": "17.0", "w": 1})
    project.run()
    assert last(project) == {
        ("listed", "17"): 1,
        ("listed", "17.0"): 2,
        ("sketch", "17.0"): 2,
        ("pairs", '["17.0","1"]'): 2,
        ("file", "17"): 1,
        ("file", "17.0"): 2,
        ("only", "total"): 2,
        ("rest", "total"): 1,
    }


@pytest.mark.parametrize(
    ("stated", "days"), [({}, [0, 1, 0]), ({"timezone": "UTC"}, [1, 0, 0])], ids=["steps", "input"]
)
def test_a_date_is_in_the_steps_zone_unless_the_input_has_one(tmp_path, stated, days):
    daily = {"n": {"kind": "counts", "window": "1d"}}
    project = project_of(tmp_path, daily, zone="America/New_York", **stated)
    add(project, "a", {"at": "2024-09-09"})
    project.run()
    assert project.series("total") == pytest.approx(days, abs=0.01)


def test_a_range_of_dates_is_in_the_zone_of_the_dates(tmp_path):
    where = {"at": {"min": "2024-09-09", "max": "2024-09-10"}}
    project = project_of(tmp_path, {"n": {"kind": "counts", "where": where}}, zone="Asia/Tokyo")
    add(project, "a", *({"at": f"2024-09-{day}"} for day in ("08", "09", "09", "10")))
    project.run()
    assert last(project) == {("n", "total"): 2}


def test_a_mean_of_a_duration_is_refused_with_a_remedy_that_works(tmp_path):
    mean = {"kind": "means", "value": {"field": "v", "min": 0, "max": 100}}
    project = project_of(tmp_path, {"n": mean})
    columns = {"at": [NOON] * 2, "v": pa.array([30_000, 45_000], pa.duration("ms"))}
    pq.write_table(pa.table(columns), tmp_path / "in" / "a.parquet")
    with pytest.raises(FastGameError, match=r"`types: \{v: seconds\}`"):
        project.run()
    project.change(input=project.settings["input"] | {"types": {"v": "seconds"}})
    project.run()
    assert last(project) == {("n", "total"): 37.5}


def test_a_null_cannot_stand_for_a_unit(tmp_path):
    unit = {"field": "u", "max_events": 1}
    project = project_of(tmp_path, {"n": {"kind": "counts"}}, unit, null_as={"u": "nobody"})
    with pytest.raises(FastGameError, match="`null_as` cannot name the unit"):
        project.run()
