"""Translates a job's `kafka.config` for each of two clients, whose property names differ.

One is librdkafka, under `confluent-kafka`. The other is the Java client of Beam's connector. A job
may spell a property either way.

A value may hold `${env:NAME}`. Each client fills that in where it runs, so the job graph holds only
the name, and never a password.
"""

import os
import re

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka

TIMEOUT_PROPERTY = "default.api.timeout.ms"  # how long to wait for a broker that does not answer
_PLACEHOLDER = re.compile(r"\$\{(\w+):([^}]*)\}")
# Prefixes of the properties that librdkafka does not know, and is not given.
_JAVA_ONLY = ("config.providers", "max.poll.records", "ssl.truststore.type", TIMEOUT_PROPERTY)
_LOGIN_MODULES = {"PLAIN": "plain.PlainLoginModule", "SCRAM": "scram.ScramLoginModule"}
# An option of a JAAS entry, such as `password="a \"b\""`. A plain word needs no quotes.
_JAAS_OPTION = re.compile(r"""(\w+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|'((?:\\.|[^'\\])*)'|([^\s;]+))""")


def native_properties(kafka: Kafka) -> dict[str, str]:
    """The properties for librdkafka, with Java's names translated and placeholders filled in."""
    given = _common_properties(kafka)
    if given.get("ssl.truststore.type") == "PEM" and "ssl.truststore.location" in given:
        given["ssl.ca.location"] = given.pop("ssl.truststore.location")
    if given.get("ssl.endpoint.identification.algorithm") == "":
        given["ssl.endpoint.identification.algorithm"] = "none"
    if "fetch.max.wait.ms" in given:
        given["fetch.wait.max.ms"] = given.pop("fetch.max.wait.ms")
    credentials = _jaas_credentials(given.pop("sasl.jaas.config", ""))
    known = {key: _fill(value) for key, value in given.items() if not key.startswith(_JAVA_ONLY)}
    return known | credentials


def java_properties(kafka: Kafka) -> dict[str, str]:
    """The properties for Beam's Java connector, with placeholders left for Java to fill in."""
    given = _common_properties(kafka)
    if "ssl.ca.location" in given:
        given["ssl.truststore.type"] = "PEM"
        given["ssl.truststore.location"] = given.pop("ssl.ca.location")
    # `SCRAM-SHA-256` and `SCRAM-SHA-512` share a module. Java takes credentials as one JAAS entry.
    login_module = _LOGIN_MODULES.get(given.get("sasl.mechanism", "").partition("-")[0])
    if login_module and "sasl.username" in given:
        user = given.pop("sasl.username")
        password = given.pop("sasl.password", "")
        given["sasl.jaas.config"] = (
            f"org.apache.kafka.common.security.{login_module} required "
            f'username="{user}" password="{password}";'
        )
    if any("${env:" in value for value in given.values()):
        providers = [name for name in given.get("config.providers", "").split(",") if name]
        given["config.providers"] = ",".join(dict.fromkeys([*providers, "env"]))
        provider_class = "org.apache.kafka.common.config.provider.EnvVarConfigProvider"
        given.setdefault("config.providers.env.class", provider_class)
    defaults = {"isolation.level": "read_committed", "allow.auto.create.topics": "false"}
    return defaults | given | {"auto.offset.reset": "earliest"}


def _common_properties(kafka: Kafka) -> dict[str, str]:
    # The job stores its offsets with its counts. Resuming from a consumer group's offsets instead
    # could skip events unnoticed, so group settings are dropped.
    given = {key: value for key, value in kafka.config if not key.startswith("group.")}
    if "sasl.mechanisms" in given:
        given["sasl.mechanism"] = given.pop("sasl.mechanisms")
    return given | {"bootstrap.servers": kafka.servers, "enable.auto.commit": "false"}


def _jaas_credentials(entry: str) -> dict[str, str]:
    """librdkafka's `sasl.username` and `sasl.password`, from Java's `sasl.jaas.config`.

    A placeholder may stand for the whole entry, and is then filled in before the entry is parsed.
    One that stands for a value is filled in afterwards, so that a password may hold quotes.
    """
    from_environment = _PLACEHOLDER.fullmatch(entry.strip()) is not None
    if from_environment:
        entry = _fill(entry)
    credentials = {}
    # A value is in double quotes, in single quotes or bare. The other two groups are empty.
    for name, *spellings in _JAAS_OPTION.findall(entry):
        if name in ("username", "password"):
            value = re.sub(r"\\(.)", r"\1", "".join(spellings))
            credentials[f"sasl.{name}"] = value if from_environment else _fill(value)
    return credentials


def _fill(value: str) -> str:
    return _PLACEHOLDER.sub(_environment_value, value)


def _environment_value(placeholder: re.Match[str]) -> str:
    provider, name = placeholder.groups()
    if provider != "env":
        raise FastGameError(
            f"Only Java knows the provider `{provider}` in `kafka.config`. Write `${{env:NAME}}`."
        )
    if name not in os.environ:
        raise FastGameError(
            f"`kafka.config` names the environment variable {name}. Set it for this command, and "
            "on any workers."
        )
    return os.environ[name]
