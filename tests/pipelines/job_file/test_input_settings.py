import pickle
import subprocess
import sys

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.input_settings import read_input
from fastgame_beam.pipelines.job_file.yaml_file import load_settings
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.settings.filters import read_where


@pytest.fixture
def load(tmp_path):
    (tmp_path / "a.avsc").write_text('"string"')

    def load(text):
        (tmp_path / "job.yaml").write_text(f"input: {text}")
        return load_settings(tmp_path / "job.yaml")["input"]

    return load


def test_paths_are_relative_to_the_job_file(load, tmp_path):
    input = read_input(load("{path: [a/*.avro, /b, 'hdfs://c', 'file:///d'], time: at}"), tmp_path)
    assert input == Input(paths=(f"{tmp_path}/a/*.avro", "/b", "hdfs://c", "/d"), time="at")


def test_an_own_input_inherits_what_it_does_not_say(load, tmp_path):
    base = Input(kafka=Kafka("k", "t"), time="at", time_unit="s", sign="change")
    assert read_input(load("/b"), tmp_path, base) == Input(
        ("/b",), time="at", time_unit="s", sign="change"
    )
    own = read_input(load("{path: /b, time_format: '%Y%m%d', sign: none}"), tmp_path, base)
    assert own == Input(("/b",), time="at", time_format="%Y%m%d")


def test_a_live_input_carries_its_schemas_and_needs_no_time(load, tmp_path):
    kafka = "{servers: [a, b], topic: t, config: {x: y}}"
    text = f"{{kafka: {kafka}, framing: confluent, schemas: {{7: a.avsc}}}}"
    input = read_input(load(text), tmp_path)
    assert input.kafka == Kafka("a,b", "t", config=(("x", "y"),))
    assert (input.live, input.signed, input.schemas) == (True, False, ((7, '"string"'),))
    assert {pickle.loads(pickle.dumps(input))} == {input}


FILE, TOPIC = "path: a, time: at", "pubsub: {topic: projects/p/topics/t}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("path: a, time: []", "names no field"),
        (f"{FILE}, max_rejected: 5", "share from 0 to 1"),
        (f"{FILE}, types: {{a: money}}", "not a type"),
        ("time: at", "names no source"),
        ("path: [], time: at", "lists no path"),
        (f"{FILE}, time_zone: UTC", "Did you mean `timezone`"),
        (f"{FILE}, timezone: Europe/Pariss", "Did you mean `Europe/Paris`"),
        (f"{FILE}, time_format: dd/MM/yyyy", "year, month and day"),
        (f"{FILE}, time_format: '%Y-%m-%d %Z'", "depend on the machine"),
        (f"{FILE}, time_format: '%Y-%m-%d %I:%M'", "needs `%p`"),
        (f"{FILE}, sign: s, envelope: debezium", "cannot go with `sign`"),
        (f"{FILE}, encoding: ansi-ish", "not an encoding"),
        (f"{FILE}, delimiter: ab", "one character"),
        (f"{FILE}, expected_events: 0", "between 1"),
        (f"{FILE}, framing: json", "does not apply to files"),
        (f"{FILE}, {TOPIC}", "cannot go with `path`"),
        (TOPIC, "`framing` is missing"),
        (f"{TOPIC}, framing: plain", "exactly one"),
        (f"{TOPIC}, framing: plain, schemas: b.avsc", "cannot read the schema"),
        (f"{TOPIC}, framing: confluent, schemas: a.avsc", "need `registry"),
        (f"{TOPIC}, framing: confluent, registry: 'https://a:b@c'", "no credential"),
        ("pubsub: {topic: t}, framing: json", "projects/PROJECT/topics/NAME"),
    ],
)
def test_a_wrong_input_is_refused_with_its_fix(load, tmp_path, text, message):
    with pytest.raises(FastGameError, match=f"line 1: input.*{message}"):
        read_input(load(f"{{{text}}}"), tmp_path)


def test_where_takes_a_value_a_list_or_a_range(load):
    where = read_where(load("{c: {min: 1}, b: [603.0, 007], a: NO}"))
    assert where.describe() == {"a": ["NO"], "b": ["007", "603"], "c": {"min": 1}}


@pytest.mark.parametrize("condition", ["[]", "{}", "{min: 2, max: 2}", "{over: 1}", "[[1]]", ""])
def test_a_condition_that_keeps_nothing_or_is_unknown_is_refused(load, condition):
    with pytest.raises(FastGameError, match=r"input\.a"):
        read_where(load(f"{{a: {condition} }}"))


@pytest.mark.slow
def test_reading_settings_imports_neither_beam_nor_polars():
    code = "import sys, fastgame_beam.pipelines.job_file.input_settings; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"apache_beam", "polars"} & set(modules)
