"""An ad hoc query of a key of several fields finds that key, however it is spelt."""

import csv

import pytest
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core import Privacy, Sketch
from fastgame_beam.transforms import PrivateCounts, Steps
from fastgame_beam.transforms.stages import clock
from tests.support import START, Project, run_pipeline, stamped
from tests.transforms.stages.by_hand import Stages

KEY = '["x","y"]'


def counts(fields="ab"):
    steps = Steps("1970-01-01", "1s", 2)
    return PrivateCounts([*fields], sketch=Sketch(), steps=steps, privacy=Privacy(1e12))


def answers(queries, fields="ab"):
    def build(pipeline):
        events = stamped(pipeline, [(0, {"a": "x", "b": "y", "c": "z"})] * 3)
        asked = stamped(pipeline, [(0, query) for query in queries], "Asked")
        return {"events": events, "queries": asked} | counts(fields)

    return sorted((answer.query, answer.estimate) for answer in run_pipeline(build))


@pytest.mark.slow
@pytest.mark.parametrize("asked", [("x", "y"), ["x", "y"], '["x", "y"]'], ids=repr)
def test_a_composite_takes_each_form_with_or_without_a_name(asked):
    assert answers([asked, ("mine", asked)]) == [(KEY, 3), ("mine", 3)]


@pytest.mark.slow
def test_a_key_with_another_number_of_fields_is_left_out(caplog):
    assert answers(["x", ("x", "y", "z"), ("mine", ("x", "y", "z")), "[" * 10**5]) == []
    assert caplog.text.count("Leaving out a query") == 4
    assert answers([("x", "y"), ("x", "y", "z")], "abc") == [('["x","y","z"]', 3)]


def test_a_restored_composite_answers_queries_from_before_and_after():
    def ask(stages, composite, query):
        pack = composite._pack_queries(stages.plan, composite._arguments.reading)
        for packed in pack.fn.process(query, stages.plan, Timestamp(1.5)):
            stages.send("clock", (clock.KEY, packed))

    stages = Stages(first := counts())
    stages.add(0.5, **{"key a": "x", "key b": "y"})
    ask(stages, first, ("x", "y"))
    stages.release(1)
    restored = Stages(second := counts(), stages.save())
    ask(restored, second, ("later", '["x", "y"]'))
    restored.release(2)
    found = {row.query: row.estimate for row in restored.assembled[-1].rows()}
    assert found == {KEY: 1, "later": 1}


@pytest.mark.slow
def test_a_job_reads_such_a_key_from_text_in_every_run(tmp_path):
    hits = {"kind": "counts", "key": ["key", "side"], "sketch": {"rows": 3, "width": 64}}
    project = Project(tmp_path, releases={"hits": hits}, queries={"path": "asked/*.csv"})
    project.add("events", [{"step": 1, "key": "x", "side": "y"}] * 3)
    (tmp_path / "asked").mkdir()
    for step in (1, 2):
        with open(tmp_path / f"asked/{step}.csv", "w", newline="") as file:
            rows = [[START, "hits", key, step] for key in ('["x", "y"]', "x")]
            csv.writer(file).writerows([["time", "release", "key", "name"], *rows])
        project.run(step)
    assert [(row["query"], row["estimate"]) for row in project.rows()] == [("1", 3), ("2", 3)]
