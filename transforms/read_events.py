"""A source of timestamped records for users' own pipelines."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core.errors import FastGameError, one_of
from fastgame_beam.core.written_times import zone_named
from fastgame_beam.transforms.inputs.formats.avro_schemas import AvroSchema
from fastgame_beam.transforms.inputs.formats.files import field_names, read_split, split_file
from fastgame_beam.transforms.inputs.formats.listing import list_files
from fastgame_beam.transforms.inputs.formats.splits import Split
from fastgame_beam.transforms.inputs.values.spec import QUOTINGS, TIME_UNITS, Input
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.storage import folder_path


def _records(split: Split, fields: tuple[str, ...]) -> Iterator[Any]:
    for batch in read_split(split):
        times, timed = batch.times()
        counter("rejected_events").inc(int(np.sum(~timed)) + len(batch.faults))
        columns = {field: batch.values(field) for field in fields}
        for row in np.flatnonzero(timed).tolist():
            record = {field: column[row] for field, column in columns.items()}
            yield beam.window.TimestampedValue(record, Timestamp(micros=int(times[row])))


def _schema_in(path: str | os.PathLike[str]) -> str:
    try:
        AvroSchema(text := Path(path).read_text("utf-8-sig"))
    except (OSError, UnicodeError, FastGameError) as error:
        raise FastGameError(f"`schemas` must name an Avro schema file. {path}: {error}") from None
    return text


class ReadEvents(beam.PTransform):
    """Reads Avro, Parquet, CSV or JSON Lines files into dicts, stamped with their `time` field.

    `path` is a file, a glob, a folder or a list of them. The dicts hold `fields`, by default all,
    with nested ones under dotted names. A record with no usable time is left out, and counted in
    the metric `rejected_events`. The other arguments are those of a job file's `input`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
        *,
        time: str,
        fields: Sequence[str] | None = None,
        time_unit: str | None = None,
        time_format: str | None = None,
        timezone: str = "UTC",
        quoting: str | None = None,
        schemas: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        zone_named(timezone)
        if time_unit and time_format:
            raise FastGameError("Give `time_unit` or `time_format`, not both.")
        paths = [path] if isinstance(path, str | os.PathLike) else path
        self._fields = None if fields is None else tuple(fields)
        self._input = Input(
            paths=tuple(map(folder_path, paths)),
            time=time,
            time_unit=time_unit and one_of("time_unit", time_unit, TIME_UNITS),
            time_format=time_format,
            timezone=timezone,
            quoting=quoting and one_of("quoting", quoting, QUOTINGS),
            schemas=() if schemas is None else ((None, _schema_in(schemas)),),
        )

    def expand(self, begin: Any) -> Any:
        files, required = list_files(self._input), self._fields or ()
        optional: tuple[str, ...] = ()
        if self._fields is None:
            found = (name for file in files for name in field_names(file, self._input))
            optional = tuple(dict.fromkeys(found))
        splits = [s for file in files for s in split_file(file, self._input, required, optional)]
        return (
            begin
            | "Splits" >> beam.Create(splits)
            | "Read" >> beam.FlatMap(_records, required + optional)
        )
