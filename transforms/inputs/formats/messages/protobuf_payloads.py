"""Reads the job's fields from Protobuf messages in Confluent's framing.

A registered schema is a whole `.proto` file. After the schema id, each message has its *message
indexes*, which say which of the file's types it is: `[1, 0]` is the first type that is nested in
the second. The types are built at run time from the registry's descriptors.

So a user needs no generated classes, and a new version of a schema needs no redeployment.
"""

import base64
import importlib
import re
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.limits import MAX_NESTING
from fastgame_beam.transforms.inputs.formats.messages.encryption import (
    TaggedField,
    UnusableSchemaError,
)
from fastgame_beam.transforms.inputs.formats.messages.protobuf_values import (
    Getter,
    fields_on,
    getter,
)
from fastgame_beam.transforms.inputs.formats.messages.registry import RegisteredSchema

# Serializers do not register these files, since every client is expected to have them.
_BUILT_IN = re.compile(r"((?:google/protobuf|google/type|confluent)(?:/\w+)+)\.proto")
_ROOT_FILE = "registered schema.proto"  # a name that no import has
_BAD_INDEXES = "has Protobuf message indexes that name no type of its schema"


class ProtobufPayloads:
    """The reader for one `.proto` file. A field that a message's type lacks is null."""

    def __init__(self, schema: RegisteredSchema, paths: Sequence[str]) -> None:
        self._paths = paths
        self._encryption = schema.encryption
        self._references = dict(schema.references)
        self._pool = descriptor_pool.DescriptorPool()
        self._added: set[str] = set()
        self._file = _parse_descriptor(_ROOT_FILE, schema.text)
        self._add_file(self._file)
        # By message indexes: the message's class, and a function for each path that gets its value.
        self._readers: dict[tuple[int, ...], tuple[Any, list[Getter]]] = {}

    def row(self, payload: bytes) -> list[Any]:
        """The value of each path. `payload` is what follows a message's schema id."""
        indexes, start = _read_indexes(payload)
        if indexes not in self._readers:
            self._readers[indexes] = self._reader(self._message_type(indexes))
        message_class, getters = self._readers[indexes]
        try:
            message = message_class.FromString(payload[start:])
        except (DecodeError, UnicodeError, RecursionError):
            raise FastGameError("does not fit its Protobuf schema") from None
        return [get(message) for get in getters]

    def check_types(self) -> None:
        """Refuses a file in which any top-level type encrypts a field that the job reads."""
        for index in range(len(self._file.message_type)):
            self._check_encryption(self._message_type((index,)))

    def _reader(self, message_type: Any) -> tuple[Any, list[Getter]]:
        self._check_encryption(message_type)
        getters = [getter(message_type, path) for path in self._paths]
        return message_factory.GetMessageClass(message_type), getters

    def _check_encryption(self, message_type: Any) -> None:
        for path in self._paths:
            self._encryption.check_path(path, map(_tagged, fields_on(message_type, path)))

    def _message_type(self, indexes: tuple[int, ...]) -> Any:
        """The descriptor of the type that message indexes name, one level of nesting for each."""
        names = [self._file.package] if self._file.package else []
        types = self._file.message_type
        for index in indexes:
            if index >= len(types):
                raise FastGameError(_BAD_INDEXES)
            names.append(types[index].name)
            types = types[index].nested_type
        return self._pool.FindMessageTypeByName(".".join(names))

    def _add_file(self, file: Any) -> None:
        """Adds a file to the pool, after the files that it imports."""
        self._added.add(file.name)
        for name in file.dependency:
            if name not in self._added:
                self._add_file(self._imported_file(name))
        try:
            self._pool.AddSerializedFile(file.SerializeToString())
        except (TypeError, KeyError) as error:
            raise FastGameError(f"has no valid Protobuf schema ({error})") from None

    def _imported_file(self, name: str) -> Any:
        if name in self._references:
            return _parse_descriptor(name, self._references[name])
        serialized = _built_in_module(name).DESCRIPTOR.serialized_pb
        return descriptor_pb2.FileDescriptorProto.FromString(serialized)


def _parse_descriptor(name: str, text: str) -> Any:
    try:
        file = descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, TypeError, DecodeError):
        raise UnusableSchemaError(
            "has a Protobuf schema that the registry gives only as text. It needs a registry that "
            "supports `format=serialized`"
        ) from None
    file.name = name
    return file


def _built_in_module(file_name: str) -> ModuleType:
    """The generated Python module of a `.proto` file of Google's or of Confluent's."""
    built_in = _BUILT_IN.fullmatch(file_name)
    if built_in is None:
        raise FastGameError(f"has a schema that imports {file_name}, which the registry lacks")
    module = built_in[1].replace("/", ".") + "_pb2"
    if module.startswith("confluent."):
        module = f"confluent_kafka.schema_registry.{module}"
    try:
        return importlib.import_module(module)
    except ImportError:
        raise UnusableSchemaError(
            f"has a schema that imports {file_name}, which needs "
            "`pip install 'fastgame-beam[protobuf]'`"
        ) from None


def _tagged(field: Any) -> TaggedField:
    """A field with the tags in its option `(confluent.field_meta)`."""
    options = field.GetOptions().SerializeToString()
    if not options:
        return TaggedField(field.full_name, frozenset())
    # The options are parsed again, now that the extension is known.
    extension = _built_in_module("confluent/meta.proto").field_meta
    meta = descriptor_pb2.FieldOptions.FromString(options).Extensions[extension]
    return TaggedField(field.full_name, frozenset(meta.tags))


def _read_indexes(payload: bytes) -> tuple[tuple[int, ...], int]:
    """The message indexes that a payload starts with, and where its message starts.

    They are written as their number and then each in turn. A number of zero stands for `[0]`.
    """
    count, position = _read_index(payload, 0)
    if count > MAX_NESTING:
        raise FastGameError(_BAD_INDEXES)
    indexes = []
    for _ in range(count):
        index, position = _read_index(payload, position)
        indexes.append(index)
    return tuple(indexes) or (0,), position


def _read_index(payload: bytes, start: int) -> tuple[int, int]:
    """A zigzag varint of up to 32 bits that is not negative, and the position after it."""
    zigzag = 0
    # Each byte holds 7 bits, and its top bit says that more follow. The lowest bit of the result is
    # the sign.
    for place, byte in enumerate(payload[start : start + 5]):
        zigzag |= (byte & 0x7F) << (7 * place)
        if byte < 0x80:
            if zigzag & 1:
                break
            return zigzag >> 1, start + place + 1
    raise FastGameError(_BAD_INDEXES)
