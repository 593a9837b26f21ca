"""Turns Debezium's change envelopes into signed events."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import key_text
from fastgame_beam.core.steps import format_instant
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import (
    LAST_TIME,
    Column,
    Table,
    concatenate,
    present,
    python_values,
    take,
)
from fastgame_beam.transforms.inputs.values.number_columns import column_numbers
from fastgame_beam.transforms.inputs.values.spec import Input

ENVELOPE = ("op", "before", "after")
OPTIONAL = ("ts_ms", "source.snapshot")
_SIGN, _LOADED, _LOAD_OVER = "\0sign", "\0loaded", "\0load over"
_CLOCKS = {f"{parent}ts_{unit}": unit for parent in ("", "source.") for unit in ("ms", "us", "ns")}


def column_name(path: str) -> str:
    """A path without the `before.` or `after.` in front."""
    image, _, name = path.partition(".")
    return name if name and image in ("before", "after") else path


def _sources(field: str) -> tuple[str, str]:
    """The paths that give a field its value in a deletion and in an insertion."""
    if field in _CLOCKS or field.startswith(("source.", "transaction.")):
        return field, field
    return f"before.{column_name(field)}", f"after.{column_name(field)}"


def paths(fields: Sequence[str]) -> Iterator[str]:
    """What `expand` needs of each envelope."""
    yield from ENVELOPE
    for field in fields:
        yield from _sources(field)


def lacking(unseen: Sequence[str]) -> list[str]:
    """The paths among `unseen` that are amiss: one of the two row images may be null throughout."""
    return [
        path
        for path in unseen
        if (path not in ("before", "after") and set(_sources(path)) <= set(unseen)) or path == "op"
    ]


def event_input(input: Input) -> Input:
    """The input that describes expanded events. A file's default time is that of the commit."""
    time = input.time or (None if input.live else "source.ts_ms")
    unit = _CLOCKS.get(time or "", input.time_unit)
    return replace(input, time=time, time_unit=unit, sign=_SIGN)


def _texts(column: Column) -> np.ndarray:
    if isinstance(column, list) or column.type != pa.string():
        return np.array([key_text(value) for value in python_values(column)], object)
    coded = column.dictionary_encode(null_encoding="encode")
    return _texts(python_values(coded.dictionary))[coded.indices.to_numpy()]


def expand(envelopes: Table, fields: Sequence[str], load_ends: int | None = None) -> Table:
    """A deletion for each old row and an insertion for each new one, in the envelopes' order.

    A row that a snapshot read from `load_ends` on is one that was sent before, and is left out.
    """
    columns = dict.fromkeys(OPTIONAL, [None] * len(envelopes.places)) | envelopes.columns
    ops = _texts(columns["op"])
    sent = column_numbers(columns["ts_ms"], None, None)[0]
    sent = np.where((sent >= 0) & (sent < LAST_TIME // 1000), sent, np.nan)
    loaded, limited = ops == "r", load_ends is not None
    deletes = (ops == "d") | (ops == "u")
    inserts = (ops == "c") | loaded | (ops == "u")
    faults = list(envelopes.faults)
    sound = ~(loaded & (sent * 1000 >= (np.inf if load_ends is None else load_ends)))
    # Half an update would count its row twice, or not at all.
    for broken, reason in (
        (ops == "t", "a truncation does not say which rows it deletes"),
        (~deletes & ~inserts, "`op` is none of c, r, u and d"),
        (deletes & ~present(columns["before"]), "`before` is null: set REPLICA IDENTITY FULL"),
        (inserts & ~present(columns["after"]), "`after` is null"),
        (loaded & limited & np.isnan(sent), "`ts_ms` is missing, which `initial_load_ends` needs"),
    ):
        places = envelopes.places[broken & sound]
        faults += [(envelopes.label(place), reason) for place in places]
        sound &= ~broken
    old, new = np.flatnonzero(deletes & sound), np.flatnonzero(inserts & sound)
    rows = np.concatenate([old, new])
    order = np.argsort(rows, kind="stable")
    events: dict[str, Column] = {_SIGN: pa.array(np.where(order < len(old), -1, 1))}
    last = np.isin(_texts(columns["source.snapshot"]), ("last", "last_in_data_collection"))
    for name, marked in ((_LOADED, loaded), (_LOAD_OVER, ~loaded | last)):
        events[name] = pa.array(np.where(marked, sent, np.nan)[rows[order]])
    for field in fields:
        before, after = _sources(field)
        both = concatenate([take(columns[before], old), take(columns[after], new)])
        events[field] = take(both, order)
    return Table(events, envelopes.places[rows[order]], envelopes.label, faults)


class Load(NamedTuple):
    """When the connector sent the last row of a snapshot, and first showed that one was over.

    Both are `ts_ms`. They only ever refuse an input: no record decides how another counts.
    """

    last_row: int = -1
    over: int = LAST_TIME // 1000

    @classmethod
    def of(cls, batch: Batch) -> "Load":
        """From a batch of expanded envelopes."""
        last_row = np.fmax.reduce(batch.numbers(_LOADED), initial=cls().last_row)
        return cls(
            int(last_row), int(np.fmin.reduce(batch.numbers(_LOAD_OVER), initial=cls().over))
        )

    def joined(self, other: "Load") -> "Load":
        return Load(max(self.last_row, other.last_row), min(self.over, other.over))

    def check(self, input: Input) -> None:
        """Refuses a second snapshot, unless the input says what to do with it."""
        if self.last_row > self.over and input.initial_load_ends is None:
            raise FastGameError(
                f"Debezium sent rows as `r` at {format_instant(self.last_row * 1000)}, after its "
                "first snapshot was over, so they would count twice. To leave them out, set "
                f"`initial_load_ends: {format_instant((self.over + 1) * 1000)}` beside `envelope`. "
                "If they were never sent before, set it to a time after them."
            )
