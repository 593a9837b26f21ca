"""Describes and splits a table's data file, under the table's names and without deleted rows."""

from dataclasses import replace

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.formats.parquet import parquet_files
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.formats.splits import Description, Split
from fastgame_beam.transforms.inputs.formats.stand_ins import StandIn, stand_in
from fastgame_beam.transforms.inputs.formats.tables.table_log import DataFile
from fastgame_beam.transforms.inputs.formats.tables.table_schema import DROPPED, TableSchema
from fastgame_beam.transforms.inputs.values.spec import Input


def describe(file: InputFile, input: Input) -> Description:
    """The table's fields, with the types that they have in one file."""
    schema, entry = _in_table(file)
    found = parquet_files.describe(file, input, schema.rename)
    fields = {}
    for path, field in schema.by_path.items():
        if field.kind != "struct":
            is_constant = path in (entry.values or {}) or field.default is not None
            fields[path] = found.fields.get(path, "text" if is_constant else "null")
    return replace(found, fields=fields)


def split(file: InputFile, selection: Selection) -> list[Split]:
    """Cuts a data file into parts for workers.

    The table, and not the file, must have the required fields. A `StandIn` says what to read for
    each: a column of the file, or a constant such as its partition's value.
    """
    schema, entry = _in_table(file)
    stored = parquet_files.describe(file, selection.input, schema.rename).fields
    stored = {path: type for path, type in stored.items() if DROPPED not in path}
    stand_ins = {}
    for path in selection.paths:
        if found := schema.find(path):
            stand_ins[path] = _source_of(*found, schema, entry, stored)
        elif path in selection.required:
            selection.refuse(path, schema.by_path, "Its table's current schema decides that.")
        else:
            stand_ins[path] = StandIn(value=None)
    deleted = entry.deleted_rows() if entry.deleted_rows else None
    selection = selection.with_stand_ins(stand_ins)
    return list(parquet_files.split(file, selection, schema.rename, deleted))


def _in_table(file: InputFile) -> tuple[TableSchema, DataFile]:
    assert file.table is not None and file.entry is not None
    if file.path.endswith((".orc", ".avro")):
        raise FastGameError("belongs to a table, and only Parquet is read there.")
    if file.entry.values is None:
        raise FastGameError("is in no commit that its table's log still has.")
    return file.table.schema, file.entry


def _source_of(
    path: str, inner: str, schema: TableSchema, entry: DataFile, stored: dict[str, str]
) -> StandIn:
    """Where a file has the table's field at `path`, or what `inner` picks from its values.

    A field that the file lacks has its partition's value, or else its default, or else null.
    """
    if path in stored or any(name.startswith(f"{path}.") for name in stored):
        return stand_in(path + inner, stored, "") or StandIn(path + inner)
    if inner:
        return StandIn(value=None)
    if entry.values and path in entry.values:
        return StandIn(value=entry.values[path])
    field = schema.by_path[path]
    if field.default is not None and field not in schema.columns:
        # It would hold only in those rows whose struct is not null.
        raise FastGameError(
            f"is older than `{path}`, and a default inside a struct is not applied. Rewrite the "
            "file through its table, as a compaction does."
        )
    return StandIn(value=field.default)
