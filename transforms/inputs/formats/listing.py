"""Lists an input's files, locally or on any file system that Beam knows.

Where a table's log governs a folder, it decides which of the files there are listed.
"""

import errno
import fcntl
import functools
import glob
import itertools
import os
import re
import signal
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NoReturn

from fastgame_beam.core.errors import FastGameError, InputError
from fastgame_beam.transforms.inputs.formats.tables import iceberg_tables
from fastgame_beam.transforms.inputs.formats.tables.iceberg_metadata import check_plain_files
from fastgame_beam.transforms.inputs.formats.tables.table_folders import Owners
from fastgame_beam.transforms.inputs.formats.tables.table_log import DataFile, TableLog, reading_log
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.storage import exists, is_url, open_file

# Hidden files, and those that editors, downloads and engines keep while they write.
_IGNORED = re.compile(
    r"[._#].*|~\$.*|beam-temp-.*|thumbs\.db|desktop\.ini"
    r"|.*(~|\.(crc|tmp|temp|part|partial|crdownload|swp|inprogress|pending|_copying_)|_\$folder\$)",
    re.IGNORECASE,
)
# Kafka Connect writes messages' keys and headers beside their values.
_BESIDE_VALUES = re.compile(r"\d\W\d{6,}\.(keys|headers)\.[^/]+$")
_LISTINGS = itertools.count(1)


class NoFilesError(InputError):
    """A path or pattern that matches no file."""


class IncompleteFileError(InputError):
    """A file that was cut short, or is still being written."""


@dataclass(frozen=True, order=True)
class InputFile:
    """A file as it was listed. `modified` is in seconds since the epoch.

    Attributes:
        listing: shared by files that were listed together, to key what is remembered of them all.
        table: the table in whose folder or log the file is.
        entry: what that table's log says of it. None for a superseded or uncommitted file.
    """

    path: str
    size: int
    modified: float
    listing: int = field(default=0, compare=False)
    table: TableLog | None = field(default=None, compare=False, repr=False)
    entry: DataFile | None = field(default=None, compare=False, repr=False)


def list_files(
    input: Input, *, optional: bool = False, superseded: bool = False
) -> list[InputFile]:
    """The input's files in order of path, each once, under the name that links lead to.

    A path that matches no file is refused, unless `optional`. Of a table's folder, only the files
    that hold its current rows are listed, unless the `superseded` ones are asked for.
    """
    named = [path for path in input.paths if iceberg_tables.names_a_table(path)]
    patterns = [path for path in input.paths if path not in named]
    files = _files_in_folders(patterns, input.edition, optional, superseded)
    for path in named:
        with reading_log(path):
            table = iceberg_tables.open_named(path)
        for entry in table.live.values():
            if (file := file_of_table(table, entry)) is None:
                _refuse_missing(table, entry.name)
            if files.setdefault(file.path, file) is not file:
                raise FastGameError(f"{table} is in the input twice. Give it one path.")
    if input.paths and not files and not optional:
        raise NoFilesError(
            f"No file of {', '.join(input.paths)} holds current rows, by the log of its table."
        )
    return [files[path] for path in sorted(files)]


class AwaitedFiles:
    """Looks for the files that steps wait for. Each path, and each table's log, is read once.

    Unlike an input's path, an awaited one may end in a hidden name, such as `_SUCCESS`.
    """

    def __init__(self) -> None:
        self._owners = Owners({})
        self._matching: dict[str, list[str]] = {}

    def matching(self, pattern: str) -> list[str]:
        """Returns the paths of the files that a path or glob matches."""
        if pattern not in self._matching:
            is_marker = _ignored(pattern.rstrip("/").rpartition("/")[2])
            paths = [file.path for file in _matches(pattern, {}, hidden_names=is_marker)]
            self._matching[pattern] = paths if is_marker else [*filter(self._is_committed, paths)]
        return self._matching[pattern]

    def _is_committed(self, path: str) -> bool:
        """A table's data file is written before its commit, and no run reads it until then."""
        owner = self._owners.of(path)
        if isinstance(owner, TableLog):
            return owner.name_of(path) in owner.live
        return owner is None or path.rpartition("/")[2] in owner


