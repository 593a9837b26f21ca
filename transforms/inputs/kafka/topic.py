"""A connection to one topic: lists its partitions, and fetches ranges of committed records."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import now_micros
from fastgame_beam.transforms.inputs.kafka.offsets import ACCEPT, Extent, Listing, Range
from fastgame_beam.transforms.inputs.kafka.properties import PATIENCE, native_properties
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka

PRODUCERS_TIMES = (
    "The Kafka topic has producers' times, not the broker's. Set its "
    "`message.timestamp.type` to LogAppendTime, or use `watermark: create_time`."
)
_CLIENT_LOG = logging.getLogger("librdkafka")
_POLL_SECONDS = 0.02
_SETTINGS_SECONDS = 30
_AT_ONCE = 2**11  # these stay in the processor's cache while they are turned into columns
# By default the client sleeps for a second whenever its queue is full.
TUNING = {"fetch.queue.backoff.ms": 5, "fetch.wait.max.ms": 10, "reconnect.backoff.max.ms": 1000}
_REQUIRED = {
    "group.id": "fastgame",  # the client insists on one, but it is never joined
    "isolation.level": "read_committed",
    "auto.offset.reset": "error",
    "enable.partition.eof": True,
    "enable.auto.offset.store": False,
    "allow.auto.create.topics": False,
}


class BrokerError(ConnectionError):
    """A broker that gave no answer. Nothing is lost by asking again."""


def client() -> Any:
    try:
        import confluent_kafka.admin
    except ImportError:
        raise FastGameError("Reading Kafka needs `pip install 'fastgame-beam[kafka]'`.") from None
    return confluent_kafka


class Topic:
    """Use it from one thread, and close it."""

    def __init__(self, kafka: Kafka) -> None:
        self._kafka, self._api = kafka, client()
        self._errors: list[Any] = []
        hooks = {"error_cb": self._errors.append, "logger": _CLIENT_LOG}
        self._properties: dict[str, Any] = {**native_properties(kafka), **hooks}
        if not (patience := dict(kafka.config).get(PATIENCE, "60000")).isdecimal():
            raise FastGameError(f"`{PATIENCE}` in `kafka.config` must be a whole number.")
        self._patience = int(patience) / 1000
        self._admin = self._connect(self._api.admin.AdminClient, self._properties)
        self._consumer: Any = None
        self._settings: tuple[float, dict[str, str]] = (-float("inf"), {})

    def close(self) -> None:
        if self._consumer is not None:
            self._consumer.close()
        self._consumer = self._admin = None

    def listing(self) -> Listing:
        api, name, at = self._api, self._kafka.topic, now_micros()
        (about,) = self._ask(self._admin.describe_topics, api.TopicCollection([name])).values()
        numbers, spec = [partition.id for partition in about.partitions], api.admin.OffsetSpec
        first = self._offsets(numbers, spec.earliest())
        stable = self._offsets(numbers, spec.latest(), "READ_COMMITTED")
        end = self._offsets(numbers, spec.latest())
        extents = {n: Extent(first[n], stable[n], end[n]) for n in numbers}
        lag = None
        if "compact" in (settings := self.settings()).get("cleanup.policy", ""):
            lag = int(settings.get("min.compaction.lag.ms", 0)) * 1000
        return Listing(name, str(about.topic_id), at, extents, lag)

    def settings(self) -> dict[str, str]:
        """The topic's configuration, or none if this user may not see it."""
        if time.monotonic() - self._settings[0] > _SETTINGS_SECONDS:
            resource, found = self._api.admin.ConfigResource("topic", self._kafka.topic), {}
            with contextlib.suppress(FastGameError):
                (entries,) = self._ask(self._admin.describe_configs, [resource]).values()
                found = {key: entry.value for key, entry in entries.items()}
            self._settings = time.monotonic(), found
        return self._settings[1]

    def check_times(self) -> None:
        """For a stream, whose watermark rests on them."""
        kind = self.settings().get("message.timestamp.type")
        if (self._kafka.watermark, kind) == ("append_time", "CreateTime"):
            raise FastGameError(PRODUCERS_TIMES)

    def offsets_at(self, listing: Listing, micros: int) -> dict[int, int]:
        """In each partition, the first offset with this time or a later one."""
        spec = self._api.admin.OffsetSpec.for_timestamp(max(micros // 1000, 0))
        found = self._offsets([*listing.extents], spec)
        return {n: at if at >= 0 else listing.extents[n].stable for n, at in found.items()}

    def fetch(self, part: Range) -> Iterator[list[Any]]:
        """All the committed records of a range, a few at a time."""
        checked = 0
        for some in self._records(part):
            if some[-1].offset() >= part.whole_from:
                checked += sum(message.offset() >= part.whole_from for message in some)
            yield some
        if checked < part.end - max(part.start, part.whole_from):
            raise FastGameError(
                f"{self._kafka.topic} is compacted, and partition {part.partition} lacks records "
                "that this job has not read. Give the topic a `min.compaction.lag.ms` that is "
                f"longer than any pause between runs. {ACCEPT}"
            )

    def _records(self, part: Range) -> Iterator[list[Any]]:
        """The range may end in a transaction's marker or in aborted records, which never come."""
        api, reached = self._api, part.start
        if self._consumer is None:
            self._consumer = self._connect(api.Consumer, TUNING | self._properties | _REQUIRED)
        self._consumer.assign([api.TopicPartition(self._kafka.topic, part.partition, reached)])
        try:
            deadline = time.monotonic() + self._patience
            while reached < part.end:
                some = self._consumer.consume(min(_AT_ONCE, part.end - reached), _POLL_SECONDS)
                before = reached
                if any(map(api.Message.error, some)):
                    reached = max(reached, *(self._passed(m) for m in some if m.error()))
                    some = [message for message in some if not message.error()]
                if some:
                    reached = max(reached, some[-1].offset() + 1)
                while some and some[-1].offset() >= part.end:
                    some.pop()
                if some:
                    yield some
                if reached > before:
                    deadline = time.monotonic() + self._patience
                else:
                    self._check_waiting(deadline)
        finally:
            self._consumer.unassign()

    def _passed(self, event: Any) -> int:
        """The offset that an event shows to have been reached."""
        error, codes = event.error(), self._api.KafkaError
        if error.code() == codes._PARTITION_EOF:
            return int(event.offset())
        if error.code() == codes._AUTO_OFFSET_RESET:
            raise BrokerError(f"{self._kafka.topic} lost records while they were being read")
        # After a batch that it cannot read, the client could go on with the next.
        if error.code() in (codes._BAD_MSG, codes._BAD_COMPRESSION, codes._NOT_IMPLEMENTED):
            raise FastGameError(
                f"{self._kafka.topic} has records that cannot be read: {error.str()}."
            )
        self._errors.append(error)
        return 0

    def _offsets(
        self, partitions: list[int], spec: Any, isolation: str = "READ_UNCOMMITTED"
    ) -> dict[int, int]:
        asked = {self._api.TopicPartition(self._kafka.topic, n): spec for n in partitions}
        level = self._api.IsolationLevel[isolation]
        found = self._ask(self._admin.list_offsets, asked, isolation_level=level)
        return {key.partition: result.offset for key, result in found.items()}

    def _ask(
        self, call: Callable[..., Mapping[Any, Future[Any]]], about: Any, **options: Any
    ) -> dict[Any, Any]:
        """Asks again until the broker answers, as it does not while it restarts."""
        began = time.monotonic()
        while True:
            futures = call(about, request_timeout=min(self._patience, 10), **options)
            try:
                answers = {key: self._result(future, began) for key, future in futures.items()}
            except self._api.KafkaException as failure:
                self._errors.append(error := failure.args[0])
                # A broker that has just started says so too.
                unknown = error.code() == self._api.KafkaError.UNKNOWN_TOPIC_OR_PART
                if unknown and time.monotonic() - began > min(self._patience / 2, 5):
                    raise FastGameError(
                        f"Kafka at {self._kafka.servers} has no topic `{self._kafka.topic}`. "
                        "Check `kafka.topic`."
                    ) from None
                self._check_waiting(began + self._patience)
                time.sleep(0.2)
            else:
                self._errors.clear()
                return answers

    def _result(self, future: Future[Any], began: float) -> Any:
        while True:
            try:
                return future.result(0.1)
            except TimeoutError:
                self._admin.poll(0)
                self._check_waiting(began + self._patience)

    def _check_waiting(self, deadline: float) -> None:
        codes, servers = self._api.KafkaError, self._kafka.servers
        refusals = (codes._AUTHENTICATION, codes._SSL, codes.TOPIC_AUTHORIZATION_FAILED)
        for error in self._errors:
            if error.code() in refusals and "disconnect" not in error.str().lower():
                self._errors.clear()
                raise FastGameError(
                    f"Kafka at {servers} does not let this job read {self._kafka.topic}: "
                    f"{error.str().rstrip('.')}. Check `kafka.config`."
                )
        if time.monotonic() > deadline:
            told = [each.str() for each in self._errors if each.code() != codes._ALL_BROKERS_DOWN]
            raise BrokerError(f"Kafka does not answer at {servers}: {(told or ['timed out'])[0]}")

    def _connect(self, kind: Any, properties: dict[str, Any]) -> Any:
        try:
            return kind(properties)
        except self._api.KafkaException as failure:
            raise FastGameError(
                f"`kafka.config` does not suit librdkafka: {failure.args[0].str().rstrip('.')}."
            ) from None
