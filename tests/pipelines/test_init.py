import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.init import starter_job
from fastgame_beam.pipelines.input_settings import read_input
from fastgame_beam.pipelines.settings import load_settings
from fastgame_beam.transforms.inputs.spec import Input
from tests.transforms.inputs.event_files import logical, record, write_avro


def start(path):
    job = path.with_name("job.yaml")
    job.write_text(starter_job(str(path)))
    return load_settings(job)


def test_the_job_comes_from_the_schema_and_leaves_the_rest_to_fill_in(tmp_path):
    schema = record(miles="double", at=logical("long", "timestamp-millis"), dest="string")
    path = write_avro(tmp_path / "a b.avro", schema, [{"miles": 1.0, "at": 1, "dest": "ATL"}])
    job, text = start(path), starter_job(str(path))
    assert read_input(job["input"], tmp_path) == Input((str(path),), time="at")
    assert job["releases"]["counts"]["key"].text() == "dest"
    for unfilled in (
        job["releases"]["counts"]["keys"].items,
        job["steps"]["start"].text,
        job["privacy"]["rho"].number,
    ):
        with pytest.raises(FastGameError, match="is still FILL_IN"):
            unfilled()
    write_avro(path, schema, [{"miles": 9.0, "at": 99, "dest": "ORD"}] * 3)
    assert starter_job(str(path)) == text


def test_the_unit_of_a_plain_number_is_not_guessed(tmp_path):
    job = start(write_avro(tmp_path / "a.avro", record(ts="long"), []))
    with pytest.raises(FastGameError, match="time_unit: is still FILL_IN"):
        read_input(job["input"], tmp_path)


def test_odd_column_names_stay_names(tmp_path):
    (tmp_path / "a.csv").write_text('Order date,"a: #{b}\nrho: 1\u2028é"\n2024-01-02,x\n')
    job = start(tmp_path / "a.csv").allow("input", "steps", "privacy", "releases", "output")
    assert job["input"]["time"].text() == "Order date"
    assert job["releases"]["counts"]["key"].text() == "a: #{b}\nrho: 1\u2028é"


def test_a_change_stream_gets_its_envelope(tmp_path):
    schema = record(
        op="string", before=["null", record("Row", dest="string")], after=["null", "Row"]
    )
    job = start(write_avro(tmp_path / "a.avro", schema, []))
    assert read_input(job["input"], tmp_path).envelope == "debezium"
    assert job["releases"]["counts"]["key"].text() == "dest"


def test_a_file_without_fields_is_refused(tmp_path):
    (tmp_path / "a.csv").touch()
    with pytest.raises(FastGameError, match="has no fields"):
        starter_job(str(tmp_path / "a.csv"))
