"""A schema registry on loopback, which Confluent's own client and serializers can talk to."""

import contextlib
import json
import re
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.serialization import MessageField, SerializationContext

from fastgame_beam.transforms.inputs.formats.messages.broker_messages import MessageDecoder
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka
from fastgame_beam.transforms.inputs.values.spec import Input

ORDERS = SerializationContext("orders", MessageField.VALUE)
_NOT_FOUND = 404, {"error_code": 40403, "message": "Not found"}


def _split(subject):
    """A subject's context, or '' for the default one, and its name within it."""
    qualified = re.fullmatch(r"(:\.[^:]*:)(.*)", subject)
    return qualified.groups() if qualified else ("", subject)


class _Client(SchemaRegistryClient):
    def config(self):
        """Rule executors then keep their keys in Confluent's in-memory key registry."""
        return {"url": "mock://"}


class SchemaRegistry(ThreadingHTTPServer):
    """Ids are counted in each context. Reading a subject among `forbidden` gives 403."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.versions = []
        self.forbidden = set()

    @classmethod
    @contextlib.contextmanager
    def running(cls):
        with cls() as server:
            threading.Thread(target=server.serve_forever, args=(0.01,)).start()
            try:
                yield server
            finally:
                server.shutdown()

    def client(self, context=""):
        return _Client({"url": f"{self.url}/contexts/.{context}" if context else self.url})

    def decoder(self, fields, **settings):
        settings = {"registry": self.url, "framing": "confluent"} | settings
        return MessageDecoder(Input(kafka=Kafka("broker", "orders"), **settings), fields)

    def read(self, messages, fields, **settings):
        return self.decoder(fields, **settings).decode(messages, [0] * len(messages))

    def register(self, subject, body):
        same = [each for each in self.versions if each["subject"] == subject]
        for each in same:
            if body.items() <= each.items():
                return each
        context = [
            each for each in self.versions if _split(each["subject"])[0] == _split(subject)[0]
        ]
        guid = str(uuid.UUID(int=len(self.versions) + 1))
        stored = {"subject": subject, "version": len(same) + 1, "id": len(context) + 1}
        self.versions.append(body | stored | {"guid": guid})
        return self.versions[-1]

    def by_id(self, number, subject):
        """That subject in its context, then in any, and then any subject in its context."""
        context, name = _split(subject)
        found = [(*_split(each["subject"]), each) for each in self.versions if each["id"] == number]
        return [
            *(each for c, n, each in found if (c, n) == (context, name)),
            *(each for _, n, each in found if n == name and not context),
            *(each for c, _, each in found if c == context),
        ]

    def answer(self, address, body):
        url = urlsplit(address)
        query = {key: value for key, (value,) in parse_qs(url.query).items()}
        parts = [unquote(part) for part in url.path.split("/")[1:]]
        context = ""
        if parts[0] == "contexts":
            context, parts = f":{parts[1]}:", parts[2:]

        def qualified(subject):
            return subject if _split(subject)[0] else context + subject

        match parts:
            case ["subjects", subject, "versions"] | ["subjects", subject] if body:
                return 200, self.register(qualified(subject), body)
            case ["subjects", subject, "versions", version]:
                found = [each for each in self.versions if each["subject"] == qualified(subject)]
                found = found[-1:] if version == "latest" else found[int(version) - 1 :]
            case ["schemas", "ids", number, *_]:
                found = self.by_id(int(number), qualified(query.get("subject", "")))
            case ["schemas", "guids", guid]:
                found = [each for each in self.versions if each["guid"] == guid]
            case _:
                found = []
        if not found:
            return _NOT_FOUND
        answer = dict(found[0])
        if answer["subject"] in self.forbidden:
            return 403, {"error_code": 40301, "message": "Forbidden"}
        if parts[-1] == "subjects":
            return 200, [answer["subject"]]
        if parts[0] == "schemas":
            del answer["subject"], answer["version"]
        if answer.get("schemaType") == "PROTOBUF" and query.get("format") != "serialized":
            answer["schema"] = 'syntax = "proto3";'
        return 200, answer


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, answer = self.server.answer(self.path, body and json.loads(body))
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    do_POST = do_GET

    def log_message(self, *_):
        pass
