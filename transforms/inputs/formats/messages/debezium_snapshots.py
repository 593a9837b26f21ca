"""Refuses Debezium snapshots that would make a table's totals wrong.

A connector first sends each row that a table has, as `op: r`, and then the changes. The totals are
right if that *initial load* has each row once, and comes before all changes. A job keeps no primary
keys, so it cannot drop a repeated row. It can only tell, from what the connector writes on the
envelopes, that rows would be miscounted:

- A second snapshot sends all rows again.
- A snapshot that was interrupted begins again from its first row.
- An incremental snapshot runs beside the changes. An update may then take away a row that was never
  added, and the row's later `r` adds its new value a second time.

The operator answers with `initial_load_starts` and `initial_load_ends`, which leave envelopes out
by their own `ts_ms`. What is gathered here only ever refuses an input, so no record decides how
another counts. All times are `ts_ms`: the connector's clock, in milliseconds.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Floats, Mask
from fastgame_beam.core.errors import InputError
from fastgame_beam.core.steps import format_instant
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import LAST_TIME
from fastgame_beam.transforms.inputs.values.spec import Input

# Times for "not seen": `_NEVER` is the start value of a minimum, and `_NONE` of a maximum.
_NEVER = LAST_TIME // 1000
_NONE = -1
# The values of `source.snapshot`. Debezium has written those that name a table since version 2.
_FIRST_MARKS = ("first", "first_in_data_collection")
_LAST_MARKS = ("last", "last_in_data_collection")


class SnapshotRows(NamedTuple):
    """Envelopes with `op: r`, as columns.

    Attributes:
        sent: Each one's `ts_ms`, or NaN.
        marks: Its `source.snapshot`.
        log_positions: Its place in the database's log, or NaN. One snapshot has one place.
        counted: False if `initial_load_ends` leaves it out.
    """

    sent: Floats
    marks: np.ndarray
    log_positions: Floats
    counted: Mask

    def take(self, rows: Any) -> "SnapshotRows":
        return SnapshotRows(*(column[rows] for column in self))

    def marked(self, *marks: str) -> Mask:
        found: Mask = np.logical_or.reduce([self.marks == mark for mark in marks])
        return found


class TableLoad(NamedTuple):
    """What the snapshots of one table have shown. The first six describe rows that count.

    A row *counts* if the settings do not leave it out. A row's *mark* is its `source.snapshot`.

    Attributes:
        first_row: When the earliest row was sent.
        last_row: When the latest was.
        first_mark: When the latest row was sent that is marked as a snapshot's first.
        log_position: The place in the log that the latest row has.
        at_position_since: When the earliest row with that place was sent.
        finished: Whether a row is marked as the last.
        left_out_ordinary: Whether rows of an ordinary snapshot were left out as repeats.
        left_out_incremental: Whether rows of an incremental one were.
    """

    first_row: int = _NEVER
    last_row: int = _NONE
    first_mark: int = _NONE
    log_position: float | None = None
    at_position_since: int = _NONE
    finished: bool = False
    left_out_ordinary: bool = False
    left_out_incremental: bool = False

    @classmethod
    def of(cls, rows: SnapshotRows) -> "TableLoad":
        """Summarises the snapshot rows of one table."""
        incremental = rows.marked("incremental")
        load = cls(
            left_out_ordinary=bool((~rows.counted & ~incremental).any()),
            left_out_incremental=bool((~rows.counted & incremental).any()),
        )
        rows = rows.take(rows.counted & ~np.isnan(rows.sent))
        if not len(rows.sent):
            return load
        load = load._replace(
            first_row=_earliest(rows.sent),
            last_row=_latest(rows.sent),
            first_mark=_latest(rows.sent[rows.marked(*_FIRST_MARKS)]),
            finished=bool(rows.marked(*_LAST_MARKS).any()),
        )
        position = float(rows.log_positions[rows.sent.argmax()])
        if np.isnan(position):
            return load
        since = _earliest(rows.sent[rows.log_positions == position])
        return load._replace(log_position=position, at_position_since=since)

    def joined(self, other: "TableLoad") -> "TableLoad":
        """Merges the summaries of two sets of rows of the same table."""
        later = self if self.last_row >= other.last_row else other
        at_position = [each for each in (self, other) if each.log_position == later.log_position]
        return TableLoad(
            first_row=min(self.first_row, other.first_row),
            last_row=later.last_row,
            first_mark=max(self.first_mark, other.first_mark),
            log_position=later.log_position,
            at_position_since=min(each.at_position_since for each in at_position),
            finished=self.finished or other.finished,
            left_out_ordinary=self.left_out_ordinary or other.left_out_ordinary,
            left_out_incremental=self.left_out_incremental or other.left_out_incremental,
        )

    @property
    def latest_start(self) -> int:
        """When the latest snapshot is known to have begun."""
        return max(self.first_mark, self.at_position_since)

    @property
    def cut_short(self) -> bool:
        """Whether a connector that marks a table's first and last rows has sent only the first."""
        return self.first_mark != _NONE and not self.finished


