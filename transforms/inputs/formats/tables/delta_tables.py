"""Opens a Delta Lake table.

`deltalake` replays the log to give the current version. The commits since a job's last run are read
here, from their JSON files, since the library does not say which files each one added and removed.
"""

import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.formats.tables.deletion_vectors import DeletionVector
from fastgame_beam.transforms.inputs.formats.tables.locations import path_of_location
from fastgame_beam.transforms.inputs.formats.tables.table_log import (
    Change,
    DataFile,
    TableLog,
    import_library,
    is_outside,
)
from fastgame_beam.transforms.inputs.formats.tables.table_schema import (
    Kind,
    TableField,
    TableSchema,
)
from fastgame_beam.transforms.inputs.values.columns import normalised, python_values

KIND = "Delta Lake"
_OLDEST_LIBRARY = (1, 7)  # Older ones list a file without saying that it has a deletion vector.
# Any other feature that readers must know could change which rows the table has.
_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantShredding",
    "variantType",
}
_ADDING_NO_ROWS = ("DELETE", "UPDATE", "RESTORE")  # operations, as `commitInfo` names them
_TIME_KINDS: dict[str, Kind] = {"timestamp": "instant", "timestamp_ntz": "local time"}
Action = Mapping[str, Any]  # an `add` or a `remove` in a commit


def open_table(root: str) -> TableLog:
    """The latest version of the table in a folder."""
    deltalake = import_library("deltalake", KIND, root)
    if tuple(map(int, deltalake.__version__.split(".")[:2])) < _OLDEST_LIBRARY:
        raise FastGameError(
            f"deltalake {deltalake.__version__} would count the deleted rows of {root}. Upgrade "
            "it, by installing `fastgame-beam[tables]`."
        )
    with _local_log(root) as folder:
        table = deltalake.DeltaTable(folder)
        _check_features(root, table.protocol().reader_features or [])
        adds = pa.table(table.get_add_actions(flatten=False))
        fields = json.loads(table.schema().to_json())["fields"]
        metadata = table.metadata()
        version = table.version()

    mapping = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
    columns = tuple(_table_field(field, mapping) for field in fields)
    partition_columns = [
        _PartitionColumn(column.name, column.stored_names[0], field["type"])
        for column, field in zip(columns, fields, strict=True)
        if column.name in metadata.partition_columns
    ]
    return TableLog(
        kind=KIND,
        root=root,
        id=str(metadata.id),
        version=version,
        live={file.name: file for file in _live_files(root, adds, partition_columns)},
        schema=TableSchema(columns, needs_ids=mapping == "id"),
        changes=_History(root, version, partition_columns).changes,
    )


def _check_features(root: str, features: list[str]) -> None:
    for feature in features:
        if feature.removesuffix("-preview") not in _KNOWN_FEATURES:
            raise FastGameError(
                f"The {KIND} table {root} has the feature `{feature}`, which is not supported, so "
                "its folder may not show its rows. Export its new rows as Parquet files."
            )


def _table_field(field: Mapping[str, Any], mapping: str) -> TableField:
    """A field of the schema's JSON, under the table's mode of column mapping."""
    name, type, metadata = field["name"], field["type"], field.get("metadata", {})
    kind: Kind
    if isinstance(type, str):
        kind = _TIME_KINDS.get(type, "other")
        inner = []
    elif type["type"] == "struct":
        kind = "struct"
        inner = type["fields"]
    elif type["type"] == "array":
        kind = "list"
        inner = [{"name": "element", "type": type["elementType"]}]
    else:
        kind = "map"
        inner = [{"name": part, "type": type[f"{part}Type"]} for part in ("key", "value")]
    stored = name if mapping == "none" else metadata.get("delta.columnMapping.physicalName", name)
    number = metadata.get("delta.columnMapping.id") if mapping == "id" else None
    children = tuple(_table_field(each, mapping) for each in inner)
    return TableField(name, number, (stored,), kind, children)


@dataclass(frozen=True)
class _PartitionColumn:
    """A column whose values stand in the log, under its `stored_name`, and not in the files."""

    name: str
    stored_name: str
    type: str

    def parse(self, text: str | None) -> Any:
        """The value that a commit spells as text. One that Python cannot hold is null."""
        if not text:
            return None
        try:
            if self.type in _TIME_KINDS:
                moment = datetime.fromisoformat(text)
                is_utc = self.type == "timestamp" and moment.tzinfo is None
                return moment.replace(tzinfo=UTC) if is_utc else moment
            if self.type == "date":
                return date.fromisoformat(text)
            if self.type in ("byte", "short", "integer", "long"):
                return int(text)
            if self.type in ("float", "double"):
                return float(text)
            if self.type == "boolean":
                return text.lower() == "true"
            return Decimal(text) if self.type.startswith("decimal") else text
        except (ValueError, ArithmeticError):
            return None


