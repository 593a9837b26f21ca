"""Records how far a job has read each source, so that the next run counts no record twice.

A source is a Kafka topic, or paths that lead to plain files and to tables. Each of the three has a
cursor of its own type. This module alone knows how they are laid out in a commit file.

A *commit* is the record of a finished run. A file is *counted* once a run has taken in its records.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fastgame_beam.pipelines.runs.same_file import Seen
from fastgame_beam.pipelines.runs.state_folder import Commit
from fastgame_beam.transforms.inputs.kafka.offsets import Bookmark

# A commit lists tables among files. This and a table's id stand in place of a file's path.
_TABLE_KEY = "table "


@dataclass(frozen=True)
class FileCursor:
    """The plain files that runs have seen.

    Attributes:
        counted: each file whose records count, by its path.
        other_names: paths under which no counted file stands. They are those of files that had no
            record or had to wait, and the old names of renamed files.
    """

    counted: Mapping[str, Seen] = field(default_factory=dict)
    other_names: frozenset[str] = frozenset()

    @property
    def names(self) -> set[str]:
        """Every path that a run has seen, with or without records.

        A decision that shows in the output must use this and not `counted`. One record can add a
        file to `counted`, so a decision based on that could reveal the record.
        """
        return {*self.counted, *self.other_names}


@dataclass(frozen=True)
class TableCursor:
    """A Delta Lake or Iceberg table as the last run left it.

    Attributes:
        root: the folder in which the table was.
        version: its Delta version or Iceberg snapshot id.
        counted: the data files of that version whose rows all count, by their names below `root`.
            Each has the id of the deletion vector that it had then, or "" if it had none.
    """

    root: str
    version: int
    counted: Mapping[str, str]

    def stored(self) -> list[Any]:
        """Returns `[root, version, file names]`, and then the deletion vectors if there are any."""
        entry: list[Any] = [self.root, self.version, sorted(self.counted)]
        vectors = {name: vector for name, vector in self.counted.items() if vector}
        return [*entry, vectors] if vectors else entry

    @classmethod
    def from_stored(cls, entry: list[Any]) -> "TableCursor":
        root, version, names = entry[:3]
        vectors = entry[3] if len(entry) > 3 else {}
        return cls(root, version, {name: vectors.get(name, "") for name in names})


@dataclass(frozen=True)
class Cursor:
    """Where the next run resumes one source. `tables` are keyed by their ids."""

    files: FileCursor = field(default_factory=FileCursor)
    tables: Mapping[str, TableCursor] = field(default_factory=dict)
    topic: Bookmark | None = None


def load_cursor(commit: Commit, label: str) -> Cursor:
    """The cursor of the source with that label. It is empty if no run has read the source."""
    files, tables = {}, {}
    for key, entry in commit.consumed.get(label, {}).items():
        if key.startswith(_TABLE_KEY):
            tables[key.removeprefix(_TABLE_KEY)] = TableCursor.from_stored(entry)
        else:
            files[key] = Seen(*entry)
    bookmark = commit.bookmarks.get(label)
    return Cursor(
        FileCursor(files, frozenset(commit.empty.get(label, ()))),
        tables,
        Bookmark.from_stored(bookmark) if bookmark else None,
    )


def store_cursor(commit: Commit, label: str, cursor: Cursor) -> Commit:
    """The commit with a new cursor for the source with that label."""
    if cursor.topic is not None:
        return replace(commit, bookmarks=commit.bookmarks | {label: cursor.topic.stored()})
    entries: dict[str, list[Any]] = {path: [*seen] for path, seen in cursor.files.counted.items()}
    for table_id, table in cursor.tables.items():
        entries[_TABLE_KEY + table_id] = table.stored()
    return replace(
        commit,
        consumed=commit.consumed | {label: entries},
        empty=commit.empty | {label: sorted(cursor.files.other_names)},
    )
