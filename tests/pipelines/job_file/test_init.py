import json
import re
import subprocess

import pandas as pd
import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.sketches.kinds import KINDS
from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.job_file.input_settings import read_input
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.job_file.template import starter_job
from fastgame_beam.pipelines.job_file.yaml_file import load_settings
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.support import FASTGAME
from tests.transforms.inputs.formats.event_files import logical, record, write_avro


def start(path):
    job = path.with_name("job.yaml")
    job.write_text(starter_job(str(path)).job)
    return load_settings(job)


def test_the_job_comes_from_the_schema_and_leaves_the_rest_to_fill_in(tmp_path):
    schema = record(miles="double", at=logical("long", "timestamp-millis"), dest="string")
    path = write_avro(tmp_path / "a b.avro", schema, [{"miles": 1.0, "at": 1, "dest": "ATL"}])
    job, text = start(path), starter_job(str(path)).job
    assert read_input(job["input"], tmp_path) == Input((str(path),), time="at")
    for unfilled in (
        job["releases"]["counts"]["key"].text,
        job["releases"]["counts"]["keys"].items,
        job["steps"]["start"].text,
        job["privacy"]["rho"].number,
    ):
        with pytest.raises(FastGameError, match="is still FILL_IN"):
            unfilled()
    write_avro(path, schema, [{"miles": 9.0, "at": 99, "dest": "ORD"}] * 3)
    assert starter_job(str(path)).job == text


def test_the_unit_of_a_plain_number_is_not_guessed(tmp_path):
    job = start(write_avro(tmp_path / "a.avro", record(ts="long"), []))
    with pytest.raises(FastGameError, match="time_unit: is still FILL_IN"):
        read_input(job["input"], tmp_path)


def test_odd_column_names_cannot_steer_the_job_or_the_terminal(tmp_path):
    (tmp_path / "a.csv").write_text('Order date,"a: #{b}\nrho: 1\u2028é"\n2024-01-02,x\n')
    job = start(tmp_path / "a.csv").allow("input", "steps", "privacy", "releases", "output")
    assert job["input"]["time"].text() == "Order date"
    assert r"a: #{b}\nrho: 1\u2028é" in starter_job(str(tmp_path / "a.csv")).advice


def test_a_change_stream_gets_its_envelope(tmp_path):
    schema = record(
        op="string", before=["null", record("Row", dest="string")], after=["null", "Row"]
    )
    job = start(write_avro(tmp_path / "a.avro", schema, []))
    assert read_input(job["input"], tmp_path).envelope == "debezium"
    assert "\n  dest: text" in starter_job(str(tmp_path / "a.avro")).advice


def write_json(path, record):
    path.write_text(json.dumps(record) + "\n")


# Each writes a file that holds one private word, where a reader could take it for a field's name.
HIDING_PLACES = {
    "map.jsonl": lambda p, word: write_json(p, {"time": "2024-01-02", "likes": {word: "yes"}}),
    "keyed.jsonl": lambda p, word: write_json(p, {word: {"time": "2024-01-02", "n": 1.5}}),
    "flat.jsonl": lambda p, word: write_json(p, {f"{word}_time": "2024-01-02", word: 1}),
    "dates.jsonl": lambda p, word: write_json(p, {"seen": {word: "2024-01-02"}}),
    "headerless.csv": lambda p, word: p.write_text(f"2024-01-02,{word}\n2024-01-03,x\n"),
    "headerless.tsv": lambda p, word: p.write_text(f"{word}\t1704153600\nx\t1704153601\n"),
    "pivoted.csv": lambda p, word: p.write_text(f"period,{word}\n2024-01-02,1\n"),
    "inferred.parquet": lambda p, word: pd.DataFrame({"likes": [{word: "yes"}]}).to_parquet(p),
    "pivoted.parquet": lambda p, word: pd.DataFrame({word: [pd.Timestamp(0)]}).to_parquet(p),
}


