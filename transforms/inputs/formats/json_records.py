"""Decodes JSON records, with or without Kafka Connect's `schema` and `payload` wrapper."""

import base64
import json
from collections.abc import Iterator
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.limits import MAX_NESTING
from fastgame_beam.transforms.inputs.formats.logical_types import meaning_of

_AVRO_KINDS = {"int32": "int", "int64": "long", "struct": "record"}
_WORDS = {
    str: "text",
    int: "integer",
    float: "number",
    bool: "boolean",
    list: "list",
    dict: "map",
    type(None): "null",
}


def parse_record(text: str | bytes) -> dict[str, Any] | None:
    """A JSON object, or None for a tombstone."""
    try:
        record = json.loads(text)
        if type(record) is dict and len(record) == 2 and "schema" in record and "payload" in record:
            record = _typed(record["payload"], record["schema"])
    except RecursionError:
        raise FastGameError("is nested too deeply") from None
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
        raise FastGameError("is not valid JSON") from None
    if record is not None and type(record) is not dict:
        raise FastGameError("is not a JSON object")
    return record


def _typed(value: Any, schema: Any) -> Any:
    """A payload with the times and decimals that its Connect schema declares."""
    if value is None or not isinstance(schema, dict):
        return value
    kind = str(schema["type"])
    if kind == "struct":
        value = value | {
            part["field"]: _typed(value.get(part["field"]), part) for part in schema["fields"]
        }
    elif kind == "bytes":
        if not isinstance(value, str):
            return value  # Under `decimal.format=NUMERIC` a decimal is a JSON number already.
        value = base64.b64decode(value, validate=True)
    scale = (schema.get("parameters") or {}).get("scale", 0)
    meaning = meaning_of(_AVRO_KINDS.get(kind, kind), schema.get("name"), scale)
    return meaning.value(value) if meaning else value


def value_at(record: Any, path: str, absent: Any = None) -> Any:
    """The value under a dotted path. A key may itself hold dots."""
    if type(record) is not dict:
        return absent
    if path in record:
        return record[path]
    dot = path.find(".")
    while dot >= 0:
        if type(inner := record.get(path[:dot])) is dict:
            return value_at(inner, path[dot + 1 :], absent)
        dot = path.find(".", dot + 1)
    return absent


def leaves(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each dotted path of a record, with its value's type in words."""
    for key, value in record.items():
        if type(value) is dict and value and prefix.count(".") < MAX_NESTING:
            yield from leaves(value, f"{prefix}{key}.")
        else:
            typed = {"datetime": "timestamp", "Decimal": "number"}
            name = type(value).__name__
            yield prefix + key, _WORDS.get(type(value)) or typed.get(name, name)
