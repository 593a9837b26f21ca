"""Steps that wait for their files, or for enough units."""

import random
import threading
import time

import numpy as np
import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.events import Events
from fastgame_beam.pipelines.bounded import bounded_run
from fastgame_beam.pipelines.bounded.new_input import files as new_files
from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from fastgame_beam.pipelines.runs import census, waiting
from fastgame_beam.pipelines.runs.admission import admit_job
from fastgame_beam.pipelines.runs.state_folder import StateFolder
from fastgame_beam.transforms.inputs.formats.listing import AwaitedFiles
from fastgame_beam.transforms.inputs.quality import crowd
from tests.support import KEY, START, Project, during
from tests.transforms.inputs.formats.test_listing import OBJECTS

DAILY_FILES = {"files": "in/%Y-%m-%d.avro"}
PER_USER = {"rho": 1e14, "unit": {"field": "user", "max_events": 1000}}


def project_in(folder, wait_for, **sections):
    (folder / "in").mkdir(parents=True, exist_ok=True)
    steps = {"start": START, "every": "1d", "count": 8, "wait_for": wait_for}
    return Project(folder, steps=steps, **sections)


def deliver(project, step, count, name=None):
    events = [{"step": step, "key": "a", "user": f"u{number}"} for number in range(count)]
    project.add(name or f"2020-01-{step:02d}", events)


def run(project, until_step=None, **options):
    job = read_job(project.file)
    until = until_step and job.plan.steps.end(until_step)
    return run_job(job, until=until, noise_key=KEY, **options)


def waits_for(project):
    job, commit = admit_job(
        read_job(project.file), until=None, follow=False, accept_guarantee=False
    )
    return waiting.next_step_waits_for(job, commit)


def test_a_missing_file_holds_its_step_and_then_counts_in_it(tmp_path):
    project = project_in(tmp_path, DAILY_FILES)
    assert "2020-01-01.avro" in run(project).waiting_for
    assert project.published() == {}
    for step in (1, 3):
        deliver(project, step, step)
    assert "2020-01-02.avro" in run(project, 3).waiting_for
    assert project.series("a") == [1]
    assert "2020-01-02.avro" in waits_for(project)
    deliver(project, 2, 2)
    assert waits_for(project) is None
    assert run(project, 3).waiting_for is None
    assert project.series("a") == [1, 3, 6]


def test_a_running_job_can_start_to_wait_and_be_told_not_to(tmp_path, caplog):
    project = Project(tmp_path)
    deliver(project, 1, 20)
    project.run(1)
    project.change(steps=project.settings["steps"] | {"wait_for": DAILY_FILES, "late": "drop"})
    assert run(project, 3).commit.released == 1
    assert run(project, 2, no_wait=True).commit.released == 2
    assert "only noise" in caplog.text and "set `steps.wait_for`" not in caplog.text
    assert run(project, 3).commit.released == 2
    assert [name for name in project.published() if "manifest" in name] == ["manifest.json"]


def test_a_file_that_comes_during_a_run_counts_in_its_own_step(tmp_path, monkeypatch):
    project = project_in(tmp_path, DAILY_FILES)
    deliver(project, 1, 1)
    find_input = bounded_run.find_input

    def find_and_then_deliver(*arguments, **options):
        found = find_input(*arguments, **options)
        deliver(project, 2, 2)
        return found

    with monkeypatch.context() as patch:
        patch.setattr(bounded_run, "find_input", find_and_then_deliver)
        run(project, 2)
    assert project.series("a") == [1]
    run(project, 2)
    assert project.series("a") == [1, 3]


def test_a_file_that_is_being_written_has_not_arrived(tmp_path):
    project = project_in(tmp_path, DAILY_FILES)
    deliver(project, 1, 1)
    with (tmp_path / "in/2020-01-01.avro").open("ab"):
        assert run(project, 1).waiting_for.startswith("the writer of")
    assert project.published() == {}


@pytest.mark.slow
def test_a_follower_holds_a_step_whose_file_was_opened_after_the_test(tmp_path, monkeypatch):
    project = project_in(tmp_path, DAILY_FILES)
    deliver(project, 1, 1)
    answers = [lambda files: [], lambda files: files]
    monkeypatch.setattr(new_files, "settled_files", lambda _, files: answers.pop(0)(files))
    run(project, 1, follow=True)
    assert project.series("a") == [1]


