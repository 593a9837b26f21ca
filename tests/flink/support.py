"""Topics and jobs on the services of `deploy/stack run`."""

import contextlib
import io
import json
import os
import secrets
import signal
import subprocess
import sys
import time
import urllib.request
from datetime import UTC, datetime

import fastavro
import numpy as np
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from tests.support import FASTGAME, ROOT, Project

BROKER = {"bootstrap.servers": "localhost:9092"}
MASTER = "--flink_master=localhost:8081"
JOB_SERVER = ["--job_endpoint=localhost:8099", "--environment_type=LOOPBACK", "--parallelism=2"]
FLINK = [*JOB_SERVER, MASTER]

EVENT = {"time": {"type": "long", "logicalType": "timestamp-micros"}, "x": "double", "y": "double"}
EVENT |= dict.fromkeys(("key", "user", "side"), "string")
QUERY = {"release": "string", "key": "string", "time": EVENT["time"]}

# The command has no way to choose the noise key, and must not have one.
_WITH_KNOWN_KEY = """
import sys
from fastgame_beam.pipelines import cli
from fastgame_beam.pipelines.runs import resume
from tests.support import KEY
resume.new_noise_key = lambda: KEY
sys.exit(cli.main())
"""


def rest(path, body=None, method=None):
    data = body and json.dumps(body).encode()
    request = urllib.request.Request(f"http://localhost:8081/{path}", data, method=method)
    with urllib.request.urlopen(request) as response:
        return json.load(response)


def running_jobs():
    jobs = rest("jobs")["jobs"]
    return [job["id"] for job in jobs if job["status"] not in ("FINISHED", "CANCELED", "FAILED")]


def steps_from(start, count, every="1s"):
    """`start` is in seconds since 1970."""
    return {"start": datetime.fromtimestamp(start, UTC).isoformat(), "every": every, "count": count}


def assert_exact(project, start, times_ms):
    """Every step is there once, and holds just the events of key `a` before its end."""
    steps = np.array([row["step"] for row in project.rows() if row["query"] == "a"])
    assert steps.tolist() == list(range(1, len(steps) + 1))
    before_end = np.searchsorted(np.sort(times_ms), (start + steps) * 1000)
    assert project.series("a") == before_end.tolist()
    assert before_end[-1] == len(times_ms)


class Topic:
    """A new topic of plain Avro messages. `times` holds the broker's record of each, in ms."""

    def __init__(self, folder, watermark, fields=EVENT, partitions=2):
        self.name, self.times = f"topic-{secrets.token_hex(4)}", []
        kind = {"append_time": "LogAppendTime", "create_time": "CreateTime"}[watermark]
        config = {"message.timestamp.type": kind, "retention.ms": "-1"}
        admin = AdminClient(BROKER)
        admin.create_topics([NewTopic(self.name, partitions, config=config)])[self.name].result()
        self._producer = Producer(BROKER | {"enable.idempotence": True})

        nullable = [{"name": n, "type": ["null", t], "default": None} for n, t in fields.items()]
        schema = {"type": "record", "name": "Message", "fields": nullable}
        self._schema = fastavro.parse_schema(schema)
        folder.mkdir(parents=True, exist_ok=True)
        (file := folder / f"{self.name}.avsc").write_text(json.dumps(schema))
        kafka = {"servers": "localhost:9092", "expansion_service": "localhost:8097"}
        kafka |= {"topic": self.name, "watermark": watermark}
        self.input = {"kafka": kafka, "framing": "plain", "schemas": str(file)}

    def send(self, records, partitions=(0, 1)):
        """Records, or raw values, in turn to each partition. A `time` is the producer's too."""
        for number, value in enumerate(records):
            at = 0
            if isinstance(value, dict):
                at = value.get("time", 0) // 1000
                fastavro.schemaless_writer(out := io.BytesIO(), self._schema, value)
                value = out.getvalue()
            partition = partitions[number % len(partitions)]
            self._producer.produce(
                self.name, value, partition=partition, timestamp=at, on_delivery=self._delivered
            )
            if number % 50_000 == 49_999:
                self._producer.flush()
        assert self._producer.flush(60) == 0

    def _delivered(self, error, message):
        assert error is None
        self.times.append(message.timestamp()[1])


class Launch:
    """`fastgame run` in a process of its own, as a context that leaves nothing running."""

    def __init__(self, project: Project, *options, known_key=False):
        self.project, self._log = project, project.folder / f"run-{time.time_ns()}.log"
        command = [sys.executable, "-c", _WITH_KNOWN_KEY] if known_key else FASTGAME
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*command, "run", project.file, *options],
                stdout=log,
                stderr=log,
                cwd=ROOT,
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            for job in running_jobs():
                rest(f"jobs/{job}", method="PATCH")
            self.kill_workers()
            self.process.kill()
            self.process.wait()

    @property
    def said(self):
        return self._log.read_text()

    @property
    def released(self):
        folder = self.project.out / "releases"
        return len(os.listdir(folder)) if folder.exists() else 0

    def kill_workers(self):
        """All of them: Flink takes three minutes to miss one that has had no work yet."""
        listing = ["ps", "-o", "pid=", "--ppid", str(self.process.pid)]
        for worker in subprocess.run(listing, capture_output=True).stdout.split():
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(worker), signal.SIGKILL)

    def until(self, condition, seconds=180):
        deadline = time.monotonic() + seconds
        while not condition():
            assert self.process.poll() is None and time.monotonic() < deadline, self.said
            time.sleep(0.2)

    def until_now_is_out(self):
        """Waits for the step that the wall clock is in. Steps must be seconds."""
        start = datetime.fromisoformat(self.project.settings["steps"]["start"]).timestamp()
        step = int(time.time() - start) + 1
        self.until(lambda: self.released >= step)

    def exit_code(self, seconds=180):
        try:
            return self.process.wait(seconds)
        except subprocess.TimeoutExpired:
            raise AssertionError(self.said) from None
