"""Turns Debezium's change envelopes into signed events.

An envelope describes one change to a table's row. Its `op` is `c` (create), `u` (update), `d`
(delete), `r` (read by a snapshot) or `t` (truncate). It holds the old row as `before` and the new
one as `after`. The old row becomes an event with the sign -1, and the new row one with +1.

A running total of those signs then follows the table's current contents, with no need to remember
its rows. The *initial load* is the snapshot with which the connector first sends all existing rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.keys import key_text
from fastgame_beam.transforms.inputs.formats.json.json_records import value_at
from fastgame_beam.transforms.inputs.formats.messages.debezium_snapshots import Load, SnapshotRows
from fastgame_beam.transforms.inputs.values.columns import (
    LAST_TIME,
    Column,
    Fault,
    Table,
    concatenate,
    descend,
    normalised,
    present,
    python_values,
    take,
)
from fastgame_beam.transforms.inputs.values.number_columns import column_numbers
from fastgame_beam.transforms.inputs.values.spec import Input

# What every envelope has, and what is read if it is there, to judge snapshots.
ENVELOPE = ("op", "before", "after")
OPTIONAL = ("ts_ms", "source", "source.snapshot")
# Fields of `source`. They are looked up for a snapshot's rows only, which spares the changes.
_TABLE_NAME = ("name", "db", "schema", "table", "collection")
_LOG_POSITIONS = ("lsn", "pos")  # PostgreSQL's and MySQL's

_SIGN = "\0sign"  # a name that no table's column has
_UNITS_OF_CLOCKS = {
    f"{parent}ts_{unit}": unit for parent in ("", "source.") for unit in ("ms", "us", "ns")
}


def column_name(path: str) -> str:
    """A path without the `before.` or `after.` in front."""
    image, _, name = path.partition(".")
    return name if name and image in ("before", "after") else path


def paths(fields: Sequence[str]) -> Iterator[str]:
    """The paths that `expand` needs of each envelope, to give events these fields."""
    yield from ENVELOPE
    for field in fields:
        yield from _old_and_new_paths(field)


def lacking(unseen: Sequence[str]) -> list[str]:
    """Picks, from the paths that no record has had, those that suggest a wrong field name.

    An input may have only inserts or only deletes, so a column is missing only if it was seen
    neither under `before` nor under `after`.
    """
    return [
        path
        for path in unseen
        if path == "op" or (path not in ENVELOPE and set(_old_and_new_paths(path)).issubset(unseen))
    ]


def event_input(input: Input) -> Input:
    """The input's settings, adjusted to read the events that `expand` gives.

    Without a `time` setting, files use the database's commit time, and a live stream the broker's.
    """
    time = input.time or (None if input.live else "source.ts_ms")
    unit = _UNITS_OF_CLOCKS.get(time or "", input.time_unit)
    return replace(input, time=time, time_unit=unit, sign=_SIGN)


def expand(
    envelopes: Table,
    fields: Sequence[str],
    load_ends: int | None = None,
    load_starts: int | None = None,
) -> Table:
    """A deletion for each old row and an insertion for each new one, in the envelopes' order.

    It first leaves out the envelopes that `load_starts` and `load_ends` exclude, and then turns the
    malformed ones into faults. The result's `snapshots` summarises the snapshot rows, so that a
    repeated snapshot can be refused later.

    Args:
        envelopes: Has a column for each of `paths(fields)`, and for any of `OPTIONAL`.
        fields: The fields to give each event, besides its sign.
        load_ends: In microseconds. A snapshot's row that was sent then or later is left out.
        load_starts: In microseconds. Any envelope that was sent earlier is left out.
    """
    columns = dict.fromkeys(OPTIONAL, pa.nulls(len(envelopes.places))) | envelopes.columns
    ops = _texts(columns["op"])
    # When the connector sent each envelope, in milliseconds. NaN if it is missing or impossible.
    sent = _numbers(columns["ts_ms"])
    sent = np.where((sent >= 0) & (sent < LAST_TIME // 1000), sent, np.nan)
    in_snapshot = ops == "r"
    deletes = (ops == "d") | (ops == "u")
    inserts = (ops == "c") | (ops == "u") | in_snapshot

    too_early = np.zeros(len(ops), bool)
    repeated = np.zeros(len(ops), bool)
    needs_time = np.zeros(len(ops), bool)
    if load_ends is not None:
        repeated = in_snapshot & (sent * 1000 >= load_ends)
        needs_time = in_snapshot
    if load_starts is not None:
        too_early = sent * 1000 < load_starts
        needs_time = deletes | inserts

    counted = ~too_early & ~repeated
    faults = list(envelopes.faults)
    # An envelope counts whole or not at all: half an update would count its row twice, or never.
    for broken, reason in (
        (ops == "t", "a truncation does not say which rows it deletes"),
        (~deletes & ~inserts, "`op` is none of c, r, u and d"),
        (deletes & ~present(columns["before"]), "`before` is null: set REPLICA IDENTITY FULL"),
        (inserts & ~present(columns["after"]), "`after` is null"),
        (needs_time & np.isnan(sent), "`ts_ms` is missing, so the initial load cannot be told"),
    ):
        places = envelopes.places[broken & counted]
        faults += [Fault(envelopes.label(place), reason) for place in places]
        counted &= ~broken

    snapshot_rows = np.flatnonzero(in_snapshot & (counted | repeated))
    sources = take(columns["source"], snapshot_rows)
    # A database has only one of these fields, so `fmax` below picks the one that is not NaN.
    positions = [_numbers(_field_of(sources, name)) for name in _LOG_POSITIONS]
    load = Load.of_envelopes(
        SnapshotRows(
            sent=sent[snapshot_rows],
            marks=_texts(take(columns["source.snapshot"], snapshot_rows)),
            log_positions=np.fmax.reduce(positions),
            counted=counted[snapshot_rows],
        ),
        table_names=[_texts(_field_of(sources, name)) for name in _TABLE_NAME],
        changes_sent=sent[counted & ~in_snapshot],
    )
    old_rows = np.flatnonzero(deletes & counted)
    new_rows = np.flatnonzero(inserts & counted)
    events, rows = _signed_events(columns, fields, old_rows, new_rows)
    return Table(events, envelopes.places[rows], envelopes.label, faults, snapshots=load)


def _signed_events(
    columns: dict[str, Column], fields: Sequence[str], old_rows: Ints, new_rows: Ints
) -> tuple[dict[str, Column], Ints]:
    """The events' columns, and each event's envelope. An update's deletion comes first."""
    rows = np.concatenate([old_rows, new_rows])
    order = np.argsort(rows, kind="stable")
    # Old rows come first in `rows`, so a low index in `order` is a deletion.
    events: dict[str, Column] = {_SIGN: pa.array(np.where(order < len(old_rows), -1, 1))}
    for field in fields:
        old_path, new_path = _old_and_new_paths(field)
        values = concatenate([take(columns[old_path], old_rows), take(columns[new_path], new_rows)])
        events[field] = take(values, order)
    return events, rows[order]


def _old_and_new_paths(field: str) -> tuple[str, str]:
    """The paths that give a field its value in a deletion and in an insertion."""
    if field in _UNITS_OF_CLOCKS or field.startswith(("source.", "transaction.")):
        return field, field
    return f"before.{column_name(field)}", f"after.{column_name(field)}"


def _field_of(records: Column, name: str) -> Column:
    """One field of a column of nested records, or nulls if they have none such."""
    if isinstance(records, list) or not pa.types.is_struct(records.type):
        return [value_at(record, name) for record in python_values(records)]
    if records.type.get_field_index(name) < 0:
        return pa.nulls(len(records))
    return normalised(descend(records, [name]))


def _numbers(column: Column) -> Floats:
    if not present(column).any():
        return np.full(len(column), np.nan)
    return column_numbers(column, None, None)[0]


def _texts(column: Column) -> np.ndarray:
    """Each value as text, or None, in an array that `==` compares element by element."""
    if isinstance(column, list) or column.type != pa.string():
        return np.array([key_text(value) for value in python_values(column)], object)
    # Convert each distinct value once, and then spread the results over the rows.
    coded = column.dictionary_encode(null_encoding="encode")
    return _texts(python_values(coded.dictionary))[coded.indices.to_numpy()]