@pytest.mark.slow
@pytest.mark.parametrize("wait_for", [DAILY_FILES, {"units": 100}], ids=["files", "units"])
def test_a_follower_waits_in_an_empty_folder(tmp_path, wait_for):
    project = project_in(tmp_path, wait_for, privacy=PER_USER)
    seen = []

    def deliver_out_of_order():
        for step in (2, 1):
            time.sleep(1)
            seen.append(project.published())
            deliver(project, step, 400, ".part")
            (tmp_path / "in/.part.avro").rename(tmp_path / f"in/2020-01-0{step}.avro")

    (writer := threading.Thread(target=deliver_out_of_order)).start()
    run(project, 2, follow=True)
    writer.join()
    assert seen == [{}, {}]
    assert project.series("a") == pytest.approx([400, 800], abs=0.1)


def test_markers_are_found_and_unfinished_files_are_not(tmp_path):
    names = ["a/h=1/_SUCCESS", "b/_temporary/_SUCCESS", "b/x.csv.tmp", "b/.x.csv", "c/x.csv"]
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
        OBJECTS[f"inputstore://awaited/{name}"] = b""
    found = ["a/h=1/_SUCCESS", "a/*/_SUCCESS", "c/*", "c"]
    for root in (tmp_path, "inputstore://awaited"):
        patterns = [*found, "a", "b/*/_SUCCESS", "b/*", "b", "d/_SUCCESS"]
        assert [each for each in patterns if AwaitedFiles().matching(f"{root}/{each}")] == found


