"""Adds columns to a batch of records from lookup tables, such as each customer's region.

`Extraction` calls `join_lookups` on workers, which read each table from its files and keep it in
memory. A launcher calls `check_lookups` first. docs/lookups.md has the argument for privacy, which
needs two things of this file. A record gets at most one row, or it would count more often than the
noise allows for. And a row decides nothing but the fields of the records that have its key.

A table is private if its key includes the unit, which is the person or thing protected. Keys are
compared by fingerprint: a 128-bit hash, held as two 64-bit words.
"""

import functools
import hashlib
import logging
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fastgame_beam.core.compiled import Ints, Mask, Words
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.formats.detection import format_of
from fastgame_beam.transforms.inputs.formats.files import read_split, split_file
from fastgame_beam.transforms.inputs.formats.listing import InputFile, list_files
from fastgame_beam.transforms.inputs.formats.selection import MissingFieldError
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import Column, concatenate, hash_rows
from fastgame_beam.transforms.inputs.values.lookup_spec import Lookup
from fastgame_beam.transforms.inputs.values.spec import Input

NO_ROW = -1

_LOG = logging.getLogger(__name__)
_REMOTE_PAUSE = 60  # seconds between two listings of a table on an object store


def join_lookups(batch: Batch, fields: Sequence[str]) -> None:
    """Gives a batch a column for each of the `fields` that comes from a lookup."""
    for lookup, columns in _columns_by_lookup(batch.input, fields):
        table = _copy_of(lookup, columns).latest_readable()
        rows = table.index.rows_of(*_keys(batch, lookup.key, lookup))
        for name, column in table.columns.items():
            batch.add_column(f"{lookup.name}.{name}", _take_or_null(column, rows))


def check_lookups(input: Input, fields: Sequence[str], *, published: bool) -> list[str]:
    """Reads the tables that give some of the `fields`, and refuses one that has a flaw.

    Once the job has `published`, the flaws of a private table are returned as warnings instead.
    A stop would show everyone that some person's row is odd.
    """
    warnings = []
    for lookup, columns in _columns_by_lookup(input, fields):
        for flaw in _copy_of(lookup, columns).latest().flaws:
            if not published or lookup.unit is None:
                raise FastGameError(f"Lookup `{lookup.name}`: {flaw}")
            warnings.append(f"Lookup `{lookup.name}`: {flaw} Until then, its records get nulls.")
    return warnings


def checksum_of(lookup: Lookup) -> str:
    """A hash of the bytes of a table's files."""
    hashes = (hashlib.sha256(storage.read(file.path)).digest() for file in _files_of(lookup))
    return hashlib.sha256(b"".join(hashes)).hexdigest()[:32]


class RowIndex:
    """Finds the row that has a key's fingerprint. A key that is in several rows has none.

    Attributes:
        repeated: The rows whose key an earlier row has too.
    """

    def __init__(self, keys: Words, has_key: Mask) -> None:
        # Sort by fingerprint, so that equal keys are adjacent, and keep only the keys that occur
        # once.
        rows = np.flatnonzero(has_key)
        rows = rows[np.lexsort((keys[rows, 1], keys[rows, 0]))]
        same_as_next = (keys[rows[:-1]] == keys[rows[1:]]).all(axis=1)
        self.repeated = np.sort(rows[1:][same_as_next])
        alone = np.ones(len(rows), bool)
        alone[1:] &= ~same_as_next
        alone[:-1] &= ~same_as_next
        self._rows = rows[alone]
        self._first_words = keys[self._rows, 0]
        self._second_words = keys[self._rows, 1]

    def rows_of(self, keys: Words, has_key: Mask) -> Ints:
        """Each key's row, or `NO_ROW`."""
        rows = np.full(len(keys), NO_ROW)
        sought = np.flatnonzero(has_key)
        places = np.searchsorted(self._first_words, keys[sought, 0])
        while len(sought):  # it goes round again only where two keys share their first word
            # Stop seeking a key once its place is past the end, or has another first word.
            possible = places < len(self._rows)
            possible[possible] = self._first_words[places[possible]] == keys[sought[possible], 0]
            sought = sought[possible]
            places = places[possible]
            found = self._second_words[places] == keys[sought, 1]
            rows[sought[found]] = self._rows[places[found]]
            sought = sought[~found]
            places = places[~found] + 1
        return rows


@dataclass(frozen=True)
class _Table:
    """A table in memory. `flaws` describe its repeated keys and unreadable rows, in secret."""

    index: RowIndex
    columns: dict[str, Column]
    flaws: list[str]


