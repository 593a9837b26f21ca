"""Opens an Iceberg table. `pyiceberg` parses its metadata and manifests, which Beam fetches."""

import itertools
import os
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC
from functools import cached_property
from typing import Any, BinaryIO

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.formats.tables import iceberg_metadata
from fastgame_beam.transforms.inputs.formats.tables.iceberg_metadata import KIND, Metadata
from fastgame_beam.transforms.inputs.formats.tables.locations import path_of_location, relative_to
from fastgame_beam.transforms.inputs.formats.tables.table_log import (
    Change,
    DataFile,
    TableLog,
    is_outside,
)
from fastgame_beam.transforms.inputs.formats.tables.table_schema import (
    Kind,
    TableField,
    TableSchema,
)
from fastgame_beam.transforms.inputs.values.columns import DAY, from_epoch

_KINDS: dict[str, Kind] = {
    "struct": "struct",
    "list": "list",
    "map": "map",
    "timestamptz": "instant",
    "timestamptz_ns": "instant",
    "timestamp": "local time",
    "timestamp_ns": "local time",
}
_REMOVING_ROWS = ("delete", "overwrite")  # operations, as a snapshot's summary names them


def names_a_table(path: str) -> bool:
    """Whether an input's path is a table's address in a catalog, or one metadata file."""
    if path.startswith(iceberg_metadata.CATALOG_SCHEME):
        return True
    return bool(iceberg_metadata.METADATA_FILE.fullmatch(path)) and storage.exists(path)


def open_named(path: str) -> TableLog:
    """The table at a path that `names_a_table`. Its files may lie anywhere."""
    if path.startswith(iceberg_metadata.CATALOG_SCHEME):
        metadata = iceberg_metadata.metadata_in_catalog(path)
        root = _real(path_of_location(metadata.location))
    else:
        metadata = iceberg_metadata.read_metadata(path)
        root = _root_of(_real(path), metadata)
    return replace(_Table(root, metadata).log(), is_named=True)


def open_folder(root: str) -> TableLog:
    """The table in a folder, which may be a copy."""
    metadata_file, metadata = iceberg_metadata.metadata_in_folder(root)
    table = _Table(root, metadata)
    log = table.log()
    if any(map(is_outside, log.live)):
        raise FastGameError(
            f"{log} has files outside its folder. Set `path` to its current metadata file."
        )

    def check_current(modified: Mapping[str, float], edition: int) -> None:
        """A `write.metadata.path` that was set later leaves no sign here but its data files."""
        unknown = {name for name in modified if name.endswith(".parquet") and name not in log.live}
        if unknown:
            written = _time_modified(metadata_file)
            unknown = table.never_listed({name for name in unknown if modified[name] > written})
        if unknown:
            iceberg_metadata.report_unknown_file(root, min(unknown), edition)

    if iceberg_metadata.has_catalog(metadata_file):
        return replace(log, check_current=check_current)
    return log


def _time_modified(path: str) -> float:
    """By the store's clock, which also dates the data files, and not by the writer's."""
    if not storage.is_url(path):
        return os.path.getmtime(path)
    from apache_beam.io.filesystems import FileSystems

    return float(FileSystems.match([path])[0].metadata_list[0].last_updated_in_seconds)


def _real(path: str) -> str:
    return path.rstrip("/") if storage.is_url(path) else os.path.realpath(path)


def _root_of(metadata_file: str, metadata: Metadata) -> str:
    """The table's recorded location, unless the metadata file lies in a copy of its folder."""
    around = os.path.dirname(os.path.dirname(metadata_file))
    if snapshot := metadata.current_snapshot():
        name = relative_to(snapshot.manifest_list, metadata.location)
        if name is not None and storage.exists(f"{around}/{name}"):
            return around
    return _real(path_of_location(metadata.location))


@dataclass(frozen=True)
class _InputFile:
    """As much of pyiceberg's `InputFile` as reading a manifest takes."""

    path: str

    def open(self, seekable: bool = True) -> BinaryIO:
        return storage.open_file(self.path)