def _live_files(root: str, adds: pa.Table, columns: list[_PartitionColumn]) -> Iterator[DataFile]:
    """The files in the table of `add` actions that `deltalake` gives."""
    if not len(adds):
        return
    values = {}
    for column in columns:
        array = adds["partition"].combine_chunks().field(column.name)
        values[column.name] = python_values(normalised(array))
    has_vectors = "deletion_vector" in adds.column_names
    vectors = adds["deletion_vector"].to_pylist() if has_vectors else [None] * len(adds)
    for row, path in enumerate(adds["path"].to_pylist()):
        partition = {name: column[row] for name, column in values.items()}
        yield _data_file(root, path, vectors[row], partition)


def _data_file(
    root: str, path: str, vector_entry: Mapping[str, Any] | None, values: dict[str, Any] | None
) -> DataFile:
    name = path_of_location(unquote(path)).removeprefix(f"{root}/")
    if is_outside(name):
        raise FastGameError(
            f"The {KIND} table {root} has files outside its folder, as a shallow clone does. "
            "Read the table that holds them, or a deep clone."
        )
    partition = tuple(folder for folder in name.split("/")[:-1] if "=" in folder)
    if not vector_entry:
        return DataFile(name, partition=partition, values=values)
    vector = DeletionVector.from_log(root, vector_entry)
    return DataFile(name, vector.id, vector.rows, partition, values)


@dataclass(frozen=True)
class _History:
    """The commits of a table up to its `version`."""

    root: str
    version: int
    partition_columns: list[_PartitionColumn]

    def changes(self, after: int | None) -> list[Change] | None:
        """See `TableLog.changes`."""
        first = self.version + 1
        wanted = 0 if after is None else after + 1
        while first > wanted and storage.exists(self._commit_path(first - 1)):
            first -= 1
        if after is not None and first != wanted:
            return None

        changes = []
        known: dict[str, DataFile] = {}  # A `remove` need not repeat all that the `add` said.
        for version in range(first, self.version + 1):
            lines = storage.read(self._commit_path(version)).splitlines()
            actions = [json.loads(line) for line in lines if line.strip()]
            adds = [action["add"] for action in actions if action.get("add")]
            removes = [action["remove"] for action in actions if action.get("remove")]
            keeps_rows = not any(action["dataChange"] for action in adds + removes)
            added = {self._file(action) for action in adds}
            removed = {known.get(file.name, file) for file in map(self._file, removes)}
            if not keeps_rows:  # A vector takes rows from its file, with or without a `remove`.
                removed |= {file for file in added if file.vector_id}
            known |= {file.name: file for file in added}
            operations = ((action.get("commitInfo") or {}).get("operation") for action in actions)
            adds_no_rows = any(operation in _ADDING_NO_ROWS for operation in operations)
            changes.append(
                Change(version, frozenset(added), frozenset(removed), keeps_rows, adds_no_rows)
            )
        return changes

    def _file(self, action: Action) -> DataFile:
        texts = action.get("partitionValues") or {}
        values = None
        if texts or not self.partition_columns:
            values = {c.name: c.parse(texts.get(c.stored_name)) for c in self.partition_columns}
        return _data_file(self.root, action["path"], action.get("deletionVector"), values)

    def _commit_path(self, version: int) -> str:
        return f"{self.root}/_delta_log/{version:020d}.json"


@contextmanager
def _local_log(root: str) -> Iterator[str]:
    """A local folder with a plain name, in which `deltalake` finds the table's log.

    The library takes a path for a URL, and so misreads `%20` in one. And only Beam should reach an
    object store, since it has the job's credentials.
    """
    log = f"{root}/_delta_log"
    with tempfile.TemporaryDirectory() as folder:
        if storage.is_url(root):
            _download_log(log, Path(folder, "_delta_log"))
        else:
            os.symlink(log, Path(folder, "_delta_log"))
        yield folder


def _download_log(log: str, target: Path) -> None:
    """Copies a log from its last checkpoint on."""
    names = storage.names_in(log)
    first = ""
    if "_last_checkpoint" in names:
        first = f"{json.loads(storage.read(f'{log}/_last_checkpoint'))['version']:020d}"
    if "_sidecars" in names:
        names += [f"_sidecars/{name}" for name in storage.names_in(f"{log}/_sidecars")]
    (target / "_sidecars").mkdir(parents=True)
    for name in names:
        if name >= first and name.endswith((".json", ".parquet", "_last_checkpoint")):
            (target / name).write_bytes(storage.read(f"{log}/{name}"))
