"""A scheduler's mishaps: a job with no guard warns or asks, and one with all of them is right."""

import os
import pty
import subprocess
import sys

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from tests.support import FASTGAME, ROOT, Project

STEPS = {"start": "2020-01-06", "every": "7d", "count": 52}
MONDAYS = ["2020-01-06", "2020-01-13", "2020-01-20", "2020-01-27"]
INPUT = {"path": "in/*.csv", "time": "time"}
RELEASES = {"sales": {"kind": "counts", "key": "key", "keys": ["a"], "window": "7d"}}


def unguarded(folder):
    return Project(folder, input=INPUT, steps=STEPS, releases=RELEASES)


def guarded(folder):
    steps = STEPS | {"late": "drop", "wait_for": {"files": "in/%Y-%m-%d.csv", "every": "7d"}}
    input = INPUT | {"id": "id", "rewritten": "ignore"}
    return Project(folder, input=input, steps=steps, releases=RELEASES)


def deliver(project, week, name=None, count=None):
    """Week w has 20 + w sales."""
    monday = MONDAYS[week - 1]
    lines = [f"{monday},{week}-{number},a\n" for number in range(count or 20 + week)]
    (project.folder / "in").mkdir(exist_ok=True)
    (project.folder / f"in/{name or monday}.csv").write_text("".join(["time,id,key\n", *lines]))


def forgets_until(project):
    for week in (1, 2):
        deliver(project, week)
    project.run()
    return [21, 22]


def misses_a_week(project):
    deliver(project, 1)
    project.run(1)
    project.run(2)
    for week in (2, 3):
        deliver(project, week)
    project.run(3)
    return [21, 22, 23]


def delivers_twice(project):
    deliver(project, 1)
    deliver(project, 1, "again")
    project.run(1)
    return [21]


def corrects_a_file(project):
    deliver(project, 1)
    project.run(1)
    deliver(project, 1, "corrected", count=25)
    deliver(project, 2)
    project.run(2)
    return [21, 22]


def erases_from_a_file(project):
    deliver(project, 1)
    project.run(1)
    deliver(project, 1, count=15)
    deliver(project, 2)
    project.run(2)
    return [21, 22]


@pytest.mark.slow
@pytest.mark.parametrize(
    "mishap", [forgets_until, misses_a_week, delivers_twice, corrects_a_file, erases_from_a_file]
)
def test_a_guarded_job_publishes_the_truth(tmp_path, mishap, caplog):
    project = guarded(tmp_path)
    truth = mishap(project)
    assert project.series("a") == truth
    assert "only noise" not in caplog.text and "same bytes" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mishap", "published", "warning"),
    [
        (forgets_until, [21, 22] + [0] * 50, "`--until 2020-01-20T00:00:00Z`. To make steps wait"),
        (misses_a_week, [21, 0, 45], "set `steps.wait_for`"),
        (delivers_twice, [42], "set `input.id`"),
    ],
)
def test_an_unguarded_job_goes_on_and_names_the_key(tmp_path, mishap, published, warning, caplog):
    mishap(project := unguarded(tmp_path))
    assert project.series("a") == published
    assert warning in caplog.text


def test_a_changed_file_is_refused_with_advice_that_counts_nothing_twice(tmp_path):
    with pytest.raises(FastGameError, match=r"rewritten: ignore.*Do not deliver it under a new"):
        erases_from_a_file(unguarded(tmp_path))


@pytest.mark.slow
def test_an_operator_is_asked_only_in_doubt_and_a_no_loses_nothing(tmp_path):
    project = unguarded(tmp_path)
    questions = []

    def run(until_step, answer):
        job = read_job(project.file)
        until = job.plan.steps.end(until_step)
        run_job(job, until=until, ask=lambda question: questions.append(question) or answer)

    deliver(project, 2)
    run(2, False)  # An empty step before the first busy one is no mishap.
    assert not questions
    deliver(project, 3)
    deliver(project, 3, "again")
    with pytest.raises(FastGameError, match="Nothing was published"):
        run(3, False)
    (tmp_path / "in/again.csv").unlink()
    with pytest.raises(FastGameError, match="Nothing was published"):
        run(4, False)
    assert project.series("a") == [0, 22]
    run(4, True)
    assert (project.series("a"), len(questions)) == ([0, 22, 23, 0], 3)


@pytest.mark.slow
def test_the_command_asks_on_a_terminal_and_check_says_the_same(tmp_path):
    project = unguarded(tmp_path)
    deliver(project, 1)
    deliver(project, 1, "again")
    checked = subprocess.run([*FASTGAME, "check", project.file], capture_output=True, text=True)
    notes = [line for line in checked.stdout.splitlines() if line.startswith("Note: ")][-2:]
    assert "steps.wait_for" in notes[0] and "input.id" in notes[1]

    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"n\n")
    code = subprocess.run([*FASTGAME, "run", project.file], stdin=terminal, stderr=terminal)
    screen = os.read(keyboard, 2**16).decode()
    os.close(keyboard)
    os.close(terminal)
    assert code.returncode and project.published() == {}
    assert all(text in screen for text in [*notes, "Publish all the same?"])


@pytest.mark.slow
def test_random_histories_with_kills_publish_the_truth_of_each_step(tmp_path):
    module = "tests.pipelines.bounded.mishap_histories"
    subprocess.run([sys.executable, "-m", module, tmp_path], cwd=ROOT, check=True)
