"""For one noise key, Flink publishes the bytes that a local run does."""

import json
import random

import pytest
from confluent_kafka import Consumer, TopicPartition

from tests.flink.support import BROKER, FLINK, QUERY, Launch, Topic, running_jobs
from tests.support import DAY, START, Project, during, write_events

pytestmark = pytest.mark.flink

AXIS = {"min": 0, "max": 64, "bins": 64}
SETTINGS = {
    "steps": {"start": START, "every": "1d", "count": 20},
    "privacy": {"rho": 0.5, "unit": {"field": "user", "max_events": 5}},
    "releases": {
        "hits": {"kind": "counts", "key": "key", "keys": ["k1", "k2"], "sketch": {"width": 512}},
        "total": {
            "kind": "sums",
            "key": "side",
            "keys": ["left", "right"],
            "value": {"field": "x", "min": 0, "max": 50},
        },
        "area": {
            "kind": "ranges",
            "dimensions": {"x": AXIS, "y": AXIS},
            "queries": {"corner": {"x": [0, 20], "y": [10, 64]}},
        },
        "both": {
            "kind": "join",
            "left": {"key": "key", "where": {"side": "left"}},
            "right": {"key": "key", "where": {"side": "right"}},
            "sketch": {"rows": 3, "width": 256},
        },
    },
    "output": {"path": "out", "snapshot_every": 8},
}
QUERIES = [{"release": "hits", "key": f"k{step}", "time": during(step)} for step in (3, 4, 11, 17)]


def events():
    draw = random.Random(1)
    return [
        {
            "time": time,
            "key": f"k{draw.randrange(20)}",
            "user": f"u{draw.randrange(400)}",
            "side": draw.choice(["left", "right"]),
            "x": draw.uniform(0, 64),
            "y": draw.uniform(0, 64),
        }
        for time in sorted(during(1) + draw.randrange(18 * DAY) for _ in range(3000))
    ]


def on_files(folder):
    project = Project(folder, **SETTINGS, queries={"path": "asked.jsonl", "time_unit": "us"})
    (folder / "asked.jsonl").write_text("".join(f"{json.dumps(query)}\n" for query in QUERIES))
    for part in range(3):
        write_events(folder / f"in/{part}.avro", events()[part::3])
    return project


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


def test_a_stream_from_the_topics_start_equals_a_local_run(tmp_path, expected):
    topic, asked = Topic(tmp_path, "create_time"), Topic(tmp_path, "create_time", QUERY)
    topic.send(events())
    topic.send([b"\xff not Avro", None])
    asked.send(QUERIES)
    consumer = Consumer(BROKER | {"group.id": "earlier"})
    consumer.commit(offsets=[TopicPartition(topic.name, 0, 1000)], asynchronous=False)
    consumer.close()
    topic.input["kafka"]["config"] = {"group.id": "earlier"}

    project = Project(tmp_path, **SETTINGS, input=topic.input | {"time": "time"})
    project.change(queries=asked.input)
    with Launch(project, *FLINK, known_key=True) as run:
        assert run.exit_code() == 0, run.said
    assert project.published() == expected
    assert "All 20 steps are released" in run.said
    assert "Some messages were rejected" in run.said
    assert not running_jobs()
