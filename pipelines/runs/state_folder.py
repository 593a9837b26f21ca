"""The secret state folder: the noise key, the latest commit, and the files of its run.

A run writes only under a folder of its own, and takes effect by creating the next commit, once.
Its releases are published from there afterwards. So a crash before the commit publishes nothing,
a crash after it publishes the same bytes on the next run, and no two runs both take effect.

That matters because a step published twice, with different noise, lets a reader average the noise
away. The folder is secret because it holds exact counts, and the key from which noise is derived.
"""

import contextlib
import fcntl
import hashlib
import json
import os
import re
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from fastgame_beam.core.errors import FastGameError, TemporaryError
from fastgame_beam.core.noise.randomness import KEY_BYTES, derive, new_noise_key, with_fresh_secret
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.storage import is_url

FORMAT_VERSION = 3
RUN_KEY = "noise.key"  # in a run's folder, until that run is published
_WAITING_KEY = "waiting.key"
_COMMIT = re.compile(r"commit-(\d+)\.json")
_KEY = re.compile(r"noise-(\w+)\.(?:key|unclaimed)")
_OURS = re.compile(
    rf"{_COMMIT.pattern}|{_KEY.pattern}|{_WAITING_KEY}|lock|runs|rejects|live|lost\+found"
)


def job_id(noise_key: bytes) -> str:
    """A public name that ties an output folder to its key."""
    return derive(noise_key, "job id")[:12].hex()


