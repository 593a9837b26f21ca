"""One `kafka.config` for both clients: librdkafka's, and the Java one of Beam's connector.

A value may hold `${env:NAME}`. Each client fills that in where it runs, so the job graph holds only
the name.
"""

import os
import re

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka

PATIENCE = "default.api.timeout.ms"
_PROVIDED = re.compile(r"\$\{(\w+):([^}]*)\}")
_JAVA_ONLY = ("config.providers", "max.poll.records", "ssl.truststore.type", PATIENCE)
_LOGINS = {"PLAIN": "plain.PlainLoginModule", "SCRAM": "scram.ScramLoginModule"}


def _given(kafka: Kafka) -> dict[str, str]:
    """Offsets belong with the counters. A group's would skip events in silence."""
    given = {key: value for key, value in kafka.config if not key.startswith("group.")}
    if "sasl.mechanisms" in given:
        given["sasl.mechanism"] = given.pop("sasl.mechanisms")
    return given | {"bootstrap.servers": kafka.servers, "enable.auto.commit": "false"}


def _filled(match: re.Match[str]) -> str:
    provider, name = match.groups()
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


def native_properties(kafka: Kafka) -> dict[str, str]:
    """For librdkafka, with passwords filled in."""
    given = _given(kafka)
    if given.get("ssl.truststore.type") == "PEM" and "ssl.truststore.location" in given:
        given["ssl.ca.location"] = given.pop("ssl.truststore.location")
    if given.get("ssl.endpoint.identification.algorithm") == "":
        given["ssl.endpoint.identification.algorithm"] = "none"
    if "fetch.max.wait.ms" in given:
        given["fetch.wait.max.ms"] = given.pop("fetch.max.wait.ms")
    login = given.pop("sasl.jaas.config", "")
    for key, _, value in re.findall(r"""\b(username|password)\s*=\s*(["'])(.*?)(?<!\\)\2""", login):
        given[f"sasl.{key}"] = re.sub(r"\\(.)", r"\1", value)
    known = (key for key in given if not key.startswith(_JAVA_ONLY))
    return {key: _PROVIDED.sub(_filled, given[key]) for key in known}


def java_properties(kafka: Kafka) -> dict[str, str]:
    """For Beam's connector, with passwords still named."""
    given = _given(kafka)
    if "ssl.ca.location" in given:
        given["ssl.truststore.type"] = "PEM"
        given["ssl.truststore.location"] = given.pop("ssl.ca.location")
    if (login := _LOGINS.get(given.get("sasl.mechanism", "")[:5])) and "sasl.username" in given:
        user, password = given.pop("sasl.username"), given.pop("sasl.password", "")
        given["sasl.jaas.config"] = (
            f"org.apache.kafka.common.security.{login} required "
            f'username="{user}" password="{password}";'
        )
    if any("${env:" in value for value in given.values()):
        named = filter(None, given.get("config.providers", "").split(","))
        given["config.providers"] = ",".join(dict.fromkeys([*named, "env"]))
        provider = "org.apache.kafka.common.config.provider.EnvVarConfigProvider"
        given.setdefault("config.providers.env.class", provider)
    defaults = {"isolation.level": "read_committed", "allow.auto.create.topics": "false"}
    return defaults | given | {"auto.offset.reset": "earliest"}