@pytest.mark.parametrize("name", HIDING_PLACES)
def test_the_job_is_the_same_whatever_a_record_holds(tmp_path, name):
    jobs = set()
    for word in ("alice", "bob@example.org", "1980-02-03", "date with Carol"):
        HIDING_PLACES[name](tmp_path / name, word)
        jobs.add(starter_job(str(tmp_path / name)).job)
    assert len(jobs) == 1


def test_a_first_row_is_not_a_header_even_if_it_reads_like_one(tmp_path):
    (tmp_path / "a.csv").write_text("2024-01-02,Order created\n2024-01-03,Order paid\n")
    job, advice = starter_job(str(tmp_path / "a.csv"))
    assert "Order" not in job + advice
    assert "no header" in advice


@pytest.mark.parametrize("person", ["user_id", "email", "tailnum", "dest"])
def test_no_field_is_proposed_as_the_key(tmp_path, person):
    (tmp_path / "a.csv").write_text(f"createdAt,{person},city\n2024-01-02,x,y\n")
    job = start(tmp_path / "a.csv")
    assert job["input"]["time"].text() == "createdAt"
    with pytest.raises(FastGameError, match="key: is still FILL_IN"):
        job["releases"]["counts"]["key"].text()


@pytest.mark.slow
def test_the_fields_are_shown_beside_the_job_and_not_in_it(tmp_path):
    HIDING_PLACES["map.jsonl"](tmp_path / "a.jsonl", "alice")
    done = subprocess.run(
        [*FASTGAME, "init", tmp_path / "a.jsonl"], capture_output=True, text=True, check=True
    )
    assert "time: time" in done.stdout
    assert "alice" not in done.stdout
    assert "NOT private" in done.stderr
    assert "likes.alice: text" in done.stderr


def test_a_file_without_fields_is_refused(tmp_path):
    (tmp_path / "a.csv").touch()
    with pytest.raises(FastGameError, match="has no fields"):
        starter_job(str(tmp_path / "a.csv"))


@pytest.mark.parametrize("name", ["job.yaml", "jobs/job.yaml"])
def test_the_job_finds_its_input_from_the_folder_it_is_written_to(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("time,city\n2024-01-02,x\n")
    (job := tmp_path / name).parent.mkdir(exist_ok=True)
    assert main(["init", "a.csv", "--output", name]) == 0
    assert read_input(load_settings(job)["input"], job.parent).paths == (str(tmp_path / "a.csv"),)


def filled_in(text):
    """With every commented release in use, and a value for each placeholder."""
    head, releases = text.split("releases:\n")
    releases = re.sub(r"^  # (?!Further)", "  ", releases, flags=re.MULTILINE)
    text = f"{head}releases:\n{releases}".replace("[FILL_IN, FILL_IN]", "[0, 5]")
    values = {"start": "2024-01-01", "count": 7, "rho": 1, "min": 0, "max": 9, "keys": "[a]"}
    for key, value in (values | {"allowance": 5, "max_events": 4}).items():
        text = text.replace(f"{key}: FILL_IN", f"{key}: {value}")
    return text.replace("FILL_IN", "x")


@pytest.mark.parametrize("changes", [False, True], ids=["events", "debezium"])
def test_it_offers_every_kind_that_the_input_allows_and_each_can_be_filled_in(tmp_path, changes):
    schema = record(at=logical("long", "timestamp-millis"))
    if changes:
        schema = record(op="string", after=["null", record("Row", x="double")])
    path = write_avro(tmp_path / "a.avro", schema, [])
    (tmp_path / "job.yaml").write_text(filled_in(starter_job(str(path)).job))
    sketches = [each.release.sketch for each in read_job(tmp_path / "job.yaml").plan.releases]
    assert {sketch.kind for sketch in sketches} == set(KINDS) - ({"distinct"} if changes else set())
    assert any(sketch.discovers for sketch in sketches)
