"""`allowance: auto` in whole jobs: resumed runs, streams, composites, and the tools."""

import json
import logging
from collections import Counter

import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

from fastgame_beam.core import Privacy
from fastgame_beam.pipelines import cli
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.tools.evaluation.in_memory import trials
from fastgame_beam.pipelines.tools.evaluation.reading import read_all
from fastgame_beam.transforms import PrivateCounts, Steps, Unit
from fastgame_beam.transforms.planning.choices import read_choices
from tests.support import KEY, START, Project, during, run_pipeline, stamped

STEPS = 12
UNIT = {"field": "user", "allowance": "auto", "per": "2d", "protect": "8d"}
HITS = {"kind": "counts", "key": "key", "keys": ["a", "b"], "window": "1d"}
SPEND = {"kind": "sums", "value": {"field": "x", "min": 0, "max": 100_000}}


def visits(users=120, steps=STEPS):
    """Each user's rate grows with the step, so that the allowance has to change."""
    random = np.random.default_rng(0)
    return [
        {"step": step, "user": f"u{user}", "key": "ab"[user % 2], "x": random.lognormal(2, 0.5)}
        for step in range(1, steps + 1)
        for user in range(users)
        for _ in range(random.poisson(1 + step / 3))
    ]


def project_in(folder, events, rho=50, **releases):
    project = Project(
        folder,
        steps={"start": START, "every": "1d", "count": STEPS},
        privacy={"rho": rho, "unit": UNIT},
        releases=releases or {"hits": HITS, "spend": SPEND},
    )
    project.add("events", events)
    return project


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    project = project_in(tmp_path_factory.mktemp("whole"), visits())
    project.run()
    return project


def test_a_run_publishes_what_the_job_gives_in_memory(whole):
    job = read_job(whole.file)
    (trial,) = trials(job, read_all(job), [KEY])
    assert read_choices(str(whole.out)) == trial.choices
    for release, query in (("hits", "a"), ("spend", "total")):
        estimates, stddevs = trial.answers(release, STEPS)
        rows = [row for row in whole.rows() if (row["release"], row["query"]) == (release, query)]
        assert [row["estimate"] for row in rows] == pytest.approx(estimates[:, 0])
        assert [row["stddev"] for row in rows] == pytest.approx(stddevs[:, 0])


def test_each_periods_noise_follows_its_published_allowance(whole):
    files = sorted(whole.out.glob("allowances/*.json"))
    chosen = [json.loads(file.read_text())["releases"]["hits"] for file in files]
    assert chosen[-1]["allowance"] > 1.5 * chosen[1]["allowance"]
    stddevs = {row["step"]: row["stddev"] for row in whole.rows() if row["query"] == "a"}
    for each in chosen[:-1]:  # the last is for a period past the horizon
        # Four periods a term, and 94% of half of rho = 50.
        expected = each["allowance"] * np.sqrt(4 / (2 * 25 * 0.94))
        assert stddevs[each["from_step"]] == pytest.approx(expected, rel=1e-3)
        assert each["stddev"] == pytest.approx(expected * np.sqrt(2), rel=1e-3)


def test_a_sum_with_loose_bounds_is_near_the_truth(whole):
    truth = sum(event["x"] for event in visits())
    assert whole.series("total", "spend")[-1] == pytest.approx(truth, rel=0.1)


@pytest.mark.slow
def test_how_steps_are_split_between_runs_changes_no_byte(whole, tmp_path):
    project = project_in(tmp_path, visits())
    for until in (1, 3, 8, STEPS):
        project.run(until)
    assert project.published() == whole.published()


