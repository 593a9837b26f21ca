"""`fastgame status`, and the same fields under `fastgame run --json`."""

import json
import shutil
from dataclasses import replace

import pytest

from fastgame_beam.core.steps import instant, now_micros
from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.runs.state_folder import StateFolder
from fastgame_beam.transforms import storage
from tests.support import ROOT, Project


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path)
    project.add("first", [{"step": 1, "key": "a"}] * 3)
    return project


def report(capsys, command, file, *flags):
    capsys.readouterr()
    assert main([command, str(file), "--json", *flags]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_job_that_has_not_run_has_a_status_and_gets_no_folders(project, capsys):
    status = report(capsys, "status", project.file)
    assert (status["last_step"], status["last_run"], status["notes"]) == (None, None, [])
    assert status["next_step"] == {"step": 1, "ends": "2020-01-02T00:00:00Z"}
    assert status["behind"]["steps"] == 8
    assert not project.out.exists() and not project.state.exists()


def test_a_run_reports_what_status_does_and_totals_count_each_run_once(project, capsys):
    project.run(1)
    project.add("second", [{"step": 2, "key": "b"}] * 4)
    ran = report(capsys, "run", project.file, "--until=2020-01-04")
    again = report(capsys, "run", project.file, "--until=2020-01-04")
    status = report(capsys, "status", project.file)
    assert (ran["steps_released"], again["steps_released"]) == (2, 0)
    for key in ("last_step", "next_step", "budget", "last_run", "all_runs"):
        assert ran[key] == again[key] == status[key]
    assert "NOT private" in status["secret"]
    assert (status["last_step"]["step"], status["next_step"]["step"]) == (3, 4)
    assert (status["last_run"]["records"], status["all_runs"]["records"]) == (4, 7)
    assert (status["budget"]["rho"], status["budget"]["steps_left"]) == (1e12, 5)
    overdue = (now_micros() - instant("2020-01-05")) / 1e6
    assert status["behind"] == {"steps": 5, "seconds": pytest.approx(overdue, abs=60)}


def test_the_plain_status_is_marked_secret_and_needs_no_lock(project, capsys):
    project.run(1)
    with StateFolder(str(project.state)).locked():
        assert main(["status", str(project.file)]) == 0
    said = capsys.readouterr().out
    assert "NOT private" in said and "7 steps behind" in said
    assert ["hits", "3", "0", "0", "0", "0", "0", "0"] in map(str.split, said.splitlines())


def test_a_commit_that_a_run_replaces_while_it_is_read(project, capsys, monkeypatch):
    project.run(1)
    read = storage.read

    def read_after_a_run(path):
        if path.endswith("commit-000001.json"):
            monkeypatch.setattr(storage, "read", read)
            project.run(2)
        return read(path)

    monkeypatch.setattr(storage, "read", read_after_a_run)
    assert report(capsys, "status", project.file)["last_run"]["last_step"] == 2


def test_a_live_job_is_as_far_as_its_output(project, capsys):
    project.run(2)
    state = StateFolder(str(project.state))
    state.commit(replace(state.latest(), number=2, live=True, released=0, tallies={}))
    project.change(
        input={"pubsub": {"subscription": "projects/p/subscriptions/s"}, "framing": "json"}
    )
    assert read_job(project.file).live
    status = report(capsys, "status", project.file)
    assert (status["live"], status["last_step"]["step"], status["last_run"]) == (True, 2, None)
    assert "runner's metrics" in status["notes"][0]


def test_an_old_copy_of_the_state_is_pointed_out(project, capsys, tmp_path):
    project.run(1)
    shutil.copytree(project.state, tmp_path / "old")
    project.run(2)
    (note,) = report(capsys, "status", project.file, f"--state={tmp_path / 'old'}")["notes"]
    assert "as an old copy would" in note


def test_the_budget_has_what_is_left_in_the_ledger(project, capsys):
    project.change(privacy={"rho": 0.5, "ledger": {"path": "ledger", "rho": 2}})
    assert report(capsys, "run", project.file)["budget"]["ledger_rho_left"] == 1.5


@pytest.mark.parametrize("version", [1, 2])
def test_state_of_an_older_format_has_a_status_and_totals_from_its_next_run(
    version, tmp_path, capsys
):
    shutil.unpack_archive(ROOT / f"tests/formats/folders-{version}-fastgame.zip", tmp_path)
    released = len([*tmp_path.glob("out/releases/*")])
    status = report(capsys, "status", tmp_path / "job.yaml")
    assert (status["last_step"]["step"], status["all_runs"]) == (released, None)
    after = report(capsys, "run", tmp_path / "job.yaml")
    assert after["all_runs"]["first_step"] == released + 1
    assert after["notes"] == status["notes"] != []


def test_a_waiting_job_says_for_what_until_it_is_told_not_to_wait(project, capsys):
    wait_for = {"files": "in/%Y-%m-%d.done"}
    project.change(steps=project.settings["steps"] | {"wait_for": wait_for})
    (project.folder / "in/2020-01-01.done").touch()
    ran = report(capsys, "run", project.file)
    assert ran["steps_released"] == 1 and ran["waiting_for"].endswith("in/2020-01-02.done")
    assert report(capsys, "status", project.file)["waiting_for"] == ran["waiting_for"]
    ran = report(capsys, "run", project.file, "--no-wait")
    assert (ran["steps_released"], ran["waiting_for"]) == (7, None)