@dataclass(frozen=True)
class _Table:
    """A table whose folder is now `root`, wherever its `metadata` says that it is."""

    root: str
    metadata: Metadata

    def log(self) -> TableLog:
        current = self.metadata.current_snapshot()
        has_uuid = "table_uuid" in self.metadata.model_fields_set  # or pyiceberg made one up
        return TableLog(
            kind=KIND,
            root=self.root,
            id=str(self.metadata.table_uuid) if has_uuid else self.metadata.location,
            version=current.snapshot_id if current else 0,
            live=self._live_files(current) if current else {},
            schema=self._schema,
            changes=self._changes,
        )

    def new_input(self, location: str) -> _InputFile:
        """The one method of pyiceberg's `FileIO` that reading takes."""
        name = self._name_of(location)
        return _InputFile(name if is_outside(name) else f"{self.root}/{name}")

    def never_listed(self, names: set[str]) -> set[str]:
        """Those of some data files that are in no snapshot. It reads no more than it has to."""
        unknown = set(names)
        listed = self._names_ever_listed()
        while unknown and (name := next(listed, None)):
            unknown.discard(name)
        return unknown

    def _names_ever_listed(self) -> Iterator[str]:
        """The data files in every manifest that is left, of any version of the metadata."""
        seen: set[str] = set()

        def is_unread(location: str) -> bool:
            is_new = location not in seen
            seen.add(location)
            return is_new and storage.exists(self.new_input(location).path)

        earlier = (
            iceberg_metadata.read_metadata(self.new_input(entry.metadata_file).path)
            for entry in reversed(self.metadata.metadata_log)
            if is_unread(entry.metadata_file)
        )
        manifests = (
            manifest
            for metadata in itertools.chain([self.metadata], earlier)
            for snapshot in reversed(metadata.snapshots)
            if is_unread(snapshot.manifest_list)
            for manifest in snapshot.manifests(self)
            if is_unread(manifest.manifest_path)
        )
        for manifest in manifests:
            for entry in manifest.fetch_manifest_entry(self, discard_deleted=False):
                yield self._name_of(entry.data_file.file_path)

    def _name_of(self, location: str) -> str:
        return relative_to(location, self.metadata.location) or path_of_location(location)

    def _live_files(self, snapshot: Any) -> dict[str, DataFile]:
        live = {}
        for manifest in snapshot.manifests(self):
            for entry in manifest.fetch_manifest_entry(self, discard_deleted=True):
                if entry.data_file.content:
                    raise FastGameError(
                        f"The {KIND} table {self.root} has delete files or deletion vectors, which "
                        "are not applied, so deleted rows would count. Rewrite the table without "
                        "them, as Spark's `rewrite_data_files` does with `remove-dangling-deletes`."
                    )
                file = self._data_file(manifest, entry)
                if file.name in live:
                    raise FastGameError(
                        f"The {KIND} table {self.root} lists {file.name} twice, so it has each of "
                        "those rows twice. Remove one of the two entries."
                    )
                live[file.name] = file
        return live

    def _changes(self, after: int | None) -> list[Change] | None:
        """See `TableLog.changes`. They are the ancestors of the current snapshot."""
        newest_first = []
        snapshot_id = self.metadata.current_snapshot_id
        while snapshot_id != after and (snapshot := self.metadata.snapshot_by_id(snapshot_id)):
            newest_first.append(snapshot)
            snapshot_id = snapshot.parent_snapshot_id
        if after is not None and snapshot_id != after:
            return None
        return [self._change(snapshot) for snapshot in reversed(newest_first)]

    def _change(self, snapshot: Any) -> Change:
        added: set[DataFile] = set()
        removed: set[DataFile] = set()
        for manifest, entry in self._entries_written_by(snapshot):
            if not entry.data_file.content:
                files = added if entry.status.name == "ADDED" else removed
                files.add(self._data_file(manifest, entry))
            elif entry.status.name == "ADDED":
                raise FastGameError(
                    f"The {KIND} table {self.root} got delete files since the last run, and files "
                    "with counted rows were rewritten, so its new rows cannot be told. Roll it "
                    f"back to before snapshot {snapshot.snapshot_id}, and only append to it."
                )
        operation = snapshot.summary.operation.value if snapshot.summary else None
        return Change(
            snapshot.snapshot_id,
            frozenset(added),
            frozenset(removed),
            keeps_rows=operation == "replace",
            adds_no_rows=operation == "delete",
            continues=self._continues(snapshot),
        )

    def _continues(self, snapshot: Any) -> bool:
        """Whether a snapshot may have been committed together with its parent.

        Each transaction writes one metadata file, and the table logs the times of the latest ones.
        A parent that ended its transaction has such a time between its own and its child's.
        """
        parent = self.metadata.snapshot_by_id(snapshot.parent_snapshot_id)
        if parent is None:
            return False
        times = [entry.timestamp_ms for entry in self.metadata.metadata_log]
        if not times or parent.timestamp_ms < min(times):  # The log does not reach back so far.
            return bool(parent.summary and parent.summary.operation.value in _REMOVING_ROWS)
        return not any(parent.timestamp_ms <= time < snapshot.timestamp_ms for time in times)

    def _entries_written_by(self, snapshot: Any) -> Iterator[tuple[Any, Any]]:
        """The manifest and the entry of each file that a snapshot added or removed."""
        for manifest in snapshot.manifests(self):
            if manifest.added_snapshot_id == snapshot.snapshot_id:
                for entry in manifest.fetch_manifest_entry(self, discard_deleted=False):
                    status = entry.status.name
                    is_own = entry.snapshot_id == snapshot.snapshot_id
                    # A manifest holds only its own snapshot's deletions. Their ids cannot be
                    # relied on: pyiceberg 0.10 leaves that of the snapshot that added the file.
                    if status == "DELETED" or (status == "ADDED" and is_own):
                        yield manifest, entry

    def _data_file(self, manifest: Any, entry: Any) -> DataFile:
        """A partition field is tied to its source by id, so either may have been renamed."""
        spec = self._specs[manifest.partition_spec_id]
        partition = tuple(entry.data_file.partition[at] for at in range(len(spec.fields)))
        values = {}
        for field, value in zip(spec.fields, partition, strict=True):
            if str(field.transform) == "identity" and field.source_id in self._sources:
                path, type = self._sources[field.source_id]
                values[path] = _python_value(value, type)
        name = self._name_of(entry.data_file.file_path)
        size = entry.data_file.file_size_in_bytes
        return DataFile(name, partition=(spec.spec_id, partition), values=values, size=size)

    @cached_property
    def _specs(self) -> Mapping[int, Any]:
        return dict(self.metadata.specs())

    @cached_property
    def _sources(self) -> dict[int | None, tuple[str, str]]:
        """The path and the type of each field that can partition the table, by its id."""
        schema = self.metadata.schema()
        return {
            field.id: (path, _type_name(schema.find_type(field.id)))
            for path, field in self._schema.by_path.items()
        }

    @cached_property
    def _schema(self) -> TableSchema:
        """A file that another program wrote has no ids, and goes by the table's name mapping.

        With no mapping it goes by the current names, if every name has always meant one field.
        """
        mapping = self.metadata.name_mapping()
        mapped = dict(_mapped_names(mapping)) if mapping else None
        columns = tuple(_table_field(field, mapped) for field in self.metadata.schema().fields)
        meanings = {
            (number, schema.find_column_name(number))
            for schema in self.metadata.schemas
            for number in schema.field_ids
        }
        ids, names = {number for number, _ in meanings}, {name for _, name in meanings}
        names_are_stable = len(meanings) == len(ids) == len(names)
        return TableSchema(columns, needs_ids=mapped is None and not names_are_stable)


