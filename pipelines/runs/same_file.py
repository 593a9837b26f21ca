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
    """A file as it was when it was counted.

    `checksum` is a SHA-256 in hex, or the size and the store's own checksum with a space between.
    `inode` is None on an object store, and in version 1 of the commit file.
    """

    size: int
    modified: float
    checksum: str
    inode: int | None = None

    @property
    def has_sha256(self) -> bool:
        return " " not in self.checksum

    def is_renamed(self, old: "Seen") -> bool:
        """Whether the local file system shows this to be the file `old`, under another name."""
        same_inode = self.inode is not None and old.inode in (None, self.inode)
        same_content = self.size == old.size and self.checksum == old.checksum
        # Inodes are reused, and an archive gives many files one whole second.
        same_exact_time = self.modified == old.modified and self.modified % 1 > 0
        return same_inode and same_content and same_exact_time


def look_at(file: InputFile, prefix_sizes: Iterable[int] = ()) -> tuple[Seen, list[str]]:
    """A file as it is now, and the checksums of its prefixes of some sizes, in ascending order."""
    if _is_on_gcs(file.path):  # the only store whose checksum is always of the bytes
        return Seen(file.size, file.modified, store_checksum(file)), []
    ends = [size for size in prefix_sizes if size < file.size] + [file.size]
    digest = hashlib.sha256()
    checksums = []
    done = 0
    with open_file(file.path) as stream:
        for end in ends:
            while done < end and (data := stream.read(min(end - done, _CHUNK_BYTES))):
                digest.update(data)
                done += len(data)
            checksums.append(digest.hexdigest())
        inode = None if is_url(file.path) else os.fstat(stream.fileno()).st_ino
    return Seen(file.size, file.modified, checksums[-1], inode), checksums[:-1]


def store_checksum(file: InputFile) -> str:
    """The size, and whatever Beam's file system calls a checksum: a CRC32C or an ETag."""
    from apache_beam.io.filesystems import FileSystems

    return f"{file.size} {FileSystems.checksum(file.path)}"


def same_bytes(old_path: str, old: Seen, file: InputFile, new: Seen) -> bool | None:
    """Whether a file has the bytes that were counted at `old_path`; None if there is no telling."""
    if old.size != new.size:
        return False
    if old.checksum == new.checksum:
        return True
    if old.has_sha256 and new.has_sha256:
        return False
    if _is_on_gcs(old_path) and _is_on_gcs(file.path):
        return False
    # Version 1 kept ETags. Equal ones mean equal bytes, but equal bytes can have different ones.
    if not old.has_sha256 and is_url(file.path) and store_checksum(file) == old.checksum:
        return True
    return None


def moved_with(state: str, gone: Collection[str], new: Iterable[str]) -> Mapping[str, str]:
    """The old path of each new one, for files that have moved along with the state folder.

    `state` is where that folder is now. A file's project is the deepest folder that holds both the
    file and the state. The file has moved if one that is gone had the same path below another
    project. Only names decide.
    """
    gone_by_name: dict[str, list[str]] = {}
    for path in sorted(gone):
        gone_by_name.setdefault(os.path.basename(path), []).append(path)
    moved = {}
    for path in new:
        project = state
        while project and not path.startswith(f"{project}/"):
            project = project.rpartition("/")[0]
        if not project:
            continue
        candidates = gone_by_name.get(os.path.basename(path), [])
        for old in candidates:
            if old.endswith(path.removeprefix(project)) and not old.startswith(f"{project}/"):
                moved[path] = old
                candidates.remove(old)
                break
    return moved


def _is_on_gcs(path: str) -> bool:
    return path.startswith("gs://")
