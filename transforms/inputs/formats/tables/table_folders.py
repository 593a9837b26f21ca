"""Finds the table that a file belongs to. Its folder can also hold files that must not count."""

import json
import os
import re
from urllib.parse import unquote

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.formats.tables import delta_tables, iceberg_tables
from fastgame_beam.transforms.inputs.formats.tables.iceberg_metadata import METADATA_FILE
from fastgame_beam.transforms.inputs.formats.tables.table_log import TableLog, reading_log

_OF_A_TABLE = re.compile(r"\.(parquet|orc|bin)$|/part-[^/]*$|/(data|metadata)/")
_DENIED = re.compile(r"\b403\b|access ?denied|forbidden|permission|authoriz", re.IGNORECASE)
# A table, or the names of the files that a Spark stream has committed.
Owner = TableLog | frozenset[str]
# The folder in which each kind of owner keeps its log, and the names that show it to be one.
_LOGS = {
    "_delta_log": r"\d{20}\..*",
    ".hoodie": r"hoodie\.properties",
    "metadata": METADATA_FILE.pattern,
    "_spark_metadata": ".*",
}


def _committed_by_spark(root: str) -> Owner:
    """The names of the files that a Spark stream has committed to a folder.

    Each batch's log file lists what it wrote, and a `.compact` one also what came before.
    """
    log = f"{root}/_spark_metadata"
    names = set()
    batches = (
        re.fullmatch(r"(?P<number>\d+)(?P<compact>\.compact)?", name)
        for name in storage.names_in(log)
    )
    for batch in sorted(filter(None, batches), key=lambda batch: -int(batch["number"])):
        for line in storage.read(f"{log}/{batch.string}").splitlines()[1:]:
            if (entry := json.loads(line))["action"] == "add":
                names.add(unquote(entry["path"]).rpartition("/")[2])
        if batch["compact"]:
            break
    return frozenset(names)


def _open_log(folder: str, log: str) -> Owner:
    with reading_log(f"{folder}/{log}"):
        if log == "_delta_log":
            return delta_tables.open_table(folder)
        if log == "metadata":
            return iceberg_tables.open_folder(folder)
        if log == "_spark_metadata":
            return _committed_by_spark(folder)
    raise FastGameError(
        f"{folder} is a Hudi table, whose folder keeps superseded files beside current ones, so "
        "rows would count twice. Export its new rows as Parquet files, and read those."
    )


class Owners:
    """Finds what governs each file, by looking for a log in the folders above it, once in each.

    `walked` has remote prefixes that were listed already, each with all the paths under it. Those
    save requests.
    """

    def __init__(self, walked: dict[str, list[str]]) -> None:
        self._walked_prefixes = tuple(walked)
        self._walked_folders = {
            path.rpartition("/")[0] for paths in walked.values() for path in paths
        }
        self._owners: dict[str, Owner | None] = {}

    def of(self, path: str) -> Owner | None:
        """The owner of a file, or None for a plain file."""
        # Each look costs a request, so none is made for a file that no table would have.
        if storage.is_url(path) and not _OF_A_TABLE.search(path):
            return None
        return self._nearest_above(path)

    def _nearest_above(self, path: str) -> Owner | None:
        folder = path.rpartition("/")[0]
        if not folder or folder.endswith((":/", ":")):
            return None
        if folder not in self._owners:
            owner = self._owner_in(folder)
            self._owners[folder] = self._nearest_above(folder) if owner is None else owner
        return self._owners[folder]

    def _owner_in(self, folder: str) -> Owner | None:
        for log, pattern in _LOGS.items():
            names = self._names_in(folder, log)
            # A Spark stream's log counts while it is still empty.
            if names is not None and any(re.fullmatch(pattern, name) for name in names or [""]):
                return _open_log(folder, log)
        return None

    def _names_in(self, folder: str, log: str) -> list[str] | None:
        """What a folder's subfolder `log` holds, or None if it has none."""
        path = f"{folder}/{log}"
        if not storage.is_url(path):
            return storage.names_in(path) if os.path.isdir(path) else None
        if path.startswith(self._walked_prefixes):
            return storage.names_in(path) if path in self._walked_folders else None
        if "=" in folder.rpartition("/")[2]:  # a partition, which is no table's root
            return None
        try:
            return storage.names_in(path) or None
        except OSError as error:
            if _DENIED.search(str(error)):  # A job may have leave to list its own prefix only.
                return None
            raise FastGameError(f"Cannot list {path}: {error}") from error
