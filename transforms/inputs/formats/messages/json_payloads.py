"""Reads the job's fields from JSON messages, with or without a JSON Schema in a registry.

Messages are not validated against their schema. It serves to find encrypted fields, and the times
and decimals that Kafka Connect's converter declares by a `title`.

An encrypted field must be found because its ciphertext differs in each message, so one person's
events could not be recognised as theirs, and limited.
"""

import base64
import json
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import unquote

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.json.json_records import parse_record, value_at
from fastgame_beam.transforms.inputs.formats.logical_types import Meaning, meaning_of
from fastgame_beam.transforms.inputs.formats.messages.encryption import (
    TaggedField,
    UnusableSchemaError,
)
from fastgame_beam.transforms.inputs.formats.messages.registry import RegisteredSchema

# Keywords whose subschemas describe the same value, or the items of a list at the same path.
_SAME_PATH = ("allOf", "anyOf", "oneOf", "then", "else", "items", "prefixItems")
# The Avro types under which `meaning_of` knows Connect's dates, timestamps and decimals.
_STORED_KINDS = ("int", "long", "bytes")

# A part of a schema, and the document that it stands in, against which its `$ref` is resolved.
_Node = tuple[dict[str, Any], Any]


class JsonPayloads:
    """The reader for messages that are JSON objects, and have no schema."""

    def __init__(self, paths: Sequence[str]) -> None:
        self._paths = paths

    def row(self, payload: bytes) -> list[Any] | None:
        """The value of each path, or None for a message that is `null`."""
        record = parse_record(payload)
        if record is None:
            return None
        return [value_at(record, path) for path in self._paths]


class JsonSchemaPayloads(JsonPayloads):
    """The reader for one JSON Schema. A field that a message lacks is null."""

    def __init__(self, schema: RegisteredSchema, paths: Sequence[str]) -> None:
        super().__init__(paths)
        try:
            self._root = json.loads(schema.text)
            self._documents = {name: json.loads(text) for name, text in schema.references}
            self._routes = {path: self._route(path) for path in paths}
            meanings = [_connect_meaning(self._routes[path][1]) for path in paths]
        except FastGameError:
            raise
        except (ValueError, TypeError, AttributeError, RecursionError) as error:
            raise FastGameError(f"has no valid JSON Schema ({error!r})") from None
        self._meanings = {column: meaning for column, meaning in enumerate(meanings) if meaning}

    def row(self, payload: bytes) -> list[Any] | None:
        row = super().row(payload)
        if row is not None:
            for column, meaning in self._meanings.items():
                row[column] = _connect_value(row[column], meaning)
        return row

    def fields_on(self, path: str) -> list[TaggedField]:
        """The schema's properties on the way to a path, in every alternative."""
        return self._routes[path][0]

    def _route(self, path: str) -> tuple[list[TaggedField], list[_Node]]:
        """The properties on the way to a path, and the schemas of the value at its end."""
        fields: list[TaggedField] = []
        ends: list[_Node] = []

        # `nodes` are the schemas of the value at `full_name`, and `rest` is the path still to
        # follow.
        def descend(nodes: list[_Node], full_name: str, rest: str) -> None:
            if not rest:
                ends.extend(nodes)
                return
            is_list = any("items" in node for node, _ in nodes)
            for node, document in nodes:
                for name, declaration in (node.get("properties") or {}).items():
                    # A property's name may itself hold dots.
                    on_path = rest == name or rest.startswith(f"{name}.")
                    # A path leads into a list by its entries' keys, so any property may be read.
                    if not (on_path or is_list):
                        continue
                    inner_name = f"{full_name}.{name}"
                    inner = self._alternatives(declaration, document)
                    fields.extend(TaggedField.declared(inner_name, each) for each, _ in inner)
                    if on_path:
                        descend(inner, inner_name, rest[len(name) + 1 :])

        descend(self._alternatives(self._root, self._root), "$", path)
        return fields, ends

    def _alternatives(self, schema: Any, document: Any) -> list[_Node]:
        """A schema, with all that it reaches through `$ref` and keywords such as `anyOf`."""
        found: dict[int, _Node] = {}
        waiting = [(schema, document)]
        while waiting:
            node, document = waiting.pop()
            if isinstance(node, list):
                waiting += [(branch, document) for branch in node]
            elif isinstance(node, dict) and id(node) not in found:
                found[id(node)] = node, document
                waiting += [(node[keyword], document) for keyword in _SAME_PATH if keyword in node]
                if "$ref" in node:
                    waiting += self._targets(node["$ref"], document)
        return list(found.values())

    def _targets(self, reference: str, document: Any) -> Iterator[tuple[Any, Any]]:
        """What a `$ref` points to, with its document. Nothing is fetched from its URL.

        It looks in the document that the reference names, or in `document` if it names none, and
        then for a matching `$id` or `$anchor`. It raises if there is no target, whose tags would go
        unchecked.
        """
        name, _, fragment = reference.partition("#")
        documents = [document]
        if name:
            # A `$ref` may be relative where the registry has the whole URL, or the reverse.
            documents = [
                other
                for known, other in self._documents.items()
                if name == known or known.endswith(f"/{name}") or name.endswith(f"/{known}")
            ]
        found = False
        for candidate in documents:
            for target in _pointed_to(candidate, unquote(fragment)):
                found = True
                yield target, candidate
        if not found:
            for target in _with_id(document, reference):
                found = True
                yield target, document
        if not found:
            raise UnusableSchemaError(
                f"has a JSON Schema that refers to `{reference}`, which the registry does not "
                "hold. Register it as a reference of the schema"
            )


def _pointed_to(document: Any, pointer: str) -> Iterator[Any]:
    """The part of a document at a JSON Pointer such as `/definitions/User`, if there is one."""
    if pointer and not pointer.startswith("/"):
        yield from _with_id(document, f"#{pointer}")
        return
    for step in pointer.split("/")[1:]:
        key = step.replace("~1", "/").replace("~0", "~")
        try:
            document = document[int(key) if isinstance(document, list) else key]
        except (LookupError, TypeError, ValueError):
            return
    yield document


def _with_id(node: Any, reference: str) -> Iterator[Any]:
    """The parts of a document that take a name for themselves, with `$id` or `$anchor`."""
    if isinstance(node, dict):
        if reference in (node.get("$id"), f"#{node.get('$anchor')}"):
            yield node
        node = list(node.values())
    if isinstance(node, list):
        for part in node:
            yield from _with_id(part, reference)


def _connect_meaning(schemas: list[_Node]) -> Meaning | None:
    """The date, time or decimal type that Kafka Connect declares for a value, or None."""
    for schema, _ in schemas:
        scale = (schema.get("connect.parameters") or {}).get("scale", 0)
        for kind in _STORED_KINDS:
            if "connect.type" in schema and (
                meaning := meaning_of(kind, schema.get("title"), scale)
            ):
                return meaning
    return None


def _connect_value(stored: Any, meaning: Meaning) -> Any:
    """Converts a stored JSON value to its declared type. Decimals come in Base64."""
    if meaning.name != "decimal":
        return meaning.value(stored)
    if not isinstance(stored, str):
        return stored  # Under `decimal.format=NUMERIC` a decimal is a JSON number already.
    try:
        return meaning.value(base64.b64decode(stored, validate=True))
    except ValueError:
        return None
