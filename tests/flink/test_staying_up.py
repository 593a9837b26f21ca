"""A job on Kafka through backlogs, idle spells, failures, savepoints and drains."""

import functools
import os
import signal
import time

import numpy as np
import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.live.flink import FlinkJob
from tests.flink.support import FLINK, JOB_SERVER, Launch, rest, running_jobs, through_java
from tests.kafka.support import QUERY, Topic, assert_exact, kill_service, steps_from
from tests.support import Project

pytestmark = pytest.mark.flink

HITS = {"kind": "counts", "key": "key", "keys": ["a"], "sketch": {"rows": 3, "width": 1024}}
FULL = {"checkpointType": "FULL"}


def live_project(folder, topic, behind=5):
    start = int(time.time()) - behind
    return Project(folder, input=topic.input, steps=steps_from(start, 100_000)), start


def checkpoints():
    (job,) = running_jobs()
    return rest(f"jobs/{job}/checkpoints")["counts"]


def steps_waiting():
    """How many steps have reached the stage that waits for a checkpoint."""
    vertices = [vertex for job in running_jobs() for vertex in rest(f"jobs/{job}")["vertices"]]
    return sum(each["metrics"]["read-records"] for each in vertices if "Durable" in each["name"])


def test_totals_stay_exact_through_idleness_a_killed_worker_and_a_savepoint(tmp_path):
    topic = through_java(Topic(tmp_path, "append_time", partitions=3))  # the third stays empty
    project, start = live_project(tmp_path, topic)
    project.change(queries=(asked := through_java(Topic(tmp_path, "append_time", QUERY))).input)
    project.change(releases={"hits": HITS})
    topic.send([{"key": "a"}] * 300)
    with Launch(project, *FLINK, "--checkpointing_interval=3000") as run:
        for _ in range(2):  # nothing arrives while these wait
            run.until_now_is_out()
        run.until(lambda: checkpoints()["completed"])
        topic.send([{"key": "a"}] * 50)
        run.until_now_is_out()

        run.kill_workers()
        topic.send([{"key": "a"}] * 70)
        run.until(lambda: checkpoints()["restored"])
        run.until_now_is_out()

        topic.send([{"key": "a"}] * 11)
        os.killpg(run.process.pid, signal.SIGINT)
        assert run.exit_code() == 0, run.said
    assert "Flink is restarting the job" in run.said
    assert not running_jobs()
    published = project.published()
    topic.send([{"key": "a"}] * 23)

    (bookmark := project.state / "live/savepoint").rename(tmp_path / "savepoint")
    with Launch(project, *FLINK) as run:
        assert run.exit_code() == 1
    assert "without the Beam state" in run.said
    (tmp_path / "savepoint").rename(bookmark)

    project.change(releases={"hits": HITS | {"keys": ["a", "new"]}})
    with Launch(project, *FLINK, "--parallelism=1") as run:
        asked.send([{"release": "hits", "key": "ad hoc"}])
        run.until_now_is_out()
        run.until(lambda: not bookmark.exists())
        run.process.terminate()
        assert run.exit_code() == 0, run.said
    assert published.items() <= project.published().items()
    assert_exact(project, start, topic.times)
    assert project.series("new")
    (answer,) = (row for row in project.rows() if row["query"] == "ad hoc")
    assert answer["step"] == asked.times[0] // 1000 - start + 1


def test_totals_stay_exact_when_one_of_two_task_managers_is_killed(tmp_path):
    topic = Topic(tmp_path, "append_time", partitions=3)
    project, start = live_project(tmp_path, topic)
    topic.send([{"key": "a"}] * 300)
    with Launch(project, *FLINK) as run:
        run.until(lambda: run.released)
        (job,) = running_jobs()
        managers = rest("taskmanagers")["taskmanagers"]
        assert [each["freeSlots"] for each in managers] == [1, 1]
        kill_service("task-manager-1")  # at once after the first release
        topic.send([{"key": "a"}] * 50)
        topic.send_aborted([{"key": "a"}] * 40)
        topic.add_partitions(4)
        topic.transaction([{"key": "a"}] * 20, (0, 3)).commit_transaction(60)
        run.until(lambda: checkpoints()["restored"])
        run.until_now_is_out()
        topic.send([{"key": "a"}] * 9, (3,))
        run.until_now_is_out()
        assert running_jobs() == [job]
        run.process.terminate()
        assert run.exit_code() == 0, run.said
    assert_exact(project, start, topic.times)

    topic.send([{"key": "a"}] * 5, (2,))
    topic.expire(2, 2)
    with Launch(project, *FLINK) as run:
        assert run.exit_code() == 3
    assert "has lost offsets 0 to 1" in run.said
    with Launch(project, *FLINK, "--accept-gap", "--parallelism=1") as run:
        run.until_now_is_out()
    assert_exact(project, start, topic.times[:-5] + topic.times[-3:])


