"""Answers under a schema that every Beam SDK and writer knows."""

from typing import Any, NamedTuple

import apache_beam as beam

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import format_instant, instant
from fastgame_beam.transforms.answers import Answer, contains
from fastgame_beam.transforms.outputs.release_files import encodable


class AnswerRow(NamedTuple):
    """`time` is text, since Beam's Parquet and Avro writers take no logical type."""

    release: str
    query: str
    step: int
    time: str
    estimate: float
    stddev: float
    low: float
    high: float

    def __contains__(self, value: object) -> bool:
        return contains(self, value)


beam.coders.registry.register_coder(AnswerRow, beam.coders.RowCoder)


def _row(answer: Answer) -> AnswerRow:
    time = format_instant(instant(answer.time))
    return AnswerRow(answer.release, encodable(answer.query), answer.step, time, *answer[4:])


class AnswersToRows(beam.PTransform):
    """Gives `Answer`s as schema rows, with `time` as ISO 8601 text in UTC.

    `WriteToParquet`, `WriteToAvro`, `WriteToCsv` and `WriteToJson` then need only a path.
    """

    def expand(self, answers: Any) -> Any:
        if isinstance(answers, dict):
            raise FastGameError('Pick the answers out first, with `["answers"]`.')
        return answers | "Rows" >> beam.Map(_row).with_output_types(AnswerRow)
