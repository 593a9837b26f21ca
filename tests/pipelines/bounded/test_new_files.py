"""Which files a run counts: never decided, in silence, by what they hold."""

import logging
import os
import shutil
import time
from dataclasses import replace

import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from fastgame_beam.pipelines.runs.state_folder import StateFolder
from tests.support import START, Project

INPUT = {"path": "in", "time": "time"}
ROW = f"{START},a\n"
MANY = 300  # records, which are a crowd whatever the noise
ROWS = "time,key\n" + ROW * MANY
LINE = f'{{"time": "{START}", "key": "a"}}\n'


def put(project, name, text=ROWS, modified=None):
    path = project.folder / "in" / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    os.utime(path, (0, modified or time.time() - 10))
    return path


@pytest.fixture(params=["this version", "version 1"])
def project(tmp_path, request):
    """A job that has counted the events of `in/day=1/a.csv`."""
    project = Project(tmp_path / "here", input=INPUT)
    put(project, "day=1/a.csv")
    project.run(1)
    if request.param == "version 1":
        state = StateFolder(str(project.state))
        commit = state.latest()
        entries = {path: entry[:3] for path, entry in commit.consumed["hits"].items()}
        next(project.state.glob("commit-*")).unlink()
        state.commit(replace(commit, consumed={"hits": entries}, folder=""))
    return project


@pytest.mark.slow
@pytest.mark.parametrize(("answer", "total"), [("moved", MANY), ("new", 2 * MANY)])
def test_a_new_file_with_the_bytes_of_a_deleted_one_is_asked_about(project, answer, total):
    shutil.rmtree(project.folder / "in/day=1")
    put(project, "day=2/a.csv")
    with pytest.raises(FastGameError, match=r"day=2/a\.csv has the same bytes.*same_bytes: moved"):
        project.run(2)
    project.change(input=INPUT | {"same_bytes": answer})
    project.run(2)
    project.change(input=INPUT)
    project.run(3)
    assert project.series("a") == [MANY, total, total]


@pytest.mark.parametrize("settings", [{}, {"same_bytes": "new"}])
def test_a_real_rename_counts_once_and_a_copy_beside_it_again(project, settings, caplog):
    project.change(input=INPUT | settings)
    (project.folder / "in/day=1/a.csv").rename(project.folder / "in/z.csv")
    put(project, "copy.csv")
    project.run(2)
    assert project.series("a") == [MANY, 2 * MANY]
    assert "copy.csv has the same bytes as" in caplog.text


@pytest.mark.parametrize("modified", [1_600_000_000, 1_600_000_000.25])
def test_a_twin_that_was_written_at_the_same_time_is_no_rename(tmp_path, modified):
    project = Project(tmp_path, input=INPUT)
    first, staged = (put(project, name, modified=modified) for name in ("a.csv", "b.csv.tmp"))
    project.run(1)
    if modified % 1:
        first.unlink()
        staged.rename(staged.with_suffix(""))
    else:  # as when an archive is unpacked, and the file gets the inode that was just freed
        first.rename(staged.with_suffix(""))
    with pytest.raises(FastGameError, match="same_bytes"):
        project.run(2)


@pytest.mark.slow
def test_a_file_that_grew_and_was_renamed_is_not_counted_again(project):
    (project.folder / "in/day=1/a.csv").unlink()
    put(project, "b.csv", ROWS + ROW)
    for settings in ({}, {"same_bytes": "moved"}):
        project.change(input=INPUT | settings)
        with pytest.raises(FastGameError, match=r"b\.csv starts with all of .*same_bytes: new"):
            project.run(2)
    put(project, "b.csv", "time,key\n" + ROW)
    project.run(2)
    put(project, "c.csv", ROWS + ROW)
    project.change(input=INPUT | {"same_bytes": "new"})
    project.run(3)
    assert project.series("a") == [MANY, MANY + 1, 2 * MANY + 2]


def test_a_project_that_was_copied_elsewhere_knows_its_files_by_their_place(project, tmp_path):
    shutil.copytree(project.folder, tmp_path / "there", copy_function=shutil.copy)
    project = Project(tmp_path / "there", input=INPUT)
    put(project, "day=1/a.csv", "time,key\n" + ROW * 2)
    with pytest.raises(FastGameError, match=r"a\.csv has changed"):
        project.run(2)
    put(project, "day=1/a.csv")
    project.run(2)
    assert project.series("a") == [MANY, MANY]