def test_a_job_that_flink_has_forgotten_goes_on_from_its_last_checkpoint(tmp_path):
    topic = Topic(tmp_path, "append_time")
    project, start = live_project(tmp_path, topic)
    topic.send([{"key": "a"}] * 30)
    with Launch(project, *FLINK) as run:
        run.until(lambda: run.released and (project.state / "live/checkpoints").exists())
        kill_service("job-manager")
        assert run.exit_code() == 4
    assert "no longer knows the job" in run.said and "Traceback" not in run.said
    topic.send([{"key": "a"}] * 7)
    with Launch(project, *FLINK) as run:
        run.until_now_is_out()
    assert_exact(project, start, topic.times)


def test_a_backlog_lands_in_its_own_steps_and_a_drain_publishes_no_future_one(tmp_path):
    topic = through_java(Topic(tmp_path, "create_time"))
    project, start = live_project(tmp_path, topic, behind=10_000)
    times = np.sort(np.random.default_rng(1).integers(0, 10_000_000, 50_000)) + start * 1000
    topic.send([{"key": "a", "time": time * 1000} for time in times.tolist()])
    with Launch(project, *FLINK, "--checkpointing_interval=500") as run:
        run.until_now_is_out()
        (job,) = running_jobs()
        # Without this option events slip into later steps, but too seldom for a test to rely on.
        options = rest(f"jobs/{job}/config")["execution-config"]["user-config"]
        assert options["finishBundleBeforeCheckpointing"] == "true"
        rest(f"jobs/{job}/stop", {"drain": True})
        assert run.exit_code() == 0, run.said
    assert rest(f"jobs/{job}/status")["status"] == "FINISHED"
    assert start + run.released <= time.time()
    assert_exact(project, start, times)


def test_a_job_cancelled_in_flink_goes_on_from_its_checkpoint_and_never_runs_twice(tmp_path):
    topic = Topic(tmp_path, "append_time")
    project, start = live_project(tmp_path, topic)
    topic.send([{"key": "a"}] * 30)
    with Launch(project, *FLINK, "--checkpointing_interval=1000") as run:
        run.until(lambda: run.released and checkpoints()["completed"])
        (job,) = running_jobs()
        with pytest.raises(FastGameError, match="already running"):
            FlinkJob("localhost:8081", rest(f"jobs/{job}")["name"])
        rest(f"jobs/{job}", method="PATCH")
        assert run.exit_code() == 0, run.said
    topic.send([{"key": "a"}] * 7)
    with Launch(project, *FLINK) as run:
        run.until_now_is_out()
    assert_exact(project, start, topic.times)


def test_nothing_is_published_before_a_checkpoint_holds_it(tmp_path):
    topic = Topic(tmp_path, "append_time")
    project, start = live_project(tmp_path, topic, behind=60)
    topic.send([{"key": "a"}] * 9)
    never = ["--checkpointing_interval=3600000", "--min_pause_between_checkpoints=3600000"]
    with Launch(project, *FLINK, *never) as run:
        run.until(lambda: steps_waiting() > 50)
        run.kill_workers()  # with no checkpoint, it starts afresh
        run.until(lambda: "restarting the job" in run.said)
        run.until(lambda: steps_waiting() > 50)
        assert not run.released
        checkpoint = functools.partial(rest, f"jobs/{running_jobs()[0]}/checkpoints", FULL)
        checkpoint()
        run.until(lambda: checkpoints()["completed"])
        time.sleep(2)
        assert not run.released  # for all that a worker can tell, that one began too early
        run.until(lambda: run.released > topic.times[-1] / 1000 - start + 1 or not checkpoint())
    assert_exact(project, start, topic.times)


def test_a_savepoint_that_is_older_than_the_output_is_refused(tmp_path):
    project, _ = live_project(tmp_path, Topic(tmp_path, "append_time"))
    with Launch(project, *FLINK) as run:
        run.until(lambda: run.released)
        (job,) = running_jobs()
        request = rest(f"jobs/{job}/savepoints", {"cancel-job": False})["request-id"]
        run.until(lambda: rest(f"jobs/{job}/savepoints/{request}").get("operation"))
        old = rest(f"jobs/{job}/savepoints/{request}")["operation"]["location"]
        run.until_now_is_out()
        run.process.terminate()
        assert run.exit_code() == 0, run.said
    before = project.published()
    for file in sorted(project.out.glob("releases/*"))[:-1]:
        file.unlink()
    with Launch(project, *FLINK, f"--savepoint_path={old}") as run:
        assert run.exit_code() == 1
    assert "Error: " in run.said and "Beam state is from before it" in run.said
    assert "Traceback" not in run.said
    assert project.published().items() <= before.items()  # it may repeat a step that it held
    assert not running_jobs()


def test_a_refusal_ends_a_job_that_only_a_job_server_can_see(tmp_path):
    topic = through_java(Topic(tmp_path, "append_time"))
    topic.send([{"key": "a"}] * 2)
    topic.input["kafka"]["watermark"] = "create_time"
    project, _ = live_project(tmp_path, topic)
    with Launch(project, *JOB_SERVER, "--execution_retry_delay=100") as run:
        assert run.exit_code() == 1
    assert "Use `watermark: append_time`" in run.said
    assert not run.released
