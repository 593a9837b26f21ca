"""Finds the files of a Delta Lake or Iceberg table that hold rows which no run has read yet.

Compaction rewrites old rows into new files, so reading every new file would count them twice. A row
is *counted* once a run has added it to the job's statistics, and the *cursor* is the record of that
which is saved between runs. A file is *live* if the table's current version has it, and
*superseded* if a commit has removed it from the table, though it may still be on disk.

A table's cursor names a version, and the files that then held the counted rows and no others. If
those files are all still live, every other live file is new. Otherwise the commits since that
version are replayed. A compaction can merge counted rows with new ones: its output is then taken as
counted, and the new rows are read from the superseded files that they came in.

A commit that changes counted rows is refused here. Under `rewritten: ignore`, `rewritten_tables.py`
finds the new rows instead.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NoReturn

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.new_input.interface import FilesToRead, Search
from fastgame_beam.pipelines.bounded.new_input.rewritten_tables import added_rows
from fastgame_beam.pipelines.runs.cursors import Cursor, FileCursor, TableCursor
from fastgame_beam.transforms.inputs.formats.listing import InputFile, file_of_table
from fastgame_beam.transforms.inputs.formats.tables.table_log import (
    Change,
    DataFile,
    TableLog,
    reading_log,
)

_LOG_IS_GONE = "has lost files that were counted, and its log no longer says how"


def new_table_files(search: Search, cursor: Cursor, listed: Collection[InputFile]) -> FilesToRead:
    """Returns the files to read of each table among `listed`, and the cursor once they are read.

    For each table, it finds what was counted, follows those rows through later commits, and picks
    the other live files, plus any superseded ones whose unread rows were merged with counted rows.
    """
    plain_paths = {file.path for file in listed if not file.table}
    cursors = dict(cursor.tables)
    file_cursor = cursor.files
    files = []
    for table, selected in _by_table(listed):
        version: int | None
        if table.id in cursors and search.input.rewritten == "ignore":
            files += added_rows(search, table, cursors[table.id], selected)
            accounted_for = selected.keys() | cursors[table.id].counted.keys()
            cursors[table.id] = _cursor_at(table, table.live.keys() & accounted_for)
            continue
        if table.id in cursors:
            version = cursors[table.id].version
            counted = cursors[table.id].counted
        elif any(other.root == table.root for other in cursors.values()):
            _refuse(table, "is another table than the one that was counted there")
        else:
            # The table is new to the cursor, but earlier runs may have read its files as plain
            # files. Their paths (`taken`) then leave the cursor's list of counted plain files.
            version, counted, taken = _counted_as_files(
                table, file_cursor.counted.keys() - plain_paths
            )
            kept = {path: seen for path, seen in file_cursor.counted.items() if path not in taken}
            file_cursor = FileCursor(kept, file_cursor.other_names | taken)

        counted_names, superseded = _replay(table, version, counted)
        fresh = (table.live.keys() & selected.keys()) - counted_names
        files += _superseded_files(table, superseded, selected)
        files += [selected[name] for name in sorted(fresh)]
        cursors[table.id] = _cursor_at(table, counted_names | fresh)

    files.sort()
    splits = [split for file in files for split in search.split(file)]
    return FilesToRead(Cursor(file_cursor, cursors), files, splits)


def _cursor_at(table: TableLog, counted: Collection[str]) -> TableCursor:
    vectors = {name: table.live[name].vector_id for name in counted}
    return TableCursor(table.root, table.version, vectors)


def _by_table(listed: Collection[InputFile]) -> list[tuple[TableLog, dict[str, InputFile]]]:
    """Each table, with those of its files that the input selects, by name."""
    tables: dict[str, tuple[TableLog, dict[str, InputFile]]] = {}
    for file in listed:
        if file.table is None:
            continue
        table, selected = tables.setdefault(file.table.id, (file.table, {}))
        if table is not file.table:
            raise FastGameError(
                f"{table.root} and {file.table.root} are copies of one table, whose rows would "
                "count twice. Take one out of the input."
            )
        selected[file.entry.name if file.entry else table.name_of(file.path)] = file
    return list(tables.values())


def _replay(
    table: TableLog, version: int | None, counted: Mapping[str, str]
) -> tuple[set[str], set[DataFile]]:
    """Follows the rows that were `counted` at a version through the commits since.

    Returns the names of the live files that now hold them, and the superseded files whose rows
    were merged into those and have not been read.

    `counted` maps each file's name to the id of its deletion vector, or to "" if it had none.
    """
    names = set(counted)
    unread: set[DataFile] = set()
    if all(DataFile(name, vector) == table.live.get(name) for name, vector in counted.items()):
        return names, unread
    if (changes := _changes(table, version)) is None:
        _refuse(table, _LOG_IS_GONE)
    for change in changes:
        moved = {file for file in change.removed if file.name in names}
        if not moved:
            continue
        if not change.keeps_rows:
            name = min(file.name for file in moved)
            raise FastGameError(
                f"{table} changed or deleted rows in {name}, which was counted. That cannot be "
                "taken back, so nothing was published. Restore the table's earlier version, or "
                "set `input.rewritten: ignore` to go on and count only the rows that are added."
            )
        sources, outputs = _merged_with(moved, change)
        unread |= sources
        names -= {file.name for file in moved}
        names |= {file.name for file in outputs}
    if not names <= table.live.keys():
        _refuse(table, "has lost files that were counted, and its log does not say how")
    return names, unread


def _merged_with(moved: set[DataFile], change: Change) -> tuple[set[DataFile], set[DataFile]]:
    """The other files that a compaction may have merged with `moved`, and the files it made."""
    sources = set(change.removed - moved)
    outputs = set(change.added)
    # Unless the compaction changed how the table is partitioned, rows stay in their partition.
    if {file.partition for file in change.added} == {file.partition for file in change.removed}:
        mixed = {file.partition for file in moved}
        sources = {file for file in sources if file.partition in mixed}
        outputs = {file for file in outputs if file.partition in mixed}
    return sources, outputs


def _superseded_files(
    table: TableLog, entries: Collection[DataFile], selected: Mapping[str, InputFile]
) -> list[InputFile]:
    """The files of those entries that the input selects. They must all still exist."""
    files = []
    for entry in sorted(entries, key=lambda entry: entry.name):
        if entry.name in selected:
            files.append(replace(selected[entry.name], entry=entry))
        elif (file := file_of_table(table, entry)) is None:
            raise FastGameError(
                f"{table} merged new rows with counted ones, and then lost {entry.name}, which "
                "alone tells them apart. Nothing was published. Restore that file, and keep "
                "superseded files until a run has passed."
            )
        # The input names the whole table, so no path pattern leaves this file out.
        elif table.is_named:
            files.append(file)
    return files


def _counted_as_files(
    table: TableLog, paths: Collection[str]
) -> tuple[int | None, dict[str, str], set[str]]:
    """Takes over from runs that counted a table's folder as plain files.

    `paths` are counted files that are no longer among the input's plain ones. Returns the version
    and the counted files from which to go on, and those paths that belong to the table.
    """
    if not paths:
        return None, {}, set()
    changes = _changes(table, None) or []
    known = {file.name for change in changes for file in change.added | change.removed}
    known |= table.live.keys()
    counted: set[str] = set()
    taken = set()
    for path in paths:  # The folder may have moved since, so any ending of a path can match.
        parts = path.split("/")
        names = known & {path, *("/".join(parts[at:]) for at in range(len(parts)))}
        if names or path.startswith(f"{table.root}/"):
            counted |= names
            taken.add(path)

    # The last run came after the last commit that added a counted file. Whether it came before
    # the pure deletions that follow is not known, so those are passed over too.
    passed = 0  # how many of `changes` are taken to have come before the last run
    for position, change in enumerate(changes):
        adds_counted = any(file.name in counted for file in change.added)
        if adds_counted or (0 < passed == position and not change.added):
            passed = position + 1
    live_since = {file.name for change in changes[passed:] for file in change.removed}
    counted &= live_since | table.live.keys()
    if taken and not counted:
        _refuse(table, _LOG_IS_GONE)
    version = changes[passed - 1].version if passed else None
    return version, dict.fromkeys(counted, ""), taken


def _changes(table: TableLog, after: int | None) -> list[Change] | None:
    with reading_log(table.root):
        return table.changes(after)


def _refuse(table: TableLog, problem: str) -> NoReturn:
    raise FastGameError(
        f"{table} {problem}. What was counted cannot be taken back, so nothing was published. "
        "Restore the table's earlier version and only append to it, or start a new job, which "
        "spends a new budget."
    )
