"""Finds a *stand-in*: the source of a field that a file does not store under the job's name for it.

It may be a column in another case, a folder such as `shop=north/`, or a part of a column that holds
JSON or a list of keys with values. Without this, such files would be refused for a missing field.
Only names decide, never a record, so no person can change how others' records are read.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from fastgame_beam.transforms.inputs.formats.json.json_records import value_at
from fastgame_beam.transforms.inputs.values.columns import Column, Table, python_values

# What Hive and Spark write in a folder's name for a null.
_NULL_FOLDER = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class StandIn:
    """The source of one field in one file.

    Attributes:
        stored: The column that gives the field, if one does.
        inner: The dotted path within that column's values, if the field is only a part of them.
        value: What every record has, if no column gives the field.
    """

    stored: str | None = None
    inner: str | None = None
    value: Any = None

    def column(self, records: Table) -> Column:
        """The field's values in some decoded records."""
        if self.stored is None:
            if isinstance(self.value, str) and self.value.isascii():
                return pa.repeat(self.value, len(records.places))
            return [self.value] * len(records.places)
        column = records.columns[self.stored]
        if self.inner is None:
            return column
        return [value_at(value, self.inner) for value in python_values(column)]


def folded(name: str) -> str:
    """A name in the form in which it is compared without regard to case."""
    return unicodedata.normalize("NFKC", name).casefold()


def folder_keys(path: str) -> dict[str, str | None]:
    """The fields in a path such as `sales/shop=north/part-0`. Of a repeated name, the last wins."""
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {
        unquote(name): None if value in ("", _NULL_FOLDER) else unquote(value)
        for name, equals, value in pairs
        if name and equals
    }


def stand_in(path: str, fields: Mapping[str, str], file: str) -> StandIn | None:
    """Where a file keeps the dotted `path`, or None if that needs no stand-in or has none.

    `fields` maps the names in the file's header or schema to their types in words, and `file` is
    its path. The result depends on those alone, and on no record.
    """
    column = _matching_name(path, fields)
    if column is not None:
        return StandIn(column) if column != path else None
    in_folders = folder_keys(file)
    folder = _matching_name(path, in_folders)
    if folder is not None:
        return StandIn(value=in_folders[folder])
    # For `body.user.id`, try the column `body.user` and then `body`, if its type can hold parts.
    dots = [index for index, character in enumerate(path) if character == "."]
    for dot in reversed(dots):
        column = _matching_name(path[:dot], fields)
        if column is not None and re.search("text|bytes|list|map", fields[column]):
            return StandIn(column, inner=path[dot + 1 :])
    return None


def _matching_name(name: str, names: Collection[str]) -> str | None:
    """`name` if it is among `names`, or else the only one that differs from it just in case."""
    if name in names:
        return name
    alike = [other for other in names if folded(other) == folded(name)]
    return alike[0] if len(alike) == 1 else None
