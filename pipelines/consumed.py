"""Finds the input files that no earlier run has read."""

import collections
import fcntl
import hashlib
import logging
import signal
import time
from dataclasses import dataclass, field
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.files import (
    IncompleteFileError,
    InputFile,
    NoFilesError,
    Split,
    list_files,
    read_split,
    split_file,
)
from fastgame_beam.transforms.inputs.spec import Input
from fastgame_beam.transforms.inputs.storage import is_url

_LOG = logging.getLogger(__name__)
_SETTLE_SECONDS = 1.0


@dataclass
class NewFiles:
    """`consumed` maps the path of every file read, these included, to its size, time and sum."""

    input: Input
    consumed: dict[str, list[Any]]
    files: list[InputFile] = field(default_factory=list)
    splits: list[Split] = field(default_factory=list)

    def check_unchanged(self) -> None:
        now = set(_listed(self.input, optional=True)) if self.files else set()
        if moved := [file.path for file in self.files if file not in now]:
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
) -> NewFiles:
    """Checks and splits the new files. When `following`, half-written ones wait for a later run."""
    listed = _listed(input, optional=following or may_be_empty)
    found, paths = NewFiles(input, dict(consumed)), {file.path for file in listed}
    by_checksum: dict[str, list[str]] = {}
    for path, (_, _, checksum) in consumed.items():
        by_checksum.setdefault(checksum, []).append(path)
    unread = [f for f in listed if consumed.get(f.path, [])[:2] != [f.size, f.modified]]
    for file in _settled(input, unread) if following else unread:
        checksum = _checksum(file)
        entry = [file.size, file.modified, checksum]
        if file.path in consumed:
            if checksum != consumed[file.path][2]:
                raise FastGameError(
                    f"{file.path} has changed since an earlier run counted it, and that cannot be "
                    "taken back. Restore or remove the file, and put new events in a new one."
                )
            found.consumed[file.path] = entry
            continue
        twins = by_checksum.setdefault(checksum, [])
        if gone := [path for path in twins if path not in paths]:  # renamed, or its folder moved
            twins.remove(gone[0])
            del found.consumed[gone[0]]
            found.consumed[file.path] = entry
            continue
        try:
            splits = split_file(file, input, fields, optional)
            for split in splits if following else ():  # text shows a cut only once it is read
                collections.deque(read_split(split), maxlen=0)
        except IncompleteFileError:
            if not following:
                raise
            _LOG.warning("%s is not complete yet, and waits for a later step.", file.path)
            continue
        if not splits:  # not noted as consumed, so it may still be filled
            _LOG.warning("%s is empty: it has no records.", file.path)
            continue
        if twins:
            _LOG.warning("%s has the same bytes as %s. Both are counted.", file.path, twins[0])
        twins.append(file.path)
        found.consumed[file.path] = entry
        found.files.append(file)
        found.splits += splits
    return found


def _listed(input: Input, *, optional: bool) -> list[InputFile]:
    if not optional:
        return list_files(input)
    files: dict[str, InputFile] = {}
    for path in input.paths:
        try:
            files |= {file.path: file for file in list_files(Input(paths=(path,)))}
        except NoFilesError:
            _LOG.warning("%s has no files yet.", path)
    return list(files.values())


def _checksum(file: InputFile) -> str:
    if is_url(file.path):
        from apache_beam.io.filesystems import FileSystems

        return f"{file.size} {FileSystems.checksum(file.path)}"
    with open(file.path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _settled(input: Input, files: list[InputFile]) -> list[InputFile]:
    """The files that nobody seems to be writing. One cut between two blocks looks complete."""
    local = [file for file in files if not is_url(file.path)]
    youngest = min((time.time() - file.modified for file in local), default=_SETTLE_SECONDS)
    if 0 <= youngest < _SETTLE_SECONDS:
        time.sleep(_SETTLE_SECONDS - youngest)
        unchanged = set(_listed(input, optional=True))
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
