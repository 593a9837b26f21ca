"""Describes and splits a table's data file, under the table's names."""

from dataclasses import replace

from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.formats.parquet import parquet_files
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.formats.splits import Description, Split
from fastgame_beam.transforms.inputs.values.spec import Input


def describe(file: InputFile, input: Input) -> Description:
    assert file.table is not None
    found = parquet_files.describe(file, input)
    return replace(found, fields=file.table.fields(file.path, found.fields))


def split(file: InputFile, selection: Selection) -> list[Split]:
    assert file.table is not None
    stored = parquet_files.describe(file, selection.input).fields
    found = file.table.stand_ins(file.path, selection.paths, stored)
    return list(parquet_files.split(file, selection.with_stand_ins(found)))
