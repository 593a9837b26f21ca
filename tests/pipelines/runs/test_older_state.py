"""A state folder that is older than the output must never publish again."""

import shutil

import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines.bounded import bounded_run
from tests.support import Project


@pytest.mark.slow
@pytest.mark.parametrize("deleted", ["releases/step-000003.*", "releases/step-00000[3-6].*"])
def test_any_later_step_refuses_it_whatever_was_deleted(tmp_path, deleted):
    project = Project(tmp_path, privacy={"rho": 0.5}, output={"path": "out", "snapshot_every": 5})
    project.add("first", [{"step": 1, "key": "a"}])
    project.run(2)
    shutil.copytree(project.state, tmp_path / "backup")
    project.run(6)
    for file in project.out.glob(deleted):
        file.unlink()
    shutil.rmtree(project.state)
    shutil.copytree(tmp_path / "backup", project.state)
    project.add("second", [{"step": 3, "key": "a"}])
    before = project.published()
    with pytest.raises(FastGameError, match="as an old copy would"):
        project.run(3)
    assert project.published() == before


def test_a_crashed_run_that_another_has_overtaken_publishes_nothing(tmp_path, monkeypatch):
    project = Project(tmp_path, privacy={"rho": 0.5})
    project.add("first", [{"step": 1, "key": "a"}])
    project.run(2)
    shutil.copytree(project.state, tmp_path / "backup")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(bounded_run, "finish", lambda *_: 1 / 0)
        project.run(5)
    project.state.rename(tmp_path / "crashed")
    (tmp_path / "backup").rename(project.state)
    project.add("second", [{"step": 3, "key": "a"}])
    project.run(5)
    for file in project.out.glob("releases/*[1-4].jsonl"):
        file.unlink()
    shutil.rmtree(project.state)
    (tmp_path / "crashed").rename(project.state)
    with pytest.raises(FastGameError, match="other contents"):
        project.run(5)
    assert [row["step"] for row in project.rows()] == [5, 5]
