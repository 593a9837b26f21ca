"""Topics on the broker of `deploy/stack`."""

import io
import json
import os
import secrets
import signal
import time
from datetime import UTC, datetime
from pathlib import Path

import fastavro
import numpy as np
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

BROKER = {"bootstrap.servers": "localhost:9092", "log_level": 0}

EVENT = {"time": {"type": "long", "logicalType": "timestamp-micros"}, "x": "double", "y": "double"}
EVENT |= dict.fromkeys(("key", "user", "side"), "string")
QUERY = {"release": "string", "key": "string", "time": EVENT["time"]}


def kill_service(name):
    """The stack starts it again."""
    os.kill(int(Path(os.environ["STACK_DIR"], f"{name}.pid").read_text()), signal.SIGKILL)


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

    def __init__(self, folder, watermark, fields=EVENT, partitions=2, config=None):
        self.name, self.times = f"topic-{secrets.token_hex(4)}", []
        kind = {"append_time": "LogAppendTime", "create_time": "CreateTime"}[watermark]
        self._config = {"message.timestamp.type": kind, "retention.ms": "-1"} | (config or {})
        self._admin = AdminClient(BROKER)
        self._create(partitions)

        nullable = [{"name": n, "type": ["null", t], "default": None} for n, t in fields.items()]
        schema = {"type": "record", "name": "Message", "fields": nullable}
        self._schema = fastavro.parse_schema(schema)
        folder.mkdir(parents=True, exist_ok=True)
        (file := folder / f"{self.name}.avsc").write_text(json.dumps(schema))
        kafka = {"servers": "localhost:9092", "topic": self.name, "watermark": watermark}
        self.input = {"kafka": kafka, "framing": "plain", "schemas": str(file)}

    def _create(self, partitions):
        new = NewTopic(self.name, partitions, config=self._config)
        self._admin.create_topics([new])[self.name].result()
        self._await(partitions)

    def _await(self, partitions):
        """A producer that is too early waits long before it looks again."""
        for _ in range(300):
            found = self._admin.list_topics().topics.get(self.name)
            if found and len(found.partitions) == partitions:
                break
            time.sleep(0.05)
        self._producer = Producer(BROKER | {"enable.idempotence": True})

    def add_partitions(self, total):
        self._admin.create_partitions([NewPartitions(self.name, total)])[self.name].result()
        self._await(total)

    def make_again(self, partitions=2):
        self._admin.delete_topics([self.name])[self.name].result()
        self._create(partitions)

    def expire(self, partition, before):
        (done,) = self._admin.delete_records(
            [TopicPartition(self.name, partition, before)]
        ).values()
        done.result()

    def await_compaction(self, offset):
        """Until the broker has compacted the first partition up to an offset."""
        cleaned = Path(os.environ["STACK_DIR"], "kafka/cleaner-offset-checkpoint")
        deadline = time.monotonic() + 60
        while not (cleaned.exists() and f"{self.name} 0 {offset}\n" in cleaned.read_text()):
            assert time.monotonic() < deadline
            time.sleep(0.2)

    def encoded(self, record):
        fastavro.schemaless_writer(out := io.BytesIO(), self._schema, record)
        return out.getvalue()

    def send(self, records, partitions=(0, 1), producer=None, **options):
        """Records, or raw values, in turn to each partition. A `time` is the producer's too."""
        options["on_delivery"] = self._delivered
        producer = self._producer if producer is None else producer
        for number, value in enumerate(records):
            at = 0
            if isinstance(value, dict):
                at, value = value.get("time", 0) // 1000, self.encoded(value)
            partition = partitions[number % len(partitions)]
            producer.produce(self.name, value, partition=partition, timestamp=at, **options)
            if number % 50_000 == 49_999:
                producer.flush()
        assert producer.flush(60) == 0

    def transaction(self, records, partitions=(0, 1), **options):
        """Sends them, and returns the producer with its transaction still open."""
        producer = Producer(BROKER | {"transactional.id": secrets.token_hex(4)})
        producer.init_transactions(60)
        producer.begin_transaction()
        self.send(records, partitions, producer, **options)
        return producer

    def send_aborted(self, records, partitions=(0, 1)):
        times = [*self.times]
        self.transaction(records, partitions).abort_transaction(60)
        self.times[:] = times

    def _delivered(self, error, message):
        assert error is None
        self.times.append(message.timestamp()[1])