class Load(NamedTuple):
    """What an input's envelopes have shown of its initial load. Loads can be joined in any order.

    A commit stores it as a JSON list, which `Load(*stored)` opens. Fields may only be appended.

    Attributes:
        last_row: When the latest snapshot row that counts was sent.
        over: When a change, or a snapshot's last row, first showed that a snapshot was over.
        counts_incremental: Whether a row of an incremental snapshot would count.
        tables: The fields of each table's `TableLoad`.
    """

    last_row: int = _NONE
    over: int = _NEVER
    counts_incremental: bool = False
    tables: Mapping[str, Sequence[Any]] = {}

    @classmethod
    def of(cls, batch: Batch) -> "Load":
        """What one batch's envelopes show, those that gave no event included."""
        load: Load | None = batch.snapshots
        return cls() if load is None else load

    @classmethod
    def of_envelopes(
        cls, rows: SnapshotRows, table_names: Sequence[np.ndarray], changes_sent: Floats
    ) -> "Load":
        """Summarises one batch's snapshot rows, table by table.

        `table_names` are columns that together name each row's table. `changes_sent` has the
        `ts_ms` of the batch's inserts, updates and deletes.
        """
        rows_by_table: dict[tuple[Any, ...], list[int]] = {}
        for row, table in enumerate(zip(*table_names, strict=True)):
            rows_by_table.setdefault(table, []).append(row)
        counted = rows.take(rows.counted)
        return cls(
            last_row=_latest(counted.sent),
            over=min(
                _earliest(changes_sent), _earliest(counted.sent[counted.marked(*_LAST_MARKS)])
            ),
            counts_incremental=bool(counted.marked("incremental").any()),
            tables={
                json.dumps(table): TableLoad.of(rows.take(indices))
                for table, indices in rows_by_table.items()
            },
        )

    def joined(self, other: "Load") -> "Load":
        tables = dict(self.tables)
        for name, fields in other.tables.items():
            table = TableLoad(*fields)
            tables[name] = table.joined(TableLoad(*tables[name])) if name in tables else table
        return Load(
            last_row=max(self.last_row, other.last_row),
            over=min(self.over, other.over),
            counts_incremental=self.counts_incremental or other.counts_incremental,
            tables=tables,
        )

    def check(self, input: Input) -> None:
        """Refuses snapshots that would be miscounted, and names the setting that decides."""
        tables = [TableLoad(*fields) for fields in self.tables.values()]
        self._check_nothing_counted_before_the_start(input, tables)
        self._check_no_incremental_row_counts()
        self._check_no_second_snapshot(input, tables)
        _check_no_restart(tables)
        if input.initial_load_starts is None:
            self._check_only_repeats_are_left_out(tables)

    def _check_nothing_counted_before_the_start(
        self, input: Input, tables: list[TableLoad]
    ) -> None:
        """Refuses an `initial_load_starts` that is later than an envelope already counted.

        A run leaves such envelopes out, so only an earlier run can have counted them.
        """
        first_counted = min([self.over, *(table.first_row for table in tables)])
        if self.last_row != _NONE:
            first_counted = min(first_counted, self.last_row)
        starts = input.initial_load_starts
        if starts is not None and first_counted * 1000 < starts:
            raise InputError(
                f"This job has already counted what Debezium sent at {_instant(first_counted)}, "
                "before `initial_load_starts`, and cannot take it back. Start a new job in new "
                "folders, which spends a new budget."
            )

    def _check_no_incremental_row_counts(self) -> None:
        """Refuses any row of an incremental snapshot that the settings do not leave out.

        It refuses even if no change came during the snapshot. Otherwise whether the job stops would
        reveal one person's change.
        """
        if not self.counts_incremental:
            return
        example = f", such as {_instant(self.over + 1)}" if self.over < self.last_row else ""
        raise InputError(
            "Debezium sent rows in an incremental snapshot, which runs beside the changes and "
            "cannot be counted rightly. If it only repeats rows that were sent before, leave it "
            f"out: set `initial_load_ends` beside `envelope` to a time before it{example}. If it "
            "is what loads the table, take an initial or a blocking snapshot instead, and give a "
            "new job the time at which that began as `initial_load_starts`."
        )

    def _check_no_second_snapshot(self, input: Input, tables: list[TableLoad]) -> None:
        """Refuses the rows of a second snapshot, unless `initial_load_ends` is set."""
        if self.last_row <= self.over or input.initial_load_ends is not None:
            return
        message = (
            f"Debezium sent rows as `r` at {_instant(self.last_row)}, after its first snapshot was "
            "over, so they would count twice. To leave them out, set "
            f"`initial_load_ends: {_instant(self.over + 1)}` beside `envelope`. "
            "If they were never sent before, set it to a time after them."
        )
        if (restart := _restart(tables)) is not None:
            message += (
                " But if the connector skipped changes between the two snapshots, as it does when "
                "it is interrupted during the first, only the second is right. To count from that "
                f"one, a new job needs `initial_load_starts: {_instant(restart)}`."
            )
        raise InputError(message)

    def _check_only_repeats_are_left_out(self, tables: list[TableLoad]) -> None:
        """`initial_load_ends` must not leave out the only whole snapshot of a table."""
        # A stored load from before tables were told apart has a `last_row`, and no table with one.
        loaded_earlier = self.last_row != _NONE and all(each.last_row == _NONE for each in tables)
        for table in tables:
            never_loaded = table.last_row == _NONE and not loaded_earlier
            left_out = table.left_out_ordinary or table.left_out_incremental
            if (left_out and table.cut_short) or (table.left_out_incremental and never_loaded):
                raise InputError(
                    "`initial_load_ends` leaves out the rows of a Debezium snapshot as repeats, "
                    "but this job has seen no whole snapshot of their table before it, so totals "
                    "could be too low or negative. Take an initial or a blocking snapshot, and "
                    "give a new job the time at which that began as `initial_load_starts`. If you "
                    "know that every row was sent before, as when the table was empty at first, "
                    "say so with `initial_load_starts: 1970-01-01`."
                )


def _check_no_restart(tables: list[TableLoad]) -> None:
    if (restart := _restart(tables)) is not None:
        raise InputError(
            f"A Debezium snapshot began again at {_instant(restart)}, as one does when it is "
            "interrupted, so its first rows would count twice. To leave out all that came before, "
            f"set `initial_load_starts: {_instant(restart)}` beside `envelope`. If this job has "
            "already counted some of that, it cannot go on, and a new job needs the setting."
        )


def _restart(tables: list[TableLoad]) -> int | None:
    """The earliest time at which a snapshot began anew for a table that had rows, or None."""
    restarts = [table.latest_start for table in tables if table.latest_start > table.first_row]
    return min(restarts, default=None)


def _earliest(times: Floats) -> int:
    return int(np.fmin.reduce(times, initial=_NEVER))


def _latest(times: Floats) -> int:
    return int(np.fmax.reduce(times, initial=_NONE))


def _instant(milliseconds: int) -> str:
    return format_instant(milliseconds * 1000)
