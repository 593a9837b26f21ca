"""Messages that Confluent's `ProtobufSerializer` wrote."""

import random
import sys
from datetime import UTC, date, datetime
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import header_schema_id_serializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer, decimal_to_protobuf
from confluent_kafka.serialization import MessageField, SerializationContext

from fastgame_beam.core.errors import FastGameError
from tests.transforms.inputs.formats.event_files import times
from tests.transforms.inputs.formats.messages.proto_files import Line, Old, Order, Refund
from tests.transforms.inputs.formats.messages.schema_registry import ORDERS

FULL = Order(
    user="ann",
    count=-3,
    tip=0.7,
    size="LARGE",
    at={"seconds": 86_400, "nanos": 1999},
    place={"city": "Oslo"},
    gift={"value": False},
    price=decimal_to_protobuf(Decimal("-1.25"), 2),
    due={"year": 2024, "month": 2, "day": 29},
    labels={"app": "ios"},
    extra={"deep": {"n": 2}},
    items=["a"],
)
# For each path, its value in `FULL` and in a message with nothing set.
VALUES = {
    "user": ["ann", ""],
    "count": [-3, 0],
    "tip": [0.7, None],
    "size": ["LARGE", "SMALL"],
    "at": [datetime(1970, 1, 2, 0, 0, 0, 1, UTC), None],
    "place.city": ["Oslo", None],
    "place.street": ["", None],
    "gift": [False, None],
    "price": [Decimal("-1.25"), None],
    "due": [date(2024, 2, 29), None],
    "labels.app": ["ios", None],
    "extra.deep.n": [2, None],
    "items": [None, None],
}


def written(registry, *messages):
    client = registry.client()
    return [ProtobufSerializer(type(each), client)(each, ORDERS) for each in messages]


def test_each_type_of_field_is_read_when_it_is_set_and_when_it_is_not(schema_registry):
    batch = schema_registry.read(written(schema_registry, FULL, Order()), VALUES, time="at")
    assert {path: batch.values(path) for path in VALUES} == VALUES
    assert times([batch]) == [86_400_000_001, None]


def test_message_indexes_pick_the_type_and_a_field_that_it_lacks_is_null(schema_registry):
    sent = Order(user="a"), Refund(user="b", reason="late"), Line(user="c"), Old()
    batch = schema_registry.read(written(schema_registry, *sent), ["user", "count"])
    assert batch.values("user") == ["a", "b", "c", None]
    assert batch.values("count") == [0, None, None, 1]


def test_an_enum_value_that_is_newer_than_the_schema_stays_a_number(schema_registry):
    batch = schema_registry.read(written(schema_registry, Order(size=7)), ["size"])
    assert batch.values("size") == [7]


def test_a_header_holds_the_guid_and_the_indexes_even_of_an_empty_message(schema_registry):
    settings = {"schema.id.serializer": header_schema_id_serializer}
    serialize = ProtobufSerializer(Line, schema_registry.client(), settings)
    context = SerializationContext("orders", MessageField.VALUE, [])
    messages = [serialize(line, context) for line in (Line(user="c"), Line())]
    assert messages[1] == b""
    headers = [value for _, value in context.headers]
    batch = schema_registry.decoder(["user"]).decode(messages, [0, 0], headers)
    assert batch.values("user") == ["c", ""]


def test_no_damaged_message_raises_or_changes_how_another_is_read(schema_registry):
    (sound,) = written(schema_registry, FULL)
    rng = random.Random(0)
    messages = []
    for _ in range(1500):
        at = rng.randrange(5, len(sound))
        messages += [sound[:at] + rng.randbytes(rng.randrange(4)) + sound[at + 1 :], sound]
    decoder = schema_registry.decoder(VALUES, time="at")
    batch = decoder.decode(messages, [0] * len(messages), None, str)
    assert 0 < len(batch.faults) == len(messages) - len(times([batch]))
    rows = [row for row in range(len(batch)) if int(batch.position(row)) % 2]
    assert len(rows) == 1500
    for path, (value, _) in VALUES.items():
        batch.keys(path)
        values = batch.values(path)
        assert {values[row] for row in rows} == {value}


def test_a_missing_extra_is_named_before_any_message_is_read(schema_registry, monkeypatch):
    written(schema_registry, FULL)
    monkeypatch.setitem(sys.modules, "google.type.date_pb2", None)
    with pytest.raises(FastGameError, match=r"fastgame-beam\[protobuf\]"):
        schema_registry.decoder(["user"]).check_current_schema()
