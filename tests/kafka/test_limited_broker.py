"""Services that speak Kafka's protocol often leave out some of its requests."""

import contextlib
import re
import socket
import socketserver
import threading
import time

import pytest

from tests.kafka.support import Topic
from tests.support import Project, during

pytestmark = pytest.mark.kafka

# In the answer to ApiVersions: the key of DescribeConfigs, its versions, and the next key.
DESCRIBE_CONFIGS = re.compile(rb"\x00\x20(\x00.\x00.\x00\x00\x21)", re.DOTALL)


class WithoutDescribeConfigs(socketserver.BaseRequestHandler):
    """Relays to the stack's broker, and hides that it can describe a topic's configuration."""

    def handle(self):
        with socket.create_connection(("localhost", 9092)) as broker:
            answering = threading.Thread(target=self.relay_answers, args=(broker,))
            answering.start()
            with contextlib.suppress(OSError):
                while request := self.request.recv(2**16):
                    broker.sendall(request)
            broker.shutdown(socket.SHUT_RDWR)
            answering.join()

    def relay_answers(self, broker):
        its_address = b"localhost" + (9092).to_bytes(4)
        our_address = b"localhost" + self.server.server_address[1].to_bytes(4)
        with broker.makefile("rb") as answers, contextlib.suppress(OSError):
            while size := answers.read(4):
                answer = answers.read(int.from_bytes(size)).replace(its_address, our_address)
                self.request.sendall(size + DESCRIBE_CONFIGS.sub(b"\x7f\x00\\1", answer))


def test_a_broker_with_no_describe_configs_is_read_and_its_holes_are_reported(tmp_path, caplog):
    topic = Topic(tmp_path, "create_time")
    topic.transaction([{"key": "a", "time": during(1)}] * 3).commit_transaction(60)
    time.sleep(0.5)  # The broker writes the marker after it has answered.
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), WithoutDescribeConfigs) as relay:
        relay.daemon_threads = True
        threading.Thread(target=relay.serve_forever, args=(0.01,)).start()
        try:
            topic.input["kafka"]["servers"] = f"localhost:{relay.server_address[1]}"
            topic.input["kafka"]["config"] = {"default.api.timeout.ms": 10_000}
            project = Project(tmp_path, input=topic.input)
            project.run(1)
        finally:
            relay.shutdown()
    assert project.series("a") == [3]
    assert "does not say whether the topic is compacted" in caplog.text
