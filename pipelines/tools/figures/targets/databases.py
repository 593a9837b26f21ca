"""Writes exported figures to SQL: the logic that all databases share, and SQLite and DuckDB.

The figures (published statistics, ratios and changes) are one table. A second, `fastgame_exports`,
has a *receipt* for each such table: text that says which job and steps it holds, so that the next
export adds only what is new. Tables are never dropped, so the views, indexes and grants that users
put on them stay.
"""

import contextlib
import importlib
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, ClassVar

import pyarrow as pa

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import format_instant
from fastgame_beam.pipelines.tools.figures.table import map_distinct

_RECEIPTS = "fastgame_exports"
_TIME = pa.timestamp("us", "UTC")


def quoted(name: str) -> str:
    """Returns a name as an SQL identifier."""
    return '"' + name.replace('"', '""') + '"'


def import_driver(module: str, extra: str) -> Any:
    """Imports an optional database driver, or says which pip `extra` installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise FastGameError(
            f"This target needs `{module}`. Install it with `pip install 'fastgame-beam[{extra}]'`."
        ) from None


class Database(ABC):
    """A target in SQL. A subclass opens the connection, and loads rows in its driver's fastest way.

    Attributes:
        types: the SQL type of each Arrow type.
        marker: what stands for a parameter in a statement.
    """

    types: ClassVar[dict[pa.DataType, str]] = {
        pa.string(): "TEXT",
        pa.int64(): "BIGINT",
        pa.float64(): "DOUBLE PRECISION",
        pa.bool_(): "BOOLEAN",
        _TIME: "TIMESTAMPTZ",
    }
    marker = "?"
    _connection: Any

    def __init__(self, database: str, table: str) -> None:
        self.name = f"The table `{table}` of {database}"
        self._table = table

    @abstractmethod
    def transaction(self) -> contextlib.AbstractContextManager[None]:
        """Sets `_connection`, and commits at the end unless there is an error."""

    @abstractmethod
    def _insert(self, rows: pa.Table) -> None: ...

    def _columns(self) -> list[str]:
        """Lists the table's columns; none if it does not exist."""
        found = self._connection.execute(
            "SELECT column_name FROM information_schema.columns "
            f"WHERE table_schema = current_schema() AND table_name = {self.marker}",
            [self._table],
        )
        return [name for (name,) in found.fetchall()]

    def read_receipt(self) -> str | None:
        """Returns the table's receipt, or None if the table is missing or empty.

        It refuses a table that has no receipt, since an export would delete someone else's rows.
        """
        execute = self._connection.execute
        execute(f"CREATE TABLE IF NOT EXISTS {_RECEIPTS} (name TEXT, receipt TEXT)")
        if not self._columns():
            return None
        found = execute(
            f"SELECT receipt FROM {_RECEIPTS} WHERE name = {self.marker}", [self._table]
        )
        if (row := found.fetchone()) is None:
            raise FastGameError(
                f"{self.name} exists, and no export made it. Name another with `--table`."
            )
        has_rows = execute(f"SELECT 1 FROM {quoted(self._table)} LIMIT 1").fetchone()
        return str(row[0]) if has_rows else None

    def write(
        self, first_step: int, schema: pa.Schema, batches: Iterable[pa.Table], receipt: str
    ) -> int:
        """Replaces the rows from `first_step` on, and the receipt. Returns the number of new rows.

        It first creates the table, or adds any columns that it lacks.
        """
        execute = self._connection.execute
        table = quoted(self._table)
        declared = {
            field.name: f"{quoted(field.name)} {self.types[field.type]}" for field in schema
        }
        if existing := self._columns():
            for name, column in declared.items():
                if not self._has_column(name, existing):
                    execute(f"ALTER TABLE {table} ADD COLUMN {column}")
            execute(f"DELETE FROM {table} WHERE step >= {first_step}")
        else:
            execute(f"CREATE TABLE {table} ({', '.join(declared.values())})")
        count = 0
        for batch in batches:
            self._insert(batch)
            count += len(batch)
        execute(f"DELETE FROM {_RECEIPTS} WHERE name = {self.marker}", [self._table])
        execute(
            f"INSERT INTO {_RECEIPTS} VALUES ({self.marker}, {self.marker})", [self._table, receipt]
        )
        return count

    def _has_column(self, name: str, existing: list[str]) -> bool:
        return name.lower() in map(str.lower, existing)

    def _into(self, rows: pa.Table) -> str:
        """Names the table and the columns of `rows`, for a statement that adds them."""
        return f"{quoted(self._table)} ({', '.join(map(quoted, rows.schema.names))})"


class SQLite(Database):
    """A SQLite file. Times are stored as ISO 8601 text, which its date functions read."""

    types: ClassVar = Database.types | {_TIME: "TEXT"}

    def __init__(self, path: Path, table: str) -> None:
        super().__init__(str(path), table)
        self._path = path

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        try:
            opened = sqlite3.connect(self._path, timeout=60, isolation_level=None)
            with contextlib.closing(opened) as self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                yield
                self._connection.execute("COMMIT")
        except sqlite3.Error as error:
            raise FastGameError(f"Cannot export to {self._path}: {error}.") from None

    def _columns(self) -> list[str]:
        found = self._connection.execute("SELECT name FROM pragma_table_info(?)", [self._table])
        return [name for (name,) in found]

    def _insert(self, rows: pa.Table) -> None:
        columns = [
            map_distinct(column.cast(pa.int64()), format_instant)
            if column.type == _TIME
            else column
            for column in rows.columns
        ]
        self._connection.executemany(
            f"INSERT INTO {self._into(rows)} VALUES ({', '.join('?' * len(columns))})",
            zip(*(column.to_pylist() for column in columns), strict=True),
        )


class DuckDB(Database):
    """A DuckDB file, which only one process may have open while it is written."""

    def __init__(self, path: Path, table: str) -> None:
        super().__init__(str(path), table)
        self._path = path

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        duckdb = import_driver("duckdb", "duckdb")
        self._path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with duckdb.connect(str(self._path)) as self._connection:
                self._connection.begin()
                yield
                self._connection.commit()
        except duckdb.Error as error:
            problem = str(error).splitlines()[0].rstrip(".")
            raise FastGameError(f"Cannot export to {self._path}: {problem}.") from None

    def _insert(self, rows: pa.Table) -> None:
        self._connection.register("fastgame_new_rows", rows)
        self._connection.execute(f"INSERT INTO {self._into(rows)} SELECT * FROM fastgame_new_rows")
        self._connection.unregister("fastgame_new_rows")
