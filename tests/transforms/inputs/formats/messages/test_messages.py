import base64
import json
import pickle
import random
import threading
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer

import fastavro
import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro.avro_records import AvroDecoder
from fastgame_beam.transforms.inputs.formats.messages import broker_messages
from fastgame_beam.transforms.inputs.formats.messages.broker_messages import MessageDecoder
from fastgame_beam.transforms.inputs.formats.messages.registry import RegistryError
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka
from fastgame_beam.transforms.inputs.values.spec import Input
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
GUID = uuid.UUID(int=77)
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
    assert [f.position for f in batch.faults] == ["message at 1970-01-01T00:00:00+00:00"] * 5


@pytest.mark.parametrize("framing", FRAMED)
def test_no_message_raises_or_goes_missing(framing):
    rng, sound = random.Random(0), FRAMED[framing]
    cuts = [rng.randrange(len(sound)) for _ in range(2000)]
    payloads = [sound[:at] + rng.randbytes(rng.randrange(3)) + sound[at + 1 :] for at in cuts]
    batch = decoder(framing, [(7, OLD)]).decode(payloads, [0] * 2000)
    assert len(times([batch])) == len(keys([batch], "key")) == 2000 - len(batch.faults)


RICH = record(
    key=["null", "string"],
    n="int",
    flag="boolean",
    suit={"type": "enum", "name": "Suit", "symbols": ["x", "y"]},
    tags={"type": "array", "items": {"type": "map", "values": ["null", "long"]}},
    hash={"type": "fixed", "name": "Hash", "size": 2},
    inner=record("Inner", x="double", y="float"),
    at=logical("long", "timestamp-millis"),
)


def test_a_message_is_read_alike_by_columns_and_alone_whatever_lies_beside_it(monkeypatch):
    rng, fields = random.Random(1), ["key", "n", "flag", "suit", "inner.y"]

    def message():
        value = {"key": rng.choice([None, "a", "bc"]), "n": rng.randrange(-(2**31), 2**31)}
        value |= {"flag": True, "suit": "y", "tags": [{"t": None, "u": 2**62}] * rng.randrange(3)}
        value |= {"hash": b"ab", "inner": {"x": 1.5, "y": 0.7}, "at": rng.randrange(2**40)}
        body = confluent(rng.choice([1, 2]), encode(RICH, value))
        at = rng.randrange(len(body))
        odd = body[:at] + rng.randbytes(rng.randrange(3)) + body[at + 1 :]
        return rng.choice([body, body, body[:at], odd])

    def read(payloads):
        batch = reader.decode(payloads, range(len(payloads)))
        return repr([batch.faults, times([batch]), *(keys([batch], field) for field in fields)])

    reader = decoder("confluent", [(1, RICH), (2, RICH)], fields)
    batches = [[message() for _ in range(40)] for _ in range(150)]
    together = list(map(read, batches))
    monkeypatch.setattr(broker_messages, "layout", lambda _: None)
    reader = decoder("confluent", [(1, RICH), (2, RICH)], fields)
    assert together == list(map(read, batches))


def test_only_odd_messages_are_decoded_one_by_one(monkeypatch):
    alone, row = [], AvroDecoder.row
    monkeypatch.setattr(AvroDecoder, "row", lambda *given: alone.append(1) or row(*given))
    payloads = [EVENT] * 50 + [EVENT[:-1], EVENT[-1:], EVENT * 2] + [EVENT] * 50
    batch = decoder("plain", [(None, OLD)]).decode(payloads, [0] * 103)
    assert (len(batch), len(batch.faults), len(alone)) == (100, 3, 3)


def test_the_brokers_time_serves_without_a_time_field():
    batch = decoder("plain", [(None, OLD)], time=None).decode([EVENT] * 2, [42, 2**63 - 1])
    assert times([batch]) == [42, None]


def test_an_ambiguous_message_keeps_its_row_and_its_doubt_names_the_setting():
    payloads = [
        b'{"key": "1,234", "at": 5}',
        b'{"key": "1,234", "at": "1970-01-01"}',
        b'{"at": "1/2/2024"}',
    ]
    batch = decoder("json").decode(payloads, [0] * 3)
    assert (times([batch]), numbers([batch], "key")) == ([None, 0, None], [None] * 3)
    assert not batch.faults and any("time_unit" in doubt.message for doubt in batch.doubts)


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
        "/schemas/ids/2": {"schema": "<a/>", "schemaType": "XML"},
        "/schemas/ids/3": {"schema": '"Event"', "references": [reference]},
        "/schemas/ids/4": {"schema": '"Event"', "references": [reference | {"version": 2}]},
        "/schemas/ids/5": {"schema": '"Event"', "references": [{"name": "Event"}]},
        "/schemas/ids/6": {"schema": '"Event"', "references": [reference | {"version": -1}]},
        f"/schemas/guids/{GUID}": {"schema": json.dumps(OLD)},
        "/subjects/a%2Fb/versions/latest": {"schema": json.dumps(OLD)},
        "/subjects/a%2Fb/versions/1": {"schema": json.dumps(OLD)},
    }

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            path = self.path.partition("?")[0]
            status, answer = 200, answers.get(path)
            if self.headers["Authorization"] != "Basic " + base64.b64encode(b"me:hunter2").decode():
                status, answer = 401, {"error_code": 401}
            elif answer is None:
                kind, _, last = path.rpartition("/")
                code = 40402 if kind.startswith("/subjects") else 404
                if kind == "/schemas/ids" and int(last) < 2**31:  # it parses a Java int
                    code = 40403
                status, answer = 404, {"error_code": code}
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
    assert len(registry.asked) == len(set(registry.asked))
    assert registry.asked.count("/schemas/ids/1?subject=orders-value") == 1
    assert b"hunter2" not in pickle.dumps(reader)


@pytest.mark.parametrize(
    "odd", [bytes.fromhex("00c80106616263"), b"\1" + bytes(20), confluent(4), confluent(5)]
)
def test_one_message_with_an_impossible_id_or_reference_fails_no_batch(registry, odd):
    batch = decoder("confluent", registry=registry.url).decode([odd, confluent(6)], [0, 0])
    assert (batch.values("key"), len(batch.faults)) == (["a"], 1)


def test_a_header_names_a_schema_by_id_or_by_guid(registry):
    ids = [b"\1" + GUID.bytes, confluent(1, b""), None, b"\0\0\0"]
    payloads = [EVENT, EVENT, confluent(1), b"\0\1" + EVENT]
    batch = decoder("confluent", registry=registry.url).decode(payloads, [0] * 4, ids, str)
    assert (batch.values("key"), [f.position for f in batch.faults]) == (["a"] * 3, ["3"])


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
