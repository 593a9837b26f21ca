"""Parses an Avro schema, checks it against limits on size, and finds its fields by dotted path.

A schema comes with the data, so it cannot be trusted: a short one can nest without end, or make a
few bytes decode to millions of objects. Such a schema is refused, or gets a lower limit on the size
of a record. `bare` strips a schema to what decoding needs. Errors are worded to follow a file's
name.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats import limits
from fastgame_beam.transforms.inputs.formats.logical_types import Meaning, meaning_of

_WORDS = {
    "null": "null",
    "boolean": "boolean",
    "int": "integer",
    "long": "integer",
    "float": "number",
    "double": "number",
    "bytes": "bytes",
    "string": "text",
}
_PRIMITIVES = tuple(_WORDS)
_WORDS |= {"enum": "text", "fixed": "bytes", "array": "list", "map": "map", "record": "map"}


@dataclass(eq=False)
class AvroType:
    """One type. `parts` are a record's field types, a union's branches, or a container's items.

    Attributes:
        kind: Avro's word for it, such as `long` or `record`, or `union`.
        declared: Its JSON.
        meaning: What its logical type makes of a stored value.
        weight: The number of types in it, once references by name are written out.
        depth: How far those nest.
        least: The fewest bytes that a value takes.
        free: How many parts of a value take no bytes of their own, yet become Python objects.
        name: The full name of a record, enum or fixed type.
    """

    kind: str
    declared: dict[str, Any]
    parts: list["AvroType"] = field(default_factory=list)
    meaning: Meaning | None = None
    weight: int = 1
    depth: int = 1
    least: int = 1
    free: int = 0
    name: str = ""

    @property
    def branches(self) -> list["AvroType"]:
        """The types that a value other than null can have."""
        options = self.parts if self.kind == "union" else [self]
        return [option for option in options if option.kind != "null"]

    @property
    def fields(self) -> list[tuple[dict[str, Any], "AvroType"]]:
        """A record's field declarations with their types."""
        if self.kind != "record":
            return []
        return list(zip(self.declared["fields"], self.parts, strict=True))


@dataclass(frozen=True)
class Route:
    """The way to a dotted field: the stored names, and the types that it can end in.

    `declarations` holds, for each step, the record field that it takes, or {} for a map key.
    """

    steps: tuple[str, ...]
    ends: tuple[AvroType, ...]
    declarations: tuple[dict[str, Any], ...]


