"""The settings that say which Kafka topic or Pub/Sub subscription a job reads, and how.

They are plain, frozen values that import no client library. So they can be parsed, compared and
sent to workers without connecting to a broker. docs/kafka.md and docs/messages.md have examples.
"""

from dataclasses import dataclass, field

# How a message's bytes are laid out, and how it names its schema.
FRAMINGS = ("plain", "single-object", "confluent", "json")
# Whose timestamps a stream's watermark rests on: the broker's, or the producers'.
WATERMARKS = ("append_time", "create_time")


@dataclass(frozen=True)
class Kafka:
    """A Kafka topic, and how to reach it.

    Attributes:
        servers: The bootstrap servers, as `host:port` with commas between.
        topic: The topic's name.
        watermark: One of `WATERMARKS`. Only a stream has a watermark.
        expansion_service: If it is set, a stream reads through Beam's Java connector, served there.
        config: Further consumer properties, sorted by name. They can hold a password.
    """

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
