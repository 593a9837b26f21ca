"""What Beam's writers make of answers."""

import csv
import json
import pickle
from datetime import UTC, datetime

import apache_beam as beam
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.typehints.schemas import schema_from_element_type

from fastgame_beam.core import Privacy
from fastgame_beam.transforms import Answer, AnswersToRows, Output, PrivateCounts, Steps
from tests.support import stamped

KEYS = ["a", 'é, "b"', b"\xff"]


def from_csv(path):
    types = {"step": int} | dict.fromkeys(Answer._fields[4:], float)
    rows = csv.DictReader(path.read_text().splitlines())
    return [{name: types.get(name, str)(cell) for name, cell in row.items()} for row in rows]


def from_avro(path):
    with path.open("rb") as file:
        return list(fastavro.reader(file))


WRITERS = {
    "WriteToParquet": lambda path: pq.read_table(path).to_pylist(),
    "WriteToAvro": from_avro,
    "WriteToCsv": from_csv,
    "WriteToJson": lambda path: [json.loads(line) for line in path.read_text().splitlines()],
}


def answers_of(pipeline, **options):
    steps = Steps("1970-01-01", "1500ms", 2)
    counts = PrivateCounts("key", KEYS, steps=steps, privacy=Privacy(0.5), **options)
    return stamped(pipeline, [(1, {"key": "a"})]) | counts


@pytest.mark.slow
@pytest.mark.parametrize("writer", WRITERS)
def test_a_writers_file_has_the_rows_of_the_output_folder(tmp_path, writer):
    write = AnswersToRows() | getattr(beam.io, writer)(str(tmp_path / "rows"))
    with beam.Pipeline("FnApiRunner") as pipeline:
        _ = answers_of(pipeline, output=Output(tmp_path / "out", "avro")) | write
    found = [row for file in sorted(tmp_path.glob("rows*")) for row in WRITERS[writer](file)]
    wanted = [row for file in sorted(tmp_path.glob("out/releases/*")) for row in from_avro(file)]
    assert len(wanted) == 6
    # pandas writes ten decimals to JSON.
    assert found == [pytest.approx(row, abs=1e-10) for row in wanted]


@pytest.mark.slow
def test_rows_have_a_schema_and_a_coder_that_every_sdk_knows():
    rows = answers_of(beam.Pipeline("FnApiRunner")) | AnswersToRows()
    fields = schema_from_element_type(rows.element_type).fields
    assert [(f.name, f.type.WhichOneof("type_info")) for f in fields] == [
        (name, "atomic_type") for name in Answer._fields
    ]
    assert isinstance(beam.coders.registry.get_coder(rows.element_type), beam.coders.RowCoder)


@pytest.mark.slow
@pytest.mark.parametrize("between", [beam.Filter(bool), AnswersToRows()], ids=["answers", "rows"])
def test_parquet_with_a_schema_gets_the_answers_values(tmp_path, between):
    schema = pa.schema([("query", pa.string()), ("step", pa.int64()), ("estimate", pa.float64())])
    write = beam.io.WriteToParquet(str(tmp_path / "rows"), schema)
    with beam.Pipeline("FnApiRunner") as pipeline:
        answers = answers_of(pipeline, output=Output(tmp_path / "out", "avro"))
        _ = answers | beam.Filter(lambda answer: answer.query == "a") | between | write
    (written,) = tmp_path.glob("rows*")
    published = [row for file in sorted(tmp_path.glob("out/releases/*")) for row in from_avro(file)]
    wanted = [
        {name: row[name] for name in schema.names} for row in published if row["query"] == "a"
    ]
    assert len(wanted) == 2
    assert pq.read_table(written).to_pylist() == wanted


def test_an_answer_is_a_tuple_that_also_answers_to_its_fields_names():
    answer = Answer("counts", "a", 1, datetime(2020, 1, 1, tzinfo=UTC), 1.0, 2.0, 3.0, 4.0)
    assert ("a" in answer, "b" in answer, 4.0 in answer) == (True, False, True)
    assert (answer[1], answer[-2:], answer["high"]) == ("a", (3.0, 4.0), 4.0)
    assert pickle.loads(pickle.dumps(answer)) == tuple(answer)
    with pytest.raises(KeyError):
        answer["count"]
