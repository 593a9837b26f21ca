import base64
import json
import pickle
import random
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import fastavro
import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.broker_messages import MessageDecoder
from fastgame_beam.transforms.inputs.formats.registry import RegistryError
from fastgame_beam.transforms.inputs.values.spec import Input, Kafka
from tests.transforms.inputs.formats.event_files import (
    encode,
    keys,
    logical,
    numbers,
    record,
    times,
)

OLD = record(key="string", at=logical("long", "timestamp-millis"))
NEW = record(
    key="string", at=logical("long", "timestamp-micros"), tier=("string", {"default": "free"})
)
EVENT = encode(OLD, {"key": "a", "at": 5})


def decoder(framing, schemas=(), fields=("key",), time="at", **settings):
    texts = tuple((number, json.dumps(schema)) for number, schema in schemas)
    kafka = Kafka("broker", "orders", config=(("sasl.jaas.config", "hunter2"),))
    input = Input(kafka=kafka, time=time, framing=framing, schemas=texts, **settings)
    return pickle.loads(pickle.dumps(MessageDecoder(input, fields)))


def confluent(number, body=EVENT):
    return b"\0" + number.to_bytes(4) + body


def single_object(schema, body):
    """The prefix by the specification's own CRC-64-AVRO."""
    crc = empty = 0xC15D213AA4D7A795
    for byte in fastavro.schema.to_parsing_canonical_form(schema).encode():
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (empty if crc & 1 else 0)
    return b"\xc3\x01" + crc.to_bytes(8, "little") + body


FRAMED = {
    "plain": EVENT,
    "single-object": single_object(OLD, EVENT),
    "confluent": confluent(7),
    "json": b'{"key": "a", "at": "1970-01-01T00:00:00.005Z"}',
}


@pytest.mark.parametrize("framing", FRAMED)
def test_only_messages_in_the_stated_framing_give_events(framing):
    batch = decoder(framing, [(7, OLD)]).decode([*FRAMED.values(), None, b""], [0] * 6)
    assert (batch.source, times([batch]), batch.values("key")) == ("orders", [5000], ["a"])
    assert [place for place, _ in batch.faults] == ["message at 1970-01-01T00:00:00+00:00"] * 5


@pytest.mark.parametrize("framing", FRAMED)
def test_no_message_raises_or_goes_missing(framing):
    rng, sound = random.Random(0), FRAMED[framing]
    cuts = [rng.randrange(len(sound)) for _ in range(2000)]
    payloads = [sound[:at] + rng.randbytes(rng.randrange(3)) + sound[at + 1 :] for at in cuts]
    batch = decoder(framing, [(7, OLD)]).decode(payloads, [0] * 2000)
    assert len(times([batch])) == len(keys([batch], "key")) == 2000 - len(batch.faults)


def test_the_brokers_time_serves_without_a_time_field():
    batch = decoder("plain", [(None, OLD)], time=None).decode([EVENT] * 2, [42, 2**63 - 1])
    assert times([batch]) == [42, None]


def test_an_ambiguous_message_is_a_fault_that_names_the_setting():
    payloads = [
        b'{"key": "1,234", "at": 5}',
        b'{"key": "1,234", "at": "1970-01-01"}',
        b'{"at": "1/2/2024"}',
    ]
    batch = decoder("json").decode(payloads, [0] * 3)
    assert (times([batch]), numbers([batch], "key")) == ([0], [None])
    assert ["time_unit" in reason for _, reason in batch.faults] == [True, False]


def test_an_old_message_takes_the_default_of_a_newer_schema():
    payloads = [confluent(1), confluent(2, encode(NEW, {"key": "b", "at": 5, "tier": "paid"}))]
    batch = decoder("confluent", [(1, OLD), (2, NEW)], ["tier"]).decode(payloads, [0, 0])
    assert (times([batch]), batch.values("tier")) == ([5000, 5], ["free", "paid"])


def test_a_field_that_no_schema_has_is_refused_at_once():
    with pytest.raises(FastGameError, match=r"orders has no field `kye`\. Did you mean `key`"):
        decoder("plain", [(None, OLD)], ["kye"])


@pytest.fixture
def registry(monkeypatch):
    reference = {"name": "Event", "subject": "a/b", "version": 1}
    answers = {
        "/schemas/ids/1": {"schema": json.dumps(OLD)},
        "/schemas/ids/2": {"schema": "message A {}", "schemaType": "PROTOBUF"},
        "/schemas/ids/3": {"schema": '"Event"', "references": [reference]},
        "/subjects/a%2Fb/versions/1?deleted=true": {"schema": json.dumps(OLD)},
    }

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            status, answer = 200, answers.get(self.path)
            if self.headers["Authorization"] != "Basic " + base64.b64encode(b"me:hunter2").decode():
                status, answer = 401, {"error_code": 401}
            elif answer is None:
                status, answer = (
                    404,
                    {"error_code": 40403 if self.path.startswith("/schemas") else 404},
                )
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        def log_message(self, *_):
            pass

    monkeypatch.setenv("FASTGAME_REGISTRY_AUTH", "me:hunter2")
    monkeypatch.setenv("no_proxy", "*")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_the_registry_is_asked_once_for_each_id(registry):
    reader = decoder("confluent", registry=registry.url)
    batch = reader.decode([confluent(number) for number in (1, 2, 3, 9, 9, 1)], [0] * 6)
    assert (batch.values("key"), len(batch.faults)) == (["a"] * 3, 3)
    reader.decode([confluent(1)], [0])
    assert len(registry.asked) == len(set(registry.asked)) == 5
    assert b"hunter2" not in pickle.dumps(reader)


def test_a_registry_that_gives_no_answer_raises_so_that_nothing_is_lost(registry, monkeypatch):
    with pytest.raises(RegistryError, match="HTTP 404"):
        decoder("confluent", registry=registry.url + "/wrong").decode([confluent(1)], [0])
    reader = decoder("confluent", registry=registry.url)
    with monkeypatch.context() as patch, pytest.raises(RegistryError, match="HTTP 401"):
        patch.delenv("FASTGAME_REGISTRY_AUTH")
        reader.decode([confluent(1)], [0])
    assert len(reader.decode([confluent(1)], [0])) == 1
    registry.shutdown()
    registry.server_close()
    with pytest.raises(RegistryError, match="Cannot reach"):
        reader.decode([confluent(3)], [0])
