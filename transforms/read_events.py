"""A source of timestamped records for users' own pipelines."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core.errors import FastGameError, finite_number, one_of, suggest, whole_number
from fastgame_beam.core.written_times import FIRST_YEAR, check_time_format, zone_named
from fastgame_beam.transforms.inputs.elements.csv_origin import note_delimiters
from fastgame_beam.transforms.inputs.formats.avro.avro_schemas import AvroSchema
from fastgame_beam.transforms.inputs.formats.csv.csv_files import uncut
from fastgame_beam.transforms.inputs.formats.files import field_names, read_split, split_file
from fastgame_beam.transforms.inputs.formats.listing import list_files
from fastgame_beam.transforms.inputs.formats.splits import Split
from fastgame_beam.transforms.inputs.formats.text.text_files import encoding_named
from fastgame_beam.transforms.inputs.quality.losses import check_losses, count_untimed
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.spec import QUOTINGS, TIME_UNITS, Input, time_settings
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.storage import folder_path


def _values(batch: Batch, field: str) -> list[Any]:
    if field not in dict(batch.input.types):
        return batch.values(field)
    return [None if math.isnan(number) else number for number in batch.numbers(field).tolist()]


def _records(split: Split, fields: tuple[str, ...]) -> Iterator[Any]:
    tally: Counter[str] = Counter()
    for batch in read_split(split):
        times, timed = batch.times()
        tally.update(count_untimed(batch))
        counter("rejected_events").inc(int(np.sum(~timed)) + len(batch.faults))
        columns = {field: _values(batch, field) for field in fields}
        for row in np.flatnonzero(timed).tolist():
            record = {field: column[row] for field, column in columns.items()}
            yield beam.window.TimestampedValue(record, Timestamp(micros=int(times[row])))
    check_losses(split.selection.input, tally, first=True)


def _several(given: str | Sequence[str] | None) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given or ())


def _stated(types: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
    if not isinstance(types, Mapping):
        raise FastGameError('`types` must map fields to "number".')
    return tuple((field, one_of("type", own, ("number",))) for field, own in types.items())


def _schema_in(path: str | os.PathLike[str]) -> str:
    try:
        AvroSchema(text := Path(path).read_text("utf-8-sig"))
    except (OSError, UnicodeError, FastGameError) as error:
        raise FastGameError(f"`schemas` must name an Avro schema file. {path}: {error}") from None
    return text


class ReadEvents(beam.PTransform):
    """Reads Avro, Parquet, CSV or JSON files into dicts, stamped with their `time` field.

    `path` is a file, a glob, a folder or a list of them. The dicts hold `fields`, by default all,
    with nested ones under dotted names. A record with no usable time is left out, and counted in
    the metric `rejected_events`. A year of two digits is one of the hundred from `first_year` on.
    `types` maps a field to `number`, which gives floats that are read by `decimal`. The other
    arguments are those of a job file's `input`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
        *,
        time: str | Sequence[str],
        fields: Sequence[str] | None = None,
        time_unit: str | None = None,
        time_format: str | Sequence[str] | None = None,
        timezone: str = "UTC",
        quoting: str | None = None,
        schemas: str | os.PathLike[str] | None = None,
        columns: Sequence[str] | None = None,
        delimiter: str | None = None,
        encoding: str | None = None,
        records: str | None = None,
        first_year: int = FIRST_YEAR,
        max_rejected: float = Input.max_rejected,
        decimal: str | None = None,
        types: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__()
        zone_named(timezone)
        if time_unit and time_format:
            raise FastGameError("Give `time_unit` or `time_format`, not both.")
        for pattern in _several(time_format or None):
            check_time_format(pattern)
        if delimiter is not None and len(delimiter) != 1:
            raise FastGameError(f"`delimiter` must be one character, not {delimiter!r}.")
        if not 0 <= finite_number("max_rejected", max_rejected) <= 1:
            raise FastGameError("`max_rejected` must be a share from 0 to 1, such as 0.05.")
        if decimal and not types:
            raise FastGameError('Say which fields `decimal` is for: `types={"amount": "number"}`.')
        paths = [path] if isinstance(path, str | os.PathLike) else path
        self._fields = None if fields is None else tuple(fields)
        self._input = Input(
            paths=tuple(map(folder_path, paths)),
            **time_settings(_several(time)),
            time_unit=time_unit and one_of("time_unit", time_unit, TIME_UNITS),
            time_format=_several(time_format or None) or None,
            timezone=timezone,
            quoting=quoting and one_of("quoting", quoting, QUOTINGS),
            schemas=() if schemas is None else ((None, _schema_in(schemas)),),
            columns=_several(columns),
            delimiter=delimiter,
            encoding=encoding and encoding_named(encoding),
            records=records,
            first_year=whole_number("first_year", first_year, 1, 9900),
            max_rejected=max_rejected,
            decimal=decimal and one_of("decimal", decimal, (".", ",")),
            types=_stated(types or {}),
        )

    def expand(self, begin: Any) -> Any:
        files, required = list_files(self._input), self._fields or ()
        optional: tuple[str, ...] = ()
        if self._fields is None:
            found = (name for file in files for name in field_names(file, self._input))
            optional = tuple(dict.fromkeys(found))
        for field, _ in self._input.types if required or optional else ():
            if field not in required + optional:
                hint = suggest(field, required + optional)
                raise FastGameError(f"`types` names `{field}`, which is not read. {hint}")
        splits = [s for file in files for s in split_file(file, self._input, required, optional)]
        splits = [*uncut(splits)]  # A worker judges its split's losses, and text's are a file's.
        records = (
            begin
            | "Splits" >> beam.Create(splits)
            | "Read" >> beam.FlatMap(_records, required + optional)
        )
        note_delimiters(records, {split.selection.input.delimiter or "" for split in splits})
        return records
