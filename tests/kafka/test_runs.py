"""Kafka in bounded runs, against a real broker."""

import json
import os
import re
import signal
import subprocess
import time
from datetime import date, timedelta
from pathlib import Path

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.new_input import messages as new_messages
from tests.kafka.every_kind import QUERIES, SETTINGS, events, on_files
from tests.kafka.support import QUERY, Topic, assert_exact, kill_service, steps_from
from tests.support import FASTGAME, ROOT, Project, during

pytestmark = pytest.mark.kafka


def hits(step, count):
    return [{"key": "a", "time": during(step)}] * count


def job_on(folder, **options):
    topic = Topic(folder, "create_time", **options)
    return topic, Project(folder, input=topic.input)


def command(project, step, *flags):
    arguments = [*FASTGAME, "run", project.file, f"--until=2020-01-0{step + 1}", *flags]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=120)


def test_runs_in_pieces_publish_the_bytes_of_a_run_on_files(tmp_path, monkeypatch):
    (files := on_files(tmp_path / "files")).run()
    topic, asked = Topic(tmp_path, "create_time"), Topic(tmp_path, "create_time", QUERY)
    project = Project(tmp_path, **SETTINGS, input=topic.input | {"time": "time"})
    project.change(queries=asked.input)
    monkeypatch.setattr(new_messages, "_SPLIT_OFFSETS", 97)
    asked.send(QUERIES)
    topic.send([*events()[:2000], b"\xff not Avro", None])
    project.run(5)
    topic.send_aborted(events()[:500])
    topic.add_partitions(4)
    topic.transaction(events()[2000:], (0, 2)).commit_transaction(60)
    project.run()
    assert project.published() == files.published()
    rejects = (project.state / "rejects/run-000001.jsonl").read_text().splitlines()
    places = {json.loads(line)["position"] for line in rejects}
    assert places == {"partition 0, offset 1000", "partition 1, offset 1000"}


def test_totals_are_exact_through_kills_a_new_partition_aborts_and_a_broker_restart(tmp_path):
    script = [FASTGAME[0], "-m", "tests.kafka.crashes", tmp_path]
    subprocess.run(script, cwd=ROOT, check=True, timeout=400)


def test_an_open_transaction_holds_back_no_step_and_counts_once_it_commits(tmp_path, caplog):
    topic, project = job_on(tmp_path)
    topic.send(hits(1, 4))
    project.run(1)
    producer = topic.transaction(hits(2, 5), (0,))
    topic.send(hits(2, 2))
    project.run(2)
    assert "An open transaction holds back partition 0" in caplog.text
    producer.commit_transaction(60)
    time.sleep(0.5)  # the broker writes the marker after it has answered
    project.run(3)
    assert project.series("a") == [4, 5, 11]


def test_records_that_expired_unread_stop_the_job_until_the_gap_is_accepted(tmp_path):
    topic, project = job_on(tmp_path)
    topic.send(hits(1, 10), (0,))
    topic.expire(0, 2)  # before the job began
    project.run(1)
    topic.send(hits(2, 10), (0,))
    topic.expire(0, 13)
    refused = command(project, 2)
    assert refused.returncode == 3 and "has lost offsets 10 to 12" in refused.stderr
    assert project.series("a") == [8]
    assert command(project, 2, "--accept-gap").returncode == 0
    topic.add_partitions(3)
    topic.send(hits(3, 3), (2,))
    topic.expire(2, 1)
    with pytest.raises(FastGameError, match=r"Partition 2 .* lost offsets 0 to 0"):
        project.run(3)
    assert project.series("a") == [8, 15]


def test_deletions_need_the_topic_from_its_very_start(tmp_path):
    topic, project = job_on(tmp_path)
    project.change(input=topic.input | {"sign": "x"})
    topic.send([hits(1, 1)[0] | {"x": sign} for sign in (1, -1)], (0,))
    topic.expire(0, 1)
    with pytest.raises(FastGameError, match="lost offsets 0 to 0"):
        project.run(1)


def test_a_topic_that_was_made_again_is_read_from_its_start_once_accepted(tmp_path):
    topic, project = job_on(tmp_path)
    topic.send(hits(1, 4))
    project.run(1)
    topic.make_again()
    topic.send(hits(2, 10))
    with pytest.raises(FastGameError, match="deleted and made again"):
        project.run(2)
    assert command(project, 2, "--accept-gap").returncode == 0
    project.run(3)
    assert project.series("a") == [4, 14, 14]
    project.change(input=Topic(tmp_path, "create_time").input)
    with pytest.raises(FastGameError, match="which this job has been reading"):
        project.run(4)


def test_records_that_were_compacted_away_unread_stop_the_job(tmp_path):
    config = {"cleanup.policy": "compact", "segment.ms": "1", "min.cleanable.dirty.ratio": "0"}
    topic, project = job_on(tmp_path, partitions=1, config=config)
    topic.send(hits(1, 1), (0,), key="first")
    project.run(1)
    for step in (2, 3, 4):
        topic.send(hits(step, 3), (0,), key="same")
    topic.await_compaction(7)
    with pytest.raises(FastGameError, match="is compacted"):
        project.run(4)
    assert command(project, 4, "--accept-gap").returncode == 0
    assert project.series("a") == [1, 1, 2, 5]


