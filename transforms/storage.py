"""Files on the local disk, or on any other file system that Beam knows."""

import contextlib
import errno
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from typing import Any, BinaryIO

from fastgame_beam.core.errors import FastGameError


def is_url(path: str) -> bool:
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
    make_folder(parent := os.path.dirname(os.path.abspath(path)), secret=secret)
    with contextlib.suppress(FileExistsError):
        os.mkdir(path, 0o700 if secret else 0o777)
    with _opened(parent, os.O_RDONLY) as descriptor:
        os.fsync(descriptor)


def create_once(path: str, data: bytes, *, secret: bool = False) -> bool:
    """Creates a whole file atomically and durably, unless it exists. Says whether it did."""
    if is_url(path):
        from fastgame_beam.transforms.object_stores import create_if_absent

        return create_if_absent(path, data)
    if os.path.exists(path):
        return False
    folder, name = os.path.split(os.path.abspath(path))
    make_folder(folder, secret=secret)
    with _opened(folder, os.O_RDONLY) as parent, _draft(folder, secret) as (descriptor, draft):
        with open(descriptor, "wb", closefd=False) as file:
            file.write(data)
        os.fsync(descriptor)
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


@contextlib.contextmanager
def _opened(path: str, flags: int, mode: int = 0) -> Iterator[int]:
    descriptor = os.open(path, flags, mode)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _draft(folder: str, secret: bool) -> Iterator[tuple[int, str]]:
    """A file to link from. On Linux it has no name, so a crash leaves no second draft behind."""
    mode = 0o600 if secret else 0o666
    with contextlib.ExitStack() as stack:
        try:
            os.stat("/proc/self/fd")
            descriptor = stack.enter_context(_opened(folder, os.O_TMPFILE | os.O_WRONLY, mode))
            path = f"/proc/self/fd/{descriptor}"
        except (AttributeError, OSError):
            path = f"{folder}/.draft-{secrets.token_hex(8)}"
            descriptor = stack.enter_context(_opened(path, os.O_CREAT | os.O_WRONLY, mode))
            stack.callback(os.unlink, path)
        yield descriptor, path
