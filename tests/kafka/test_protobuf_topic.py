"""Protobuf messages on a real broker, written by Confluent's own serializer."""

import pytest
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from fastgame_beam.core.errors import FastGameError
from tests.kafka.support import Topic
from tests.support import Project, during
from tests.transforms.inputs.formats.messages.proto_files import Order
from tests.transforms.inputs.formats.messages.schema_registry import SchemaRegistry

pytestmark = pytest.mark.kafka


def test_a_job_reads_protobuf_until_the_topics_schema_encrypts_its_unit(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    topic = Topic(tmp_path, "create_time")
    subject = f"{topic.name}-value"
    with SchemaRegistry.running() as registry:
        source = {"kafka": topic.input["kafka"], "framing": "confluent", "registry": registry.url}
        project = Project(
            tmp_path,
            input=source | {"time": "at"},
            privacy={"rho": 1e12, "unit": {"field": "user", "max_events": 2}},
            releases={"sizes": {"kind": "counts", "key": "size", "keys": ["SMALL", "LARGE"]}},
        )
        serialize = ProtobufSerializer(Order, registry.client())
        context = SerializationContext(topic.name, MessageField.VALUE)
        at = {"seconds": during(1) // 10**6}
        orders = [Order(user="ann", at=at)] * 5 + [Order(user="bo", at=at, size="LARGE")]
        topic.send([serialize(order, context) for order in orders])
        project.run(1)
        assert (project.series("SMALL"), project.series("LARGE")) == ([2], [1])

        rule = {"name": "r", "kind": "TRANSFORM", "mode": "WRITEREAD", "type": "ENCRYPT"}
        rules = {"ruleSet": {"domainRules": [rule | {"tags": ["ID"]}]}}
        tags = {"metadata": {"tags": {"**.user": ["ID"]}}}
        registry.register(subject, registry.versions[-1] | rules | tags)
        with pytest.raises(FastGameError, match="rules encrypt `user`"):
            project.run(2)