def test_following_goes_on_through_a_broker_restart(tmp_path):
    topic, start = Topic(tmp_path, "append_time", partitions=3), int(time.time())
    topic.input["kafka"]["config"] = {"default.api.timeout.ms": 1000}
    steps = steps_from(start, 1000) | {"allowed_lateness": "1s"}
    project = Project(tmp_path, input=topic.input, steps=steps)
    follow = [*FASTGAME, "run", project.file, "--follow"]
    with subprocess.Popen(follow, stderr=subprocess.PIPE, text=True) as run:
        try:
            for restart in (True, False):
                topic.send([{"key": "a"}] * 20)
                step, deadline = time.time() - start + 1, time.monotonic() + 90
                while len(project.series("a")) < step:
                    assert run.poll() is None and time.monotonic() < deadline
                    time.sleep(0.2)
                if restart:
                    kill_service("kafka")
        finally:
            run.send_signal(signal.SIGTERM)
        assert "is held, and tried again" in run.stderr.read()
    assert run.returncode == 0
    assert_exact(project, start, topic.times)


@pytest.mark.parametrize("spelling", ["librdkafka", "java", "whole entry"])
def test_tls_and_sasl_with_a_password_from_the_environment(tmp_path, monkeypatch, spelling):
    topic, project = job_on(tmp_path)
    stack = Path(os.environ["STACK_DIR"])
    config = {"security.protocol": "SASL_SSL", "sasl.mechanism": "PLAIN"}
    secret = "{}"
    if spelling != "librdkafka":
        login = 'PlainLoginModule required username="stack" password="${env:SECRET}";'
        if spelling == "whole entry":
            secret, login = login.replace("${env:SECRET}", "{}"), "${env:SECRET}"
        config |= {"sasl.jaas.config": login, "ssl.truststore.type": "PEM"}
        config |= {"ssl.truststore.location": f"{stack}/ca.pem"}
    else:
        config |= {"sasl.username": "stack", "sasl.password": "${env:SECRET}"}
        config |= {"ssl.ca.location": f"{stack}/ca.pem"}
    topic.input["kafka"] |= {"servers": "localhost:9094", "config": config}
    project.change(input=topic.input)
    topic.send(hits(1, 3))
    with pytest.raises(FastGameError, match="environment variable SECRET"):
        project.run(1)
    monkeypatch.setenv("SECRET", secret.format("hunter2"))
    with pytest.raises(FastGameError, match="Invalid username or password") as refusal:
        project.run(1)
    assert "hunter2" not in str(refusal.value)
    password = (stack / "password").read_text().strip()
    monkeypatch.setenv("SECRET", secret.format(password))
    project.run(1)
    assert project.series("a") == [3]
    stored = (file for file in tmp_path.rglob("*") if file.is_file())
    assert not any(password.encode() in file.read_bytes() for file in stored)


def test_a_schema_id_in_a_header_is_read(tmp_path):
    topic, project = job_on(tmp_path)
    schemas = {"7": topic.input["schemas"]}
    project.change(input=topic.input | {"framing": "confluent", "schemas": schemas, "time": "time"})
    prefix, body = b"\0\0\0\0\7", topic.encoded(hits(1, 1)[0])
    topic.send([body] * 2, headers={"trace": b"1", "__value_schema_id": prefix})
    topic.send([prefix + body, body])
    project.run(1)
    assert project.series("a") == [3]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"topic": "absent"}, "has no topic `absent`"),
        ({"servers": "localhost:1"}, "Kafka does not answer at localhost:1"),
        ({"config": {"ssl.truststore.location": "a.jks"}}, "does not suit librdkafka"),
    ],
)
def test_a_wrong_setting_is_named_and_nothing_is_published(tmp_path, change, said):
    topic, project = job_on(tmp_path)
    topic.input["kafka"] |= {"config": {"default.api.timeout.ms": 1000}} | change
    project.change(input=topic.input)
    with pytest.raises((FastGameError, ConnectionError), match=said):
        project.run(1)
    assert not project.out.exists()


def test_a_job_on_kafka_cannot_move_to_files(tmp_path):
    topic, project = job_on(tmp_path)
    project.run(1)
    project.add("same", hits(2, 1))
    project.change(input={"path": "in", "time": "time"})
    with pytest.raises(FastGameError, match="began on Kafka"):
        project.run(2)
    project.change(input=topic.input)
    project.run(2)


def test_the_manuals_first_job_releases_from_its_topic(tmp_path):
    (job,) = re.findall(r"# orders.yaml\n(.*?)```", (ROOT / "docs/kafka.md").read_text(), re.DOTALL)
    topic = Topic(tmp_path, "create_time")
    topic.send([b'{"country": "NO"}'] * 3)
    job = re.sub(r"start: \S+,", f"start: {date.today() - timedelta(2)}T00:00:00Z,", job)
    (tmp_path / "orders.yaml").write_text(job.replace("topic: orders", f"topic: {topic.name}"))
    run = subprocess.run([*FASTGAME, "run", "orders.yaml"], cwd=tmp_path, capture_output=True)
    assert b"3 records: 0 rejected" in run.stdout, run.stderr
    assert '"NO"' in (tmp_path / "out/releases/step-000001.jsonl").read_text()