@dataclass(frozen=True)
class Commit:
    """The record of a finished run, with all that the next run needs.

    Attributes:
        number: counts commits from 1; 0 stands for a job that has not run.
        fixed: the settings that cannot change.
        manifest: the one in force, with the sketches and coefficients in use.
        live: whether the counters are in a streaming runner's state, and not here.
        run: the folder of the run that made this commit; `packs` lists its files.
        consumed: for each source, the size, time, checksum and inode of each file read, and how
            far each table was read.
        empty: for each source, the files that had no record or had to wait, and the old names of
            renamed ones.
        queries: ad hoc queries whose step has not come.
        folder: where the state folder was; version 1 does not say.
        bookmarks: for each source on Kafka, its topic and the next offset of each partition.
        lanes: for each topic that a stream reads without Java, how many readers share it.
        loads: for each source of Debezium's changes, when its first snapshot came.
        key_spellings: the forms in which keys that are numbers have come, and from how many units.
        holds: whether events past the last step are kept, for a `count` that is raised later.
            Version 1 dropped them.
        library_version: of the library that made this commit; formats 1 and 2 do not say.
        tallies: what became of the records, in the last run and in all runs.
        busy_events: how many events the last busy step had, by which later ones may look empty.
        repeatable: whether the caller gave this launch the job's own key, and so asks for noise
            that is a function of that key. It is never stored: a copy must not inherit it.
    """

    number: int
    fixed: dict[str, Any]
    manifest: dict[str, Any]
    live: bool = False
    # The last step that this commit releases.
    released: int = 0
    run: str = ""
    packs: list[dict[str, Any]] = field(default_factory=list)
    consumed: dict[str, dict[str, list[Any]]] = field(default_factory=dict)
    queries: list[list[Any]] = field(default_factory=list)
    folder: str = ""
    bookmarks: dict[str, dict[str, Any]] = field(default_factory=dict)
    lanes: dict[str, int] = field(default_factory=dict)
    loads: dict[str, list[Any]] = field(default_factory=dict)
    key_spellings: list[str] = field(default_factory=list)
    holds: bool = False
    empty: dict[str, list[str]] = field(default_factory=dict)
    library_version: str = ""
    tallies: dict[str, Any] = field(default_factory=dict)
    busy_events: int = 0
    repeatable: bool = field(default=False, compare=False)


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class StateFolder:
    """A job's state folder, on a local disk or an object store. docs/architecture.md lists it."""

    path: str

    @property
    def place(self) -> str:
        """The folder's URL or resolved local path, as input files' paths are stored."""
        return self.path if is_url(self.path) else os.path.realpath(self.path)

    def moved_since(self, commit: Commit) -> str | None:
        """Returns the folder's path if it may have moved since the commit, and otherwise None."""
        return None if commit.folder == self.place else self.place

    def is_copy(self, commit: Commit) -> bool:
        """Whether this is a copy: the commit was made in another folder that still has its key."""
        if not commit.folder or is_url(commit.folder) or commit.folder == self.place:
            return False
        return os.path.exists(StateFolder(commit.folder).key_file(commit))

    def damaged(self, what: str) -> FastGameError:
        """The error to raise for a state that cannot be trusted."""
        return FastGameError(
            f"The state in {self.path} is damaged: {what}. Nothing was published. Restore the "
            "folder from a backup made after the last release."
        )

    def check_own(self) -> None:
        """Refuses a new job a folder that holds anything else, since runs delete files in it."""
        names = storage.names_in(self.path)
        if not any(map(_COMMIT.fullmatch, names)) and not all(map(_OURS.fullmatch, names)):
            raise FastGameError(f"{self.path} holds other files. Give `state` a folder of its own.")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps a second run out. On an object store, the second to commit is refused instead."""
        self.check_own()
        if is_url(self.path):
            yield
            return
        storage.make_folder(os.path.dirname(self.path), secret=False)
        storage.make_folder(self.path, secret=True)
        os.chmod(self.path, 0o700)
        with open(os.open(f"{self.path}/lock", os.O_CREAT | os.O_RDWR, 0o600)) as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise TemporaryError(
                    f"{self.path} is locked: another run is using it. Wait for that one to end."
                ) from None
            yield

    def latest(self) -> Commit | None:
        """The last commit, or None if the job has not run."""
        number = self._latest_number()
        if not number:
            return None
        try:
            stored = json.loads(storage.read(self._commit_path(number)))
            version = int(stored["format_version"])
            content = stored["commit"]
        except (ValueError, KeyError, TypeError):
            raise self.damaged("its commit file cannot be read") from None
        if version > FORMAT_VERSION:
            raise FastGameError(f"{self.path} has format version {version}. Upgrade fastgame-beam.")
        if stored.get("sha256") != _checksum(content) or content["number"] != number:
            raise self.damaged("its commit file does not match its checksum")
        return Commit(**content)

    def commit(self, commit: Commit) -> None:
        """Stores a commit, which is a run's point of no return. Refuses all but the first."""
        content = {name: value for name, value in vars(commit).items() if name != "repeatable"}
        path = self._commit_path(commit.number)
        stored = {"format_version": FORMAT_VERSION, "sha256": _checksum(content), "commit": content}
        data = json.dumps(stored).encode()
        # A store's client that got no reply tries again, and meets its own upload.
        ours = storage.create_once(path, data, secret=True) or (
            storage.exists(path) and storage.read(path) == data
        )
        if not ours or self._latest_number() != commit.number:
            raise TemporaryError(
                f"Another run finished on {self.path} first, so this one published nothing."
            )

    def key_file(self, commit: Commit) -> str:
        """Where the job's key is. It names the job, and gives the sketches their hash seeds."""
        return f"{self.path}/noise-{commit.manifest['job_id']}.key"

    def unclaimed_file(self, job_id: str) -> str:
        """Returns the path of an empty marker, which says that a new key has no ledger claim yet.

        It is made with the key, and removed just before the job's first claim and commit. A copy of
        the folder that has the marker may not reuse a claim that the original made later.
        """
        return f"{self.path}/noise-{job_id}.unclaimed"

    def create_run_key(self, before: Commit, run: str) -> str:
        """Makes the key from which one run draws its noise, and returns the path of its file.

        No other run has this key, so a restored or copied state never repeats any noise. All the
        workers of the run share it, so a retried bundle does repeat its own.
        """
        if before.repeatable:
            return self.key_file(before)
        path = f"{self.path}/{run}/{RUN_KEY}"
        key = with_fresh_secret(storage.read(self.key_file(before)))
        storage.create_once(path, key, secret=True)
        return path

    def waiting_key(self) -> bytes:
        """Returns the secret that blurs `wait_for.units`, and makes it if there is none.

        The job's key will not do, since each launch makes a new one until the job has published. A
        first step that waited would then meet new noise at each try, which could be averaged away.
        """
        path = f"{self.path}/{_WAITING_KEY}"
        if not storage.exists(path):
            storage.create_once(path, new_noise_key(), secret=True)
        return storage.read(path)

    def check_key(self, commit: Commit) -> None:
        """Refuses a state whose key is missing, or is another job's."""
        if not storage.exists(self.key_file(commit)):
            raise self.damaged("its noise key is missing")
        key = storage.read(self.key_file(commit))
        if len(key) != KEY_BYTES or job_id(key) != commit.manifest["job_id"]:
            raise self.damaged("its noise key is not the one that the job began with")

    def new_run(self, after: Commit) -> str:
        """A name, within the state folder, for the folder of a run that no other run has."""
        return f"runs/{after.number + 1:06d}-{secrets.token_hex(6)}"

    def tidy(self, commit: Commit) -> None:
        """Deletes older commits, the folders of other runs, and keys that are not this job's.

        An object store has no lock, so there it spares whatever a run still under way could need.
        """
        shared = is_url(self.path)
        for name in storage.names_in(f"{self.path}/runs"):
            under_way = shared and int(name.partition("-")[0]) > commit.number
            if f"runs/{name}" != commit.run and not under_way:
                storage.remove(f"{self.path}/runs/{name}")
        for name in storage.names_in(self.path):
            if commit_file := _COMMIT.fullmatch(name):
                unused = int(commit_file[1]) < commit.number
            elif key_file := _KEY.fullmatch(name):
                may_be_under_way = shared and not commit.number
                unused = key_file[1] != commit.manifest["job_id"] and not may_be_under_way
            else:
                unused = False
            if unused:
                storage.remove(f"{self.path}/{name}")

    def _commit_path(self, number: int) -> str:
        return f"{self.path}/commit-{number:06d}.json"

    def _latest_number(self) -> int:
        matches = map(_COMMIT.fullmatch, storage.names_in(self.path))
        return max((int(match[1]) for match in matches if match), default=0)
