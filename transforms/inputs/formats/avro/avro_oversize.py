"""Salvages an Avro record that is too large, or nested too deeply, for a library to decode.

Avro does not store a record's length, so the records after it can be found only by walking its
bytes. The walk makes no objects. Only the wanted fields are decoded, each by itself.

Without this, one huge record could exhaust memory, or make the rest of its block unreadable.
"""

import io
from collections.abc import Collection, Iterator
from typing import Any

from fastavro import _read_py

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro.avro_schemas import AvroSchema, AvroType
from fastgame_beam.transforms.inputs.formats.limits import TOO_LARGE

Steps = tuple[str, ...]  # the stored names on the way to a field

_FIXED_BYTES = {"null": 0, "boolean": 1, "float": 4, "double": 8}
_MOST_LEVELS = 1 << 20  # No writer's stack is as deep.
_MISFIT = "does not fit its Avro schema"


def salvage(
    schema: AvroSchema, wanted: Collection[Steps], data: bytes, start: int
) -> tuple[Any, int]:
    """The record at `start` with only its `wanted` fields, and the index at which it ends.

    A wanted list, map or record that is itself over the limit is `TOO_LARGE`.
    """
    walker = _Walker(schema, data, start)
    return walker.value(schema.root, wanted), walker.at


class _Walker:
    """Moves through encoded values. It raises `FastGameError` where the bytes cannot be one."""

    def __init__(self, schema: AvroSchema, data: bytes, start: int) -> None:
        self._schema = schema
        self._data = data
        self.at = start

    def value(self, kind: AvroType, wanted: Collection[Steps]) -> Any:
        """Reads the next value, keeping only the parts that `wanted` leads to.

        Each item of `wanted` is a path of names below this value. The empty path asks for the whole
        value, and with no paths at all the value is skipped.
        """
        if kind.kind == "union":
            return self.value(self._branch(kind), wanted)
        if () in wanted:
            return self._decoded(kind)
        if not wanted or kind.kind not in ("record", "map"):
            self._skip(kind)
            return None
        members = {}
        for name, part in self._named_parts(kind):
            inner = [steps[1:] for steps in wanted if steps[0] == name]
            value = self.value(part, inner)
            if inner:
                members[name] = value
        return members

    def _named_parts(self, kind: AvroType) -> Iterator[tuple[str, AvroType]]:
        """Yields the name and type of each field of a record, or each entry of a map.

        The caller must read or skip each value before it asks for the next.
        """
        if kind.kind == "record":
            yield from ((declaration["name"], part) for declaration, part in kind.fields)
            return
        for _ in self._items():
            size = self._long()
            self._advance(size)
            name = self._data[self.at - size : self.at].decode(errors="surrogateescape")
            yield name, kind.parts[0]

    def _decoded(self, kind: AvroType) -> Any:
        """Decodes the next value whole with fastavro, or gives `TOO_LARGE` if over a limit."""
        start = self.at
        self._skip(kind)
        # A long string is one object, and is kept as the columnar decoder would keep it.
        if kind.parts and self.at - start > self._schema.record_limit:
            return TOO_LARGE
        stream = io.BytesIO(self._data[start : self.at])
        try:
            return _read_py.schemaless_reader(
                stream, self._schema.bare(kind), handle_unicode_errors="surrogateescape"
            )
        except RecursionError:
            return TOO_LARGE
        except (ValueError, LookupError, EOFError):
            raise FastGameError(_MISFIT) from None

    def _skip(self, kind: AvroType) -> None:
        """Passes over one value. It keeps its own stack, since Python's could overflow."""
        stack: list[Iterator[AvroType]] = [iter([kind])]
        while stack:
            part = next(stack[-1], None)
            if part is None:
                stack.pop()
            elif part.kind in ("int", "long", "enum"):
                self._long()
            elif part.kind in ("string", "bytes"):
                self._advance(self._long())
            elif part.kind == "fixed":
                self._advance(part.declared["size"])
            elif part.kind in _FIXED_BYTES:
                self._advance(_FIXED_BYTES[part.kind])
            elif part.least:  # A record of nulls takes no bytes, however many parts it has.
                stack.append(self._parts(part))
                if len(stack) > _MOST_LEVELS:
                    raise FastGameError("is over the limit on nesting")

    def _parts(self, kind: AvroType) -> Iterator[AvroType]:
        """Iterates over the types of the values inside a union, record, array or map.

        The caller must pass over each value before it asks for the next.
        """
        if kind.kind == "union":
            return iter([self._branch(kind)])
        if kind.kind == "record":
            return iter(kind.parts)
        if kind.kind == "array":
            return (kind.parts[0] for _ in self._items())
        return (part for _, part in self._named_parts(kind))

    def _items(self) -> Iterator[None]:
        """Yields once for each item of an array or a map, whose items come in counted blocks."""
        while count := self._long():
            if count < 0:
                self._long()  # the block's size in bytes
            if abs(count) > len(self._data) - self.at:
                raise FastGameError(_MISFIT)
            for _ in range(abs(count)):
                yield

    def _branch(self, union: AvroType) -> AvroType:
        index = self._long()
        if not 0 <= index < len(union.parts):
            raise FastGameError(_MISFIT)
        return union.parts[index]

    def _long(self) -> int:
        """A zigzag integer of up to ten bytes."""
        word = 0
        for shift in range(0, 70, 7):
            self._advance(1)
            byte = self._data[self.at - 1]
            word |= (byte & 127) << shift
            if byte < 128:
                return (word >> 1) ^ -(word & 1)
        raise FastGameError(_MISFIT)

    def _advance(self, size: int) -> None:
        if not 0 <= size <= len(self._data) - self.at:
            raise FastGameError(_MISFIT)
        self.at += size
