"""Turns Debezium's change envelopes into signed events."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from fastgame_beam.core.keys import key_text
from fastgame_beam.transforms.inputs.values.columns import (
    Column,
    Table,
    concatenate,
    present,
    python_values,
    take,
)
from fastgame_beam.transforms.inputs.values.spec import Input

ENVELOPE = ("op", "before", "after")
_SIGN = "\0sign"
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


def unwrapped(input: Input) -> Input:
    """The input that describes expanded events. A file's default time is that of the commit."""
    time = input.time or (None if input.live else "source.ts_ms")
    unit = _CLOCKS.get(time or "", input.time_unit)
    return replace(input, time=time, time_unit=unit, sign=_SIGN)


def expand(envelopes: Table, fields: Sequence[str]) -> Table:
    """A deletion for each old row and an insertion for each new one, in the envelopes' order."""
    columns = envelopes.columns
    ops = np.array([key_text(op) for op in python_values(columns["op"])], object)
    deletes = (ops == "d") | (ops == "u")
    inserts = (ops == "c") | (ops == "r") | (ops == "u")
    faults = list(envelopes.faults)
    sound = np.ones(len(ops), bool)
    # Half an update would count its row twice, or not at all.
    for broken, reason in (
        (ops == "t", "a truncation does not say which rows it deletes"),
        (~deletes & ~inserts, "`op` is none of c, r, u and d"),
        (deletes & ~present(columns["before"]), "`before` is null: set REPLICA IDENTITY FULL"),
        (inserts & ~present(columns["after"]), "`after` is null"),
    ):
        places = envelopes.places[broken & sound]
        faults += [(envelopes.label(place), reason) for place in places]
        sound &= ~broken
    old, new = np.flatnonzero(deletes & sound), np.flatnonzero(inserts & sound)
    rows = np.concatenate([old, new])
    order = np.argsort(rows, kind="stable")
    events: dict[str, Column] = {_SIGN: pa.array(np.where(order < len(old), -1, 1))}
    for field in fields:
        before, after = _sources(field)
        both = concatenate([take(columns[before], old), take(columns[after], new)])
        events[field] = take(both, order)
    return Table(events, envelopes.places[rows[order]], envelopes.label, faults)