def _mapped_names(mapping: Any) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Each field id in a name mapping, with the names that stand for it."""
    for field in mapping:
        yield field.field_id, tuple(field.names)
        yield from _mapped_names(field.fields)


def _table_field(field: Any, mapped: Mapping[int, tuple[str, ...]] | None) -> TableField:
    type = field.field_type
    kind = _KINDS.get(_type_name(type), "other")
    inner = []
    if kind == "struct":
        inner = type.fields
    elif kind == "list":
        inner = [type.element_field]
    elif kind == "map":
        inner = [type.key_field, type.value_field]
    return TableField(
        name=field.name,
        id=field.field_id,
        stored_names=(field.name,) if mapped is None else mapped.get(field.field_id, ()),
        kind=kind,
        children=tuple(_table_field(each, mapped) for each in inner),
        default=_python_value(field.initial_default, _type_name(type)),
    )


def _type_name(type: Any) -> str:
    return str(type).partition("<")[0]


def _python_value(value: Any, type: str) -> Any:
    """A value in the metadata as its column would give it. A manifest has times as integers."""
    if isinstance(value, int) and type == "date":
        midnight = from_epoch(value, DAY * 1000, None)
        return midnight and midnight.date()
    if isinstance(value, int) and type.startswith("timestamp"):
        nanoseconds = 1 if type.endswith("_ns") else 1000
        return from_epoch(value, nanoseconds, UTC if _KINDS[type] == "instant" else None)
    if isinstance(value, bytes) and type == "uuid":
        return uuid.UUID(bytes=value)
    return value
