"""Converts this library's `Answer`s to plain schema rows, for Beam's file writers.

An `Answer` holds its time as a `datetime`, which Beam's Parquet and Avro writers cannot take from a
schema. An `AnswerRow` has only text and numbers, which every Beam SDK and writer knows.
"""

from typing import Any, NamedTuple

import apache_beam as beam

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import format_instant, instant
from fastgame_beam.transforms.answers import Answer, has_field_or_value, item_by_name_or_position
from fastgame_beam.transforms.outputs.release_files import encodable


class AnswerRow(NamedTuple):
    """An `Answer` whose `time` is text: Beam's Parquet and Avro writers take no logical type."""

    release: str
    query: str
    step: int
    time: str
    estimate: float
    stddev: float
    low: float
    high: float

    def __getitem__(self, key: Any) -> Any:
        return item_by_name_or_position(self, key)

    def __contains__(self, wanted: object) -> bool:
        return has_field_or_value(self, wanted)


beam.coders.registry.register_coder(AnswerRow, beam.coders.RowCoder)


def _row(answer: Answer) -> AnswerRow:
    time = format_instant(instant(answer.time))
    fields: dict[str, Any] = answer._asdict()
    fields.update(query=encodable(answer.query), time=time)
    return AnswerRow(**fields)


class AnswersToRows(beam.PTransform):
    """Gives `Answer`s as schema rows, with `time` as ISO 8601 text in UTC.

    `WriteToParquet`, `WriteToAvro`, `WriteToCsv` and `WriteToJson` then need only a path. It takes
    no arguments, and leaves windows and timestamps as they are.

    Examples:
        >>> import apache_beam as beam
        >>> from datetime import UTC, datetime
        >>> from fastgame_beam.transforms import Answer
        >>> end = datetime(2024, 1, 2, tzinfo=UTC)
        >>> answer = Answer("visits", "home", 1, end, 1003.0, 4.1, 995.0, 1011.0)
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     rows = pipeline | beam.Create([answer]) | AnswersToRows()
        ...     _ = rows | beam.Map(lambda row: print(row.query, row.time))
        home 2024-01-02T00:00:00Z
    """

    def expand(self, answers: Any) -> Any:
        if isinstance(answers, dict):
            raise FastGameError('Pick the answers out first, with `["answers"]`.')
        return answers | "Rows" >> beam.Map(_row).with_output_types(AnswerRow)
