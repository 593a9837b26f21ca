"""What the log of a Delta Lake or Iceberg table says of its data files, in terms common to both."""

import importlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.tables.table_schema import TableSchema
from fastgame_beam.transforms.storage import is_url


@dataclass(frozen=True)
class DataFile:
    """A file's rows, as one version of a table has them.

    Attributes:
        name: its path below the table's root, or its whole path if it lies elsewhere.
        vector_id: the id of the deletion vector that removes some of its rows, or "".
        deleted_rows: reads the positions of those rows, which count from 0.
        partition: equal for the files of one partition.
        values: the fields that are the same in all its rows, by their dotted paths. None if the
            log no longer has them.
        size: its bytes, where the log is relied on for that.
    """

    name: str
    vector_id: str = ""
    deleted_rows: Callable[[], Ints] | None = field(default=None, compare=False)
    partition: Hashable = field(default=(), compare=False)
    values: Mapping[str, Any] | None = field(default=None, compare=False)
    size: int | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Change:
    """One commit.

    Attributes:
        keeps_rows: whether its new files hold just the rows of its old ones, as in a compaction.
        adds_no_rows: whether the log shows that it only deletes, updates or restores rows.
        continues: whether it may be of one transaction with the commit before it.
    """

    version: int
    added: frozenset[DataFile]
    removed: frozenset[DataFile]
    keeps_rows: bool
    adds_no_rows: bool = False
    continues: bool = False


@dataclass(frozen=True)
class TableLog:
    """A table at one version.

    Attributes:
        kind: the name of its format, for messages.
        root: its folder.
        id: what tells it from every other table, wherever it is moved.
        version: a Delta version, or an Iceberg snapshot id.
        live: the files that hold its rows, by name.
        changes: gives its commits after a version, oldest first, or None if the log no longer has
            them all. Given None, it gives every commit that the log still has.
        is_named: whether the input names the table itself, by a catalog or a metadata file. If
            not, the input's paths select among its files.
        check_current: for a log that may be out of date, raises if files in its folder show that.
            It takes the time at which each was modified, by name, and the job's edition.
    """

    kind: str
    root: str
    id: str
    version: int
    live: Mapping[str, DataFile]
    schema: TableSchema
    changes: Callable[[int | None], list[Change] | None]
    is_named: bool = False
    check_current: Callable[[Mapping[str, float], int], None] | None = None

    def __str__(self) -> str:
        return f"The {self.kind} table {self.root}"

    def name_of(self, path: str) -> str:
        return path.removeprefix(f"{self.root}/")

    def path_of(self, name: str) -> str:
        return name if is_outside(name) else f"{self.root}/{name}"


def is_outside(name: str) -> bool:
    """Whether the name of a data file is a whole path, and not one below its table's root."""
    return name.startswith("/") or is_url(name)


@contextmanager
def reading_log(place: str) -> Iterator[None]:
    """Turns any library's error into one that names the log."""
    try:
        yield
    except FastGameError:
        raise
    except Exception as error:
        raise FastGameError(f"Cannot read the log in {place}: {error}") from None


def import_library(module: str, kind: str, place: str) -> Any:
    """A module of the extra `tables`, which the table at `place` needs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise FastGameError(
            f"{place} is a table of {kind}, and only its log tells current files from superseded "
            "ones. To read that, install `fastgame-beam[tables]`."
        ) from None
