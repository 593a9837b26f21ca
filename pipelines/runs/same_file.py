"""Tells whether a file under a new name is one that was counted.

Equal bytes never prove that: one more record in either file would then decide whether all the
others count. They only raise the question, which a file's place, time and inode can answer.
"""

import hashlib
import os
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.storage import is_url, open_file

_CHUNK_BYTES = 1 << 22


class Seen(NamedTuple):
    """A file as it was when it was counted. Version 1 of the commit file has no inode."""

    size: int
    modified: float
    checksum: str
    inode: int | None = None

    @property
    def method(self) -> str:
        """`sha256`, or `store` for the size and whatever Beam's file system calls a checksum."""
        return "store" if " " in self.checksum else "sha256"

    def is_renamed(self, old: "Seen") -> bool:
        # Archives and object stores give many files one whole second, and inodes are reused.
        same_file = self.inode is not None and old.inode in (None, self.inode)
        return same_file and self[:3] == old[:3] and self.modified % 1 > 0


def look_at(file: InputFile, cuts: Iterable[int] = ()) -> tuple[Seen, list[str]]:
    """A file as it is now, and the checksums of its first `cuts` bytes, which must be in order."""
    if file.path.startswith("gs://"):  # the only store whose checksum is always of the bytes
        return Seen(file.size, file.modified, store_checksum(file)), []
    digest, done, starts = hashlib.sha256(), 0, []
    with open_file(file.path) as stream:
        for cut in (*(cut for cut in cuts if cut < file.size), file.size):
            while done < cut and (data := stream.read(min(cut - done, _CHUNK_BYTES))):
                digest.update(data)
                done += len(data)
            starts.append(digest.hexdigest())
        inode = None if is_url(file.path) else os.fstat(stream.fileno()).st_ino
    return Seen(file.size, file.modified, starts.pop(), inode), starts


def store_checksum(file: InputFile) -> str:
    from apache_beam.io.filesystems import FileSystems

    return f"{file.size} {FileSystems.checksum(file.path)}"


def same_bytes(path: str, old: Seen, file: InputFile, new: Seen) -> bool | None:
    """Whether a file has the bytes that were counted at `path`; None if there is no telling."""
    if old.size != new.size or old.checksum == new.checksum:
        return old.size == new.size
    on_gcs = [each.startswith("gs://") for each in (path, file.path)]
    if all(on_gcs) or old.method == new.method == "sha256":
        return False
    # Version 1 kept ETags, which can differ for equal bytes.
    comparable = old.method == "store" and is_url(file.path)
    return True if comparable and store_checksum(file) == old.checksum else None


def moved_with(state: str, gone: Collection[str], new: Iterable[str]) -> Mapping[str, str]:
    """The old path of each new one, for files that have moved along with the state folder."""
    by_name: dict[str, list[str]] = {}
    for path in sorted(gone):
        by_name.setdefault(path.rpartition("/")[2], []).append(path)
    moved = {}
    for path in new:
        project = state
        while project and not path.startswith(f"{project}/"):
            project = project.rpartition("/")[0]
        olds = by_name.get(path.rpartition("/")[2], []) if project else []
        for old in olds:
            if old.endswith(path.removeprefix(project)) and not old.startswith(f"{project}/"):
                moved[path] = old
                olds.remove(old)
                break
    return moved
