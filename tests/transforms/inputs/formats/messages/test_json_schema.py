"""Messages that Confluent's `JSONSerializer` wrote."""

import json
from decimal import Decimal

from confluent_kafka.schema_registry.json_schema import JSONSerializer

from tests.transforms.inputs.formats.event_files import times
from tests.transforms.inputs.formats.messages.schema_registry import ORDERS


def written(registry, properties, *records):
    schema = json.dumps({"title": "Order", "type": "object", "properties": properties})
    serialize = JSONSerializer(schema, registry.client())
    return [serialize(record, ORDERS) for record in records]


def test_messages_are_read_as_json_after_their_prefix(schema_registry):
    records = {"geo": {"city": "Oslo"}}, {}
    messages = written(schema_registry, {"geo": {"type": "object"}}, *records)
    batch = schema_registry.read([*messages, messages[0][:-1]], ["geo.city"])
    assert batch.values("geo.city") == ["Oslo", None]
    assert [fault.reason for fault in batch.faults] == ["is not valid JSON"]


def test_under_the_framing_json_they_are_rejected_with_the_remedy(schema_registry):
    messages = written(schema_registry, {}, {"key": "a"})
    (fault,) = schema_registry.read(messages, ["key"], framing="json").faults
    assert "`framing: confluent`" in fault.reason


def test_kafka_connects_times_and_decimals_take_their_meaning_from_the_schema(schema_registry):
    micros = {
        "type": "integer",
        "connect.type": "int64",
        "title": "io.debezium.time.MicroTimestamp",
    }
    decimal = {"connect.type": "bytes", "title": "org.apache.kafka.connect.data.Decimal"}
    properties = {
        "at": {"oneOf": [{"type": "null"}, micros]},
        "price": decimal | {"connect.parameters": {"scale": "2"}},
    }
    records = {"at": 7, "price": "AJY="}, {"at": None, "price": 2.5}, {"at": 8, "price": "é"}
    messages = written(schema_registry, properties, *records)
    batch = schema_registry.read(messages, ["price"], time="at")
    assert times([batch]) == [7, None, 8]
    assert batch.values("price") == [Decimal("1.50"), 2.5, None]
