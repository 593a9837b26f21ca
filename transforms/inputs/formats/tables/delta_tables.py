"""Opens a Delta Lake table with `deltalake`."""

import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.formats.tables.table_log import (
    Change,
    TableLog,
    hidden_rows,
    library,
)

KIND = "Delta Lake"
_PHYSICAL = "delta.columnMapping.physicalName"


def open_table(root: str) -> TableLog:
    deltalake = library("deltalake", KIND, root)
    with _local(root) as folder:
        table = deltalake.DeltaTable(folder)
        files = pa.table(table.get_add_actions(flatten=False))
        fields = json.loads(table.schema().to_json())["fields"]
        metadata, version = table.metadata(), table.version()
    if "deletion_vector" in files.column_names and any(files["deletion_vector"].to_pylist()):
        raise hidden_rows(KIND, root, "REORG TABLE ... APPLY (PURGE)")
    mapped = metadata.configuration.get("delta.columnMapping.mode", "none") != "none"
    names = {f["name"]: f["metadata"][_PHYSICAL] if mapped else f["name"] for f in fields}
    types = {f["name"]: f["type"] for f in fields if f["name"] in metadata.partition_columns}
    live = [_name(path, root) for path in files["path"].to_pylist()]
    partitions = dict(zip(live, files["partition"].to_pylist(), strict=True)) if types else {}

    def changes(after: int | None) -> list[Change] | None:
        found: list[Change] = []
        for number in range(version, -1 if after is None else after, -1):
            if not storage.exists(path := f"{root}/_delta_log/{number:020d}.json"):
                return found[::-1] if after is None else None
            actions = [json.loads(line) for line in storage.read(path).splitlines() if line.strip()]
            adds, removes = (
                [one[key] for one in actions if key in one] for key in ("add", "remove")
            )
            for add in adds:
                written = add.get("partitionValues") or {}
                values = {n: _value(written.get(names[n]), type) for n, type in types.items()}
                partitions.setdefault(_name(add["path"], root), values)
            added, removed = ({_name(f["path"], root) for f in own} for own in (adds, removes))
            rewrite = not any(file["dataChange"] for file in (*adds, *removes))
            if any(add.get("deletionVector") for add in adds):
                rewrite, removed = False, removed | added
            found.append(Change(number, frozenset(added), frozenset(removed), rewrite))
        return found[::-1] if after is None or after <= version else None

    stored = {name: own for name, own in names.items() if name not in types}
    return TableLog(
        *(KIND, root, str(metadata.id), version, frozenset(live), tuple(names)),
        stored_names=lambda _: stored,
        values=partial(_partition, partitions if types else None),
        changes=changes,
    )


def _partition(partitions: dict[str, dict[str, Any]] | None, name: str) -> dict[str, Any]:
    if partitions is not None and name not in partitions:
        raise FastGameError("is in no commit that its table's log still has.")
    return partitions[name] if partitions else {}


def _name(path: str, root: str) -> str:
    name = re.sub(r"^file:/*", "/", unquote(path)).removeprefix(f"{root}/")
    if name.startswith("/") or storage.is_url(name):
        raise FastGameError(
            f"The {KIND} table {root} has files outside its folder, as a shallow clone does. "
            "Read the table that holds them, or a deep clone."
        )
    return name


def _value(text: str | None, type: str) -> Any:
    """A partition's value as a commit spells it, for a file that is no longer live."""
    if not text:
        return None
    if type.startswith("timestamp"):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=UTC) if type == "timestamp" and not moment.tzinfo else moment
    return Decimal(text) if type.startswith(("decimal", "float", "double")) else text


@contextmanager
def _local(root: str) -> Iterator[str]:
    """A folder with the log from its last checkpoint on, so that Beam alone reaches the store."""
    if not storage.is_url(root):
        yield root
        return
    log = f"{root}/_delta_log"
    names, first = storage.names_in(log), ""
    if "_last_checkpoint" in names:
        first = f"{json.loads(storage.read(f'{log}/_last_checkpoint'))['version']:020d}"
    if "_sidecars" in names:
        names += [f"_sidecars/{name}" for name in storage.names_in(f"{log}/_sidecars")]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "_delta_log/_sidecars").mkdir(parents=True)
        for name in names:
            if name >= first and name.endswith((".json", ".parquet", "_last_checkpoint")):
                Path(folder, "_delta_log", name).write_bytes(storage.read(f"{log}/{name}"))
        yield folder
