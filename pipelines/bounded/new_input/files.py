"""Finds the input files that no earlier run has read, so that each record counts only once.

A *counted* file is one whose records an earlier run added to the job's statistics. The *cursor*,
which is saved between runs, lists such files by path. One that gets a new path must not count
again. One that changes cannot be taken back, so the run is refused, or under `rewritten: ignore`
goes on without reading it again.

Only *plain* files are handled here. Those of a Delta Lake or Iceberg table are left to
`new_table_files`.
"""

import logging
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.new_input.interface import FilesToRead, Search
from fastgame_beam.pipelines.bounded.new_input.moved_files import Likeness, match_moves
from fastgame_beam.pipelines.bounded.new_input.repeated_files import check_repeats
from fastgame_beam.pipelines.bounded.new_input.settled_files import settled_files
from fastgame_beam.pipelines.runs.cursors import Cursor, FileCursor
from fastgame_beam.pipelines.runs.same_file import Seen, look_at, moved_with, same_bytes
from fastgame_beam.transforms.inputs.formats.files import read_split
from fastgame_beam.transforms.inputs.formats.listing import (
    IncompleteFileError,
    InputFile,
    list_files,
)
from fastgame_beam.transforms.inputs.formats.splits import Split
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.storage import is_url

_LOG = logging.getLogger(__name__)
_NO_RECORDS = ""  # stands for an empty file's checksum, which would match the start of other files


@dataclass(frozen=True)
class NewFiles(FilesToRead):
    """A `NewInput` with plain files, which a writer may change while they are read."""

    input: Input

    def check_unchanged(self) -> None:
        """Raises if a file to read has changed or gone since it was listed."""
        plain = [file for file in self.files if not file.table]
        now = set(list_files(self.input, optional=True)) if plain else set()
        for file in plain:
            if file not in now:
                raise IncompleteFileError(
                    f"{file.path} changed while it was being read. Nothing was published: "
                    "run again."
                )


def new_files(search: Search, cursor: Cursor, listed: Iterable[InputFile]) -> NewFiles:
    """Returns the plain files among `listed` that are unread, and the cursor once they are read.

    1. Updates the counted paths, if the whole project has moved along with its state folder.
    2. Under `--follow`, leaves files that are still being written for a later run.
    3. Refuses, or passes over, counted files whose bytes have changed.
    4. Recognises counted files under new names.
    5. Cuts each new file into *splits*, the parts that workers read, and notes whether it is a
       *twin*: a file with the same bytes as another that counts.
    6. Stops or warns if new files seem to repeat counted ones.
    """
    plain = [file for file in listed if not file.table]
    paths = {file.path for file in plain}
    counted = dict(cursor.files.counted)  # Each stage below brings this up to date.

    if search.moved_to:
        arrived = [file.path for file in plain if file.path not in counted]
        for path, old_path in moved_with(search.moved_to, counted.keys() - paths, arrived).items():
            counted[path] = counted.pop(old_path)

    unread = [file for file in plain if not _is_untouched(file, counted.get(file.path))]
    ready = _finished(search.input, unread, counted) if search.following else unread
    being_written = {file.path for file in unread} - {file.path for file in ready}
    # Counted bytes that are no longer at their path. They may turn up under a new one.
    displaced = {path: seen for path, seen in counted.items() if path not in paths}
    displaced |= {path: counted[path] for path in being_written & counted.keys()}
    for file in ready:
        if old := counted.get(file.path):
            counted[file.path], _ = look_at(file)
            if not same_bytes(file.path, old, file, counted[file.path]):
                _pass_over_rewrite(search.input, file)
                displaced[file.path] = old

    arrivals = match_moves(
        [file for file in ready if file.path not in counted], displaced, search.input.same_bytes
    )
    for old_path, path in arrivals.moves.items():
        if old_path not in paths:
            del counted[old_path]
        counted[path] = arrivals.seen[path]

    files, splits, twins = [], [], {}
    likenesses = {likeness.file.path: likeness for likeness in arrivals.likenesses}
    # Maps each checksum to the path of one file that has it, to find twins.
    first_with = {seen.checksum: path for path, seen in counted.items()}
    for file in arrivals.fresh:
        if not (parts := _checked_splits(search, file)):
            # The file is empty. It normally stays uncounted, so that it is read once it is filled.
            # Under `rewritten: ignore` it is marked as counted, as it would be with one record.
            # Otherwise that one record would decide whether all its later content counts.
            if search.input.rewritten == "ignore":
                counted[file.path] = arrivals.seen[file.path]._replace(checksum=_NO_RECORDS)
            continue
        counted[file.path] = arrivals.seen[file.path]
        twin = first_with.setdefault(counted[file.path].checksum, file.path)
        if twin != file.path and file.path not in likenesses:
            # An object store moves by copying and then deleting, and a run can come in between.
            if search.input.same_bytes == "new":
                _LOG.warning("%s has the same bytes as %s. Both are read.", file.path, twin)
            elif not is_url(file.path):
                twins[file.path] = twin
            elif search.input.same_bytes == "moved":
                continue
            else:
                likenesses[file.path] = Likeness.of_equal_bytes(file, twin)
        files.append(file)
        splits += parts
    if not search.drops_repeats:
        check_repeats(search, list(likenesses.values()))

    names = _names_seen(cursor.files.names, paths | counted.keys(), search.moved_to)
    after = FileCursor(counted, frozenset(names - counted.keys()))
    unfinished = sorted(being_written - counted.keys())
    return NewFiles(
        replace(cursor, files=after),
        files,
        splits,
        search.input,
        twins=twins,
        unfinished=unfinished,
    )