def is_open_for_writing(path: str) -> bool:
    """Linux refuses a read lease on such a file. Elsewhere there is no telling."""
    if is_url(path):  # An object store shows only finished files.
        return False
    try:
        with open(path, "rb") as file:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # a broken lease must not kill us
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return True
    except (AttributeError, OSError):
        pass
    return False


def file_of_table(table: TableLog, entry: DataFile) -> InputFile | None:
    """The file that a log names, or None if it is gone. It never changes, so needs no time."""
    path = table.path_of(entry.name)
    if is_url(path) and entry.size is not None and entry.name in table.live:
        size = entry.size  # Asking the store would cost a request for each file, in every run.
    elif not exists(path):
        return None
    else:
        with open_file(path) as stream:
            stream.seek(0, os.SEEK_END)
            size = stream.tell()
    return InputFile(path, size, 0.0, table=table, entry=entry)


def _files_in_folders(
    patterns: list[str], edition: int, optional: bool, superseded: bool
) -> dict[str, InputFile]:
    """The files that some patterns match, by path, but for those that a log leaves out."""
    walked: dict[str, list[str]] = {}
    matched = {pattern: _matches(pattern, walked) for pattern in patterns}
    owners = Owners(walked)
    logs = (owners.of(file.path) for found in matched.values() for file in found)
    if tables := {log.root: log for log in logs if isinstance(log, TableLog)}:
        # This listing came before the logs were read, so a commit made since does not look lost.
        _check_current([file for found in matched.values() for file in found], owners, edition)
        # A file is written before its commit, so only a later listing is sure to hold it.
        matched = {pattern: _matches(pattern, walked) for pattern in patterns}
        paths = {file.path for found in matched.values() for file in found}
        for table in tables.values():
            _check_whole(table, patterns, paths)

    listing = next(_LISTINGS)
    files = {}
    for pattern, found in matched.items():
        if not found and not optional:
            raise NoFilesError(
                f"No file matches {pattern}. Check the path; "
                "hidden and temporary files, and names that start with `_`, are left out."
            )
        for file in found:
            owner = owners.of(file.path)
            if isinstance(owner, TableLog):
                entry = owner.live.get(owner.name_of(file.path))
                if entry or superseded:
                    files[file.path] = replace(file, listing=listing, table=owner, entry=entry)
            elif owner is None or file.path.rpartition("/")[2] in owner:
                files[file.path] = InputFile(file.path, file.size, file.modified, listing)
    check_plain_files([path for path, file in files.items() if not file.table], edition)
    return files


def _matches(
    pattern: str, walked: dict[str, list[str]], *, hidden_names: bool = False
) -> list[InputFile]:
    ignored = _in_ignored_folder if hidden_names else _ignored
    try:
        if is_url(pattern):
            found = _remote_files(pattern, walked, ignored)
        else:
            found = _local_files(pattern, ignored)
        if re.search(r"\.(keys|headers)\.", pattern):
            return list(found)
        return [file for file in found if not _BESIDE_VALUES.search(file.path)]
    except (OSError, ValueError) as error:
        raise FastGameError(f"Cannot list {pattern}: {error}") from error


def _check_current(files: list[InputFile], owners: Owners, edition: int) -> None:
    """Shows the listed files of each table to its log, if that may be out of date."""
    by_root: dict[str, tuple[TableLog, dict[str, float]]] = {}
    for file in files:
        if isinstance(table := owners.of(file.path), TableLog):
            _, modified = by_root.setdefault(table.root, (table, {}))
            modified[table.name_of(file.path)] = file.modified
    for table, modified in by_root.values():
        if table.check_current:
            with reading_log(table.root):
                table.check_current(modified, edition)


def _check_whole(table: TableLog, patterns: list[str], listed: set[str]) -> None:
    """Refuses a table that lacks a file, if all of it was asked for."""
    folders = (path.rstrip("/") if is_url(path) else os.path.realpath(path) for path in patterns)
    if any(f"{table.root}/".startswith(f"{folder}/") for folder in folders):
        missing = [name for name in table.live if table.path_of(name) not in listed]
        if missing:
            _refuse_missing(table, min(missing))


