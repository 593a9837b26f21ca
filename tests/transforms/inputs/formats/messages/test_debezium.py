import base64
import json

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.messages.broker_messages import MessageDecoder
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.support import Project, during
from tests.transforms.inputs.formats.event_files import (
    encode,
    faults,
    keys,
    keys_of,
    numbers,
    read,
    record,
    signs,
    times,
    write_avro,
)


def row(dest, cents):
    return {"dest": dest, "price": cents.to_bytes(2, signed=True), "made": 7_000_000}


def change(op, before, after, at):
    return {"op": op, "before": before, "after": after, "source": {"ts_ms": at}}


CHANGES = [
    change("r", None, row("ATL", 150), 1),
    change("u", row("ATL", 150), row("ORD", -5), 2),
    change("u", None, row("LAX", 1), 3),
    change("d", row("ORD", -5), None, 4),
    change("t", None, None, 5),
    change("c", None, row("JFK", 0), 6),
]
DECIMAL, MICROS = "org.apache.kafka.connect.data.Decimal", "io.debezium.time.MicroTimestamp"
ROW = record(
    "Value",
    dest="string",
    price={"type": "bytes", "connect.name": DECIMAL, "connect.parameters": {"scale": "2"}},
    made={"type": "long", "connect.name": MICROS},
)
ENVELOPE = record(
    op="string",
    before=["null", ROW],
    after=["null", "Value"],
    source=record("Source", ts_ms="long"),
)
CONNECT_ROW = [
    {"field": "price", "type": "bytes", "name": DECIMAL, "parameters": {"scale": "2"}},
    {"field": "made", "type": "int64", "name": MICROS},
]
CONNECT = {
    "type": "struct",
    "fields": [
        {"field": name, "type": "struct", "fields": CONNECT_ROW} for name in ("before", "after")
    ],
}


def connect_json(payload):
    wrapped = {"schema": CONNECT, "payload": payload}
    return json.dumps(wrapped, default=lambda raw: base64.b64encode(raw).decode())


@pytest.fixture(params=["avro", "jsonl", "plain", "json"])
def read_changes(request, tmp_path):
    def read_changes(fields, **settings):
        settings["envelope"] = "debezium"
        texts = [connect_json(payload) for payload in [*CHANGES, None]]
        if request.param == "avro":
            return read(write_avro(tmp_path / "a", ENVELOPE, CHANGES), fields, **settings)
        if request.param == "jsonl":
            (tmp_path / "a").write_text("\n".join(texts))
            return read(tmp_path / "a", fields, **settings)
        payloads = [text.encode() for text in texts[:-1]]
        if request.param == "plain":
            payloads = [encode(ENVELOPE, payload) for payload in CHANGES]
        schemas = ((None, json.dumps(ENVELOPE)),)
        input = Input(kafka=Kafka("", "t"), framing=request.param, schemas=schemas, **settings)
        return [MessageDecoder(input, fields).decode([*payloads, None], range(1000, 8000, 1000))]

    return read_changes


def test_changes_become_signed_events_and_half_an_update_none(read_changes):
    batches = read_changes(["dest", "price"])
    assert signs(batches) == [1, -1, 1, -1, 1]
    assert keys(batches, "dest") == keys_of(["ATL", "ATL", "ORD", "ORD", "JFK"])
    assert numbers(batches, "price") == [1.5, 1.5, -0.05, -0.05, 0]
    assert times(batches) == [1000, 2000, 2000, 4000, 6000]
    reasons = sorted(fault.reason[:12] for fault in faults(batches))
    assert reasons == ["`before` is ", "a truncation"]


def test_a_time_takes_its_unit_from_the_connect_name(read_changes):
    assert times(read_changes([], time="after.made")) == [7_000_000] * 5


def test_a_misspelt_column_is_refused_by_its_own_name(tmp_path):
    write_avro(tmp_path / "a.avro", ENVELOPE, CHANGES)
    (tmp_path / "a.jsonl").write_text(connect_json(CHANGES[0]))
    assert signs(read(tmp_path / "a.jsonl", ["dest"], envelope="debezium")) == [1]
    for name in ("a.avro", "a.jsonl"):
        with pytest.raises(FastGameError, match=r"no field `dst`\. Did you mean `dest`"):
            read(tmp_path / name, ["dst"], envelope="debezium")


def test_the_envelopes_clock_keeps_its_unit_whatever_its_neighbours_hold(tmp_path):
    changes = [change("c", None, {"dest": "ATL"}, at) for at in (1, None, 3, "19700102")]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, changes)))
    found = times(read(tmp_path, envelope="debezium", time_format="%Y%m%d"))
    assert found == [1000, None, 3000, 86_400_000_000]


@pytest.mark.slow
@pytest.mark.parametrize("ending", [{"op": "c"}, {"source": {"snapshot": "last"}}])
def test_a_second_snapshot_is_refused_until_the_job_says_when_the_first_ended(tmp_path, ending):
    def add(step, *changes):
        sent = {"op": "r", "before": None, "after": {"key": "a"}, "ts_ms": during(step) // 1000}
        (tmp_path / f"{step}.jsonl").write_text("\n".join(json.dumps(sent | c) for c in changes))

    input = {"path": "*.jsonl", "envelope": "debezium", "time": "ts_ms"}
    project = Project(tmp_path, input=input)
    add(1, {}, {}, ending)
    project.run(1)
    add(2, {}, {}, {}, {"op": "c"})
    with pytest.raises(FastGameError, match=r"initial_load_ends: 2020-01-01T12:00:00\.001Z"):
        project.run(2)
    project.change(input=input | {"initial_load_ends": "2020-01-01T12:00:00.001Z"})
    project.run(2)
    assert project.series("a") == [3, 4]