def _is_untouched(file: InputFile, old: Seen | None) -> bool:
    return old is not None and old.size == file.size and old.modified == file.modified


def _finished(input: Input, files: list[InputFile], counted: Collection[str]) -> list[InputFile]:
    """The files that are not being written. The others wait for a later run."""
    ready = settled_files(input, files)
    for file in sorted(set(files) - set(ready)):
        if file.path not in counted:
            _LOG.warning("%s is being written, and waits for a later step.", file.path)
        elif input.rewritten != "ignore":  # As when a log is rotated, its bytes may be elsewhere.
            raise IncompleteFileError(f"{file.path} was counted, and is being written again.")
    return ready


def _pass_over_rewrite(input: Input, file: InputFile) -> None:
    """Refuses a counted file whose bytes have changed, unless the input allows that."""
    if input.rewritten != "ignore":
        raise FastGameError(
            f"{file.path} has changed since an earlier run counted it, and that cannot be taken "
            "back. Restore or remove the file, or set `input.rewritten: ignore` to go on without "
            "reading it again. Do not deliver it under a new name: without `input.id`, its records "
            "would count twice."
        )
    _LOG.warning(
        "%s was rewritten. It is not read again, so no new record in it counts. Records that were "
        "removed from it still count, also in steps that are not yet released.",
        file.path,
    )


def _checked_splits(search: Search, file: InputFile) -> list[Split]:
    splits = search.split(file)
    if not splits:
        _LOG.warning("%s is empty: it has no records.", file.path)
    if search.following:  # A text file shows that it was cut short only once it is read.
        for split in splits:
            for _ in read_split(split):
                pass
    return splits


def _names_seen(before: set[str], now: set[str], moved_to: str | None) -> set[str]:
    """Returns every path that any run has seen, whether or not its file had a record.

    A statistic that is added to a job can start earlier if all old files are still there to be read
    again. Its first step is public, so no record may affect whether a known path looks gone.

    The rename of an empty file cannot be detected, so its old path stays in this set. The old path
    of every other renamed file must then stay too, or a file's only record would change that step.
    Old paths are dropped only when the whole project moves, which can be told from the paths alone.
    """
    moved = moved_with(moved_to, before, sorted(now - before)) if moved_to else {}
    return (before - set(moved.values())) | now
