"""Picks where `fastgame export` writes, its *target*, from an address or a file's suffix.

A target is a PostgreSQL, DuckDB or SQLite table, or a Parquet or CSV file. A bad address or table
name is refused here, before anything is opened.
"""

import re
from pathlib import Path

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.tools.figures.targets.databases import DuckDB, SQLite
from fastgame_beam.pipelines.tools.figures.targets.files import CsvFile, ParquetFile
from fastgame_beam.pipelines.tools.figures.targets.postgres import PostgreSQL
from fastgame_beam.pipelines.tools.figures.targets.target import Target

DEFAULT_TABLE = "figures"


def target_for(address: str, table: str | None) -> Target:
    """Returns an unopened target. No refusal repeats `address`, which may have a password."""
    if table is not None and not re.fullmatch(r"[a-z_][a-z0-9_]{0,62}", table):
        raise FastGameError("`--table` takes up to 63 lower-case letters, digits and `_`.")
    if address.startswith(("postgresql://", "postgres://")):
        return PostgreSQL(address, table or DEFAULT_TABLE)
    path = Path(address)
    suffix = "" if "://" in address else path.suffix.lower()
    if suffix == ".duckdb":
        return DuckDB(path, table or DEFAULT_TABLE)
    if suffix in (".sqlite", ".sqlite3"):
        return SQLite(path, table or DEFAULT_TABLE)
    if suffix not in (".parquet", ".csv"):
        raise FastGameError(
            "The target must be a local file that ends in .parquet, .csv, .duckdb or .sqlite, or "
            "an address that starts with postgresql://."
        )
    if table is not None:
        raise FastGameError(f"A {suffix} file holds one table. Leave out `--table`.")
    return ParquetFile(path) if suffix == ".parquet" else CsvFile(path)
