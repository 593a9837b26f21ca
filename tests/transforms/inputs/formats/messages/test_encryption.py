"""Messages that Confluent's serializers encrypted, with its own rule executors and a local key."""

import json
from dataclasses import replace

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.schema_registry.rule_registry import RuleRegistry
from confluent_kafka.schema_registry.rules.encryption.encrypt_executor import (
    EncryptionExecutor,
    FieldEncryptionExecutor,
)
from confluent_kafka.schema_registry.rules.encryption.localkms.local_driver import LocalKmsDriver

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.messages.broker_messages import MessageDecoder
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.transforms.inputs.formats.event_files import record
from tests.transforms.inputs.formats.messages.proto_files import Order
from tests.transforms.inputs.formats.messages.schema_registry import ORDERS

PII = {"confluent:tags": ["PII"]}
VALUES = {"user": "the-user", "place.city": "the-city", "place.street": "the-street"}
AVRO = record(
    "Order", user="string", place=record("Place", city="string", street=("string", PII))
) | {"namespace": "shop"}
TEXT = {"type": "string"}
JSON = {
    "title": "Order",
    "type": "object",
    "properties": {"user": TEXT, "place": {"$ref": "#/definitions/Place"}},
    "definitions": {
        "Place": {"type": "object", "properties": {"city": TEXT, "street": TEXT | PII}}
    },
}
USER = {"AVRO": "shop.Order.user", "JSON": "$.user", "PROTOBUF": "shop.Order.user"}
KEY = {"encrypt.kek.name": "k", "encrypt.kms.type": "local-kms", "encrypt.kms.key.id": "id"}
RULE = {"name": "r", "kind": "TRANSFORM", "mode": "WRITEREAD", "type": "ENCRYPT", "params": KEY}


def field_rule(*tags, **more):
    return {"ruleSet": {"domainRules": [RULE | {"tags": list(tags)} | more]}}


def written(registry, kind, contract):
    """A message under the plain schema, and one under a version that adds `contract` to it."""

    def serialize(**settings):
        rules = RuleRegistry()
        rules.register_executor(FieldEncryptionExecutor())
        rules.register_executor(EncryptionExecutor())
        options = {"conf": settings, "rule_conf": {"secret": "test"}, "rule_registry": rules}
        value = {"user": "the-user", "place": {"city": "the-city", "street": "the-street"}}
        client = registry.client()
        if kind == "PROTOBUF":
            return ProtobufSerializer(Order, client, **options)(Order(**value), ORDERS)
        if kind == "JSON":
            return JSONSerializer(json.dumps(JSON), client, **options)(value, ORDERS)
        return AvroSerializer(client, json.dumps(AVRO), **options)(value, ORDERS)

    LocalKmsDriver.register()
    plain = serialize()
    registry.register("orders-value", registry.versions[-1] | contract)
    return plain, serialize(**{"auto.register.schemas": False, "use.latest.version": True})


@pytest.mark.parametrize("kind", USER)
@pytest.mark.parametrize(
    ("contract", "encrypted"),
    [
        (lambda _: field_rule("PII"), {"place.street"}),
        (lambda user: field_rule("ID") | {"metadata": {"tags": {user: ["ID"]}}}, {"user"}),
        (lambda _: field_rule("ID") | {"metadata": {"tags": {"**.c?t*": ["ID"]}}}, {"place.city"}),
        (lambda _: field_rule("ID") | {"metadata": {"tags": {"*ity": ["ID"]}}}, set()),
        (lambda _: field_rule("PII", disabled=True), set()),
        (lambda _: {"ruleSet": {"encodingRules": [RULE | {"type": "ENCRYPT_PAYLOAD"}]}}, {*VALUES}),
    ],
    ids=["inline", "metadata", "pattern", "no match", "disabled", "payload"],
)
def test_a_field_is_refused_exactly_if_the_serializer_encrypted_it(
    schema_registry, kind, contract, encrypted
):
    plain, ruled = written(schema_registry, kind, contract(USER[kind]))
    assert {path for path, value in VALUES.items() if value.encode() not in ruled} == encrypted
    for path, value in VALUES.items():
        decoder = schema_registry.decoder([path])
        batch = decoder.decode([ruled, plain], [0, 0])
        if path not in encrypted:
            decoder.check_current_schema()
            assert batch.values(path) == [value, value]
            continue
        (fault,) = batch.faults
        assert batch.values(path) == [value]
        assert fault.doubtful and "rules encrypt" in fault.reason
        with pytest.raises(FastGameError, match="topic orders has a schema whose rules encrypt"):
            decoder.check_current_schema()


def test_a_rule_with_no_tags_encrypts_every_field(schema_registry):
    _, ruled = written(schema_registry, "AVRO", field_rule())
    assert b"the-user" not in ruled
    assert len(schema_registry.read([ruled], ["user"])) == 0


def test_a_tag_in_a_referenced_json_schema_counts(schema_registry):
    client = schema_registry.client()
    client.register_schema("place", Schema(json.dumps(JSON["definitions"]["Place"]), "JSON"))
    text = json.dumps({"properties": {"place": {"$ref": "place.json"}}})
    outer = Schema(text, "JSON", [SchemaReference("place.json", "place", 1)])
    schema_registry.register("orders-value", outer.to_dict() | field_rule("PII"))
    schema_registry.decoder(["place.city"]).check_current_schema()
    with pytest.raises(FastGameError, match=r"encrypt `place\.street`"):
        schema_registry.decoder(["place.street"]).check_current_schema()


def test_the_jobs_own_copy_of_a_schema_does_not_hide_its_rules(schema_registry):
    _, ruled = written(schema_registry, "AVRO", field_rule("PII"))
    copy = ((int.from_bytes(ruled[1:5]), json.dumps(AVRO)),)
    assert len(schema_registry.read([ruled], ["user"], schemas=copy)) == 1
    assert len(schema_registry.read([ruled], ["place.street"], schemas=copy)) == 0


def test_a_new_job_with_no_registry_is_refused_a_tagged_field():
    schemas = ((1, json.dumps(AVRO)),)
    input = Input(kafka=Kafka("broker", "orders"), framing="confluent", schemas=schemas)
    MessageDecoder(input, ["user"])
    MessageDecoder(replace(input, edition=1), ["place.street"])
    with pytest.raises(FastGameError, match=r"tags `place\.street`.*Add `registry`"):
        MessageDecoder(input, ["place.street"])
