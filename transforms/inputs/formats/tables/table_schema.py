"""A table's current schema, and how the fields of an older data file are matched with it.

A table can rename or drop a field at any depth without rewriting its files, and can then give the
freed name to another. So a name in a file says nothing: fields are matched by their ids, or by the
names under which the table says that they are stored.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import pyarrow as pa

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.stand_ins import folded

DROPPED = "\0"  # starts the name of a file's field that the table no longer has
Kind = Literal["struct", "list", "map", "instant", "local time", "other"]


@dataclass(frozen=True)
class TableField:
    """One field of a table, at any depth.

    Attributes:
        id: its Parquet field id, if the table matches fields by id.
        stored_names: what it may be called in a file, where no id decides.
        children: a struct's fields, a list's element, or a map's key and value.
        default: its value in files that were written before it was added.
    """

    name: str
    id: int | None
    stored_names: tuple[str, ...]
    kind: Kind = "other"
    children: tuple["TableField", ...] = ()
    default: Any = None


@dataclass(frozen=True)
class TableSchema:
    """A table's columns. If it `needs_ids`, nothing else can match the fields of its files."""

    columns: tuple[TableField, ...]
    needs_ids: bool = False

    @cached_property
    def by_path(self) -> dict[str, TableField]:
        """The columns, and the fields of structs, by their dotted paths."""
        return dict(_paths(self.columns, ""))

    def find(self, path: str) -> tuple[str, str] | None:
        """The table's spelling of a job's dotted path, in any case. None if it has no such field.

        The result has two parts: the path of a field, and the rest, which leads into its values.
        So `Tags.colour` gives `tags` and `.colour` if `tags` is a map.
        """
        ends = [at for at, letter in enumerate(f"{path}.") if letter == "."]
        for end in reversed(ends):
            head, rest = path[:end], path[end:]
            known = head if head in self.by_path else self._by_folded_path.get(folded(head))
            if known is not None and not (rest and self.by_path[known].kind == "struct"):
                return known, rest
        return None

    def rename(self, stored: pa.Schema) -> list[pa.Field]:
        """A file's fields in their stored order, under the names that the table has for them."""
        if self.needs_ids and all(field_id(field) is None for field in stored):
            raise FastGameError(
                "has no field ids, and its table has nothing else by which to match its columns. "
                "Rewrite the file through the table, as a compaction does."
            )
        return _rename_fields(list(stored), self.columns)

    @cached_property
    def _by_folded_path(self) -> dict[str, str]:
        return {folded(path): path for path in self.by_path}


def field_id(field: pa.Field) -> int | None:
    """The id that a field has in its Parquet file, if it has one."""
    number = int((field.metadata or {}).get(b"PARQUET:field_id", -1))
    return number if number >= 0 else None


def _paths(fields: Sequence[TableField], prefix: str) -> Iterator[tuple[str, TableField]]:
    for field in fields:
        yield prefix + field.name, field
        if field.kind == "struct":
            yield from _paths(field.children, f"{prefix}{field.name}.")


def _rename_fields(stored: list[pa.Field], current: Sequence[TableField]) -> list[pa.Field]:
    by_id = {field.id: field for field in current if field.id is not None}
    by_name = {name: field for field in current for name in field.stored_names}
    # Spark ignores the case of names, so a file may have another spelling than its table.
    spelled_otherwise = by_name.keys() - {field.name for field in stored}
    by_folded_name = {folded(name): by_name[name] for name in spelled_otherwise}

    renamed = []
    for position, field in enumerate(stored):
        if by_id and (number := field_id(field)) is not None:
            match = by_id.get(number)
        else:
            match = by_name.get(field.name) or by_folded_name.get(folded(field.name))
        if match is None:
            renamed.append(field.with_name(f"{DROPPED}{position}"))
        else:
            renamed.append(_retype(field, match).with_name(match.name))
    return renamed


def _retype(stored: pa.Field, current: TableField) -> pa.Field:
    """The field with the table's names inside it. Its layout in memory stays as it is."""
    type = stored.type
    if current.kind == "struct" and pa.types.is_struct(type):
        type = pa.struct(_rename_fields(list(type), current.children))
    elif current.kind == "map" and pa.types.is_map(type):
        key, value = current.children
        type = pa.map_(_retype(type.key_field, key), _retype(type.item_field, value))
    elif current.kind == "list" and pa.types.is_list(type):
        type = pa.list_(_retype(type.value_field, current.children[0]))
    elif current.kind == "list" and pa.types.is_large_list(type):
        type = pa.large_list(_retype(type.value_field, current.children[0]))
    elif current.kind in ("instant", "local time") and pa.types.is_timestamp(type):
        type = pa.timestamp(type.unit, "UTC" if current.kind == "instant" else None)
    return stored.with_type(type)
