"""Notes in the state folder where the next run on Flink should restore from.

A live job's counters exist only in Flink's savepoints and checkpoints. Without this note, the
operator would have to find the newest one and pass it as `--savepoint_path` at every launch.
"""

import logging
import re

from fastgame_beam.transforms import storage

_LOG = logging.getLogger(__name__)


class RestorePoints:
    """Records the savepoint of a job that was seen to end, and until then its checkpoints' folder.

    The folder lets the next launch find the newest checkpoint if this process is killed.
    """

    def __init__(self, state: str) -> None:
        # Each of these files holds one path, as Flink spells it.
        self._savepoint = f"{state}/live/savepoint"
        self._checkpoints = f"{state}/live/checkpoints"

    def latest(self) -> str | None:
        """The path to restore from, if one is noted or can be found."""
        if storage.exists(self._savepoint):
            return storage.read(self._savepoint).decode()
        folder = self.folder()
        return _newest_in(folder) if folder else None

    def folder(self) -> str | None:
        """Where a job that was not seen to end kept its checkpoints."""
        noted = storage.exists(self._checkpoints)
        return storage.read(self._checkpoints).decode() if noted else None

    def running(self, checkpoint: str) -> None:
        """Notes the checkpoint's folder, and forgets the savepoint, which is now out of date."""
        storage.remove(self._checkpoints)
        storage.create_once(self._checkpoints, checkpoint.rpartition("/")[0].encode(), secret=True)
        storage.remove(self._savepoint)

    def ended(self, path: str | None) -> None:
        """Notes the savepoint or checkpoint with which the job ended, if it has one."""
        if path:
            storage.remove(self._savepoint)
            storage.create_once(self._savepoint, path.encode(), secret=True)
            storage.remove(self._checkpoints)
            _LOG.info("The job's state is in %s. The next run goes on from there.", path)


def _newest_in(folder: str) -> str | None:
    """The newest checkpoint in a folder that is complete, which it is once it has `_metadata`."""
    # Flink writes a local path as `file:/...`. Its checkpoints are folders named `chk-<number>`.
    seen = re.sub(r"^file:/+", "/", folder)
    try:
        numbers = [int(name[4:]) for name in storage.names_in(seen) if name.startswith("chk-")]
        complete = [n for n in numbers if storage.exists(f"{seen}/chk-{n}/_metadata")]
    except (OSError, ValueError):  # Flink may have file systems that this machine lacks
        return None
    return f"{folder}/chk-{max(complete)}" if complete else None
