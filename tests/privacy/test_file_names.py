"""A file with one record and the same file with none are neighbours, also once it has moved."""

import pytest

from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from tests.support import START, Project

NEIGHBOURS = [], [{"step": 1, "key": "b"}]
WIDER = {"hits": {"kind": "counts", "key": "key", "keys": ["a", "b", "c"]}}


def begun(folder, records, **sections):
    project = Project(folder, steps={"start": START, "every": "1d", "count": 40_000}, **sections)
    project.add("done/0", [{"step": 1, "key": "a"}] * 5)
    project.add("x", records)
    project.run(1)
    return project


@pytest.mark.slow
@pytest.mark.parametrize("records", NEIGHBOURS, ids=["none", "one"])
@pytest.mark.parametrize(("moved", "rows"), [("file", "ab"), ("project", "abc")])
def test_no_record_decides_from_which_step_a_new_key_counts(tmp_path, records, moved, rows):
    project = begun(tmp_path / "1", records, input={"path": "in", "time": "time"})
    if moved == "file":
        (project.folder / "in/x.avro").rename(project.folder / "in/y.avro")
    else:
        project = Project(project.folder.rename(tmp_path / "2"), **project.settings)
    project.run(2)
    project.change(releases=WIDER)
    project.run(3)
    assert [row["query"] for row in project.rows() if row["step"] == 3] == [*rows]


@pytest.mark.slow
@pytest.mark.parametrize("records", NEIGHBOURS, ids=["none", "one"])
def test_no_record_decides_whether_a_path_can_be_followed(tmp_path, records):
    paths = ["in/*.avro", "in/done/*.avro"]
    project = begun(tmp_path, records, input={"path": paths, "time": "time"})
    (tmp_path / "in/x.avro").rename(tmp_path / "in/done/x.avro")
    job = read_job(project.file)
    for step in (2, 3):
        run_job(job, until=job.plan.steps.end(step), follow=True)
    assert project.series("a") == [5, 5, 5]


@pytest.mark.parametrize("records", NEIGHBOURS, ids=["none", "one"])
def test_a_file_that_is_held_open_moves_with_its_project(tmp_path, records):
    project = begun(tmp_path / "1", records, input={"path": "in", "time": "time"})
    project = Project(project.folder.rename(tmp_path / "2"), **project.settings)
    job = read_job(project.file)
    with (project.folder / "in/x.avro").open("ab"):
        run_job(job, until=job.plan.steps.end(2), follow=True)
    project.change(releases=WIDER)
    project.run(3)
    assert [row["query"] for row in project.rows() if row["step"] == 3] == [*"abc"]
