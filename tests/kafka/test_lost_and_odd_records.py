"""Records that a broker compacts or damages, and messages that no job may stop for."""

import json
import os
import time
from pathlib import Path

import pytest

from fastgame_beam.core.errors import FastGameError
from tests.kafka.support import Topic
from tests.support import Project, during

pytestmark = pytest.mark.kafka

COMPACTED = {
    "cleanup.policy": "compact",
    "segment.ms": "1",
    "min.cleanable.dirty.ratio": "0",
    "min.compaction.lag.ms": str(7 * 86_400_000),
}


def hits(step, count):
    return [{"key": "a", "time": during(step)}] * count


def compacted_job(folder, watermark):
    topic = Topic(folder, watermark, partitions=1, config=COMPACTED)
    return topic, Project(folder, input=topic.input | {"time": "time"})


def test_a_backfill_that_was_compacted_within_the_lag_is_a_gap(tmp_path):
    topic, project = compacted_job(tmp_path, "create_time")
    topic.send(hits(1, 1), (0,), key="first")
    project.run(1)
    topic.send(hits(2, 200), (0,), key="same")
    topic.send(hits(3, 1), (0,), key="last")
    topic.await_compaction(201)
    with pytest.raises(FastGameError, match=r"is compacted.*from offset 1\..*LogAppendTime"):
        project.run(3)
    assert project.series("a") == [1]


def test_a_new_job_is_told_that_its_topic_was_compacted_before_it_began(tmp_path, caplog):
    topic, project = compacted_job(tmp_path, "create_time")
    topic.send(hits(1, 200), (0,), key="same")
    topic.send(hits(2, 1), (0,), key="last")
    topic.await_compaction(200)
    project.run(2)
    assert project.series("a") == [1, 2] and "The topic is compacted" in caplog.text


@pytest.mark.parametrize("watermark", ["create_time", "append_time"])
def test_the_holes_of_transactions_are_no_gap_within_the_lag(tmp_path, watermark):
    topic, project = compacted_job(tmp_path, watermark)
    topic.send(hits(1, 1), (0,), key="first")
    project.run(1)
    stamped_now = [topic.encoded(record) for record in hits(2, 3)]
    for _ in range(2):
        topic.transaction(stamped_now, (0,), key="same").commit_transaction(60)
    time.sleep(0.5)  # The broker writes the marker after it has answered.
    project.run(2)
    assert project.series("a") == [1, 7]


def test_a_byte_that_changed_on_the_brokers_disk_moves_no_count(tmp_path):
    topic = Topic(tmp_path, "create_time", partitions=1)
    project = Project(tmp_path, input=topic.input)
    topic.send([hits(1, 1)[0] | {"user": "marker"}], (0,))
    (log,) = Path(os.environ["STACK_DIR"]).glob(f"kafka/{topic.name}-0/*.log")
    with log.open("r+b") as file:
        file.seek(file.read().index(b"a\x02\x0cmarker"))
        file.write(b"b")
    with pytest.raises(FastGameError, match=r"cannot be read.*CRC"):
        project.run(1)
    assert project.series("b") == []


def test_one_persons_two_currencies_and_other_odd_messages_stop_no_run(tmp_path):
    def order(step, user, amount, **more):
        fields = {"time": during(step), "user": user, "key": "a", "amount": amount}
        return json.dumps(fields | more).encode()

    topic = Topic(tmp_path, "create_time")
    value = {"field": "amount", "min": 0, "max": 10}
    project = Project(
        tmp_path,
        input={"kafka": topic.input["kafka"], "framing": "json", "time": "time", "time_unit": "us"},
        privacy={"rho": 1e12, "unit": {"field": "user", "max_events": 5}},
        releases={"spent": {"kind": "sums", "key": "key", "keys": ["a", "b"], "value": value}},
    )
    topic.send([order(1, f"u{n}", "$2") for n in range(20)])
    project.run(1)
    odd = [order(2, "odd", amount, key="b") for amount in ("$5", "€5", "1,000", "\udc80")]
    odd += [order(2, "odd", 1, time="soon")] * 900 + [b"\xff", b"[" * 100_000, None]
    topic.send(odd + [order(2, f"u{n}", "$2") for n in range(20)])
    project.run(2)
    assert project.series("a") == pytest.approx([40, 80], abs=0.01)


@pytest.mark.parametrize(("watermark", "warned"), [("create_time", True), ("append_time", False)])
def test_only_a_first_run_on_producers_times_is_warned_of_compaction(
    tmp_path, caplog, watermark, warned
):
    topic, project = compacted_job(tmp_path, watermark)
    project.change(input=topic.input | {"time": "time"})
    project.run(1)
    assert ("could later cause a gap" in caplog.text) == warned
    caplog.clear()
    project.run(2)
    assert "could later cause a gap" not in caplog.text
