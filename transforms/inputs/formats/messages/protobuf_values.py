"""Turns the fields of a decoded Protobuf message into the Python values that a job reads.

A field that is not set reads as it does in generated code, so a plain proto3 number is 0 and a
plain string is empty. But where the message can tell that it is not set (`optional`, `oneof`, a
nested message), and the schema states no default, it is null.
"""

import datetime
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from google.protobuf import json_format
from google.protobuf.descriptor import FieldDescriptor

from fastgame_beam.transforms.inputs.formats.json.json_records import value_at
from fastgame_beam.transforms.inputs.formats.logical_types import Meaning
from fastgame_beam.transforms.inputs.values.columns import from_epoch

# A function from a message, or from a field's stored value, to the value that the job reads.
Getter = Callable[[Any], Any]

# Defines `StringValue`, `Int64Value` and the like, which are read as their one field, `value`.
_WRAPPERS_FILE = "google/protobuf/wrappers.proto"
_JSON_TYPES = ("google.protobuf.Struct", "google.protobuf.Value")


def getter(message_type: Any, path: str) -> Getter:
    """A function from a message of this type to the value at a dotted path. It never raises."""
    if message_type.full_name in _JSON_TYPES:
        return lambda message: value_at(_as_json(message), path)
    name, _, rest = path.partition(".")
    field = message_type.fields_by_name.get(name)
    if field is None:
        return _null
    if _is_map(field):
        return _map_getter(field, rest)
    if _is_repeated(field):
        return _null  # A list is no key, number or time.

    convert = _converter(field, rest)
    if field.has_presence and not field.has_default_value:
        return lambda message: convert(getattr(message, name)) if message.HasField(name) else None
    return lambda message: convert(getattr(message, name))


def fields_on(message_type: Any, path: str) -> Iterator[Any]:
    """The descriptors of the fields that `getter` passes on its way to a path.

    The caller checks whether any of them is encrypted.
    """
    name, _, rest = path.partition(".")
    field = message_type.fields_by_name.get(name)
    if field is None:
        return
    yield field
    if _is_map(field):
        field = field.message_type.fields_by_name["value"]
        rest = rest.partition(".")[2]
        yield field
    if field.message_type is not None:
        is_wrapper = field.message_type.file.name == _WRAPPERS_FILE
        yield from fields_on(field.message_type, "value" if is_wrapper else rest)


def _is_map(field: Any) -> bool:
    return field.message_type is not None and field.message_type.GetOptions().map_entry


def _is_repeated(field: Any) -> bool:
    if hasattr(field, "is_repeated"):
        return bool(field.is_repeated)
    return bool(field.label == FieldDescriptor.LABEL_REPEATED)  # before protobuf 6.32


def _map_getter(field: Any, path: str) -> Getter:
    """`path` starts with a key of the map."""
    key_text, _, rest = path.partition(".")
    convert = _converter(field.message_type.fields_by_name["value"], rest)

    def get(message: Any) -> Any:
        entries = getattr(message, field.name)
        for key in entries:
            if str(key) == key_text:
                return convert(entries[key])
        return None

    return get


def _converter(field: Any, rest: str) -> Getter:
    """A function from a field's stored value to what lies at the path `rest` within it."""
    if rest:
        return _null if field.message_type is None else getter(field.message_type, rest)
    if field.enum_type is not None:
        # Of two aliases the first is the name. A number that the schema lacks stays a number.
        names = {value.number: value.name for value in reversed(field.enum_type.values)}
        return lambda number: names.get(number, number)
    if field.type == FieldDescriptor.TYPE_FLOAT:
        return _shortest_float
    if field.message_type is None:
        return _unchanged
    if field.message_type.file.name == _WRAPPERS_FILE:
        return getter(field.message_type, "value")
    return _WELL_KNOWN.get(field.message_type.full_name, _plain_fields)


def _null(_: Any) -> None:
    return None


def _unchanged(value: Any) -> Any:
    return value


def _plain_fields(message: Any) -> dict[str, Any]:
    """A nested message as a whole, such as Debezium's `source`: the texts and integers in it."""
    return {field.name: value for field, value in message.ListFields() if type(value) in (str, int)}


def _shortest_float(value: float) -> float:
    """The 32-bit float that was written as 0.7 is 0.7, as it would be in a text file."""
    return value if value.is_integer() else float(str(np.float32(value)))


def _timestamp(message: Any) -> datetime.datetime | None:
    if not 0 <= message.nanos < 10**9:
        return None
    micros = message.seconds * 10**6 + message.nanos // 1000
    moment: datetime.datetime | None = from_epoch(micros, 1000, datetime.UTC)
    return moment


def _duration(message: Any) -> datetime.timedelta | None:
    try:
        return datetime.timedelta(seconds=message.seconds, microseconds=message.nanos / 1000)
    except OverflowError:
        return None


def _date(message: Any) -> datetime.date | None:
    try:
        return datetime.date(message.year, message.month, message.day)
    except ValueError:
        return None


def _decimal(message: Any) -> Any:
    return Meaning("decimal").value({"scale": message.scale, "value": message.value or b"\0"})


def _as_json(message: Any) -> Any:
    try:
        return json_format.MessageToDict(message)
    except (json_format.Error, ValueError, RecursionError):
        return None


# Standard message types that are read as one Python value. An impossible value gives None.
_WELL_KNOWN: dict[str, Getter] = {
    "google.protobuf.Timestamp": _timestamp,
    "google.protobuf.Duration": _duration,
    "google.type.Date": _date,
    "confluent.type.Decimal": _decimal,
    **dict.fromkeys(_JSON_TYPES, _as_json),
}
