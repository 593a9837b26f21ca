"""Names a Parquet file's fields, and finds the stored column behind a dotted path.

A job names a field as `user.city`, which may be a column with a dot in its name, a field of a
struct, or a key of a map. And a table may show a column under another name or type than the file
stores. A `Route` settles this once for each file, from its schema alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats import limits
from fastgame_beam.transforms.inputs.values.columns import descend

_TYPE_WORDS = (
    (pa.types.is_integer, "integer"),
    (pa.types.is_floating, "number"),
    (pa.types.is_decimal, "number"),
    (pa.types.is_boolean, "boolean"),
    (pa.types.is_date, "date"),
    (pa.types.is_null, "null"),
    (pa.types.is_map, "map"),
    (pa.types.is_nested, "list"),
)


@dataclass(frozen=True)
class Route:
    """The way to the values of a dotted path.

    Attributes:
        names: the stored names of a top-level column and of the struct fields below it.
        view: the type as which to see the field that they lead to, if not the stored one.
        map_key: the key to look up, if that field is a map and the path goes on.
    """

    names: tuple[str, ...]
    view: pa.DataType | None = None
    map_key: str | None = None

    @property
    def column(self) -> str:
        """The name by which to ask the file for the field."""
        return ".".join(self.names)

    def follow(self, records: pa.RecordBatch) -> pa.Array:
        """The values at this route in a batch of records."""
        array = descend(records.column(self.names[0]), self.names[1:])
        if self.view is not None:
            array = array.view(self.view)
        return array if self.map_key is None else descend(array, [self.map_key])


def find_route(stored: Sequence[pa.Field], shown: Sequence[pa.Field], path: str) -> Route | None:
    """The route to a path, if the file has it. A name may itself hold dots.

    `shown` has the `stored` fields in the same order, with the names and types that the job sees.
    """
    names = [field.name for field in shown]
    pairs = zip(stored, shown, strict=True)
    # A field whose whole name is the path is tried first, since False sorts before True.
    for source, field in sorted(pairs, key=lambda pair: pair[1].name != path):
        if not f"{path}.".startswith(f"{field.name}."):
            continue
        if names.count(field.name) > 1:
            raise FastGameError(f"has several columns named `{field.name}`. Rename all but one.")
        view = None if field.type == source.type else field.type
        if field.name == path:
            return Route((source.name,), view)
        rest = path[len(field.name) + 1 :]
        if pa.types.is_map(field.type) and type_word(field.type.key_type) == "text":
            # As in `tags.colour`, the rest of the path is a key of the map. If the map's values are
            # nested, the caller asks for the whole map instead, and follows the path within it.
            return Route((source.name,), view, map_key=rest)
        if pa.types.is_struct(field.type):
            inner = find_route(list(source.type), list(field.type), rest)
            if inner:
                return Route((source.name, *inner.names), inner.view, inner.map_key)
    return None


def with_instants(fields: Sequence[pa.Field], paths: set[str], prefix: str = "") -> list[pa.Field]:
    """The fields, with the timestamps at the dotted `paths` marked as UTC, not local time."""
    changed = []
    for field in fields:
        path = prefix + field.name
        if path in paths and pa.types.is_timestamp(field.type):
            field = field.with_type(pa.timestamp(field.type.unit, "UTC"))
        elif pa.types.is_struct(field.type) and any(p.startswith(f"{path}.") for p in paths):
            field = field.with_type(pa.struct(with_instants(list(field.type), paths, f"{path}.")))
        changed.append(field)
    return changed


def leaf_types(
    fields: Sequence[pa.Field], prefix: str = "", depth: int = 1
) -> Iterator[tuple[str, str]]:
    """The dotted path of each field that is no struct, with its type in words."""
    if depth > limits.MAX_NESTING:
        raise FastGameError(f"has a schema over the limit of {limits.MAX_NESTING} levels.")
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from leaf_types(list(field.type), f"{prefix}{field.name}.", depth + 1)
        else:
            yield prefix + field.name, type_word(field.type)


def type_word(type: pa.DataType) -> str:
    """An Arrow type in the words of a `Description`."""
    if pa.types.is_dictionary(type):
        return type_word(type.value_type)
    if pa.types.is_timestamp(type):
        return "timestamp" if type.tz else "local timestamp"
    for is_of_type, word in _TYPE_WORDS:
        if is_of_type(type):
            return word
    return "bytes" if "binary" in str(type) else "text"
