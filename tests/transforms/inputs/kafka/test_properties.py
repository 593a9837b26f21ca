import sys

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.kafka.properties import java_properties, native_properties
from fastgame_beam.transforms.inputs.kafka.topic import Topic
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka


def kafka(config):
    return Kafka("localhost:1", "events", config=(*config.items(),))


def test_no_consumer_setting_makes_a_job_skip_or_commit_offsets():
    given = {"group.id": "g", "enable.auto.commit": "true", "auto.offset.reset": "latest"}
    config = java_properties(kafka(given | {"security.protocol": "SSL"}))
    assert "group.id" not in config
    assert (config["enable.auto.commit"], config["auto.offset.reset"]) == ("false", "earliest")
    assert config["security.protocol"] == "SSL"


def test_java_gets_a_passwords_name_and_librdkafka_the_password(monkeypatch):
    monkeypatch.setenv("SECRET", 'hunter"2\\')
    given = {"sasl.mechanism": "SCRAM-SHA-512", "sasl.username": "me", "ssl.ca.location": "ca.pem"}
    java = java_properties(kafka(given | {"sasl.password": "${env:SECRET}"}))
    assert "ScramLoginModule" in java["sasl.jaas.config"] and "hunter" not in str(java)
    assert java["config.providers"] == "env"
    assert native_properties(kafka(java)).items() >= given.items()
    assert native_properties(kafka(java))["sasl.password"] == 'hunter"2\\'


def test_a_missing_client_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka.admin", None)
    with pytest.raises(FastGameError, match=r"fastgame-beam\[kafka\]"):
        Topic(kafka({}))


@pytest.mark.parametrize(
    ("written", "password"),
    [(r'"a \"b\" ${env:c};"', 'a "b" ${env:c};'), (r'"a\\"', "a\\"), ("word", "word")],
)
def test_a_whole_jaas_entry_may_come_from_the_environment(monkeypatch, written, password):
    monkeypatch.setenv("JAAS", f"PlainLoginModule required username='me' password={written};")
    given = kafka({"sasl.mechanism": "PLAIN", "sasl.jaas.config": "${env:JAAS}"})
    native = native_properties(given)
    assert (native["sasl.username"], native["sasl.password"]) == ("me", password)
    assert java_properties(given)["sasl.jaas.config"] == "${env:JAAS}"
