"""One unit's arbitrary records, in any place and format, stop no run and move nobody's events."""

import io
import json
import random

import fastavro
import numpy as np
import pytest

from fastgame_beam.core.events import Events
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.runs.input_summary import find_problems, inspect_batches
from fastgame_beam.transforms.inputs.connectors.conversion import ToEvents
from fastgame_beam.transforms.inputs.events.extraction import fields_of
from fastgame_beam.transforms.inputs.events.unit_accounts import unit_limit
from fastgame_beam.transforms.inputs.formats.files import read_split, split_file
from fastgame_beam.transforms.inputs.formats.listing import list_files
from fastgame_beam.transforms.inputs.formats.messages.broker_messages import MessageDecoder
from fastgame_beam.transforms.inputs.quality import crowd
from fastgame_beam.transforms.inputs.quality.inspection import Inspection
from fastgame_beam.transforms.inputs.quality.stop_rule import decide_privately
from fastgame_beam.transforms.inputs.values.batch import Batch
from tests.privacy.odd_records import (
    FIELDS,
    LAYOUTS,
    ODD_UNIT,
    TERMS,
    mixed,
    odd_records,
    ordinary_records,
)
from tests.support import KEY, Project

AMOUNT = {"field": "amount", "min": 0, "max": 9}
SECTIONS = {
    "privacy": {"rho": 1e12, "unit": {"field": "user", "max_events": 2}},
    "releases": {
        "terms": {"kind": "counts", "key": "term", "keys": [*TERMS, "2.50", "true"]},
        "spent": {"kind": "sums", "value": AMOUNT, "where": {"note": "fine"}},
        "large": {"kind": "counts", "where": {"amount": {"min": 5}}},
    },
}
SCHEMA = {"type": "record", "name": "E", "fields": [{"name": n, "type": "string"} for n in FIELDS]}


@pytest.fixture(autouse=True)
def unluckiest_noise(monkeypatch):
    monkeypatch.setattr(crowd, "_laplace", lambda _: 1e9)


def others_events(job, batches):
    """Judges batches as a later run does. Returns the kept events of all units but the odd one."""
    (source,) = job.sources
    _, extractions, inspections = zip(*inspect_batches(job, source, batches), strict=True)
    problems, _ = find_problems(
        job, {source.label: Inspection.merged(inspections)}, (), first=False
    )
    decide_privately(problems, crowd.CrowdTest(KEY, "stop run 2"))

    limit = unit_limit(job.plan)
    for extraction in extractions:
        limit.add(extraction.events)
    kept = Events.concatenate([events for events, _ in limit.admit(2**62)])
    odd_unit = Batch.from_columns({"user": [ODD_UNIT]}, [0]).units("user")[0].view(np.int64)
    others = np.flatnonzero((kept.unit != odd_unit).any(axis=1))
    return len(others), kept.take(others[np.argsort(kept.unit[others, 0])]).pack()


def variants(rng, ordinary):
    """The ordinary records with a few odd ones, and with more odd ones than ordinary."""
    for count in (1, 3, 8, 150):
        yield mixed(rng, ordinary, odd_records(rng, count))


def settings_of(layout):
    listed = {k: list(v) if isinstance(v, tuple) else v for k, v in layout.settings.items()}
    return {"path": "in", "time": "at"} | listed


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.label)
def test_in_a_file(tmp_path, layout):
    rng = random.Random(layout.label)
    job = read_job(Project(tmp_path, input=settings_of(layout), **SECTIONS).file)
    (source,) = job.sources
    (tmp_path / "in").mkdir()

    def read(number, records):
        path = layout.write(tmp_path / "in" / f"{number}-{layout.name}", records)
        (file,) = list_files(source.input)
        splits = split_file(file, source.input, fields_of(job.plan, source.feeds))
        found = others_events(job, [batch for split in splits for batch in read_split(split)])
        path.unlink()
        return found

    ordinary = ordinary_records(rng, 120)
    expected = read(0, ordinary)
    assert expected[0] == 120
    for number, records in enumerate(variants(rng, ordinary), 1):
        assert read(number, records) == expected


def avro_body(record):
    """Text is stored as its bytes, so that it need not be valid."""
    schema = SCHEMA | {"fields": [{"name": name, "type": "bytes"} for name in FIELDS]}
    cells = {name: text.encode("utf-8", "surrogatepass") for name, text in record.items()}
    fastavro.schemaless_writer(body := io.BytesIO(), schema, cells)
    return body.getvalue()


def single_object(record):
    canonical = fastavro.schema.to_parsing_canonical_form(SCHEMA)
    fingerprint = fastavro.schema.fingerprint(canonical, "CRC-64-AVRO")
    return b"\xc3\x01" + bytes.fromhex(fingerprint) + avro_body(record)


def change(record):
    return json.dumps({"op": "c", "before": None, "after": record, "ts_ms": 1}).encode()


MESSAGES = {
    "json": ({"framing": "json"}, lambda record: json.dumps(record).encode()),
    "debezium": ({"framing": "json", "envelope": "debezium"}, change),
    "plain": ({"framing": "plain", "schemas": "e.avsc"}, avro_body),
    "single-object": ({"framing": "single-object", "schemas": ["e.avsc"]}, single_object),
    "confluent": (
        {"framing": "confluent", "schemas": {7: "e.avsc"}},
        lambda record: b"\0\0\0\0\7" + avro_body(record),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MESSAGES)
def test_in_messages(tmp_path, name):
    rng = random.Random(name)
    settings, encode = MESSAGES[name]
    (tmp_path / "e.avsc").write_text(json.dumps(SCHEMA))
    input = {"kafka": {"servers": "localhost:1", "topic": "orders"}, "time": "at"} | settings
    job = read_job(Project(tmp_path, input=input, **SECTIONS).file)
    (source,) = job.sources
    live = ToEvents(source.input, source.feeds, job.plan, str(tmp_path / "rejects"))
    decoder = MessageDecoder(source.input, live.fields)

    def read(records):
        batch = decoder.decode([*map(encode, records)], [0] * len(records))
        assert len(Events.unpack(live.convert(batch)[0])) >= 120
        return others_events(job, [batch])

    ordinary = ordinary_records(rng, 120)
    expected = read(ordinary)
    assert expected[0] == 120
    for _ in range(3):
        for records in variants(rng, ordinary):
            assert read(records) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout", [LAYOUTS[0], *LAYOUTS[-4::2], LAYOUTS[-1]], ids=lambda x: x.label
)
def test_in_a_whole_run(tmp_path, layout):
    """Small files are joined on this road, and one of them holds only the odd unit's records."""
    rng = random.Random(layout.label)
    project = Project(tmp_path, input=settings_of(layout), **SECTIONS)
    (tmp_path / "in").mkdir()
    layout.write(tmp_path / "in" / f"1-{layout.name}", ordinary_records(rng, 5))
    project.run(1)
    time = "2020-01-02T12:00:00Z"
    ordinary = ordinary_records(rng, 120, time)
    layout.write(tmp_path / "in" / f"2-{layout.name}", mixed(rng, ordinary, odd_records(rng, 200)))
    layout.write(tmp_path / "in" / f"3-{layout.name}", odd_records(rng, 200, time))
    project.run(2)
    assert round(sum(project.series(term, "terms")[-1] for term in TERMS)) == 125