class _Copy:
    """This process's copy of some columns of a table, which is read again when its files change."""

    def __init__(self, lookup: Lookup, columns: tuple[str, ...]) -> None:
        self._lookup = lookup
        self._columns = columns
        self._lock = threading.RLock()
        self._table: _Table | None = None
        self._files: list[InputFile] = []
        self._pause = _REMOTE_PAUSE if any(map(storage.is_url, lookup.table.paths)) else 0
        self._next_listing = 0.0

    def latest(self) -> _Table:
        """The table as its files now hold it."""
        with self._lock:
            self._next_listing = time.monotonic() + self._pause
            files = _files_of(self._lookup)
            if self._table is None or files != self._files:
                self._table = _read_table(self._lookup, files, self._columns)
                self._files = files
            return self._table

    def latest_readable(self) -> _Table:
        """`latest`, or the copy in hand if the files cannot be read, as while they are replaced."""
        with self._lock:
            held = self._table
            if held is None:
                return self.latest()
            if time.monotonic() < self._next_listing:
                return held
            try:
                table = self.latest()
            except FastGameError as error:
                self._next_listing = time.monotonic() + _REMOTE_PAUSE
                _LOG.warning("%s Going on with the table as it was.", error)
                return held
            for flaw in table.flaws if table is not held else ():
                _LOG.warning("Lookup `%s`: %s", self._lookup.name, flaw)
            return table


_copy_of = functools.lru_cache(maxsize=32)(_Copy)


def _columns_by_lookup(
    input: Input, fields: Sequence[str]
) -> Iterator[tuple[Lookup, tuple[str, ...]]]:
    """Each lookup that gives some of the fields, with the columns of its table that do."""
    for lookup in input.lookups:
        if columns := sorted(set(filter(None, map(lookup.column_of, fields)))):
            yield lookup, tuple(columns)


def _files_of(lookup: Lookup) -> list[InputFile]:
    try:
        return list_files(lookup.table)
    except FastGameError as error:
        raise FastGameError(f"Lookup `{lookup.name}`: {error}") from None


def _read_table(lookup: Lookup, files: list[InputFile], columns: tuple[str, ...]) -> _Table:
    """Reads and indexes some columns of a table, and notes its flaws.

    Flaws are a missing JSON column, the first unreadable row, a lack of rows and the first repeated
    key. It raises only if the files cannot be read, or differ from a checksum that was recorded.
    """
    if lookup.checksum is not None and checksum_of(lookup) != lookup.checksum:
        raise FastGameError(
            f"Lookup `{lookup.name}`: the table has changed, so a deletion could get another row "
            "than its insertion did. Put the earlier files back."
        )
    flaws: list[str] = []
    try:
        batches = [batch for file in files for batch in _batches(lookup, file, columns, flaws)]
    except FastGameError as error:
        raise FastGameError(f"Lookup `{lookup.name}`: {error}") from None
    faults = ((batch.source, fault) for batch in batches for fault in batch.faults)
    for source, fault in faults:
        flaws.append(f"{source}, {fault.position}: {fault.reason.rstrip('.')}. Mend that row.")
        break
    if not sum(map(len, batches)):
        flaws.append(f"{', '.join(lookup.table.paths)} has no rows. Fill it.")
        no_keys = RowIndex(np.empty((0, 2), np.uint64), np.empty(0, bool))
        return _Table(no_keys, {name: [] for name in columns}, flaws)

    keys, has_key = zip(*(_keys(batch, lookup.table_key, lookup) for batch in batches), strict=True)
    index = RowIndex(np.concatenate(keys), np.concatenate(has_key))
    if len(index.repeated):
        flaws.append(_describe_repeat(lookup, batches, int(index.repeated[0])))
    values = {name: concatenate([batch.stored(name) for batch in batches]) for name in columns}
    return _Table(index, values, flaws)


def _batches(
    lookup: Lookup, file: InputFile, columns: tuple[str, ...], flaws: list[str]
) -> Iterator[Batch]:
    """The rows of one file. Adds to `flaws` if it is JSON, and no row has some column."""
    fields = tuple(dict.fromkeys((*lookup.table_key, *columns)))
    try:
        splits = split_file(file, lookup.table, fields)
    except MissingFieldError as error:
        # JSON has no header, so one person's row can decide whether a column is there.
        if file.table or format_of(file.path, lookup.table) != "jsonl":
            raise
        flaws.append(str(error))
        splits = split_file(file, lookup.table, (), fields)
    for split in splits:
        yield from read_split(split)


def _keys(batch: Batch, fields: tuple[str, ...], lookup: Lookup) -> tuple[Words, Mask]:
    """The fingerprints of a lookup's key, held in `fields`, and which rows have all its parts.

    The unit is compared as units are, so that a row reaches the records of exactly one unit.
    """
    parts = [
        batch.units(field) if stands_for == lookup.unit else batch.join_keys(field)
        for field, stands_for in zip(fields, lookup.key, strict=True)
    ]
    if len(parts) == 1:
        return parts[0]
    words, present = zip(*parts, strict=True)
    return hash_rows(*words), np.logical_and.reduce(present)


def _describe_repeat(lookup: Lookup, batches: list[Batch], row: int) -> str:
    """Names a row, counted over all the batches, whose key is repeated."""
    for batch in batches:
        if row < len(batch):
            break
        row -= len(batch)
    key = ", ".join(f"`{name}` = {batch.values(name)[row]!r:.60}" for name in lookup.table_key)
    return (
        f"{batch.source}, {batch.position(row)}: the key {key} is repeated, and a record can get "
        "only one row. Leave one row for each key."
    )


def _take_or_null(column: Column, rows: Ints) -> Column:
    if isinstance(column, list):
        return [None if row == NO_ROW else column[row] for row in rows.tolist()]
    return column.take(pa.array(rows, mask=rows == NO_ROW))
