"""What the log of a Delta or Iceberg table says of the files in its folder."""

import importlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.stand_ins import StandIn, folded, stand_in


class Change(NamedTuple):
    """One commit. It is a `rewrite` if its new files hold the same rows as its old ones."""

    version: int
    added: frozenset[str]
    removed: frozenset[str]
    rewrite: bool


@dataclass(frozen=True)
class TableLog:
    """A table at one version. Files go by their paths below `root`.

    Attributes:
        live: the files that hold its rows.
        columns: the names of its top-level columns.
        stored_names: for a file's path, the name that each column has in it, if it has one.
        values: for a file that the log knows, the columns whose values the log gives.
        changes: its commits after a version, or with None all that the log still has.
    """

    kind: str
    root: str
    id: str
    version: int
    live: frozenset[str]
    columns: tuple[str, ...]
    stored_names: Callable[[str], Mapping[str, str]]
    values: Callable[[str], Mapping[str, Any]]
    changes: Callable[[int | None], list[Change] | None]

    def name_of(self, path: str) -> str:
        return path.removeprefix(f"{self.root}/")

    def fields(self, path: str, stored: Mapping[str, str]) -> dict[str, str]:
        """A file's `stored` fields and their types, under the names that the table has for them."""
        names, fields = self.stored_names(path), dict[str, str]()
        for column in self.columns:
            own = names.get(column, "\0")
            inside = [name for name in stored if f"{name}.".startswith(f"{own}.")]
            fields |= {column + name[len(own) :]: stored[name] for name in inside} or {
                column: "text" if column in self.values(self.name_of(path)) else "null"
            }
        return fields

    def stand_ins(
        self, path: str, wanted: Iterable[str], stored: Mapping[str, str]
    ) -> dict[str, StandIn]:
        """Where a file has some fields. A column that is newer than the file is null in it."""
        names, values, found = self.stored_names(path), self.values(self.name_of(path)), {}
        for field in wanted:
            tops = [c for c in self.columns if folded(f"{field}.").startswith(folded(f"{c}."))]
            if not tops:
                continue
            column = max(tops, key=lambda top: (len(top), field.startswith(top)))
            own = names.get(column, "\0")
            if not any(folded(f"{name}.").startswith(folded(f"{own}.")) for name in stored):
                found[field] = StandIn(
                    value=values.get(column) if len(field) == len(column) else None
                )
            else:
                name = own + field[len(column) :]
                found[field] = stand_in(name, stored, "") or StandIn(name)
        return found


def library(name: str, kind: str, root: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise FastGameError(
            f"{root} is a table of {kind}, and only its log tells current files from superseded "
            "ones. To read that, install `fastgame-beam[tables]`."
        ) from None


def hidden_rows(kind: str, root: str, remedy: str) -> FastGameError:
    return FastGameError(
        f"The {kind} table {root} marks rows as deleted in files that still hold them, so they "
        f"would count. Rewrite those files, as Spark's `{remedy}` does."
    )
