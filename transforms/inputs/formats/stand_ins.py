"""Where to find a field that a file does not store under the name that the job gives it."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from fastgame_beam.transforms.inputs.formats.json.json_records import value_at
from fastgame_beam.transforms.inputs.values.columns import Column, Table, python_values

_NULL_FOLDER = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class StandIn:
    """A `stored` field, or what the dotted name `inner` picks from it; or else one `value`."""

    stored: str | None = None
    inner: str | None = None
    value: Any = None

    def column(self, records: Table) -> Column:
        if self.stored is None:
            if isinstance(self.value, str) and self.value.isascii():
                return pa.repeat(self.value, len(records.places))
            return [self.value] * len(records.places)
        column = records.columns[self.stored]
        if self.inner is None:
            return column
        return [value_at(value, self.inner) for value in python_values(column)]


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def folder_keys(path: str) -> dict[str, str | None]:
    """The fields in a path such as `sales/shop=north/part-0`. The innermost of a name holds."""
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {
        unquote(name): None if value in ("", _NULL_FOLDER) else unquote(value)
        for name, equals, value in pairs
        if name and equals
    }


def stand_in(path: str, fields: Mapping[str, str], file: str) -> StandIn | None:
    """For a file whose header or schema lists `fields`, and not `path`. No record has a say."""

    def spelled(name: str, names: Mapping[str, object]) -> str | None:
        alike = [own for own in names if folded(own) == folded(name)]
        return name if name in names else alike[0] if len(alike) == 1 else None

    if (name := spelled(path, fields)) is not None:
        return StandIn(name) if name != path else None
    if (name := spelled(path, keys := folder_keys(file))) is not None:
        return StandIn(value=keys[name])
    for dot in reversed([found.start() for found in re.finditer(r"\.", path)]):
        name = spelled(path[:dot], fields)
        if name is not None and re.search("text|bytes|list|map", fields[name]):
            return StandIn(name, path[dot + 1 :])
    return None
