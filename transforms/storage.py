"""Reads and creates files, on the local disk or on any other file system that Beam knows.

Nothing here overwrites. `create_once` is the only way to write, so the first of two writers wins,
and a reader never sees half a file. Commits and published steps both rely on that.

A *commit* saves a run's state, and a *step* is one round of noisy answers. Two published versions
of one step would reveal more than the privacy budget allows. A *draft* is a fully written temporary
file, which becomes visible only when it is linked under its real name.
"""

import contextlib
import errno
import os
import re
import secrets
import shutil
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from typing import Any, BinaryIO

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.threads import in_threads

File = tuple[str, bytes]
_SYNCS = 8  # files that are synced at a time


def is_url(path: str) -> bool:
    """Whether a path names a scheme, such as `gs://`, and so is not on the local disk."""
    return re.match(r"[a-zA-Z][-a-zA-Z0-9+.]+://", path) is not None


def open_file(path: str) -> BinaryIO:
    """A file's bytes as they are stored."""
    if not is_url(path):
        return open(path, "rb")
    from apache_beam.io.filesystems import CompressionTypes, FileSystems

    return FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED)


def folder_path(path: str | os.PathLike[str]) -> str:
    """A URL or an absolute path, which means the same to every worker."""
    text = os.fspath(path)
    return text.rstrip("/") if is_url(text) else os.path.abspath(text)


def _remote() -> Any:
    """Beam's file systems. Beam takes a second to import, and local paths do not need it."""
    from apache_beam.io.filesystems import FileSystems

    return FileSystems


def exists(path: str) -> bool:
    return bool(_remote().exists(path)) if is_url(path) else os.path.exists(path)


def read(path: str) -> bytes:
    with open_file(path) as file:
        return file.read()


def names_in(folder: str) -> list[str]:
    """What a folder holds directly, sorted, without hidden files; nothing if it is absent."""
    if is_url(folder):
        found = _remote().match([f"{folder}/**"])[0].metadata_list
        names = {file.path[len(folder) + 1 :].partition("/")[0] for file in found}
    else:
        names = set(os.listdir(folder)) if os.path.isdir(folder) else set()
    return sorted(name for name in names if name and not name.startswith("."))


def remove(path: str) -> None:
    """Deletes a file, or a folder with all that it holds."""
    if is_url(path):
        found = _remote().match([path, f"{path}/**"])
        _remote().delete([file.path for match in found for file in match.metadata_list])
    elif os.path.isdir(path):
        shutil.rmtree(path)
    elif os.path.exists(path):
        os.unlink(path)


def make_folder(path: str, *, secret: bool) -> None:
    """Creates a local folder durably. An object store has no folders, and its own permissions."""
    if is_url(path) or os.path.isdir(path):
        return
    parent = os.path.dirname(os.path.abspath(path))
    make_folder(parent, secret=secret)
    with contextlib.suppress(FileExistsError):
        os.mkdir(path, 0o700 if secret else 0o777)
    with _opened(parent, os.O_RDONLY) as descriptor:
        os.fsync(descriptor)


def create_once(path: str, data: bytes, *, secret: bool = False, draft: str | None = None) -> bool:
    """Creates a whole file atomically and durably, unless it exists. Says whether it did.

    Locally the bytes go to a draft, which is then hard-linked under the name: a link fails if the
    name is taken. Only its owner can read a `secret` file. `draft` is what `drafted` gave for the
    same path and data.
    """
    if is_url(path):
        from fastgame_beam.transforms.object_stores import create_if_absent

        return create_if_absent(path, data)
    if os.path.exists(path):
        return False
    folder, name = os.path.split(os.path.abspath(path))
    with contextlib.ExitStack() as stack:
        draft = draft or _draft(stack, path, data, secret)
        parent = stack.enter_context(_opened(folder, os.O_RDONLY))
        try:
            os.link(draft, name, dst_dir_fd=parent)
        except FileExistsError:
            return False
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
                raise
            raise FastGameError(
                f"{folder} cannot hold hard links, which make a first write win atomically. Use "
                "another disk, or an object store by its URL."
            ) from None
        os.fsync(parent)
    return True


def drafted(
    folder: str, files: Iterable[File]
) -> Generator[tuple[str, bytes, str | None], None, None]:
    """Yields each public file's name and bytes, and a draft of it to give to `create_once`.

    A draft lasts until the next file is asked for. An object store needs none, and gets None.

    A disk syncs several files in the time of one, so drafts are written ahead, side by side.
    """
    stacks: deque[contextlib.ExitStack] = deque()  # one for each open draft, which it closes

    def with_stack(file: File) -> tuple[contextlib.ExitStack, str, bytes]:
        stacks.append(contextlib.ExitStack())
        return stacks[-1], *file

    def write(file: tuple[contextlib.ExitStack, str, bytes]) -> tuple[str, bytes, str | None]:
        stack, name, data = file
        draft = None if is_url(folder) else _draft(stack, f"{folder}/{name}", data)
        return name, data, draft

    try:
        with contextlib.closing(in_threads(write, map(with_stack, files), _SYNCS)) as drafts:
            for file in drafts:
                with stacks.popleft():
                    yield file
    finally:
        for stack in stacks:
            stack.close()


@contextlib.contextmanager
def _opened(path: str, flags: int, mode: int = 0) -> Iterator[int]:
    descriptor = os.open(path, flags, mode)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _draft(stack: contextlib.ExitStack, path: str, data: bytes, secret: bool = False) -> str:
    """A synced file to link from. On Linux it has no name, so a crash leaves none behind."""
    folder = os.path.dirname(os.path.abspath(path))
    mode = 0o600 if secret else 0o666
    make_folder(folder, secret=secret)
    try:
        os.stat("/proc/self/fd")  # a file with no name can be linked only through this folder
        descriptor = stack.enter_context(_opened(folder, os.O_TMPFILE | os.O_WRONLY, mode))
        draft = f"/proc/self/fd/{descriptor}"
    except (AttributeError, OSError):
        draft = f"{folder}/.draft-{secrets.token_hex(8)}"
        descriptor = stack.enter_context(_opened(draft, os.O_CREAT | os.O_WRONLY, mode))
        stack.callback(os.unlink, draft)
    with open(descriptor, "wb", closefd=False) as file:
        file.write(data)
    os.fsync(descriptor)
    return draft
