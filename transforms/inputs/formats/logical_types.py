"""What Avro's logical types and Kafka Connect's type names make of a stored value.

These formats store a time or a date as a bare integer, and a decimal as bytes. Only an annotation
in the schema gives the unit or the scale. The readers look it up with `meaning_of`, so that a value
is converted alike wherever it comes from.
"""

import uuid
from dataclasses import dataclass
from datetime import UTC
from decimal import Decimal
from typing import Any

import pyarrow as pa

from fastgame_beam.transforms.inputs.values import columns

_MAX_DECIMAL_BYTES = 256


@dataclass(frozen=True)
class Meaning:
    """What a stored integer or string of bytes stands for.

    Attributes:
        name: `timestamp`, `local timestamp`, `date`, `decimal` or `uuid`.
        unit: What a timestamp counts: `ms`, `us` or `ns`.
        scale: How many of a decimal's digits follow the point.
    """

    name: str
    unit: str = ""
    scale: int = 0

    def value(self, stored: Any) -> Any:
        """One stored value as a Python object, or None if it is impossible."""
        if self.name == "decimal":
            scale = self.scale
            if isinstance(stored, dict):  # Debezium's decimal that carries its own scale
                scale = stored.get("scale", 0)
                stored = stored.get("value")
            if not isinstance(stored, bytes) or not 0 < len(stored) <= _MAX_DECIMAL_BYTES:
                return None
            if not isinstance(scale, int) or abs(scale) > 1000:
                return None
            return Decimal(f"{int.from_bytes(stored, signed=True)}e{-scale}")
        if self.name == "uuid":
            return uuid.UUID(bytes=stored) if isinstance(stored, bytes) else None
        if type(stored) is not int:
            return None
        if self.name == "date":
            # `from_epoch` takes the unit in nanoseconds, and `DAY` is in microseconds.
            midnight = columns.from_epoch(stored, columns.DAY * 1000, None)
            return midnight.date() if midnight else None
        return columns.from_epoch(
            stored, columns.NANOSECONDS[self.unit], UTC if self.name == "timestamp" else None
        )

    def column(self, stored: pa.Array) -> columns.Column:
        """`value` for a whole array."""
        if self.name == "date":
            return columns.normalised(stored.view(pa.date32()))
        if self.unit:
            zone = "UTC" if self.name == "timestamp" else None
            return columns.normalised(stored.view(pa.timestamp(self.unit, zone)))
        return [self.value(value) for value in columns.python_values(stored)]


_UNITS = {"millis": "ms", "micros": "us", "nanos": "ns"}
# By the Avro type, and the name of the logical type or Connect type.
_MEANINGS = {
    **{("long", f"timestamp-{word}"): Meaning("timestamp", unit) for word, unit in _UNITS.items()},
    **{
        ("long", f"local-timestamp-{word}"): Meaning("local timestamp", unit)
        for word, unit in _UNITS.items()
    },
    ("int", "date"): Meaning("date"),
    ("int", "io.debezium.time.Date"): Meaning("date"),
    ("int", "org.apache.kafka.connect.data.Date"): Meaning("date"),
    ("long", "org.apache.kafka.connect.data.Timestamp"): Meaning("timestamp", "ms"),
    ("long", "io.debezium.time.Timestamp"): Meaning("local timestamp", "ms"),
    ("long", "io.debezium.time.MicroTimestamp"): Meaning("local timestamp", "us"),
    ("long", "io.debezium.time.NanoTimestamp"): Meaning("local timestamp", "ns"),
    ("record", "io.debezium.data.VariableScaleDecimal"): Meaning("decimal"),
}


def meaning_of(kind: str, name: object, scale: Any = 0) -> Meaning | None:
    """The meaning that a logical type's or Connect type's `name` gives to an Avro type."""
    if kind in ("bytes", "fixed") and name in ("decimal", "org.apache.kafka.connect.data.Decimal"):
        return Meaning("decimal", scale=int(scale))
    return _MEANINGS.get((kind, str(name)))
