"""Writes exported figures to a PostgreSQL table, so that dashboards can query them.

The address may hold a password, so every error is reworded or masked before it is shown. An
advisory lock makes exports take turns. Otherwise two could read the same *receipt*, the record of
which steps the table holds, and both add the same rows.
"""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.csv

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.tools.figures.targets.databases import Database, import_driver

_LOCK = int.from_bytes(b"fastgame")  # the number of the advisory lock that exports take
_NAME_BYTES = 63  # to which the server cuts a column's name
_MALFORMED = (
    "The address is not of the form postgresql://USER:PASSWORD@HOST:PORT/DATABASE. In a password, "
    "write @ as %40, / as %2F and % as %25, or leave it out and set PGPASSWORD."
)


class PostgreSQL(Database):
    """Loads rows with COPY. Readers see the old rows until the export commits."""

    marker = "%s"

    def __init__(self, address: str, table: str) -> None:
        super().__init__("the PostgreSQL database", table)
        self._address = address

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        psycopg = import_driver("psycopg", "postgres")
        parameters = self._parse(psycopg)
        try:
            with psycopg.connect(**parameters | {"client_encoding": "utf8"}) as self._connection:
                # The receipt must be read as it is after the wait for the lock.
                self._connection.isolation_level = psycopg.IsolationLevel.READ_COMMITTED
                self._connection.execute("SELECT pg_advisory_xact_lock(%s)", [_LOCK])
                yield
        except psycopg.Error as error:
            problem = str(error)
            if password := parameters.get("password"):
                problem = problem.replace(password, "***")
            problem = " ".join(problem.split()).rstrip(".")
            raise FastGameError(f"Cannot export to PostgreSQL: {problem}.") from None

    def _parse(self, psycopg: Any) -> dict[str, str]:
        """Refuses a malformed address without the driver's message, which would quote it.

        With a bare `@` or `/` in it, part of a password would be taken for a host or a port, and
        be both printed and looked up.
        """
        _, _, rest = self._address.partition("://")
        credentials, _, _ = rest.rpartition("@")
        if "@" in credentials or "/" in credentials:
            raise FastGameError(_MALFORMED)
        try:
            parameters = dict(psycopg.conninfo.conninfo_to_dict(self._address))
        except (psycopg.Error, UnicodeError):
            raise FastGameError(_MALFORMED) from None
        if parameters.get("port", "").strip("0123456789,"):  # as in `user:password` with no host
            raise FastGameError(_MALFORMED)
        return parameters

    def _has_column(self, name: str, existing: list[str]) -> bool:
        """Whether a column exists, under the name as the server would have truncated it."""
        return name.encode()[:_NAME_BYTES].decode(errors="ignore") in existing

    def _insert(self, rows: pa.Table) -> None:
        text = io.BytesIO()  # Arrow quotes all text, so an empty key is not read as null
        pa.csv.write_csv(rows, text, pa.csv.WriteOptions(include_header=False))
        statement = f"COPY {self._into(rows)} FROM STDIN (FORMAT csv)"
        with self._connection.cursor() as cursor, cursor.copy(statement) as copy:
            copy.write(text.getbuffer())
