"""Finds the input files that no earlier run has read."""

import collections
import fcntl
import logging
import signal
import time
from dataclasses import dataclass, field
from typing import Any, NoReturn

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.new_table_files import TABLE, new_table_files
from fastgame_beam.pipelines.runs.same_file import Seen, look_at, moved_with, same_bytes
from fastgame_beam.transforms.inputs.formats.files import read_split, split_file
from fastgame_beam.transforms.inputs.formats.listing import (
    IncompleteFileError,
    InputFile,
    NoFilesError,
    list_files,
)
from fastgame_beam.transforms.inputs.formats.splits import Split
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.storage import is_url

_LOG = logging.getLogger(__name__)
_SETTLE_SECONDS = 1.0
_SAY_MOVED = "set `same_bytes: moved`"


@dataclass
class NewFiles:
    """`consumed` maps the path of every file read, these included, to a `Seen` as a list.

    A table has one entry there, for all its files.
    """

    input: Input
    consumed: dict[str, list[Any]]
    files: list[InputFile] = field(default_factory=list)
    splits: list[Split] = field(default_factory=list)
    empty: list[str] = field(default_factory=list)
    moved_to: str | None = None

    def other_names(self, known: set[str]) -> list[str]:
        """The names, `known` before or seen now, under which no counted file stands.

        A renamed file's old name stays, as it must for an empty one, or one record would decide
        what is known to be gone. Names go only with a move of the project, which they alone tell.
        """
        now = {*self.consumed, *self.empty}
        moved = moved_with(self.moved_to, known, sorted(now - known)) if self.moved_to else {}
        return sorted((known - {*moved.values()} | now) - self.consumed.keys())

    def check_unchanged(self) -> None:
        plain = [file for file in self.files if not file.table]  # a table's files never change
        now = set(list_files(self.input, optional=True)) if plain else set()
        if moved := [file.path for file in plain if file not in now]:
            raise IncompleteFileError(
                f"{moved[0]} changed while it was being read. Nothing was published: run again."
            )


def new_files(
    input: Input,
    consumed: dict[str, list[Any]],
    fields: tuple[str, ...],
    optional: tuple[str, ...] = (),
    *,
    following: bool = False,
    may_be_empty: bool = False,
    moved_to: str | None = None,
) -> NewFiles:
    """Checks and splits the new files. `moved_to` is the state folder, if it may have moved.

    When `following`, files that are being written wait for a later run. What a file holds never
    makes it wait, since one record could then keep all the others out of a step.
    """
    everything = _listed(input, optional=following or may_be_empty)
    listed = [file for file in everything if not file.table]
    found, paths = (
        NewFiles(input, dict(consumed), moved_to=moved_to),
        {file.path for file in listed},
    )
    for file in new_table_files([f for f in everything if f.table], found.consumed, paths):
        found.files.append(file)
        found.splits += split_file(file, input, fields, optional)
    tables = {key: found.consumed.pop(key) for key in [*found.consumed] if key.startswith(TABLE)}
    consumed = dict(found.consumed)
    if moved_to:
        arrived = (file.path for file in listed if file.path not in consumed)
        for path, old in moved_with(moved_to, consumed.keys() - paths, arrived).items():
            found.consumed[path] = found.consumed.pop(old)
    unread = [f for f in listed if found.consumed.get(f.path, [])[:2] != [f.size, f.modified]]
    ready = _settled(input, unread) if following else unread
    for path in sorted({file.path for file in set(unread) - set(ready)}):
        if path in found.consumed:  # as when a log is rotated: where its old bytes went is unclear
            raise IncompleteFileError(f"{path} was counted, and is being written again.")
        _LOG.warning("%s is being written, and waits for a later step.", path)
        found.empty.append(path)  # a counted file never waits, so its name would be noted
    for file in ready:
        if file.path in found.consumed:
            found.consumed[file.path] = [*_unchanged(file, Seen(*found.consumed[file.path]))]

    fresh = _never_counted(found, [f for f in ready if f.path not in found.consumed], paths)
    twins = {entry[2]: path for path, entry in found.consumed.items()}
    for file, seen in fresh:
        if not (splits := split_file(file, input, fields, optional)):
            _LOG.warning("%s is empty: it has no records.", file.path)
            found.empty.append(file.path)
            continue  # not noted as consumed, so it may still be filled
        for split in splits if following else ():  # text shows a cut only once it is read
            collections.deque(read_split(split), maxlen=0)
        found.consumed[file.path] = [*seen]
        twin = twins.setdefault(seen.checksum, file.path)
        if twin != file.path and _is_half_a_move(file, twin, input.same_bytes):
            continue
        found.files.append(file)
        found.splits += splits
    found.consumed |= tables
    return found


