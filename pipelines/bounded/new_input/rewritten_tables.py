"""Finds the rows that were added to a table whose rows may also be updated or deleted.

`table_files.py` comes here under `rewritten: ignore`. Each row then counts as it was when it was
added, and whatever happens to it later is passed over. That holds even if the change comes before
the run that reads the row. Otherwise one person's erasure, by rewriting a file, could decide
whether another person's row counts in its old form or its new one.

So the commits since the last run are taken one at a time:

- An append adds all the rows of its files.
- A compaction, a delete or an update adds none. If the log says that a commit is one of those, no
  file is opened, and so the files that it replaced may be gone.
- A merge or an overwrite may add some. Its rows are matched with those of the files that it
  removed, and the ones left over are new.

A row is only ever matched with one of its own privacy unit, or in a job with no unit with one that
the job cannot tell from it. So no person's rows decide whether another's count. Nor is a row
matched across terms, the spans that `protect` names: one term's budget would not cover the rows
that it kept out of another.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask, Words
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.new_input.interface import Search
from fastgame_beam.pipelines.runs.cursors import TableCursor
from fastgame_beam.transforms.inputs.events.lookups import join_lookups
from fastgame_beam.transforms.inputs.formats.files import read_split
from fastgame_beam.transforms.inputs.formats.listing import InputFile, file_of_table
from fastgame_beam.transforms.inputs.formats.tables.table_log import (
    Change,
    DataFile,
    TableLog,
    reading_log,
)
from fastgame_beam.transforms.inputs.values.batch import Batch

_LOG = logging.getLogger(__name__)


def added_rows(
    search: Search, table: TableLog, cursor: TableCursor, selected: Mapping[str, InputFile]
) -> list[InputFile]:
    """Returns the files that hold the rows added since the cursor, with their other rows masked.

    `selected` has the table's files that the input's paths match, live or not, by name.
    """
    with reading_log(table.root):
        changes = table.changes(cursor.version)
    if changes is None:
        if any(table.live.get(name) != DataFile(name, id) for name, id in cursor.counted.items()):
            _report_loss(search, table, "the part of its log that tells new rows from counted ones")
            return []
        changes = []

    known = set(cursor.counted)  # the files whose rows are accounted for
    files = []
    for change in _transactions(changes):
        if not change.keeps_rows and not change.adds_no_rows:
            new = _new_rows(search, table, change, known)
            files += [file for name, file in new.items() if table.is_named or name in selected]
        known |= {entry.name for entry in change.added}
    # What no commit accounts for is in the input for the first time, as when its paths are widened.
    return files + [selected[name] for name in (table.live.keys() & selected.keys()) - known]


def _transactions(changes: Iterable[Change]) -> list[Change]:
    """Joins commits that were made as one. pyiceberg overwrites by a delete and then an append."""
    joined: list[Change] = []
    for change in changes:
        if not (change.continues and joined):
            joined.append(change)
            continue
        first = joined.pop()
        added = (first.added - change.removed) | change.added
        removed = first.removed | (change.removed - first.added)
        adds_no_rows = all(each.keeps_rows or each.adds_no_rows for each in (first, change))
        joined.append(Change(change.version, added, removed, False, adds_no_rows))
    return joined


def _new_rows(
    search: Search, table: TableLog, change: Change, known: set[str]
) -> dict[str, InputFile]:
    """Returns the files that one commit added, by name, masked down to the rows that are new."""
    if all(entry.name in known for entry in change.added):
        return {}
    added = _existing_files(search, table, change.added)
    replaced = change.removed - change.added
    removed = _existing_files(search, table, replaced)
    if len(removed) < len(replaced):  # Any of the rows may have been counted.
        return {}
    if not removed:
        return {name: file for name, file in added.items() if name not in known}

    # A known file with a new deletion vector goes first, so that its rows match themselves.
    names = sorted(added, key=lambda name: (name not in known, name))
    after = [_Rows.of(search, added[name]) for name in names]
    before = [_Rows.of(search, file) for file in removed.values()]
    is_old = _match(_Rows.joined(before), _Rows.joined(after))
    ends = np.cumsum([len(rows.positions) for rows in after])
    return {
        name: _without_rows(added[name], rows.positions[old])
        for name, rows, old in zip(names, after, np.split(is_old, ends[:-1]), strict=True)
        if name not in known and not old.all()
    }


@dataclass(frozen=True)
class _Rows:
    """Rows of data files, each as two lists of 64-bit words.

    Attributes:
        positions: where each row is in its file, from 0.
        content: its time, its sign, and a fingerprint of each field that the job reads.
        identity: what an update is taken to keep. That is the row's unit, with its `input.id` and
            its term, or else its time. If the job has no unit, it is the whole content.
    """

    positions: Ints
    content: Ints
    identity: Ints

    @classmethod
    def of(cls, search: Search, file: InputFile) -> "_Rows":
        batches = (batch for split in search.split(file) for batch in read_split(split))
        return cls.joined([cls._of_batch(search, batch) for batch in batches])

    @classmethod
    def _of_batch(cls, search: Search, batch: Batch) -> "_Rows":
        join_lookups(batch, search.fields)
        times, has_time = batch.times()
        time = np.column_stack([times * has_time, batch.signs()])
        keys = {field: _words(*batch.keys(field)) for field in (*search.fields, *search.input.id)}
        if search.unit is not None:
            keys[search.unit] = _words(*batch.units(search.unit))
        content = np.column_stack([time, *keys.values()])
        identity = content
        if search.unit is not None:
            has_id = np.full(len(batch), bool(search.input.id))
            for field in search.input.id:
                has_id &= batch.keys(field)[1]
            kept = [keys[field] for field in (search.unit, *search.input.id)]
            identity = np.column_stack([*kept, time * ~has_id[:, None]])
            if search.term_at:
                identity = np.column_stack([identity, search.term_at(times * has_time)])
        return cls(batch.places - 1, content, identity)

    @classmethod
    def joined(cls, parts: Sequence["_Rows"]) -> "_Rows":
        parts = [part for part in parts if len(part.positions)]
        if not parts:
            return cls(np.empty(0, np.int64), *np.empty((2, 0, 0), np.int64))
        return cls(
            np.concatenate([part.positions for part in parts]),
            np.concatenate([part.content for part in parts]),
            np.concatenate([part.identity for part in parts]),
        )


def _words(fingerprints: Words, valid: Mask) -> Ints:
    """Fingerprints as two signed words each, with zeros for the rows that have none."""
    return np.where(valid[:, None], fingerprints[:, :2].view(np.int64), 0)


def _match(before: _Rows, after: _Rows) -> Mask:
    """Which rows `after` a commit stand for one from `before` it, unchanged or updated.

    Unchanged rows are paired first. Otherwise a unit's new row could be taken for its old one of
    the same time, and the old one would count again.
    """
    if not len(before.positions) or not len(after.positions):
        return np.zeros(len(after.positions), bool)
    is_paired, is_old = _pair(before.content, after.content)
    _, is_updated = _pair(before.identity[~is_paired], after.identity[~is_old])
    is_old[~is_old] = is_updated
    return is_old


def _pair(left: Ints, right: Ints) -> Iterator[Mask]:
    """Pairs equal rows of two arrays one to one. Yields for each which rows have a partner."""
    rows = np.ascontiguousarray(np.concatenate([left, right]))
    as_bytes = rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    distinct, groups = np.unique(as_bytes, return_inverse=True)
    left_groups, right_groups = np.split(groups, [len(left)])
    for these, those in ((left_groups, right_groups), (right_groups, left_groups)):
        order = np.argsort(these, kind="stable")
        rank_in_group = np.empty(len(these), np.int64)
        rank_in_group[order] = np.arange(len(these)) - np.searchsorted(these[order], these[order])
        yield rank_in_group < np.bincount(those, minlength=len(distinct))[these]


def _without_rows(file: InputFile, positions: Ints) -> InputFile:
    """Masks rows of a file, as a deletion vector does."""
    assert file.entry is not None
    if file.entry.deleted_rows:
        positions = np.union1d(positions, file.entry.deleted_rows())
    return replace(file, entry=replace(file.entry, deleted_rows=lambda: positions))


def _existing_files(
    search: Search, table: TableLog, entries: Iterable[DataFile]
) -> dict[str, InputFile]:
    files = {}
    for entry in entries:
        if file := file_of_table(table, entry):
            files[entry.name] = file
        else:
            _report_loss(search, table, f"{entry.name}, which tells new rows from counted ones")
    return files


def _report_loss(search: Search, table: TableLog, what: str) -> None:
    """Refuses the run, unless the operator has agreed to go on without the rows in doubt."""
    if not search.accept_gap:
        raise FastGameError(
            f"{table} has lost {what}. Nothing was published. Restore that, and keep the log and "
            "superseded files until a run has passed. Or pass `--accept-gap` once, to go on "
            "without the rows in doubt."
        )
    _LOG.warning("%s has lost %s. The rows in doubt are left out.", table, what)