def test_a_tables_file_has_arrived_only_once_it_is_committed(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    pa = pytest.importorskip("pyarrow")
    for day in (1, 2):
        rows = pa.table({"day": [day], "n": [1]})
        deltalake.write_deltalake(tmp_path, rows, mode="append", partition_by=["day"])
    (tmp_path / f"_delta_log/{1:020d}.json").unlink()
    assert [bool(AwaitedFiles().matching(f"{tmp_path}/day={day}")) for day in (1, 2)] == [1, 0]


@pytest.mark.slow
def test_a_step_waits_for_its_own_units_whichever_run_read_them(tmp_path):
    project = project_in(tmp_path, {"units": 300}, privacy=PER_USER)
    assert run(project).waiting_for == "events of about 300 units"
    for step, count in ((1, 500), (2, 150), (3, 500)):
        deliver(project, step, count)
    assert run(project).commit.released == 1
    deliver(project, 2, 160, "the same people")
    deliver(project, 1, 500, "late")
    project.add("one person", [{"step": 2, "key": "b", "user": "x"}] * 900)
    assert run(project).commit.released == 1
    assert len(list((project.state / "runs").iterdir())) == 1
    project.add("others", [{"step": 2, "key": "a", "user": f"v{n}"} for n in range(300)])
    assert run(project).commit.released == 3
    assert project.series("a") == pytest.approx([500, 1610, 2110], abs=0.1)


def test_a_first_run_that_would_wait_still_refuses_a_wrong_setting(tmp_path):
    project = project_in(tmp_path, {"units": 100}, input={"path": "in", "time": "key"})
    deliver(project, 1, 300)
    with pytest.raises(FastGameError, match="no usable time"):
        run(project)


def test_tries_of_one_step_share_a_threshold_and_a_few_units_never_pass(tmp_path, monkeypatch):
    job = read_job(project_in(tmp_path, {"units": 100}).file)
    seeded = random.Random(1)
    monkeypatch.setattr(crowd.secrets, "token_bytes", seeded.randbytes)

    def share_passed(step, units, tries=300):
        return np.mean([waiting._noisy_test(job, 100)(step, units) for _ in range(tries)])

    with StateFolder(job.state).locked():
        (tmp_path / "out-state/waiting.key").write_bytes(KEY)
        at_threshold = [share_passed(step, 100, 100) for step in range(1, 21)]
        assert np.std(at_threshold) > 0.15  # With a new threshold for each try, it would be 0.05.
        assert share_passed(1, 200) == 1
        monkeypatch.setattr(crowd, "_laplace", lambda _: 1e9)
        assert share_passed(1, 10) == 0


@pytest.mark.parametrize("seed", range(4))
def test_the_census_equals_a_count_by_sets(tmp_path, monkeypatch, seed):
    job = read_job(project_in(tmp_path, {"units": 100}, privacy=PER_USER).file)
    monkeypatch.setattr(census, "_MERGE_AT", 500)
    generator = np.random.default_rng(seed)
    steps = generator.choice([1, 2, 5, 10**6 if seed % 2 else 6], 3000, p=[0.8, 0.1, 0.09, 0.01])
    ids = generator.integers(-(2**63), 2**63, (600, 2))[generator.integers(0, 600, 3000)]
    events = Events(during(steps), np.ones(3000, np.int64), ids, (), ())
    parts = np.array_split(np.arange(3000), 1 + 5 * seed)
    packed = [census.take_census(job.plan, events.take(part), job.wait_for) for part in parts]
    merged = census.merge_censuses(job.plan, packed, job.wait_for)
    for step in {*steps.tolist(), 3}:
        assert merged.events[step] == np.count_nonzero(steps == step)
        assert merged.units[step] == min(len(set(ids[steps == step, 0])), 400)


def test_a_stream_refuses_to_wait(tmp_path):
    topic = {"kafka": {"servers": "localhost:9092", "topic": "t", "watermark": "append_time"}}
    project = project_in(tmp_path, {"units": 100}, input=topic | {"framing": "json"})
    with pytest.raises(FastGameError, match=r"wait_for.* is for bounded runs"):
        waits_for(project)


def test_check_says_how_far_a_run_would_go(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("fastgame_beam.pipelines.cli.set_up_console", lambda **_: None)
    project = project_in(tmp_path, DAILY_FILES | {"units": 100})
    assert main(["check", str(project.file)]) == 0
    assert "Step 1 waits for a file at" in capsys.readouterr().out
    for step, count in ((1, 300), (2, 300), (3, 7)):
        deliver(project, step, count)
    run(project, 1)
    assert main(["check", str(project.file)]) == 0
    said = capsys.readouterr().out
    assert "up to 2.\nStep 3 waits for about 100 events. It has 7 so far" in said


def test_copies_of_one_record_do_not_release_a_step(tmp_path):
    input = {"path": "in/*.avro", "time": "time", "id": "user"}
    project = project_in(tmp_path, {"units": 300}, input=input)
    project.add("copies", [{"step": 1, "key": "a", "user": "x"}] * 600)
    assert run(project, 1).commit.released == 0
    deliver(project, 1, 200)
    project.add("no ids", [{"step": 1, "key": "a"}] * 200)
    assert run(project, 1).commit.released == 1
    assert project.series("a") == [401]


@pytest.mark.parametrize("parts", [1, 7])
def test_with_no_unit_the_census_counts_distinct_ids_and_records_with_none(tmp_path, parts):
    input = {"path": "in/*.avro", "time": "time", "id": "user"}
    job = read_job(project_in(tmp_path, {"units": 100}, input=input).file)
    generator = np.random.default_rng(0)
    steps = generator.choice([1, 2, 10**6], 3000, p=[0.9, 0.09, 0.01])
    ids = generator.integers(1, 2**63, (600, 2))[generator.integers(0, 600, 3000)]
    ids[generator.random(3000) < 0.1] = 0
    events = Events(during(steps), np.ones(3000, np.int64), ids * 0, (), (), ids)
    batches = [events.take(part) for part in np.array_split(np.arange(3000), parts)]
    batches.append(Events(during(steps), events.sign, events.unit, (), ()))  # an input with no `id`
    packed = [census.take_census(job.plan, batch, job.wait_for) for batch in batches]
    merged = census.merge_censuses(job.plan, packed, job.wait_for)
    for step in (1, 2, 3, 10**6):
        found = ids[steps == step, 0].tolist()
        assert merged.units[step] == min(len({*found} - {0}), 400) + found.count(0) + len(found)