@pytest.mark.slow
def test_a_job_can_switch_to_auto(tmp_path):
    project = project_in(tmp_path, visits(), hits=HITS)
    project.change(privacy={"rho": 50, "unit": UNIT | {"allowance": 1}})
    project.run(3)
    project.change(privacy={"rho": 50, "unit": UNIT})
    project.run(4)
    project.run()
    assert read_choices(str(project.out))["hits"][0][:2] == (5, 2)
    truth = Counter(event["step"] for event in visits() if event["key"] == "a")
    assert project.series("a")[3] < truth[4] / 2
    assert project.series("a")[-1] == pytest.approx(truth[STEPS], rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("users", [0, 50])
def test_too_few_units_get_the_floor_and_a_warning(tmp_path, caplog, users):
    project = project_in(tmp_path, visits(users), rho=0.5)
    with caplog.at_level(logging.WARNING):
        project.run()
    assert len(project.series("a")) == STEPS
    assert "`hits` had too few units" in caplog.text
    choices = read_choices(str(project.out))
    assert all(choice.too_few_units for made in choices.values() for choice in made)
    assert {choice.events for choice in choices["hits"]} == {1}


@pytest.mark.slow
def test_a_stream_answers_as_a_bounded_composite_does(tmp_path):
    (tmp_path / "key").write_bytes(KEY)
    events = visits(40, 6)

    def counts():
        return PrivateCounts(
            "key",
            keys=["a", "b"],
            steps=Steps(START, "1d", 6),
            privacy=Privacy(200),
            unit=Unit("user", allowance="auto", per="2d", protect="4d"),
            key_file=str(tmp_path / "key"),
        )

    def stream(pipeline):
        source = Stream()
        for step in range(1, 7):
            at = during(step) / 1e6
            source.add_elements([TimestampedValue(e, at) for e in events if e["step"] == step])
            if step != 3:  # so that one request covers two steps
                source.advance_watermark_to(at + 43_200)
        return pipeline | source.advance_watermark_to_infinity() | counts()

    pairs = [(during(event["step"]) / 1e6, event) for event in events]
    bounded = run_pipeline(lambda pipeline: stamped(pipeline, pairs) | counts())
    assert sorted(run_pipeline(stream, streaming=True)) == sorted(bounded)
    last = max(bounded, key=lambda row: (row.step, row.query))
    assert last.estimate == pytest.approx(sum(e["key"] == "b" for e in events), rel=0.15)


def printed(capsys, *arguments):
    assert not cli.main([*map(str, arguments)])
    return capsys.readouterr().out


def test_plan_gives_the_cost_and_the_error_for_an_allowance_of_one(whole, tmp_path, capsys):
    project = project_in(tmp_path, [], hits=HITS, spend=SPEND | {"window": "1d"})
    releases = json.loads(printed(capsys, "plan", project.file, "--json"))["releases"]
    for release in releases.values():
        assert release["auto"]["rho"] == pytest.approx(0.06 * 25)
        assert release["auto"]["first_looks"] == [1, 2, 4, 6, 8]
        assert release["errors"][0]["stddev"] == pytest.approx(np.sqrt(4 / 47), rel=1e-3)
    assert "error / allowance" in printed(capsys, "plan", project.file)


@pytest.mark.slow
def test_evaluate_runs_every_kind_with_its_own_choices(tmp_path, capsys):
    value = {"field": "x", "min": 0, "max": 50}
    project = project_in(
        tmp_path,
        visits(),
        rho=400,
        spend=SPEND,
        found={"kind": "counts", "key": "key", "keys": "discover"},
        active={"kind": "distinct", "window": "4d"},
        prices={"kind": "distinct", "of": "x"},
        median={"kind": "quantiles", "value": value, "quantiles": [0.5]},
        spread={"kind": "stddevs", "value": value},
        stated=HITS | {"allowance": 20},
    )
    summary = json.loads(printed(capsys, "evaluate", project.file, "--runs=3", "--json"))
    for name, release in summary["releases"].items():
        assert ("chosen" in release) == (name != "stated")
        largest = max(abs(query["exact"]) for query in release["queries"].values())
        assert release["total"]["rmse"] < 0.2 * largest, name
    assert 1 <= summary["releases"]["active"]["chosen"][2]["median"] < 1.5
    assert "`auto` chose about" in printed(capsys, "evaluate", project.file, "--runs=2")
