"""Finds and opens files, locally or on any file system that Beam knows."""

import glob
import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.storage import is_url

_IGNORED = re.compile(
    r"[._#].*|~\$.*|beam-temp-.*|thumbs\.db|desktop\.ini"
    r"|.*(~|\.(crc|tmp|temp|part|partial|crdownload|swp|inprogress|pending|_copying_)|_\$folder\$)",
    re.IGNORECASE,
)
_LISTINGS = itertools.count(1)


class NoFilesError(FastGameError):
    """A path or pattern that matches no file."""


class IncompleteFileError(FastGameError):
    """A file that was cut short, or is still being written."""


@dataclass(frozen=True, order=True)
class InputFile:
    """A file as it was listed. `modified` is in seconds since the epoch.

    Files that were listed together share a `listing`, to key what is remembered of them all.
    """

    path: str
    size: int
    modified: float
    listing: int = field(default=0, compare=False)


def list_files(input: Input, *, optional: bool = False) -> list[InputFile]:
    """The input's files in order of path, each once, under the name that links lead to.

    A path that matches no file is refused, unless `optional`.
    """
    files: dict[str, InputFile] = {}
    listing = next(_LISTINGS)
    for pattern in input.paths:
        try:
            found = list(_remote_files(pattern) if is_url(pattern) else _local_files(pattern))
        except (OSError, ValueError) as error:
            raise FastGameError(f"Cannot list {pattern}: {error}") from error
        if not found and not optional:
            raise NoFilesError(
                f"No file matches {pattern}. Check the path; "
                "hidden and temporary files, and names that start with `_`, are left out."
            )
        files |= {file.path: replace(file, listing=listing) for file in found}
    return sorted(files.values())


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
        tops = [root]
    else:
        names = glob.iglob(str(whole.relative_to(root)), root_dir=root, recursive=True)
        tops = [root / name for name in names if not _ignored(Path(name).as_posix())]
    seen = set()
    while tops:
        path = Path(os.path.realpath(tops.pop()))
        if path in seen:
            continue
        seen.add(path)
        try:
            if path.is_dir():
                tops += [
                    inner
                    for inner in path.iterdir()
                    if not _ignored(inner.name + "/x" * inner.is_dir())
                ]
            elif path.is_file():
                status = path.stat()
                yield InputFile(str(path), status.st_size, status.st_mtime)
        except FileNotFoundError:
            continue  # Its writer renamed it while we looked.


def _remote_files(pattern: str) -> Iterator[InputFile]:
    from apache_beam.io.filesystems import FileSystems

    pattern = pattern.rstrip("/")
    literal = re.split(r"[*?[]", pattern)[0]
    found = FileSystems.match([pattern])[0].metadata_list
    # A folder matches nothing on an object store, and elsewhere looks like an empty file.
    if literal == pattern and not any(file.size_in_bytes for file in found):
        folder = pattern + "/"
        if inside := FileSystems.match([folder + "**"])[0].metadata_list:
            literal, found = folder, inside
    for file in found:
        relative = file.path[literal.rfind("/") + 1 :]
        if not file.path.endswith("/") and (file.path == pattern or not _ignored(relative)):
            yield InputFile(file.path, file.size_in_bytes, file.last_updated_in_seconds)