class AvroSchema:
    """A writer's schema, checked against the limits. `references` define names that it uses.

    Attributes:
        root: The type of a record.
        recursive: Whether some type holds itself, so that values can nest without end.
        record_limit: The size in bytes of the largest record that a library may decode whole.
    """

    def __init__(self, text: str | bytes, references: Sequence[str] = ()) -> None:
        self.recursive = False
        self.record_limit = limits.MAX_RECORD_BYTES
        self._named: dict[str, AvroType] = {}
        self._repeated: set[AvroType] = set()  # types that occur within an array or a map
        self._open: set[AvroType] = set()  # types whose parts are being parsed
        try:
            for part in (*references, text):
                self.root = self._parse(json.loads(part), "", 1)
        except FastGameError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RuntimeError) as e:
            raise FastGameError(f"has no valid Avro schema ({e!r}).") from None

    def _parse(self, declared: Any, namespace: str, depth: int) -> AvroType:
        """Parses one type from its JSON, with all the types inside it.

        It brings the shorthand forms (a list for a union, a string for a name) to one shape,
        resolves a reference to a named type, validates the declaration, then parses and measures
        the parts.
        """
        if isinstance(declared, list):
            declared = {"type": "union", "branches": declared}
        elif isinstance(declared, str):
            declared = {"type": declared}
        kind = "record" if declared["type"] == "error" else declared["type"]
        if not isinstance(kind, str):
            return self._parse(kind, namespace, depth + 1)
        if kind not in (*_WORDS, "union"):
            # A reference by name. If that type is still being parsed, it holds itself.
            known = self._named.get(f"{namespace}.{kind}") or self._named[kind]
            self.recursive |= known in self._open
            return known

        parsed = AvroType(kind, declared, meaning=_meaning(kind, declared))
        if kind in ("record", "enum", "fixed"):
            space, _, name = declared["name"].rpartition(".")
            namespace = space or declared.get("namespace", namespace) or ""
            parsed.name = f"{namespace}.{name}".lstrip(".")
            self._named[parsed.name] = parsed
        if kind == "record":
            inner = [part["type"] for part in declared["fields"]]
            names = {part["name"] for part in declared["fields"] if isinstance(part["name"], str)}
            if len(names) < len(inner):
                raise ValueError("a field has no name of its own")
        elif kind in ("array", "map"):
            inner = [declared["items" if kind == "array" else "values"]]
        else:
            inner = declared["branches"] if kind == "union" else []
        if kind == "fixed" and not (type(declared["size"]) is int and declared["size"] >= 0):
            raise ValueError("a fixed type has no size")
        if kind == "enum":
            "".join(declared["symbols"])  # Raises unless they are all text.

        self._open.add(parsed)
        # Past the limit, go no deeper: `_measure` then refuses the schema.
        if depth <= limits.MAX_NESTING:
            parsed.parts = [self._parse(part, namespace, depth + 1) for part in inner]
        self._open.remove(parsed)
        self._measure(parsed, depth)
        return parsed

    def _measure(self, parsed: AvroType, depth: int) -> None:
        """Works out a type's sizes from those of its parts, and checks them."""
        kind = parsed.kind
        parts = parsed.parts
        parsed.weight += sum(part.weight for part in parts)
        parsed.depth += max((part.depth for part in parts), default=0)
        if max(depth, parsed.depth) > limits.MAX_NESTING or parsed.weight > limits.MAX_SCHEMA_TYPES:
            raise FastGameError(
                f"has a schema over the limit of {limits.MAX_NESTING} levels "
                f"or {limits.MAX_SCHEMA_TYPES:,} types."
            )
        if kind in ("null", "record", "fixed"):
            fixed_bytes = parsed.declared["size"] if kind == "fixed" else 0
            parsed.least = fixed_bytes + sum(part.least for part in parts)
            parsed.free = (0 if fixed_bytes else 1) + sum(part.free for part in parts)
        elif kind == "array" and not parts[0].least:
            raise FastGameError(
                "has an array whose items take no bytes, so that nothing limits its length."
            )
        elif kind in ("array", "map"):
            self._limit_repeats(parts[0])

    def _limit_repeats(self, item: AvroType) -> None:
        """Lowers the limit on a record where each byte of it can become many Python objects."""
        if item.kind == "record":
            # Each item makes `free` extra objects from as few as `least` bytes, so scale by that
            # ratio.
            limit = limits.MAX_RECORD_BYTES * max(item.least, 1) // (4 * max(item.free, 1))
            self.record_limit = min(self.record_limit, limit)
        if item not in self._repeated:
            self._repeated.add(item)
            for part in item.parts:
                self._limit_repeats(part)

    def bare(self, kind: AvroType | None = None) -> Any:
        """The schema, or one type in it, as JSON with only what decoding needs.

        Decoders then return stored values, and cannot fail on an impossible date or default.
        """
        names: dict[AvroType, str] = {}

        def spell(part: AvroType) -> Any:
            if part.kind in _PRIMITIVES:
                return part.kind
            if part in names:
                return names[part]
            if part.kind == "union":
                return [spell(branch) for branch in part.parts]
            if part.kind in ("array", "map"):
                key = "items" if part.kind == "array" else "values"
                return {"type": part.kind, key: spell(part.parts[0])}
            names[part] = f"t{len(names)}"
            named = {"type": part.kind, "name": names[part]}
            if part.kind == "record":
                fields = [
                    {"name": declaration["name"], "type": spell(inner)}
                    for declaration, inner in part.fields
                ]
                return named | {"fields": fields}
            key = "symbols" if part.kind == "enum" else "size"
            return named | {key: part.declared[key]}

        return spell(kind or self.root)

    def route(self, path: str) -> Route | None:
        """The way to a field by its name or an alias, or None if the schema lacks it."""
        steps = []
        declarations = []
        ends = [self.root]
        for name in path.split("."):
            # Look in every branch of a union. A field's own name wins over an alias, and any name
            # can be a map's key.
            parents = [branch for end in ends for branch in end.branches]
            fields = [pair for parent in parents for pair in parent.fields]
            found = [pair for pair in fields if pair[0]["name"] == name] or [
                pair for pair in fields if name in aliases(pair[0])
            ]
            found += [({}, parent.parts[0]) for parent in parents if parent.kind == "map"]
            if not found:
                return None
            steps.append(found[0][0].get("name", name))
            declarations.append(found[0][0])
            ends = list(dict.fromkeys(kind for _, kind in found))
        branches = dict.fromkeys(branch for end in ends for branch in end.branches)
        return Route(tuple(steps), tuple(branches), tuple(declarations))

    def describe(self) -> dict[str, str]:
        """Each dotted field's type in words."""
        words: dict[str, dict[str, None]] = {}
        for path, word in _leaves(self.root, "", ()):
            words.setdefault(path, {})[word] = None
        return {path: " or ".join(found) for path, found in words.items() if path}


def aliases(declaration: dict[str, Any]) -> list[str]:
    """The other names of a record's field."""
    names = declaration.get("aliases")
    return [str(name) for name in names] if isinstance(names, list) else []


def _meaning(kind: str, declared: dict[str, Any]) -> Meaning | None:
    """Returns the conversion for a type's `logicalType`, or else its Kafka Connect type, if any."""
    if (kind, declared.get("logicalType"), declared.get("size")) == ("fixed", "uuid", 16):
        return Meaning("uuid")
    scale = declared.get("scale", declared.get("connect.parameters", {}).get("scale", 0))
    return meaning_of(kind, declared.get("logicalType"), scale) or meaning_of(
        kind, declared.get("connect.name"), scale
    )


def _leaves(part: AvroType, path: str, around: tuple[AvroType, ...]) -> Iterator[tuple[str, str]]:
    """Each dotted path under a type, with its type in words. `around` are the enclosing records."""
    for branch in part.branches or [part]:
        if branch.meaning:
            name = branch.meaning.name
            yield path, {"decimal": "number", "uuid": "text"}.get(name, name)
        elif branch.fields and branch not in around and len(around) < limits.MAX_NESTING:
            for declaration, inner in branch.fields:
                name = f"{path}.{declaration['name']}" if path else declaration["name"]
                yield from _leaves(inner, name, (*around, branch))
        else:
            yield path, _WORDS.get(branch.kind, "null")
