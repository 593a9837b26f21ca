"""Takes a JSON record out of its wrapper, and finds the value at a dotted path in it.

A record may come in a JSON string, or as the `payload` beside a `schema` of Kafka Connect.

Files and messages both come through here, so a path such as `body.shop` finds the same value
however the producer wrapped it.
"""

import base64
import json
from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import key_text, unwrapped
from fastgame_beam.transforms.inputs.formats.limits import MAX_NESTING
from fastgame_beam.transforms.inputs.formats.logical_types import meaning_of

_ENTRY_NAMES = ("key", "Key", "name", "Name")  # what names an entry in a list of keys with values
_AVRO_KINDS = {"int32": "int", "int64": "long", "struct": "record"}
_WORDS = {
    str: "text",
    int: "integer",
    float: "number",
    bool: "boolean",
    list: "list",
    dict: "map",
    type(None): "null",
    datetime: "timestamp",
    Decimal: "number",
}


def parse_record(text: str | bytes) -> dict[str, Any] | None:
    """Parses a JSON record. A null, which marks a deletion, gives None. Refuses all else."""
    try:
        return as_record(json.loads(text))
    except FastGameError:
        raise
    except RecursionError:
        raise FastGameError("is nested too deeply") from None
    except ValueError:
        raise FastGameError("is not valid JSON") from None


def as_record(record: Any) -> dict[str, Any] | None:
    """Unwraps a decoded JSON value into a record, or None for a null. Refuses all else.

    It opens a record that is held in a JSON string, and takes the `payload` of Kafka Connect.
    """
    if type(record) is str and type(inner := _opened(record)) is dict:
        record = inner
    if type(record) is dict and len(record) == 2 and "schema" in record and "payload" in record:
        try:
            record = _typed(record["payload"], record["schema"])
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            raise FastGameError("does not fit its own `schema`") from None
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
    """The value under a dotted path. A key may itself hold dots.

    The path also leads into JSON that is held as text, and through lists of keys with values.
    """
    if type(record) is not dict and type(record := _opened(record)) is not dict:
        return absent
    if path in record:
        return record[path]
    dot = path.find(".")  # Each dot in turn may be the one that ends the outer key.
    while dot >= 0:
        if type(inner := _opened(record.get(path[:dot]))) is dict:
            return value_at(inner, path[dot + 1 :], absent)
        dot = path.find(".", dot + 1)
    # Avro's JSON puts a record under the name of its type. Only one such wrapper is taken off.
    inner = unwrapped(record)
    if inner is record or type(inner := _opened(inner)) is not dict:
        return absent
    # If `inner` looks like a wrapper too, recursion would take off a second, so it is looked up
    # flat.
    if unwrapped(inner) is inner:
        return value_at(inner, path, absent)
    return inner.get(path, absent)


def _opened(value: Any) -> Any:
    """Decodes JSON that is held as text, and makes a mapping of a list of keys with values.

    So `[{"key": "shop", "value": 7}]` gives `{"shop": 7}`. Any other value is returned as it is.
    """
    if type(value) in (str, bytes):
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            return None
    if type(value) is not list:
        return value
    entries = {}
    for entry in value:
        if type(entry) is not dict:
            continue
        name = next((name for name in _ENTRY_NAMES if name in entry), None)
        if name is not None:
            rest = {key: part for key, part in entry.items() if key != name}
            is_one_value = [str(key).lower() for key in rest] == ["value"]
            entries[key_text(entry[name])] = rest.popitem()[1] if is_one_value else rest
    return entries


def leaves(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each dotted path of a record, with its value's type in words."""
    for key, value in record.items():
        if type(value) is dict and value and prefix.count(".") < MAX_NESTING:
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, _WORDS.get(type(value)) or type(value).__name__.lower()
