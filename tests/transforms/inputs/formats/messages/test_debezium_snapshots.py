"""Snapshots that repeat, begin again, or run beside the changes.

The envelopes are written here, with the marks that Debezium's relational connectors set.
"""

import json
import random
import re
from dataclasses import replace

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.messages.broker_messages import MessageDecoder
from fastgame_beam.transforms.inputs.formats.messages.debezium_snapshots import Load
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka
from fastgame_beam.transforms.inputs.values.spec import Input
from tests.support import Project, during
from tests.transforms.inputs.formats.event_files import encode, record

INPUT = {"path": "*.jsonl", "envelope": "debezium", "time": "ts_ms"}
VERSION_2 = ("first", "true", "true", "last")
VERSION_1 = ("true", "true", "true", "last")


def snapshot(*marks, **source):
    return [{"op": "r", "after": {"key": "a"}, "source": {"snapshot": m} | source} for m in marks]


def change(op, before=None, after=None):
    rows = {"before": before and {"key": before}, "after": after and {"key": after}}
    return {"op": op, "source": {"snapshot": "false"}} | rows


def stamped(step, envelopes):
    start = during(step) // 1000
    return [json.dumps({"before": None, "ts_ms": start + n} | e) for n, e in enumerate(envelopes)]


def add(project, step, *envelopes):
    (project.folder / f"{step}.jsonl").write_text("\n".join(stamped(step, envelopes)) + "\n")


def follow_advice(project, step, pattern):
    with pytest.raises(FastGameError, match=pattern) as refusal:
        project.run(step)
    key, value = re.search(r"`(initial_load_starts): (\S+)`", str(refusal.value)).groups()
    project.change(input=project.settings["input"] | {key: value})


def load_of(envelopes, **settings):
    input = Input(kafka=Kafka("", "t"), framing="json", envelope="debezium", **settings)
    messages = [text.encode() for text in envelopes]
    return Load.of(MessageDecoder(input, ["key"]).decode(messages, [0] * len(messages))), input


@pytest.mark.slow
@pytest.mark.parametrize(
    ("marks", "first", "second"),
    [(VERSION_2, {}, {}), (VERSION_1, {"lsn": 100}, {"lsn": 140})],
    ids=["by its mark", "by its place in the log"],
)
def test_a_snapshot_that_began_again_counts_once(tmp_path, marks, first, second):
    project = Project(tmp_path, input=INPUT)
    attempts = *snapshot(*marks[:2], **first), *snapshot(*marks, **second)
    add(project, 1, *attempts, change("u", "a", "b"))
    follow_advice(project, 1, "began again at 2020-01-01T12:00:00.002Z")
    project.run(1)
    assert (project.series("a"), project.series("b")) == ([3], [1])


@pytest.mark.slow
def test_a_job_that_counted_the_interrupted_snapshot_cannot_go_on(tmp_path):
    project = Project(tmp_path, input=INPUT)
    add(project, 1, *snapshot("first", "true"))
    project.run(1)
    add(project, 2, *snapshot(*VERSION_2))
    project.change(input=INPUT | {"initial_load_ends": "2020-01-02"})
    with pytest.raises(FastGameError, match="no whole snapshot"):
        project.run(2)
    project.change(input=INPUT)
    follow_advice(project, 2, "began again")
    with pytest.raises(FastGameError, match="has already counted"):
        project.run(2)
    assert project.series("a") == [2]


@pytest.mark.parametrize("ends", [None, "2020-01-01T12:00:00.001Z", "2020-01-05"])
def test_a_table_that_an_incremental_snapshot_loads_is_refused(tmp_path, ends):
    project = Project(tmp_path, input=INPUT | ({"initial_load_ends": ends} if ends else {}))
    add(project, 1, change("d", "a"), *snapshot("incremental", "incremental"))
    with pytest.raises(FastGameError, match="initial or a blocking snapshot"):
        project.run(1)


@pytest.mark.slow
def test_an_incremental_snapshot_of_a_loaded_table_is_left_out(tmp_path):
    project = Project(tmp_path, input=INPUT)
    add(project, 1, *snapshot(*VERSION_2))
    project.run(1)
    add(project, 2, change("u", "a", "b"), *snapshot("incremental"), change("d", "a"))
    with pytest.raises(FastGameError, match=r"incremental.*such as 2020-01-01T12:00:00\.004Z"):
        project.run(2)
    project.change(input=INPUT | {"initial_load_ends": "2020-01-01T12:00:00.004Z"})
    project.run(2)
    assert project.series("a") == [4, 2]


@pytest.mark.slow
def test_the_operator_can_say_that_a_table_was_empty_at_first(tmp_path):
    project = Project(tmp_path, input=INPUT | {"initial_load_ends": "2020-01-01"})
    add(project, 1, change("c", None, "a"))
    project.run(1)
    add(project, 2, *snapshot("incremental"))
    follow_advice(project, 2, "no whole snapshot")
    project.run(2)
    assert project.series("a") == [1, 1]


def test_the_next_table_of_a_snapshot_is_no_restart():
    one = snapshot("first", "last_in_data_collection", table="one")
    two = snapshot("first_in_data_collection", "last", table="two")
    load, input = load_of(stamped(1, one + two), initial_load_ends=during(2))
    load.check(input)
    assert len(load.tables) == 2


def test_avro_envelopes_show_what_json_ones_do():
    source = record("Source", snapshot="string", table="string", lsn=["null", "long"])
    row = ["null", record("Row", key="string")]
    schema = record(op="string", ts_ms="long", before=row, after=["null", "Row"], source=source)
    rows = [("one", 7), ("two", None), ("one", 9)]
    texts = stamped(1, [snapshot("true", table=table, lsn=lsn)[0] for table, lsn in rows])
    expected, input = load_of(texts)
    input = replace(input, framing="plain", schemas=((None, json.dumps(schema)),))
    messages = [encode(schema, json.loads(text)) for text in texts]
    assert Load.of(MessageDecoder(input, ["key"]).decode(messages, [0] * 3)) == expected
    assert len(expected.tables) == 2


def test_loads_join_alike_in_any_order_and_through_json():
    attempts = [snapshot("true", "true", "true", lsn=lsn) for lsn in (7, 9, 12)]
    envelopes = stamped(1, [each for attempt in attempts for each in attempt])
    whole, _ = load_of(envelopes)
    rng = random.Random(0)
    for _ in range(20):
        rng.shuffle(envelopes)
        joined = Load()
        for start in range(0, len(envelopes), 2):
            part, _ = load_of(envelopes[start : start + 2])
            joined = Load(*json.loads(json.dumps(joined))).joined(part)
        assert joined == whole


def test_a_stored_load_of_two_numbers_still_vouches_for_its_table():
    load, input = load_of(stamped(2, snapshot("incremental")), initial_load_ends=during(2))
    with pytest.raises(FastGameError, match="no whole snapshot"):
        load.check(input)
    Load(*[5, 5]).joined(load).check(input)
