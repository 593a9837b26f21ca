"""Writes exported figures to a Parquet or CSV file.

Each export writes a whole new file and renames it over the old one, so a reader or a crash never
meets half of one. A *receipt* says which job and steps the file holds. It lets the next export keep
the old rows, and a file without one is refused as someone else's.
"""

import contextlib
import csv
import fcntl
import hashlib
import io
import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NoReturn

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import format_instant
from fastgame_beam.pipelines.tools.figures.table import map_distinct
from fastgame_beam.transforms.outputs.release_files import as_cell

_RECEIPT_KEY = b"fastgame.receipt"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# Text that a spreadsheet would show as another number, a date, a time or a truth value. `as_cell`
# guards formulas and long or padded integers; a plain number is shown as it is written.
# The lines of the pattern: not a plain number; digits with signs or separators, or true or false; a
# date with a month's name.
_RETYPED = re.compile(
    rf"(?!-?\d+$|-?(0|[1-9]\d{{0,7}})\.\d{{0,3}}[1-9]$)"
    rf"[ $(]*[-+.]?\d[-+\d.,:/ e]*(%|\)|[ap]m)?|true|false"
    rf"|(\d+[-/ ]?)?{_MONTH}[-/ ]?\d+|\d+[-/ ]?{_MONTH}",
    re.IGNORECASE,
)


class _File:
    """What both kinds of file share: the lock, and the safe replacement of a file."""

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._path = path.resolve()  # so that a link is followed, and not replaced

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Locks the folder, since a lock on the file would be lost when it is replaced."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        folder = os.open(self._path.parent, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            yield
            os.fsync(folder)
        finally:
            os.close(folder)

    @property
    def _is_blank(self) -> bool:
        return not self._path.exists() or not self._path.stat().st_size

    def _refuse_foreign(self) -> NoReturn:
        raise FastGameError(
            f"{self.name} exists, and is not as an export left it. Name another file, or remove "
            "this one to export afresh."
        ) from None


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[io.BufferedRandom]:
    """Opens a draft, which takes the place of `path` once it is whole and on disk."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("w+b") as file:
            if path.exists():
                shutil.copymode(path, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _with_columns(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Gives old rows the columns of `schema`, with nulls in those that are new."""
    columns = [
        table[field.name] if field.name in table.schema.names else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.table(columns, schema=schema)


class ParquetFile(_File):
    """A Parquet file, which keeps its receipt in its own metadata."""

    def read_receipt(self) -> str | None:
        if self._is_blank:
            return None
        try:
            return str((pq.read_schema(self._path).metadata or {})[_RECEIPT_KEY].decode())
        except (pa.ArrowInvalid, KeyError):
            self._refuse_foreign()

    def write(
        self, first_step: int, schema: pa.Schema, batches: Iterable[pa.Table], receipt: str
    ) -> int:
        count = 0
        described = schema.with_metadata({_RECEIPT_KEY: receipt})
        with _replacing(self._path) as draft, pq.ParquetWriter(draft, described) as writer:
            if first_step > 1:
                with pq.ParquetFile(self._path) as old:
                    for batch in old.iter_batches(250_000):
                        kept = pa.table(batch).filter(pc.field("step") < first_step)
                        writer.write_table(_with_columns(kept, schema))
            for batch in batches:
                writer.write_table(batch)
                count += len(batch)
        return count


class CsvFile(_File):
    """A CSV file, whose receipt is in a hidden file beside it, keyed by a hash of the CSV.

    Two files cannot be replaced at once. So the hidden file is replaced first, and holds the
    receipts of both the old CSV and the new. Whichever CSV a crash leaves, its receipt is there.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._receipts_path = self._path.with_name(f".{self._path.name}.receipt")
        self._current: dict[str, str] = {}  # the hash of the content, and its receipt

    def read_receipt(self) -> str | None:
        if self._is_blank:
            return None
        with self._path.open("rb") as file:
            content = hashlib.file_digest(file, "sha256").hexdigest()
        try:
            self._current = {content: json.loads(self._receipts_path.read_bytes())[content]}
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            self._refuse_foreign()
        return self._current[content]

    def write(
        self, first_step: int, schema: pa.Schema, batches: Iterable[pa.Table], receipt: str
    ) -> int:
        count = 0
        with _replacing(self._path) as draft:
            draft.write(_header(schema.names))
            if first_step > 1:
                for kept in self._rows_before(first_step, schema):
                    _write_rows(kept, draft)
            for batch in batches:
                _write_rows(_as_cells(batch), draft)
                count += len(batch)
            draft.seek(0)
            content = hashlib.file_digest(draft, "sha256").hexdigest()
            with _replacing(self._receipts_path) as receipts:
                receipts.write(json.dumps(self._current | {content: receipt}).encode())
        return count

    def _rows_before(self, step: int, schema: pa.Schema) -> Iterator[pa.Table]:
        """Reads back the old rows. Text stays as it was written, with any apostrophe."""
        written = _as_cells(schema.empty_table()).schema
        converting = pa.csv.ConvertOptions(
            column_types=written,
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
        )
        parsing = pa.csv.ParseOptions(newlines_in_values=True)
        with pa.csv.open_csv(self._path, None, parsing, converting) as old:
            for batch in old:
                yield _with_columns(pa.table(batch).filter(pc.field("step") < step), written)


def _header(names: list[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(names)
    return text.getvalue().encode()


def _write_rows(rows: pa.Table, file: BinaryIO) -> None:
    pa.csv.write_csv(rows, file, pa.csv.WriteOptions(include_header=False))


def _as_cells(rows: pa.Table) -> pa.Table:
    """Spells out times, and puts an apostrophe before text that a spreadsheet would not keep."""
    columns = {}
    for name, column in zip(rows.schema.names, rows.columns, strict=True):
        if pa.types.is_timestamp(column.type):
            column = map_distinct(column.cast(pa.int64()), format_instant)
        elif pa.types.is_string(column.type):
            column = map_distinct(column, _guarded)
        columns[name] = column
    return pa.table(columns)


def _guarded(text: str) -> str:
    """Puts an apostrophe before text that a spreadsheet would convert, or run as a formula."""
    return f"'{text}" if _RETYPED.fullmatch(text) else as_cell(text)
