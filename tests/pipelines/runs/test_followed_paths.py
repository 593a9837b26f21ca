"""A follower publishes steps that no file came for, so a mistyped path must stop its launch."""

import shutil

import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines import launch
from fastgame_beam.pipelines.job_file.job import read_job
from tests.support import START, Project

HEADER, ROW = "time,key\n", f"{START},a\n"


def put(project, name, text=HEADER + ROW):
    (path := project.folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def follow(project, path, step):
    project.change(input={"path": path, "time": "time"})
    job = read_job(project.file)
    launch.run_job(job, until=job.plan.steps.end(step), follow=True)


@pytest.fixture(autouse=True)
def files_settle_at_once(monkeypatch):
    monkeypatch.setattr(
        "fastgame_beam.pipelines.bounded.new_input.settled_files._SETTLE_SECONDS", 0
    )


@pytest.mark.parametrize("begun", [False, True])
@pytest.mark.parametrize(
    "path",
    [
        "in/day=1/ordres.csv",
        "ni",
        "ni/*/*.csv",
        "in/*/*.cvs",
        "in/*.csv",
        "in/dya=*",
        "empty/orders.csv",
        ["in", "ni"],
    ],
    ids=str,
)
def test_a_mistyped_path_publishes_nothing(tmp_path, path, begun):
    project = Project(tmp_path)
    put(project, "in/day=1/orders.csv")
    (tmp_path / "empty").mkdir()
    if begun:
        follow(project, "in", 1)
    before = project.published()
    with pytest.raises(FastGameError, match="No file matches"):
        follow(project, path, 2)
    assert project.published() == before


@pytest.mark.slow
@pytest.mark.parametrize("path", ["in", "in/*.csv", "in/day=*/*.csv"])
def test_a_folder_that_is_still_empty_is_followed(tmp_path, path):
    project = Project(tmp_path)
    put(project, "in/day=1/orders.csv.tmp")
    follow(project, path, 1)
    follow(project, path, 2)
    assert project.series("a") == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("records", [0, 1])
@pytest.mark.parametrize(
    "path", ["in/[a]/x.csv", "in/[a]", "in/*", "in/*/*.csv", "in/**/*.csv", "in/*/**/*.csv"]
)
def test_files_that_were_read_may_be_deleted_whatever_they_held(tmp_path, path, records):
    project = Project(tmp_path / "link")
    project.folder.rename(tmp_path / "real")
    project.folder.symlink_to(tmp_path / "real")
    put(project, "in/[a]/x.csv", HEADER + ROW * records)
    follow(project, path, 1)
    shutil.rmtree(project.folder / "in")
    if path != "in/*":
        put(project, "in/notes.txt")
    follow(project, path, 2)
    assert project.series("a") == [records, records]


def test_a_running_follower_goes_on_whichever_files_come(tmp_path, monkeypatch):
    project, run = Project(tmp_path), launch.run_bounded
    (tmp_path / "in").mkdir()

    def one_step(job, before, _, *others, **flags):
        commit = run(job, before, before.released + 1, *others, **flags)
        put(project, "in/notes.txt")
        return commit

    monkeypatch.setattr(launch, "run_bounded", one_step)
    follow(project, "in/*.csv", 2)
    assert project.series("a") == [0, 0]


def test_a_wrong_pattern_is_known_by_the_files_that_its_folder_had(tmp_path):
    project = Project(tmp_path)
    put(project, "in/orders.csv")
    follow(project, "in/*.csv", 1)
    (tmp_path / "in/orders.csv").unlink()
    with pytest.raises(FastGameError, match="only other files"):
        follow(project, "in/*.cvs", 2)
    put(project, "in/empty.cvs", "")
    follow(project, "in/*.cvs", 2)
    assert project.series("a") == [1, 1]
