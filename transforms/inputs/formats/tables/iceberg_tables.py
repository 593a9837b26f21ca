"""Opens an Iceberg table with `pyiceberg`, from its folder and without a catalog."""

import gzip
import re
from dataclasses import dataclass
from typing import Any, BinaryIO

import pyarrow.parquet as pq

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.formats.tables.table_log import (
    Change,
    TableLog,
    hidden_rows,
    library,
)

KIND = "Iceberg"
METADATA = re.compile(r"v?(\d+)(-[-\w]+)?(\.gz)?\.metadata\.json(\.gz)?")


@dataclass(frozen=True)
class _Files:
    """As much of pyiceberg's FileIO as reading takes, for a table that may have been copied."""

    root: str
    location: str
    path: str = ""

    def name_of(self, location: str) -> str:
        own, whole = (
            re.sub(r"^\w+:/*|^/", "", one).rstrip("/") for one in (self.location, location)
        )
        if not whole.startswith(f"{own}/"):
            raise FastGameError(
                f"The {KIND} table {self.root} has files outside its folder. Export its rows."
            )
        return whole[len(own) + 1 :]

    def new_input(self, location: str) -> "_Files":
        return _Files(self.root, self.location, f"{self.root}/{self.name_of(location)}")

    def open(self, seekable: bool = True) -> BinaryIO:
        return storage.open_file(self.path)


def open_table(root: str) -> TableLog:
    parse = library("pyiceberg.table.metadata", KIND, root).TableMetadataUtil.parse_raw
    data = storage.read(_latest_metadata(root))
    metadata = parse((gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data).decode())
    files, current = _Files(root, metadata.location), metadata.current_snapshot()
    columns = {field.field_id: field for field in metadata.schema().fields}
    partitions: dict[str, dict[str, Any]] = {}

    def names(snapshot: Any, status: str | None = None) -> frozenset[str]:
        """The files that a snapshot has, or those that it ADDED or DELETED."""
        found = set()
        for manifest in snapshot.manifests(files):
            if status and manifest.added_snapshot_id != snapshot.snapshot_id:
                continue
            spec = metadata.specs()[manifest.partition_spec_id]
            for entry in manifest.fetch_manifest_entry(files, discard_deleted=not status):
                if status and (entry.status.name, entry.snapshot_id) != (
                    status,
                    snapshot.snapshot_id,
                ):
                    continue
                if entry.data_file.content and status != "DELETED":
                    raise hidden_rows(KIND, root, "rewrite_data_files")
                found.add(name := files.name_of(entry.data_file.file_path))
                partitions[name] = {
                    columns[part.source_id].name: entry.data_file.partition[index]
                    for index, part in enumerate(spec.fields)
                    if str(part.transform) == "identity" and part.source_id in columns
                }
        return frozenset(found)

    def changes(after: int | None) -> list[Change] | None:
        found, snapshot = [], current
        while snapshot and snapshot.snapshot_id != after:
            rewrite = snapshot.summary and snapshot.summary.operation.value == "replace"
            added, removed = names(snapshot, "ADDED"), names(snapshot, "DELETED")
            found.append(Change(snapshot.snapshot_id, added, removed, bool(rewrite)))
            if snapshot.parent_snapshot_id == after:
                return found[::-1]
            snapshot = metadata.snapshot_by_id(snapshot.parent_snapshot_id)
        return found[::-1] if snapshot or after is None else None

    def stored_names(path: str) -> dict[str, str]:
        """A column is known by its id, whatever it was called when a file was written."""
        with storage.open_file(path) as stream:
            stored = pq.read_schema(stream)
        ids = {(f.metadata or {}).get(b"PARQUET:field_id"): f.name for f in stored}
        if list(ids) == [None]:  # The file was written by another program, and then added.
            mapping = metadata.name_mapping() or ()
            known = {one.field_id: {*one.names} & {*stored.names} for one in mapping}
            return {c.name: min(known.get(id) or [c.name]) for id, c in columns.items()}
        return {c.name: ids[key] for id, c in columns.items() if (key := b"%d" % id) in ids}

    defaults = {
        c.name: c.initial_default for c in columns.values() if c.initial_default is not None
    }
    return TableLog(
        *(KIND, root, str(metadata.table_uuid), current.snapshot_id if current else 0),
        live=names(current) if current else frozenset(),
        columns=tuple(column.name for column in columns.values()),
        stored_names=stored_names,
        values=lambda name: defaults | partitions.get(name, {}),
        changes=changes,
    )


def _latest_metadata(root: str) -> str:
    found = filter(None, map(METADATA.fullmatch, storage.names_in(f"{root}/metadata")))
    numbered = sorted((int(one[1]), one[0]) for one in found)
    if len(numbered) > 1 and numbered[-1][0] == numbered[-2][0]:
        raise FastGameError(
            f"The {KIND} table {root} has both {numbered[-2][1]} and {numbered[-1][1]}, and only "
            "its catalog knows which was committed. Remove the other, or wait for the next commit."
        )
    return f"{root}/metadata/{numbered[-1][1]}"