def _refuse_missing(table: TableLog, name: str) -> NoReturn:
    raise FastGameError(
        f"{table} lacks {name}, which its log lists. Restore that file. If the table is being "
        "copied, wait until that is done."
    )


def _ignored(relative: str) -> bool:
    return bool(_IGNORED.fullmatch(relative.rpartition("/")[2])) or _in_ignored_folder(relative)


def _in_ignored_folder(relative: str) -> bool:
    # A folder like `_day=1` is a partition, not a hidden one.
    folders = [name for name in relative.split("/")[:-1] if name != ".." and "=" not in name]
    return any(map(_IGNORED.fullmatch, folders))


def _local_matches(pattern: str, ignored: Callable[[str], bool]) -> list[str]:
    """The real paths of the files and folders that a pattern matches."""
    # The part that exists is taken literally, even with brackets in its name.
    whole = Path(pattern).absolute()
    root = next(path for path in (whole, *whole.parents) if path.exists())
    if root == whole:
        return [os.path.realpath(root)]
    names = glob.iglob(str(whole.relative_to(root)), root_dir=root, recursive=True)
    real_folder = functools.cache(os.path.realpath)  # Many files share a folder.
    paths = []
    for name in itertools.filterfalse(ignored, (name.rstrip("/") for name in names)):
        path = os.path.join(root, name)
        folder, last = os.path.split(path)
        if last == ".." or os.path.islink(path):
            paths.append(os.path.realpath(path))
        else:
            paths.append(os.path.join(real_folder(folder), last))
    return paths


def _local_files(pattern: str, ignored: Callable[[str], bool]) -> Iterator[InputFile]:
    """The files that a pattern matches, and all those in the folders that it matches."""
    paths = _local_matches(pattern, ignored)
    seen = set()
    while paths:
        if (path := paths.pop()) in seen:
            continue
        seen.add(path)
        try:
            status = os.stat(path)
            if stat.S_ISREG(status.st_mode):
                yield InputFile(path, status.st_size, status.st_mtime)
            elif stat.S_ISDIR(status.st_mode):
                paths += _inside(path)
        except OSError as error:  # Its writer renamed it while we looked, or it is a dead link.
            if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                raise


def _inside(folder: str) -> list[str]:
    """The real paths of what a real folder holds."""
    with os.scandir(folder) as entries:
        return [
            os.path.realpath(entry) if entry.is_symlink() else entry.path
            for entry in entries
            if not _IGNORED.fullmatch(entry.name) or ("=" in entry.name and os.path.isdir(entry))
        ]


def _remote_files(
    pattern: str, walked: dict[str, list[str]], ignored: Callable[[str], bool]
) -> Iterator[InputFile]:
    """The objects that a pattern matches, or all those in the folder that it names.

    If that spans folders, its prefix is added to `walked`, with all the paths under it.
    """
    from apache_beam.io.filesystems import FileSystems

    pattern = pattern.rstrip("/")
    literal = re.split(r"[*?[]", pattern)[0]
    found = FileSystems.match([pattern])[0].metadata_list
    # A folder matches nothing on an object store, and elsewhere looks like an empty file.
    if literal == pattern and not any(file.size_in_bytes for file in found):
        folder = pattern + "/"
        if inside := FileSystems.match([folder + "**"])[0].metadata_list:
            literal, found = folder, inside
            walked[folder] = [file.path for file in inside]
    elif re.search(r"/|\*\*", pattern[len(literal) :]):
        walked[literal] = [
            file.path for file in FileSystems.match([literal + "**"])[0].metadata_list
        ]
    for file in found:
        relative = file.path[literal.rfind("/") + 1 :]
        if not file.path.endswith("/") and (file.path == pattern or not ignored(relative)):
            yield InputFile(file.path, file.size_in_bytes, file.last_updated_in_seconds)
