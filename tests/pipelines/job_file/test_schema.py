"""The JSON Schema agrees with the reader, and accepts every job that we show."""

import copy
import json
import re

import jsonschema
import pytest
import yaml

from fastgame_beam.core import FastGameError
from fastgame_beam.core.sketches.kinds import KINDS
from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.job_file.schema import job_schema
from tests.support import ROOT, START

SCHEMA = job_schema()
VALIDATOR = jsonschema.Draft7Validator(SCHEMA)
VALUE = {"field": "x", "min": 0, "max": 5}
JOB = {
    "input": {"kafka": {"servers": "localhost:1", "topic": "t"}, "framing": "json"},
    "steps": {"start": START, "every": "1d", "count": 8},
    "privacy": {
        "rho": 1,
        "unit": {"field": "user", "max_events": 2},
        "ledger": {"path": "ledger", "rho": 2},
    },
    "releases": {
        "counts": {"kind": "counts", "key": "k", "keys": ["a"], "sketch": {"rows": 3}},
        "sums": {"kind": "sums", "value": dict(VALUE), "input": {"time": "at"}},
        "means": {"kind": "means", "value": dict(VALUE)},
        "distinct": {"kind": "distinct", "of": "basket"},
        "stddevs": {"kind": "stddevs", "value": dict(VALUE)},
        "quantiles": {"kind": "quantiles", "value": dict(VALUE), "quantiles": [0.5], "bins": 5},
        "ranges": {"kind": "ranges", "dimensions": {"x": {"min": 0, "max": 8, "bins": 8}}},
        "join": {"kind": "join", "left": {"key": "k"}, "right": {"key": "k"}},
    },
    "queries": {"pubsub": {"topic": "projects/p/topics/q"}, "framing": "json"},
    "output": {"path": "out"},
}


def as_an_editor_reads(text):
    """YAML 1.2 has no dates."""
    return json.loads(json.dumps(yaml.safe_load(text), default=str))


def shown_jobs():
    for path in sorted(ROOT.glob("configs/*.yaml")):
        yield pytest.param(path.read_text(), id=path.name)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        for text in re.findall(r"^```yaml\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
            if re.search("^releases:", text, re.MULTILINE):
                yield pytest.param(text, id=page.name)


@pytest.mark.parametrize("text", list(shown_jobs()))
def test_it_accepts_every_job_that_we_show(text):
    VALIDATOR.validate(as_an_editor_reads(text))


def mappings_in(value, path=()):
    if isinstance(value, dict):
        yield path
        for key, inner in value.items():
            yield from mappings_in(inner, (*path, key))


def keys_in(schema):
    if isinstance(schema, dict):
        yield from schema.get("properties", ())
    if isinstance(schema, dict | list):
        for inner in schema.values() if isinstance(schema, dict) else schema:
            yield from keys_in(inner)


def edited(path, edit):
    job = mapping = copy.deepcopy(JOB)
    for key in path:
        mapping = mapping[key]
    edit(mapping)
    return job


@pytest.fixture
def refusal(tmp_path):
    def read(job):
        (tmp_path / "job.yaml").write_text(json.dumps(job))
        try:
            read_job(tmp_path / "job.yaml")
        except FastGameError as error:
            return str(error)
        return ""

    return read


def test_the_job_of_these_tests_is_valid_and_has_every_kind(refusal):
    assert refusal(JOB) == ""
    VALIDATOR.validate(JOB)
    assert set(JOB["releases"]) == set(KINDS)


# The user names the keys of `releases` and of `dimensions`.
DECLARED = [path for path in mappings_in(JOB) if path[-1:] not in [("releases",), ("dimensions",)]]


@pytest.mark.slow
@pytest.mark.parametrize("path", DECLARED, ids=".".join)
def test_it_knows_a_key_exactly_where_the_reader_does(path, refusal):
    """Each key of the whole schema is tried in each mapping, with a value that nothing takes."""
    for key in sorted({*keys_in(SCHEMA), "nonsense"}):
        job = edited(path, lambda mapping, key=key: mapping.setdefault(key, [[[]]]))
        if job != JOB:
            unknown = re.search(rf"\b{key}: (unknown key|does not apply to `kind)", refusal(job))
            errors = [e.validator for e in VALIDATOR.iter_errors(job)]
            assert bool(unknown) == ("additionalProperties" in errors), key


@pytest.mark.parametrize("path", DECLARED, ids=".".join)
def test_it_requires_no_key_that_the_reader_can_do_without(path, refusal):
    mapping = JOB
    for key in path:
        mapping = mapping[key]
    for key in mapping:
        job = edited(path, lambda mapping, key=key: mapping.pop(key))
        assert VALIDATOR.is_valid(job) or refusal(job), key


@pytest.mark.parametrize(
    ("path", "wrong"),
    [
        (("steps",), {"count": "many"}),
        (("privacy",), {"mechanism": "btl"}),
        (("releases", "counts"), {"kind": "count"}),
        (("releases", "sums", "value"), {"min": [1]}),
    ],
)
def test_both_refuse_a_value_of_the_wrong_type(path, wrong, refusal):
    job = edited(path, lambda mapping: mapping.update(wrong))
    assert refusal(job)
    assert not VALIDATOR.is_valid(job)


def test_the_command_prints_a_valid_schema(capsys):
    assert main(["schema"]) == 0
    printed = json.loads(capsys.readouterr().out)
    jsonschema.Draft7Validator.check_schema(printed)
    assert printed == SCHEMA