def test_one_record_that_comes_again_in_a_new_file_stops_nothing(tmp_path, caplog):
    project = Project(tmp_path, input=INPUT)
    first = put(project, "1.jsonl", LINE)
    project.run(1)
    first.unlink()
    put(project, "2.jsonl", LINE)
    put(project, "3.jsonl", LINE + LINE.replace('"a"', '"b"') * MANY)
    project.run(2)
    assert (project.series("a"), project.series("b")) == ([1, 3], [0, MANY])
    assert "2.jsonl has the same bytes as" in caplog.text
    assert "3.jsonl starts with all of" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("units", [1, MANY])
def test_repeated_files_stop_a_run_by_their_units_in_all(tmp_path, units):
    privacy = {"rho": 1e12, "unit": {"field": "user", "max_events": 1}}
    project = Project(tmp_path, input=INPUT, privacy=privacy)
    texts = [
        "time,key,user\n" + "".join(f"{START},a,u{n % units}\n" for n in range(at, MANY, 30))
        for at in range(30)
    ]
    old = [put(project, f"old/{at}.csv", text) for at, text in enumerate(texts)]
    project.run(1)
    for at, text in enumerate(texts):
        put(project, f"new/{at}.csv", text)
        old[at].unlink()
    if units == 1:
        project.run(2)
        assert project.series("a") == [1, 1]
    else:
        with pytest.raises(FastGameError, match="same_bytes: moved"):
            project.run(2)


def follow(project, step, caplog, on_warning=lambda: None):
    """Follows the input up to a step, and calls `on_warning` whenever that step is held."""

    def watch(record):
        if "is held" in record.getMessage():
            on_warning()
        return True

    job = read_job(project.file)
    caplog.handler.addFilter(watch)
    try:
        with caplog.at_level(logging.WARNING, "fastgame_beam"):
            run_job(job, until=job.plan.steps.end(step), follow=True)
    finally:
        caplog.handler.removeFilter(watch)


@pytest.mark.slow
def test_following_holds_the_step_for_a_settled_file_that_looks_cut(tmp_path, caplog):
    project, seen = Project(tmp_path, input=INPUT), []
    put(project, "a.jsonl", LINE * 1000 + LINE[:-9])

    def finish():
        seen.append(project.series("a"))
        put(project, "a.jsonl", LINE * 1001)

    follow(project, 2, caplog, finish)
    assert (seen, project.series("a")) == ([[]], [1001, 1001])


def test_following_counts_a_file_whose_last_record_is_nested_too_deeply(tmp_path, caplog):
    project = Project(tmp_path, input=INPUT)
    put(project, "a.jsonl", LINE * 1000 + '{"key": ' + "[" * 10**5 + "]" * 10**5 + "}")
    follow(project, 1, caplog, pytest.fail)
    assert project.series("a") == [1000]


@pytest.mark.slow
@pytest.mark.parametrize("row", [0, 999])
def test_following_publishes_nothing_without_a_file_that_has_an_open_quote(tmp_path, caplog, row):
    project, notes = Project(tmp_path, input=INPUT), ["x"] * 1000
    notes[row] = '"so-called'
    put(project, "a.tsv", "time\tkey\tnote\n" + "".join(f"{START}\ta\t{n}\n" for n in notes))

    def give_up():
        raise FastGameError(caplog.text)

    with pytest.raises(FastGameError):
        follow(project, 1, caplog, give_up)
    assert not project.out.exists()
    project.change(input=INPUT | {"quoting": "none"})
    follow(project, 1, caplog)
    assert project.series("a") == [1000]


@pytest.mark.slow
def test_following_does_not_count_a_rotated_log_again(project, caplog):
    log = project.folder / "in/day=1/a.csv"
    log.rename(project.folder / "in/day=1/a.1.csv")
    with log.open("w") as still_open:

        def rotate_again():
            still_open.write("time,key\n" + ROW)
            still_open.close()
            log.rename(project.folder / "in/day=1/a.2.csv")

        follow(project, 2, caplog, rotate_again)
    assert project.series("a") == [MANY, MANY + 1]
