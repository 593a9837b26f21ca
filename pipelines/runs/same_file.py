"""Fingerprints input files, and tells whether a file is one that an earlier run counted.

`new_input/files.py` and `moved_files.py` call this, so that a file which was renamed is not counted
twice, and a file which changed is noticed.

Equal bytes alone are never taken as proof of a move. Skipping files with equal content would break
the privacy bound: one more record would make two files differ, and a whole file would then count.
So a move must also show in something that no record can alter: the file's inode and modification
time (`Seen.is_renamed`), or its path relative to the state folder (`moved_with`).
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
        # So only a time with a fraction of a second is taken as evidence.
        same_exact_time = self.modified == old.modified and self.modified % 1 > 0
        return same_inode and same_content and same_exact_time


def look_at(file: InputFile, prefix_sizes: Iterable[int] = ()) -> tuple[Seen, list[str]]:
    """Reads a file, and returns its fingerprint and a checksum of each of some prefixes.

    `prefix_sizes` are the sizes of counted files, in ascending order. An equal checksum shows that
    this file starts with a counted one, as a log that grew does.
    """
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
    """Whether a file has the bytes that were counted at `old_path`; None if there is no telling.

    `old` and `new` are the two fingerprints. Different checksums prove a difference only if both
    are of one kind that depends on the bytes alone: SHA-256, or GCS's CRC32C.
    """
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
    """Maps new paths to old ones, for files that have moved along with the state folder.

    `state` is where that folder is now, and `gone` has the known paths that no longer exist. A
    file's project is the deepest folder that holds both the file and the state. So with the state
    in `/b/state`, the new `/b/in/x.csv` is matched with a gone `/a/in/x.csv`. No file is opened.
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
            # The old path must be the same below its project, and lie outside the new project.
            if old.endswith(path.removeprefix(project)) and not old.startswith(f"{project}/"):
                moved[path] = old
                candidates.remove(old)
                break
    return moved


def _is_on_gcs(path: str) -> bool:
    return path.startswith("gs://")
