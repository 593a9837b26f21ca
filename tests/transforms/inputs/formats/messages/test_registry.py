"""Schema contexts and access rights, with messages that Confluent's `AvroSerializer` wrote."""

import json

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from fastgame_beam.transforms.inputs.formats.messages.registry import RegistryError
from tests.transforms.inputs.formats.event_files import record
from tests.transforms.inputs.formats.messages.schema_registry import ORDERS

TRIP = {"origin": "JFK", "dest": "ATL"}
FORWARDS = json.dumps(record("Trip", origin="string", dest="string"))
BACKWARDS = json.dumps(record("Trip", dest="string", origin="string"))
OTHER_TOPIC = SerializationContext("other", MessageField.VALUE)


def written(client, schema, value=TRIP, context=ORDERS):
    return AvroSerializer(client, schema)(value, context)


def test_an_id_is_looked_up_in_the_context_that_has_the_topics_subject(schema_registry):
    other = written(schema_registry.client(), BACKWARDS, context=OTHER_TOPIC)
    ours = written(schema_registry.client("shop"), FORWARDS)
    assert ours[:5] == other[:5]
    assert schema_registry.read([ours], ["dest"]).values("dest") == ["ATL"]


def test_a_url_names_the_context_where_two_have_the_subject(schema_registry):
    written(schema_registry.client(), BACKWARDS)
    ours = written(schema_registry.client("shop"), FORWARDS)
    batch = schema_registry.read([ours], ["dest"], registry=f"{schema_registry.url}/contexts/.shop")
    assert batch.values("dest") == ["ATL"]


def test_a_reference_stays_in_the_context_of_the_schema_that_makes_it(schema_registry):
    schema_registry.client().register_schema("trip", Schema(BACKWARDS, "AVRO"))
    client = schema_registry.client("shop")
    client.register_schema("trip", Schema(FORWARDS, "AVRO"))
    references = [SchemaReference("Trip", "trip", 1)]
    outer = Schema(json.dumps(record("Order", trip="Trip")), "AVRO", references)
    ours = written(client, outer, {"trip": TRIP})
    assert schema_registry.read([ours], ["trip.dest"]).values("trip.dest") == ["ATL"]


def test_one_message_with_a_forbidden_id_is_rejected_but_lost_access_raises(schema_registry):
    client = schema_registry.client()
    messages = [written(client, FORWARDS), written(client, BACKWARDS, context=OTHER_TOPIC)]
    schema_registry.forbidden.add("other-value")
    batch = schema_registry.read(messages, ["dest"])
    assert (batch.values("dest"), len(batch.faults)) == (["ATL"], 1)
    schema_registry.forbidden.add("orders-value")
    with pytest.raises(RegistryError, match="HTTP 403"):
        schema_registry.read(messages, ["dest"])