def _listed(input: Input, *, optional: bool) -> list[InputFile]:
    try:
        return list_files(input, superseded=True)
    except NoFilesError as error:
        if not optional:
            raise
        _LOG.warning(error)
        return list_files(input, optional=True, superseded=True)


def _unchanged(file: InputFile, old: Seen) -> Seen:
    if not same_bytes(file.path, old, file, seen := look_at(file)[0]):
        raise FastGameError(
            f"{file.path} has changed since an earlier run counted it, and that cannot be "
            "taken back. Restore or remove the file, and put new events in a new one."
        )
    return seen


def _never_counted(
    found: NewFiles, files: list[InputFile], listed: set[str]
) -> list[tuple[InputFile, Seen]]:
    """The files with new names that are not counted ones, moved. Those are noted in `found`."""
    gone: dict[int, dict[str, Seen]] = {}
    for path in sorted(found.consumed.keys() - listed):
        old = Seen(*found.consumed[path])
        gone.setdefault(old.size, {})[path] = old
    answer = found.input.same_bytes
    cuts = [] if answer == "new" else sorted(gone)
    by_checksum = {old.checksum: path for own in gone.values() for path, old in own.items()}

    def note_move(old: str, file: InputFile, seen: Seen) -> None:
        del found.consumed[old], gone[file.size][old]
        found.consumed[file.path] = [*seen]

    rest = []
    for file in files:
        seen, starts = look_at(file, cuts)
        olds = gone.get(file.size, {})
        if renamed := next((path for path, old in olds.items() if seen.is_renamed(old)), None):
            note_move(renamed, file, seen)
        else:
            rest.append((file, seen, [by_checksum[s] for s in starts if s in by_checksum]))

    fresh = []
    for file, seen, grown in rest:
        olds = {} if answer == "new" else gone.get(file.size, {})
        verdicts = {same_bytes(path, old, file, seen): path for path, old in olds.items()}
        if True in verdicts and answer == "moved":
            note_move(verdicts[True], file, seen)
        elif True in verdicts:
            _ask(file, "has the same bytes as", verdicts[True], _SAY_MOVED)
        elif None in verdicts:
            _ask(file, "has the same size as", verdicts[None], "take it out of the input")
        elif grown := [path for path in grown if path in found.consumed]:
            _ask(file, "starts with all of", grown[-1], "take the counted records out of it")
        else:
            fresh.append((file, seen))
    return fresh


def _is_half_a_move(file: InputFile, twin: str, answer: str | None) -> bool:
    """An object store moves by copying and then deleting, and a run can come between the two."""
    if answer == "new" or not is_url(file.path):
        _LOG.warning("%s has the same bytes as %s. Both are counted.", file.path, twin)
        return False
    if answer is None:
        _ask(file, "has the same bytes as", twin, _SAY_MOVED)
    return True


def _ask(file: InputFile, likeness: str, old: str, remedy: str) -> NoReturn:
    raise FastGameError(
        f"{file.path} {likeness} {old}, which counts already. Nothing was published. If it is "
        f"that file, moved, {remedy}. If all its events are new, set `same_bytes: new` beside the "
        "input's `path`."
    )


def _settled(input: Input, files: list[InputFile]) -> list[InputFile]:
    """The files that nobody seems to be writing. One cut between two blocks looks complete."""
    ages = [time.time() - file.modified for file in files if not is_url(file.path)]
    if young := [age for age in ages if 0 <= age < _SETTLE_SECONDS]:
        time.sleep(_SETTLE_SECONDS - min(young))
        unchanged = set(list_files(input, optional=True))
        files = [file for file in files if file in unchanged]
    return [file for file in files if is_url(file.path) or not _open_for_writing(file.path)]


def _open_for_writing(path: str) -> bool:
    """Linux refuses a read lease on such a file. Elsewhere there is no telling."""
    try:
        with open(path, "rb") as file:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # a broken lease must not kill us
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return True
    except (AttributeError, OSError):
        pass
    return False
