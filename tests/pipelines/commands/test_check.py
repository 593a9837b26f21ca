"""`fastgame check` refuses what a run with the same flags would, and nothing else."""

import pytest

from fastgame_beam.core.steps import instant
from fastgame_beam.pipelines.cli import main
from tests.support import START, Project

MINUTES = {"start": START, "every": "1m"}
UNTIL = ["--until", "2020-01-01T00:02:00Z"]
KAFKA = {"kafka": {"servers": "127.0.0.1:1", "topic": "events"}, "framing": "json", "time": "time"}


def files_of(project):
    return {path: path.read_bytes() for path in project.folder.rglob("*") if path.is_file()}


@pytest.fixture
def project(tmp_path):
    project = Project(
        tmp_path, privacy={"epsilon": 1, "delta": 1e-9}, steps=MINUTES | {"count": 99}
    )
    project.add("events", [{"time": instant(START), "key": "a"}])
    return project


def refused_alike(project, capsys, *flags, code=1):
    before = files_of(project)
    capsys.readouterr()
    assert main(["check", str(project.file), *flags]) == code
    assert files_of(project) == before
    said = capsys.readouterr().err
    assert main(["run", str(project.file), *flags]) == code
    assert capsys.readouterr().err == said
    return said


def accepted_alike(project, *flags):
    assert [main([command, str(project.file), *flags]) for command in ("check", "run")] == [0, 0]


def test_too_many_steps_for_one_run(project, capsys):
    project.change(steps=MINUTES)
    assert "one run releases at most" in refused_alike(project, capsys)
    accepted_alike(project, *UNTIL)


def test_a_change_that_weakens_the_guarantee(project, capsys):
    project.run(1)
    project.change(steps=MINUTES)
    assert "--accept-guarantee" in refused_alike(project, capsys)
    accepted_alike(project, *UNTIL, "--accept-guarantee")


def test_a_job_that_began_on_files_and_now_reads_kafka(project, capsys):
    project.run(1)
    project.change(input=KAFKA)
    assert "cannot tell which events" in refused_alike(project, capsys)


def test_a_damaged_later_manifest(project, capsys):
    project.run(1)
    project.change(steps=MINUTES | {"count": 100})
    accepted_alike(project, *UNTIL, "--accept-guarantee")
    (later,) = project.out.glob("manifest-*")
    later.write_text("{")
    assert "damaged" in refused_alike(project, capsys)


def test_a_path_to_follow(project, capsys):
    project.change(input={"path": "new", "time": "time"})
    assert "No file matches" in refused_alike(project, capsys, "--follow", *UNTIL, code=3)
    (project.folder / "new").mkdir()
    accepted_alike(project, "--follow", *UNTIL)
