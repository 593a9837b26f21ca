"""The brokers that messages come from."""

from dataclasses import dataclass, field

FRAMINGS = ("plain", "single-object", "confluent", "json")
WATERMARKS = ("append_time", "create_time")


@dataclass(frozen=True)
class Kafka:
    """A Kafka topic. `config` holds further consumer properties."""

    servers: str
    topic: str
    watermark: str = "append_time"
    expansion_service: str | None = None
    config: tuple[tuple[str, str], ...] = field(default=(), repr=False)


@dataclass(frozen=True)
class PubSub:
    """A Pub/Sub topic or subscription, by its full path."""

    topic: str | None = None
    subscription: str | None = None
