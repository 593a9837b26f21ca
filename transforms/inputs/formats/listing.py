"""Finds and opens files, locally or on any file system that Beam knows."""

import errno
import functools
import glob
import itertools
import os
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.tables.table_folders import Owners
from fastgame_beam.transforms.inputs.formats.tables.table_log import TableLog
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.storage import is_url

_IGNORED = re.compile(
    r"[._#].*|~\$.*|beam-temp-.*|thumbs\.db|desktop\.ini"
    r"|.*(~|\.(crc|tmp|temp|part|partial|crdownload|swp|inprogress|pending|_copying_)|_\$folder\$)",
    re.IGNORECASE,
)
# Kafka Connect writes messages' keys and headers beside their values.
_BESIDE_VALUES = re.compile(r"\d\W\d{6,}\.(keys|headers)\.[^/]+$")
_LISTINGS = itertools.count(1)


class NoFilesError(FastGameError):
    """A path or pattern that matches no file."""


class IncompleteFileError(FastGameError):
    """A file that was cut short, or is still being written."""


@dataclass(frozen=True, order=True)
class InputFile:
    """A file as it was listed. `modified` is in seconds since the epoch.

    Files that were listed together share a `listing`, to key what is remembered of them all.
    `table` is the one whose log names the file.
    """

    path: str
    size: int
    modified: float
    listing: int = field(default=0, compare=False)
    table: TableLog | None = field(default=None, compare=False, repr=False)


def list_files(
    input: Input, *, optional: bool = False, superseded: bool = False
) -> list[InputFile]:
    """The input's files in order of path, each once, under the name that links lead to.

    A path that matches no file is refused, unless `optional`. Of a table, only the files that
    hold its current rows are listed, unless the `superseded` ones are asked for.
    """
    listing, walked = next(_LISTINGS), dict[str, list[str]]()

    def matches(pattern: str) -> list[InputFile]:
        try:
            found = _remote_files(pattern, walked) if is_url(pattern) else _local_files(pattern)
            asked = re.search(r"\.(keys|headers)\.", pattern)
            return [file for file in found if asked or not _BESIDE_VALUES.search(file.path)]
        except (OSError, ValueError) as error:
            raise FastGameError(f"Cannot list {pattern}: {error}") from error

    matched = {pattern: matches(pattern) for pattern in input.paths}
    owners, files = Owners(walked), dict[str, InputFile]()
    logs = [owners.of(file.path) for found in matched.values() for file in found]
    if tables := {log.root: log for log in logs if isinstance(log, TableLog)}:
        # A file is written before its commit, so only a later listing is sure to hold it.
        matched = {pattern: matches(pattern) for pattern in input.paths}
        for table in tables.values():
            _check_whole(table, input.paths, {f.path for own in matched.values() for f in own})
    for pattern, found in matched.items():
        if not found and not optional:
            raise NoFilesError(
                f"No file matches {pattern}. Check the path; "
                "hidden and temporary files, and names that start with `_`, are left out."
            )
        for file in found:
            if isinstance(owner := owners.of(file.path), TableLog):
                if superseded or owner.name_of(file.path) in owner.live:
                    files[file.path] = replace(file, listing=listing, table=owner)
            elif owner is None or file.path.rpartition("/")[2] in owner:
                files[file.path] = InputFile(file.path, file.size, file.modified, listing)
    if matched and not files and not optional:
        raise NoFilesError(
            f"No file of {', '.join(matched)} holds current rows, by the log of its table."
        )
    return [files[path] for path in sorted(files)]


def _check_whole(table: TableLog, patterns: tuple[str, ...], listed: set[str]) -> None:
    """Refuses a table that lacks a file, if all of it was asked for."""
    folders = (one.rstrip("/") if is_url(one) else os.path.realpath(one) for one in patterns)
    if f"{table.root}/".startswith(tuple(f"{folder}/" for folder in folders)):
        for name in sorted(name for name in table.live if f"{table.root}/{name}" not in listed):
            raise FastGameError(
                f"The {table.kind} table {table.root} lacks {name}, which its log lists. Restore "
                "that file. If the table is being copied, wait until that is done."
            )


def _ignored(relative: str) -> bool:
    # A folder like `_day=1` is a partition, not a hidden one.
    *folders, name = relative.split("/")
    names = [name, *(folder for folder in folders if folder != ".." and "=" not in folder)]
    return any(map(_IGNORED.fullmatch, names))


def _local_files(pattern: str) -> Iterator[InputFile]:
    # The part that exists is taken literally, even with brackets in its name.
    whole = Path(pattern).absolute()
    root = next(path for path in (whole, *whole.parents) if path.exists())
    if root == whole:
        paths = [os.path.realpath(root)]
    else:
        names = glob.iglob(str(whole.relative_to(root)), root_dir=root, recursive=True)
        real = functools.cache(os.path.realpath)  # of folders, which many files share
        paths = []
        for name in itertools.filterfalse(_ignored, (name.rstrip("/") for name in names)):
            folder, last = os.path.split(path := os.path.join(root, name))
            linked = last == ".." or os.path.islink(path)
            paths.append(os.path.realpath(path) if linked else os.path.join(real(folder), last))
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


def _remote_files(pattern: str, walked: dict[str, list[str]]) -> Iterator[InputFile]:
    """Adds to `walked` a prefix that spans folders, with all the paths under it."""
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
        if not file.path.endswith("/") and (file.path == pattern or not _ignored(relative)):
            yield InputFile(file.path, file.size_in_bytes, file.last_updated_in_seconds)
