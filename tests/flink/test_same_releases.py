"""For one noise key, Flink publishes the bytes that a local run does."""

import pytest
from confluent_kafka import Consumer, TopicPartition

from tests.flink.support import FLINK, Launch, running_jobs, through_java
from tests.kafka.every_kind import QUERIES, SETTINGS, events, on_files
from tests.kafka.support import BROKER, QUERY, Topic
from tests.support import Project

pytestmark = pytest.mark.flink


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    project = on_files(tmp_path_factory.mktemp("local"))
    project.run()
    assert len(project.series("k17")) == 1
    return project.published()


def test_batch_in_two_runs_equals_a_local_run(tmp_path, expected):
    project = on_files(tmp_path)
    for until in (["--until=2020-01-10T00:00:00Z"], []):
        with Launch(project, *FLINK, *until, known_key=True) as run:
            assert run.exit_code() == 0, run.said
    assert project.published() == expected


def test_steps_that_two_workers_shared_are_all_published(tmp_path):
    output = {"path": "out", "snapshot_every": 1}  # each step is then a worker's own task
    local, shared = (Project(tmp_path / name, output=output) for name in ("local", "shared"))
    for project in (local, shared):
        project.change(steps=project.settings["steps"] | {"count": 30})
        project.add("events", [{"step": step, "key": "a"} for step in range(1, 31)])
    local.run()
    with Launch(shared, *FLINK, known_key=True) as run:
        assert run.exit_code() == 0, run.said
    assert shared.series("a") == [*range(1, 31)]
    assert shared.published() == local.published()


def test_kafka_in_a_bounded_run_equals_a_local_run(tmp_path, expected):
    topic, asked = Topic(tmp_path, "create_time"), Topic(tmp_path, "create_time", QUERY)
    topic.send(events())
    asked.send(QUERIES)
    project = Project(tmp_path, **SETTINGS, input=topic.input, queries=asked.input)
    with Launch(project, *FLINK, "--until=2020-01-10T00:00:00Z", known_key=True) as run:
        assert run.exit_code() == 0, run.said
    project.run()
    assert project.published() == expected


@pytest.mark.parametrize("reader", ["python", "java"])
def test_a_stream_from_the_topics_start_equals_a_local_run(tmp_path, expected, reader):
    topic, asked = Topic(tmp_path, "create_time"), Topic(tmp_path, "create_time", QUERY)
    topic.send(events())
    topic.send([b"\xff not Avro", None])
    asked.send(QUERIES)
    consumer = Consumer(BROKER | {"group.id": "earlier"})
    consumer.commit(offsets=[TopicPartition(topic.name, 0, 1000)], asynchronous=False)
    consumer.close()
    topic.input["kafka"]["config"] = {"group.id": "earlier"}
    if reader == "java":
        topic, asked = through_java(topic), through_java(asked)

    project = Project(tmp_path, **SETTINGS, input=topic.input | {"time": "time"})
    project.change(queries=asked.input)
    with Launch(project, *FLINK, known_key=True) as run:
        assert run.exit_code() == 0, run.said
    assert project.published() == expected
    assert "All 20 steps are released" in run.said
    assert "Some messages were rejected" in run.said
    assert not running_jobs()
