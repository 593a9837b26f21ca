"""Reads the keys of an `input` that name a broker, and say how its messages are framed."""

import re
from collections.abc import Callable
from typing import Any

from fastgame_beam.core.settings import Setting
from fastgame_beam.transforms.inputs.formats.messages.registry import check_registry
from fastgame_beam.transforms.inputs.values.broker_spec import FRAMINGS, WATERMARKS, Kafka, PubSub


def _kafka(setting: Setting) -> Kafka:
    setting.allow("servers", "topic", "watermark", "expansion_service", "config")
    config = setting.get("config", Setting.entries) or {}
    return Kafka(
        servers=",".join(server.text() for server in setting["servers"].items()),
        topic=setting["topic"].text(),
        watermark=setting.get("watermark", lambda name: name.choice(WATERMARKS)) or WATERMARKS[0],
        expansion_service=setting.get("expansion_service", Setting.text),
        config=tuple(sorted((key, value.text()) for key, value in config.items())),
    )


def _pubsub(setting: Setting) -> PubSub:
    if len(setting.allow("topic", "subscription").entries()) != 1:
        setting.refuse("needs either `topic` or `subscription`.")
    ((kind, path),) = setting.entries().items()
    if not re.fullmatch(rf"projects/[^/]+/{kind}s/[^/]+", path.text()):
        path.refuse(f"must be written as projects/PROJECT/{kind}s/NAME.")
    return PubSub(**{kind: path.text()})


def _registry(setting: Setting) -> str:
    setting.checked(check_registry)
    return setting.text()


BROKER_READERS: dict[str, Callable[[Setting], Any]] = {
    "kafka": _kafka,
    "pubsub": _pubsub,
    "framing": lambda value: value.choice(FRAMINGS),
    "registry": _registry,
}
