"""Each kind of failure has its own exit code, and is one JSON object under `--json`."""

import argparse
import errno
import json

import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines import cli, launch
from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.commands.outcome import classify
from fastgame_beam.pipelines.runs.failures import failure
from fastgame_beam.pipelines.runs.state_folder import StateFolder
from fastgame_beam.transforms.inputs.kafka.connection import BrokerError
from tests.support import Project


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path)
    project.add("first", [{"step": 1, "key": "a"}])
    return project


def failed(project, capsys, command="run"):
    capsys.readouterr()
    code = main([command, str(project.file), "--json"])
    said = capsys.readouterr()
    report = json.loads(said.out)
    assert report["exit_code"] == code
    assert report["error"]["message"] in said.err
    return code, report["error"]["kind"]


@pytest.mark.parametrize("command", ["run", "status"])
def test_a_wrong_job_file(project, capsys, command):
    project.change(privacy={"roh": 1})
    assert failed(project, capsys, command) == (1, "job")


def test_a_change_that_the_state_forbids(project, capsys):
    project.run(1)
    project.change(privacy={"rho": 1})
    assert failed(project, capsys) == (1, "job")


@pytest.mark.parametrize("arguments", [["job.yaml", "--untill=2020-01-02"], []])
def test_a_wrong_command_line(capsys, arguments):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "--json", *arguments])
    assert json.loads(capsys.readouterr().out)["error"]["kind"] == "usage"


def test_no_flag_of_beams_is_taken_for_a_mistyped_one_of_ours():
    parser = argparse.ArgumentParser(add_help=False, conflict_handler="resolve")
    for group in PipelineOptions.__subclasses__():
        if group.__module__ == PipelineOptions.__module__:
            group._add_argparse_args(parser)
    flags = [f"{flag}=1" for flag in parser._option_string_actions]
    assert cli._parse(["run", "job.yaml", *flags]).beam == flags


@pytest.mark.parametrize("mishap", ["no file", "cut short", "no usable record"])
def test_bad_input(project, capsys, mishap):
    file = project.folder / "in/first.avro"
    if mishap == "no file":
        file.unlink()
    elif mishap == "cut short":
        file.write_bytes(file.read_bytes()[:-5])
    else:
        project.add("first", [{"key": "a"}])
    assert failed(project, capsys) == (3, "input")
    assert main(["check", str(project.file)]) == 3


def test_a_state_that_another_run_has_locked(project, capsys):
    with StateFolder(str(project.state)).locked():
        assert failed(project, capsys) == (4, "temporary")


def test_a_fault_of_the_library(project, capsys, monkeypatch):
    monkeypatch.setattr(launch, "admit_job", lambda *_, **__: 1 // 0)
    assert failed(project, capsys) == (5, "internal")


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (BrokerError("no answer"), 4),
        (OSError(errno.ENOSPC, "No space left on device"), 4),
        (PermissionError(errno.EACCES, "Permission denied"), 1),
        (KeyboardInterrupt(), 130),
    ],
)
def test_errors_of_the_system(error, code):
    assert classify(error).exit_code == code


@pytest.mark.parametrize(
    ("line", "code"),
    [("errors.FastGameError", 1), ("errors.InputError", 3), ("java.lang.OutOfMemoryError", 4)],
)
def test_a_remote_workers_failure_keeps_its_kind(line, code):
    error = failure(f"Traceback:\n{line}: It went wrong.\n")
    assert isinstance(error, FastGameError) and "It went wrong" in str(error)
    assert classify(error).exit_code == code
