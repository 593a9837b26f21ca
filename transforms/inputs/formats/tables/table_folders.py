"""Finds the table that a file belongs to. Its folder can also hold files that must not count."""

import json
import os
import re
from collections.abc import Callable
from urllib.parse import unquote

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.formats.tables import delta_tables, iceberg_tables
from fastgame_beam.transforms.inputs.formats.tables.table_log import TableLog

_OF_A_TABLE = re.compile(r"\.(parquet|orc|bin)$|/part-[^/]*$|/(data|metadata)/")
_DENIED = re.compile(r"\b403\b|access ?denied|forbidden|permission|authoriz", re.IGNORECASE)
# A table, or the names of the files that a Spark stream has committed.
Owner = TableLog | frozenset[str]


def _refuse_hudi(root: str) -> Owner:
    raise FastGameError(
        f"{root} is a Hudi table, whose folder keeps superseded files beside current ones, so "
        "rows would count twice. Export its new rows as Parquet files, and read those."
    )


def _committed_by_spark(root: str) -> Owner:
    """Each batch's file lists what it wrote, and a `.compact` one also what came before."""
    names, log = set(), f"{root}/_spark_metadata"
    batches = (re.fullmatch(r"(\d+)(\.compact)?", name) for name in storage.names_in(log))
    for batch in sorted(filter(None, batches), key=lambda batch: -int(batch[1])):
        for line in storage.read(f"{log}/{batch[0]}").splitlines()[1:]:
            if (entry := json.loads(line))["action"] == "add":
                names.add(unquote(entry["path"]).rpartition("/")[2])
        if batch[2]:
            break
    return frozenset(names)


# The folder of each kind's log, and the names that show it to be one.
_LOGS: dict[str, tuple[str, Callable[[str], Owner]]] = {
    "_delta_log": (r"\d{20}\..*", delta_tables.open_table),
    ".hoodie": (r"hoodie\.properties", _refuse_hudi),
    "metadata": (iceberg_tables.METADATA.pattern, iceberg_tables.open_table),
    "_spark_metadata": (".*", _committed_by_spark),
}


class Owners:
    """Looks at each folder once. `walked` has remote prefixes, with all paths under each."""

    def __init__(self, walked: dict[str, list[str]]) -> None:
        self._walked = tuple(walked)
        self._folders = {path.rpartition("/")[0] for own in walked.values() for path in own}
        self._owners: dict[str, Owner | None] = {}

    def of(self, path: str) -> Owner | None:
        # Each look costs a request, so none is made for a file that no table would have.
        if storage.is_url(path) and not _OF_A_TABLE.search(path):
            return None
        return self._around(path)

    def _around(self, path: str) -> Owner | None:
        folder, _, _ = path.rpartition("/")
        if not folder or folder.endswith((":/", ":")):
            return None
        if folder not in self._owners:
            own = self._opened(folder)
            self._owners[folder] = self._around(folder) if own is None else own
        return self._owners[folder]

    def _opened(self, folder: str) -> Owner | None:
        for log, (pattern, opened) in _LOGS.items():
            names = self._names(folder, log)
            if names is not None and any(re.fullmatch(pattern, name) for name in names or [""]):
                try:
                    return opened(folder)
                except FastGameError:
                    raise
                except Exception as error:  # Each library has errors of its own.
                    raise FastGameError(f"Cannot read the log in {folder}/{log}: {error}") from None
        return None

    def _names(self, folder: str, log: str) -> list[str] | None:
        path = f"{folder}/{log}"
        if not storage.is_url(path):
            return storage.names_in(path) if os.path.isdir(path) else None
        if path.startswith(self._walked):
            return storage.names_in(path) if path in self._folders else None
        if "=" in folder.rpartition("/")[2]:
            return None
        try:
            return storage.names_in(path) or None
        except OSError as error:
            if _DENIED.search(str(error)):  # A job may have leave to list its own prefix only.
                return None
            raise FastGameError(f"Cannot list {path}: {error}") from error
