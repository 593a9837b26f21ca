"""`ReadEvents`, a Beam source that reads files into timestamped dicts for users' own pipelines.

It uses the same readers and checks as a job file's `input`, so a pipeline need not parse formats
and times itself. It adds no noise: its records are as private as the files.
"""

import math
import os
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
from fastgame_beam.transforms.inputs.quality.doubts import first_doubt
from fastgame_beam.transforms.inputs.quality.evidence import Evidence, Observer
from fastgame_beam.transforms.inputs.quality.losses import loss_problems, observe_records
from fastgame_beam.transforms.inputs.quality.stop_rule import Problem, decide_strictly
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import Unreadable
from fastgame_beam.transforms.inputs.values.spec import (
    COMPRESSIONS,
    QUOTINGS,
    TIME_UNITS,
    Input,
    time_settings,
)
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.storage import folder_path


def _values(batch: Batch, field: str) -> list[Any]:
    """A field as Python values, or as floats if `types` says that it holds numbers."""
    if field not in dict(batch.input.types):
        return [None if isinstance(value, Unreadable) else value for value in batch.values(field)]
    return [None if math.isnan(number) else number for number in batch.numbers(field).tolist()]


def _records(split: Split, fields: tuple[str, ...]) -> Iterator[Any]:
    """Yields the records of a split (a file or a part of one) as timestamped dicts.

    Unusable records are left out and counted. It raises at once on an ambiguous value, and at the
    end if too much of the split was lost. `evidence` gathers each batch's tallies for that check.
    """
    evidence = []
    for batch in read_split(split):
        observer = Observer(batch, unit=None)
        usable = observe_records(observer, unit=None)
        evidence.append(Evidence(observer.observations()))
        columns = {field: _values(batch, field) for field in fields}
        if doubt := first_doubt(batch):
            decide_strictly([Problem(doubt, doubtful=True)])
        counter("rejected_events").inc(int(np.sum(~usable)) + len(batch.faults))
        times, _ = batch.times()
        for row in np.flatnonzero(usable).tolist():
            record = {field: column[row] for field, column in columns.items()}
            yield beam.window.TimestampedValue(record, Timestamp(micros=int(times[row])))
    input = split.selection.input
    decide_strictly(list(loss_problems(input, Evidence.merged(evidence), first=True)))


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

    The result is a bounded PCollection in the global window, with one dict for each record. Nested
    fields have dotted names, and CSV cells stay text unless `types` names them. A record with no
    usable time is left out, and counted in the metric `rejected_events`. The pipeline fails on a
    file that is ambiguous or mostly unreadable, as a job's first run does.

    >>> import pathlib
    >>> import apache_beam as beam
    >>> _ = pathlib.Path("orders.csv").write_text("placed,shop,amount\\n2024-01-01,Oslo,12.50\\n")
    >>> with beam.Pipeline("FnApiRunner") as pipeline:
    ...     orders = pipeline | ReadEvents("orders.csv", time="placed", types={"amount": "number"})
    ...     _ = orders | beam.Map(print)
    {'placed': '2024-01-01', 'shop': 'Oslo', 'amount': 12.5}

    Args:
        path: A file, a glob, a folder, or a list of them.
        time: The field that holds a record's time, or several, such as a date and a time of day.
        fields: The fields to give. By default, all.
        time_unit: For a time that is a number: "s", "ms", "us", "ns" or "excel".
        time_format: For a time that is text but not ISO 8601: a `strptime` pattern, or several.
        timezone: The zone of a time that names none.
        quoting: How a delimited file protects its delimiter: "csv", "backslash" or "none".
        schemas: An Avro schema file, whose defaults stand for fields that older files lack.
        columns: The names of a delimited file's columns, if it has no header.
        delimiter: The character between cells, or "spaces", where the header does not show it.
        encoding: That of a text file. By default, UTF-8.
        records: The field that holds the list of records, in a JSON file that wraps them.
        first_year: A year of two digits is one of the hundred from this one on.
        max_rejected: The share of a file's records that may be unreadable. By default, a half.
        decimal: The decimal mark, "." or ",", of the fields in `types`.
        types: Maps a field to "number", which gives floats, and None for any other value.
        compression: That of a text file whose name does not say, such as "gzip".

    Raises:
        FastGameError: If an argument is wrong, or when applied, if a file is missing or damaged.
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
        max_rejected: float | None = None,
        decimal: str | None = None,
        types: Mapping[str, str] | None = None,
        compression: str | None = None,
    ) -> None:
        super().__init__()
        zone_named(timezone)
        if time_unit and time_format:
            raise FastGameError("Give `time_unit` or `time_format`, not both.")
        for pattern in _several(time_format or None):
            check_time_format(pattern)
        if delimiter not in (None, "spaces") and len(delimiter or "") != 1:
            raise FastGameError(
                f"`delimiter` must be one character or 'spaces', not {delimiter!r}."
            )
        if max_rejected is not None and not 0 <= finite_number("max_rejected", max_rejected) <= 1:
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
            compression=compression and one_of("compression", compression, COMPRESSIONS),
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
        splits = list(uncut(splits))  # losses are judged by file, so one worker must see all of it
        records = (
            begin
            | "Splits" >> beam.Create(splits)
            | "Read" >> beam.FlatMap(_records, required + optional)
        )
        note_delimiters(records, {split.selection.input.delimiter or "" for split in splits})
        return records
