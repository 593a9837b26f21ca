"""Finds the files that hold a table's uncounted rows, though compactions move rows between files.

The state names the table's version, and the files that then held counted rows and no others.
"""

from collections.abc import Collection, Mapping
from typing import Any, NoReturn

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.new_input_types import FilesToRead, Search
from fastgame_beam.pipelines.runs.cursors import Cursor, FileCursor, TableCursor
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.formats.tables.table_log import Change, TableLog


def new_table_files(search: Search, cursor: Cursor, listed: Collection[InputFile]) -> FilesToRead:
    """The files to read, of those `listed` in tables."""
    plain = {file.path for file in listed if not file.table}
    consumed = dict(cursor.files.counted)
    cursors = dict(cursor.tables)
    tables: dict[str, tuple[TableLog, dict[str, InputFile]]] = {}
    for file in listed:
        if file.table is None:
            continue
        table, files = tables.setdefault(file.table.id, (file.table, {}))
        if table.root != file.table.root:
            raise FastGameError(
                f"{table.root} and {file.table.root} are copies of one table, whose rows would "
                "count twice. Take one out of the input."
            )
        files[table.name_of(file.path)] = file
    new = []
    for key, (table, files) in tables.items():
        version: int | None
        if key in cursors:
            version, counted = cursors[key].version, set(cursors[key].counted)
        elif any(was.root == table.root for was in cursors.values()):
            _refuse(table, "is another table than the one that was counted there")
        else:
            version, counted = _counted_as_files(table, consumed, plain)
        counted, unread = _follow(table, version, set(counted), files)
        cursors[key] = TableCursor(table.root, table.version, dict.fromkeys(counted, ""))
        new += [files[name] for name in sorted(unread)]
    taken_over = cursor.files.counted.keys() - consumed.keys()
    after = Cursor(FileCursor(consumed, cursor.files.other_names | taken_over), cursors)
    return FilesToRead(after, new, [split for file in new for split in search.split(file)])


def _follow(
    table: TableLog, version: int | None, counted: set[str], files: Mapping[str, InputFile]
) -> tuple[set[str], set[str]]:
    """The live files that are counted after this run, and the files that it must read."""
    unread: set[str] = set()
    if not counted <= table.live:
        if (changes := table.changes(version)) is None:
            _refuse(table, "has lost files that were counted, and its log no longer says how")
        for change in changes:
            if not (moved := change.removed & counted):
                continue
            if not change.rewrite:
                _refuse(table, f"changed or deleted rows in {min(moved)}, which was counted")
            # New rows that were merged with counted ones are read from the files they came in.
            merged, sources = change.added, change.removed - moved
            if set(map(_partition, change.added)) == set(map(_partition, change.removed)):
                mixed = set(map(_partition, moved))  # Rows stay in their partition.
                merged = frozenset(name for name in merged if _partition(name) in mixed)
                sources = frozenset(name for name in sources if _partition(name) in mixed)
            unread |= sources
            counted = counted - moved | merged
        if not counted <= table.live:
            _refuse(table, "has lost files that were counted, and its log does not say how")
    for name in sorted(unread - files.keys()):
        if not storage.exists(f"{table.root}/{name}"):
            raise FastGameError(
                f"The {table.kind} table {table.root} merged new rows with counted ones, and then "
                f"lost {name}, which alone tells them apart. Nothing was published. Restore that "
                "file, and keep superseded files until a run has passed."
            )
    fresh = (table.live & files.keys()) - counted
    return counted | fresh, (unread & files.keys()) | fresh


def _partition(name: str) -> tuple[str, ...]:
    return tuple(folder for folder in name.split("/")[:-1] if "=" in folder)


def _counted_as_files(
    table: TableLog, consumed: dict[str, Any], plain: Collection[str]
) -> tuple[int | None, set[str]]:
    """Takes over the files that were counted before the folder was read as a table."""
    paths = [path for path in consumed if path not in plain]
    if not paths:
        return None, set()
    changes: list[Change] = table.changes(None) or []
    known = table.live.union(*(change.added | change.removed for change in changes))
    counted, inside = set[str](), False
    for path in paths:  # The folder may have moved since.
        parts = path.split("/")
        names = known.intersection("/".join(parts[at:]) for at in range(len(parts)))
        if names or path.startswith(f"{table.root}/"):
            counted, inside = counted | names, True
            del consumed[path]
    last = max((at for at, change in enumerate(changes) if change.added & counted), default=-1)
    while 0 <= last < len(changes) - 1 and not changes[last + 1].added:
        last += 1  # Whether the last run came before or after such a deletion is not known.
    later = table.live.union(*(change.removed for change in changes[last + 1 :]))
    if inside and not counted & later:
        _refuse(table, "has lost files that were counted, and its log no longer says how")
    return changes[last].version if last >= 0 else None, counted & later


def _refuse(table: TableLog, problem: str) -> NoReturn:
    raise FastGameError(
        f"The {table.kind} table {table.root} {problem}. What was counted cannot be taken back, so "
        "nothing was published. Restore the table's earlier version and only append to it, or "
        "start a new job, which spends a new budget."
    )
