"""Makes `confluent-kafka` clients for a topic's cluster, and decides when to stop waiting for it.

librdkafka reconnects for ever, and reports most failures only to a callback. Here they become one
of two errors: `FastGameError` if the operator must change something, and `BrokerError` if asking
again may help.
"""

import logging
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.kafka.properties import TIMEOUT_PROPERTY, native_properties
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka

_CLIENT_LOG = logging.getLogger("librdkafka")
# What a job's `config` may override.
CONSUMER_DEFAULTS = {
    "check.crcs": True,  # Otherwise a byte that changed on the broker's disk is read as data.
    "fetch.queue.backoff.ms": 5,  # Otherwise the client sleeps a second when its queue is full.
    "fetch.wait.max.ms": 10,
    "reconnect.backoff.max.ms": 1000,
}
# What `config` cannot override. The job keeps its own offsets, reads no aborted records, and must
# hear of expired offsets rather than skip them.
_CONSUMER_REQUIRED = {
    "group.id": "fastgame",  # The client insists on one, but it is never joined.
    "isolation.level": "read_committed",
    "auto.offset.reset": "error",
    "enable.partition.eof": True,
    "enable.auto.offset.store": False,
    "allow.auto.create.topics": False,
}


class BrokerError(ConnectionError):
    """A broker that gave no answer. Nothing is lost by asking again."""


def client() -> Any:
    """The package `confluent_kafka`, which is an optional dependency."""
    try:
        import confluent_kafka.admin
    except ImportError:
        raise FastGameError("Reading Kafka needs `pip install 'fastgame-beam[kafka]'`.") from None
    return confluent_kafka


class Connection:
    """An admin client and, once it is needed, a consumer. Use it from one thread, and close it.

    Attributes:
        admin: The admin client, whose methods `ask` takes.
        timeout: How many seconds to wait for a broker that does not answer.
    """

    def __init__(self, kafka: Kafka) -> None:
        self._kafka = kafka
        self._api = client()
        self._errors: list[Any] = []  # what the clients have reported since the last answer
        hooks = {"error_cb": self._errors.append, "logger": _CLIENT_LOG}
        self._properties: dict[str, Any] = {**native_properties(kafka), **hooks}
        timeout_ms = dict(kafka.config).get(TIMEOUT_PROPERTY, "60000")
        if not timeout_ms.isdecimal():
            raise FastGameError(f"`{TIMEOUT_PROPERTY}` in `kafka.config` must be a whole number.")
        self.timeout = int(timeout_ms) / 1000
        self.admin = self._new_client(self._api.admin.AdminClient, self._properties)
        self._consumer: Any = None

    def close(self) -> None:
        if self._consumer is not None:
            self._consumer.close()
        self._consumer = None
        self.admin = None

    def consumer(self) -> Any:
        if self._consumer is None:
            properties = CONSUMER_DEFAULTS | self._properties | _CONSUMER_REQUIRED
            self._consumer = self._new_client(self._api.Consumer, properties)
        return self._consumer

    def ask(
        self, method: Callable[..., Mapping[Any, Future[Any]]], about: Any, **options: Any
    ) -> dict[Any, Any]:
        """Calls a method of `admin` until the broker answers, as it does not while it restarts.

        `about` is the method's first argument, such as the topics to describe. The result is the
        method's dict, with each future replaced by its value. It gives up after `timeout` seconds.
        """
        began = time.monotonic()
        deadline = began + self.timeout
        while True:
            futures = method(about, request_timeout=min(self.timeout, 10), **options)
            try:
                answers = {key: self._await(future, deadline) for key, future in futures.items()}
            except self._api.KafkaException as failure:
                self._check_worth_repeating(failure.args[0], time.monotonic() - began)
                self.note_error(failure.args[0])
                self.check_waiting(deadline)
                time.sleep(0.2)
            else:
                self._errors.clear()
                return answers

    def note_error(self, error: Any) -> None:
        """Keeps a `KafkaError` for `check_waiting` to judge."""
        self._errors.append(error)

    def check_waiting(self, deadline: float) -> None:
        """Raises if the broker has turned this job away, or `time.monotonic()` is past deadline."""
        codes = self._api.KafkaError
        servers = self._kafka.servers
        refusals = (codes._AUTHENTICATION, codes._SSL, codes.TOPIC_AUTHORIZATION_FAILED)
        for error in self._errors:
            # A broker that goes down during a handshake gives these codes too.
            if error.code() in refusals and "disconnect" not in error.str().lower():
                self._errors.clear()
                raise FastGameError(
                    f"Kafka at {servers} does not let this job read {self._kafka.topic}: "
                    f"{error.str().rstrip('.')}. Check `kafka.config`."
                )
        if time.monotonic() > deadline:
            causes = [each.str() for each in self._errors if each.code() != codes._ALL_BROKERS_DOWN]
            cause = causes[0] if causes else "timed out"
            raise BrokerError(f"Kafka does not answer at {servers}: {cause}")

    def _check_worth_repeating(self, error: Any, seconds_waited: float) -> None:
        """Raises if asking again cannot help: there is no such topic, or a request is refused."""
        codes = self._api.KafkaError
        # A broker that has just started does not know the topic either, for a moment.
        patient = seconds_waited <= min(self.timeout / 2, 5)
        if error.code() == codes.UNKNOWN_TOPIC_OR_PART and not patient:
            raise FastGameError(
                f"Kafka at {self._kafka.servers} has no topic `{self._kafka.topic}`. "
                "Check `kafka.topic`."
            ) from None
        if error.code() in (
            codes._UNSUPPORTED_FEATURE,
            codes.UNSUPPORTED_VERSION,
            codes.INVALID_REQUEST,
            codes.POLICY_VIOLATION,
            codes.CLUSTER_AUTHORIZATION_FAILED,
        ):
            raise FastGameError(
                f"Kafka at {self._kafka.servers} does not serve a request that this job needs: "
                f"{error.str().rstrip('.')}."
            ) from None

    def _await(self, future: Future[Any], deadline: float) -> Any:
        while True:
            try:
                return future.result(0.1)
            except TimeoutError:
                self.admin.poll(0)  # which runs the error callback
                self.check_waiting(deadline)

    def _new_client(self, client_class: Any, properties: dict[str, Any]) -> Any:
        try:
            return client_class(properties)
        except self._api.KafkaException as failure:
            raise FastGameError(
                f"`kafka.config` does not suit librdkafka: {failure.args[0].str().rstrip('.')}."
            ) from None
