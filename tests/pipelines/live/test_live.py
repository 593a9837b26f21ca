"""Live jobs, as far as they go without Java. tests/flink has the rest."""

import io
import json
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import fastavro
import grpc
import pytest
from google.pubsub_v1 import PullRequest, PullResponse

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from fastgame_beam.pipelines.runs.failures import failure, refusal_in
from fastgame_beam.pipelines.runs.mode import in_its_mode
from fastgame_beam.pipelines.runs.runner import beam_options, is_embedded, is_portable
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from tests.support import FASTGAME, Project

KAFKA = {"kafka": {"servers": "localhost:1", "topic": "events"}, "framing": "json"}
PUBSUB = {"pubsub": {"subscription": "projects/project/subscriptions/events"}, "framing": "json"}
JOB_SERVER = ["--job_endpoint=localhost:1", "--environment_type=LOOPBACK"]


@pytest.fixture
def subscriptions(monkeypatch):
    """The messages that wait in each subscription of a small Pub/Sub server."""
    waiting = {}

    def pull(request, _):
        time.sleep(0.05)
        name = PullRequest.deserialize(request).subscription.rpartition("/")[2]
        messages = [
            {"ack_id": "id", "message": {"data": data, "publish_time": at}}
            for at, data in waiting.pop(name, [])
        ]
        return PullResponse.serialize(PullResponse(received_messages=messages))

    methods = {"Pull": pull, "Acknowledge": lambda *_: b""}
    handlers = {name: grpc.unary_unary_rpc_method_handler(call) for name, call in methods.items()}
    service = grpc.method_handlers_generic_handler("google.pubsub.v1.Subscriber", handlers)
    server = grpc.server(ThreadPoolExecutor(2), [service])
    port = server.add_insecure_port("127.0.0.1:0")
    monkeypatch.setenv("PUBSUB_EMULATOR_HOST", f"127.0.0.1:{port}")
    server.start()
    yield waiting
    server.stop(None)


@pytest.mark.slow
def test_avro_from_pubsub_is_released_with_its_queries_up_to_the_horizon(tmp_path, subscriptions):
    schema = {"type": "record", "name": "Event", "fields": [{"name": "key", "type": "string"}]}
    (tmp_path / "event.avsc").write_text(json.dumps(schema))
    fastavro.schemaless_writer(event := io.BytesIO(), schema, {"key": "a"})
    day = [datetime(2020, 1, number, 12, tzinfo=UTC) for number in (1, 2, 3)]
    subscriptions["events"] = [(day[n], event.getvalue()) for n in (0, 2, 2)] + [(day[0], b"\xff")]
    subscriptions["asked"] = [(day[1], b'{"release": "hits", "key": "a", "name": "mine"}')]
    project = Project(
        tmp_path,
        input=PUBSUB | {"framing": "plain", "schemas": "event.avsc"},
        queries=PUBSUB | {"pubsub": {"subscription": "projects/project/subscriptions/asked"}},
    )
    command = [*FASTGAME, "run", project.file, "--runner=BundleBasedDirectRunner"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    assert project.series("a") == [1, 1, 3, 3, 3, 3, 3, 3]
    assert [row["step"] for row in project.rows() if row["query"] == "mine"] == [2]
    assert "Some messages were rejected" in run.stderr

    (project.out / "releases/step-000008.jsonl").unlink()
    with pytest.raises(FastGameError, match="without the Beam state"):
        run_job(read_job(project.file), ["--runner=BundleBasedDirectRunner"])


@pytest.mark.parametrize(
    ("input", "options", "reason"),
    [
        (PUBSUB, [], "needs Dataflow"),
        (PUBSUB, ["--runner=DirectRunner"], "needs Dataflow"),
        (PUBSUB, JOB_SERVER, "cannot read Pub/Sub on Flink"),
    ],
)
def test_a_job_that_cannot_run_is_refused_before_it_publishes(tmp_path, input, options, reason):
    project = Project(tmp_path, input=input)
    with pytest.raises(FastGameError, match=reason):
        run_job(read_job(project.file), options)
    assert not project.out.exists()


@pytest.mark.slow
def test_a_service_that_is_down_is_named(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        options = [*JOB_SERVER, f"--job_endpoint={address}", "--job_server_timeout=1"]
        on_files = Project(tmp_path / "files")
        on_files.add("events", [{"step": 1, "key": "a"}])
        with pytest.raises(FastGameError, match="`--job_endpoint` does not answer"):
            run_job(read_job(on_files.file), options)
        kafka = KAFKA["kafka"] | {"expansion_service": address}
        live = Project(tmp_path / "live", input=KAFKA | {"kafka": kafka})
        with pytest.raises(FastGameError, match="Flink does not answer"):
            run_job(read_job(live.file), [*options, f"--flink_master={address}"])


def test_until_is_refused_since_the_job_could_not_go_on_after_it(tmp_path):
    with pytest.raises(FastGameError, match="are for files and Kafka"):
        Project(tmp_path, input=PUBSUB).run(until_step=2)


@pytest.mark.parametrize(
    ("began", "options", "bounded", "live"),
    [
        (None, [], False, False),
        (None, JOB_SERVER, False, True),
        (None, JOB_SERVER, True, False),
        ("in runs", JOB_SERVER, False, False),
        ("as a stream", JOB_SERVER, False, True),
        ("as a stream", JOB_SERVER, True, None),
        ("as a stream", [], False, None),
    ],
)
def test_a_job_on_kafka_stays_what_it_began_as(tmp_path, began, options, bounded, live):
    job = read_job(Project(tmp_path, input=KAFKA).file)
    if began:
        bookmarks = {"hits": {}} if began == "in runs" else {}
        StateFolder(job.state).commit(Commit(1, {}, {}, not bookmarks, bookmarks=bookmarks))
    embedded = is_embedded(beam_options(options))
    if live is None:
        with pytest.raises(FastGameError, match="began as a stream"):
            in_its_mode(job, bounded=bounded, embedded=embedded)
    else:
        assert in_its_mode(job, bounded=bounded, embedded=embedded).live == live


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (["--runner=FlinkRunner"], "No jar is downloaded"),
        (["--runner=PortableRunner"], "--job_endpoint"),
        (["--job_endpoint=localhost:1"], "where Python workers run"),
        (["--flink_master=localhost:1"], "needs `--job_endpoint`"),
        (["--runner=DataflowRunner"], "need fastgame-beam"),
    ],
)
def test_options_that_would_download_or_be_ignored_are_refused(options, reason):
    with pytest.raises(FastGameError, match=reason):
        beam_options(options)


def test_a_job_endpoint_is_enough_to_leave_the_embedded_runner():
    assert is_portable(beam_options(JOB_SERVER))


def test_a_refusal_is_told_from_a_failure_that_a_restart_may_mend():
    trace = "java.lang.RuntimeException: Failed\n\tat a.B(B.java:1)\nCaused by: x.Y: Traceback\n"
    refusal = "fastgame_beam.core.errors.FastGameError: Put it back. [while running 'Clock']\n"
    assert refusal_in(trace + refusal) == "Put it back."
    assert refusal_in(trace + "OSError: Disk full\n") is None
    assert str(failure(trace + "OSError: Disk full\n")) == "The job failed: OSError: Disk full."
