"""What the launcher of a stream learns from the broker."""

import threading
import time
from types import SimpleNamespace

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.live.connector_guard import ConnectorGuard
from fastgame_beam.pipelines.live.supervision import Supervisor
from fastgame_beam.pipelines.live.watch import Watch
from tests.kafka.support import Topic, steps_from
from tests.support import Project, during

pytestmark = pytest.mark.kafka


@pytest.mark.parametrize("reader", [{}, {"expansion_service": "localhost:1"}])
def test_an_empty_topic_with_producers_times_is_refused_under_append_time(tmp_path, reader):
    topic = Topic(tmp_path, "create_time")
    topic.input["kafka"] |= {"watermark": "append_time"} | reader
    project = Project(tmp_path, input=topic.input, steps=steps_from(time.time() // 1, 10))
    with pytest.raises(FastGameError, match="has producers' times"):
        project.run(options=["--job_endpoint=localhost:1", "--environment_type=LOOPBACK"])
    assert not project.out.exists()


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda topic: topic.add_partitions(3), "a new partition, 2"),
        (lambda topic: topic.make_again(), "deleted and made again"),
        (lambda topic: topic.expire(0, 3), "expired before their step was out"),
    ],
)
def test_what_the_java_connector_would_skip_stops_the_job_until_accepted(tmp_path, change, said):
    topic = Topic(tmp_path, "create_time")
    topic.send([{"key": "a", "time": during(step)} for step in (1, 2, 3, 4)], (0,))
    job = read_job(Project(tmp_path, input=topic.input).file)

    def guard():
        return ConnectorGuard(job, "hits", job.sources[0].input.kafka)

    running = guard()
    assert running.start(0, fresh=True)
    running.update(2)
    topic.expire(0, 2)  # these are in steps that are out
    assert guard().start(2, fresh=False)
    change(topic)
    with pytest.raises(FastGameError, match=f"{said}.*--accept-gap"):
        guard().start(2, fresh=False)
    assert guard().start(2, fresh=True) and guard().start(2, fresh=False)


def test_a_partition_that_is_added_under_a_running_connector_ends_the_command(tmp_path):
    topic = Topic(tmp_path, "create_time")
    job = read_job(Project(tmp_path, input=topic.input).file)
    guard, stop = ConnectorGuard(job, "hits", job.sources[0].input.kafka), threading.Event()
    guard.start(0, fresh=True)
    topic.add_partitions(3)
    (patience := threading.Timer(30, stop.set)).start()
    with pytest.raises(FastGameError, match="a new partition"):
        Supervisor(SimpleNamespace(state="RUNNING")).run(Watch(job), [guard], stop)
    patience.cancel()
