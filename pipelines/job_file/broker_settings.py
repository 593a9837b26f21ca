"""Declares and reads the Kafka and Pub/Sub settings in the `input` section of a YAML job file.

Each `Option` holds a key's reader, its JSON Schema and its help text, so that what editors accept
cannot drift from what a run accepts. A `Setting` is one value of the file, and its `refuse` raises
an error that names the line. *Framing* is how a message's bytes encode a record.
"""

import re

from fastgame_beam.core.settings import (
    TEXT,
    Option,
    Setting,
    list_schema,
    mapping_schema,
    named_schema,
)
from fastgame_beam.transforms.inputs.formats.messages.registry import check_registry
from fastgame_beam.transforms.inputs.values.broker_spec import FRAMINGS, WATERMARKS, Kafka, PubSub


def _read_servers(setting: Setting) -> str:
    return ",".join(server.text() for server in setting.items())


def _read_properties(setting: Setting) -> tuple[tuple[str, str], ...]:
    """Returns Kafka consumer properties as sorted (name, value) pairs, which can be hashed."""
    return tuple(sorted((name, value.text()) for name, value in setting.entries().items()))


_KAFKA = {
    "servers": Option(
        _read_servers, list_schema(TEXT), "The bootstrap servers, as host:port.", required=True
    ),
    "topic": Option.text("The topic to read.", required=True),
    "watermark": Option.choice(
        WATERMARKS, "Whether a stream's watermark follows the broker's times or the producers'."
    ),
    "expansion_service": Option.text(
        "The address of Beam's expansion service, to stream through the Java connector."
    ),
    "config": Option(
        _read_properties,
        named_schema({"type": ["string", "number", "boolean"]}),
        "Further consumer properties. A value may hold ${env:NAME}.",
    ),
}
_PUBSUB = {
    "topic": Option.text("projects/PROJECT/topics/NAME"),
    "subscription": Option.text("projects/PROJECT/subscriptions/NAME"),
}


def _read_kafka(setting: Setting) -> Kafka:
    given = setting.read(_KAFKA)
    return Kafka(**{key: value for key, value in given.items() if value is not None})


def _read_pubsub(setting: Setting) -> PubSub:
    if len(setting.allow(*_PUBSUB).entries()) != 1:
        setting.refuse("needs either `topic` or `subscription`.")
    # The only entry: `kind` is "topic" or "subscription".
    ((kind, path),) = setting.entries().items()
    if not re.fullmatch(rf"projects/[^/]+/{kind}s/[^/]+", path.text()):
        path.refuse(f"must be written as projects/PROJECT/{kind}s/NAME.")
    return PubSub(**{kind: path.text()})


def _read_registry(setting: Setting) -> str:
    setting.checked(check_registry)
    return setting.text()


BROKER_READERS = {
    "kafka": Option(_read_kafka, mapping_schema(_KAFKA), "A Kafka topic to read."),
    "pubsub": Option(
        _read_pubsub, mapping_schema(_PUBSUB), "A Pub/Sub topic or subscription to read."
    ),
    "framing": Option.choice(FRAMINGS, "How a message's bytes are laid out."),
    "registry": Option(_read_registry, TEXT, "The URL of a Confluent-compatible schema registry."),
}
