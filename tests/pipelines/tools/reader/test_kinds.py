"""Means, distinct units, discovered keys and calendars, read back and compared with pandas."""

import json

import numpy as np
import pandas as pd
import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.tools.report.page import report_page
from tests.pipelines.tools.every_kind import events, project_of
from tests.support import Project

FRAME = pd.DataFrame(events())


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    project = project_of(tmp_path_factory.mktemp("kinds"))
    project.run()
    return project


@pytest.fixture
def out(project):
    return Published(project.out)


def between(since, step):
    return FRAME[(FRAME.step > since) & (FRAME.step <= step)].groupby("key")


def estimates(answers):
    return {row.query: row.estimate for row in answers}


@pytest.mark.slow
@pytest.mark.parametrize(("since", "step"), [(0, 3), (0, 8), (2, 6)])
def test_a_mean_is_of_the_events_in_its_period(out, since, step):
    found = estimates(out.ask("mean", ["a", "b"], since=since, step=step))
    assert found == pytest.approx(between(since, step).x.mean()[["a", "b"]].to_dict(), abs=1e-4)


def test_means_of_release_files_are_never_subtracted(out):
    for release in ("mean", "found_mean"):
        with pytest.raises(FastGameError, match="cannot be subtracted"):
            out.ask(release, since=3, step=7)


def test_a_mean_keeps_its_lopsided_interval(tmp_path):
    project = project_of(tmp_path, rho=2000, only=["mean"])
    project.run()
    out = Published(project.out)
    for step in (3, 4):  # from a release file, and from a snapshot
        (row,) = (row for row in out.rows() if (row.step, row.query) == (step, "a"))
        assert out.ask("mean", "a", step=step) == [row]
        assert row.high - row.estimate != pytest.approx(row.estimate - row.low)


@pytest.mark.parametrize("step", [3, 4, 5, 6, 8])
def test_distinct_units_are_those_of_the_period(out, step):
    start = (step - 1) // 4 * 4
    truth = between(start, step).user.nunique()
    for answers in (out.ask("people", step=step), out.ask("people", ["a", "b"], step=step)):
        assert estimates(answers) == truth[["a", "b"]].to_dict()
        assert {row.since_step for row in answers} == {start}
    if step % 2 == 0:
        assert out.ask("any_people", "c", step=step)[0].estimate == truth["c"]


def test_distinct_units_are_not_added_across_periods(out, caplog):
    before, after = (between(4, step).user.nunique()["a"] for step in (5, 7))
    assert out.ask("people", "a", since=5, step=7)[0].estimate == after - before
    assert "first seen" in caplog.text
    with pytest.raises(FastGameError, match="afresh after step 4"):
        out.ask("people", "a", since=2)


def test_discovered_keys_are_listed_asked_for_and_ranked(out):
    truth = between(0, 8).size().drop("lone")
    assert estimates(out.ask("found")) == truth.to_dict()
    assert estimates(out.ask("found", "late")) == {"late": truth["late"]}
    assert [*estimates(out.top("found", 3)).items()] == [*truth.nlargest(3).items()]
    with pytest.raises(FastGameError, match="`lone` had not been published by step 8"):
        out.ask("found", "lone")


def test_a_change_leaves_out_a_key_that_was_not_yet_published(out, caplog):
    truth = between(3, 8).size().drop(["lone", "late"], errors="ignore")
    assert estimates(out.ask("found", since=3)) == truth.to_dict()
    assert "Left out: 1 key" in caplog.text
    with pytest.raises(FastGameError, match="by step 3"):
        out.ask("found", "late", since=3)


def test_the_command_ranks_and_takes_keys_of_several_fields(project, capsys):
    def rows(*flags):
        assert main(["query", str(project.out), *flags, "--format", "json"]) == 0
        return [(row["query"], row["estimate"]) for row in json.loads(capsys.readouterr().out)]

    pairs = FRAME.groupby(["key", "side"]).size()
    assert rows("found", "--top", "2", "--since", "6") == [
        *between(6, 8).size().nlargest(2).items()
    ]
    assert rows("all") == [("total", len(FRAME))]
    for release in ("pairs", "found_pairs"):
        assert rows(release, "--key", '["a", "l"]') == [('["a","l"]', pairs["a", "l"])]
    assert main(["query", str(project.out), "found", "--top", "2", "--key", "a"]) == 1


def test_the_report_has_every_kind(project):
    page = report_page(str(project.out))
    assert "Ad hoc" not in page
    assert "no standing queries" not in page
    assert "counted afresh in each period" in page
    assert "reaches a threshold" in page


def test_calendar_windows_in_a_job_with_no_end(tmp_path):
    days = pd.date_range("2020-01-01 12:00", "2020-05-30 12:00", tz="America/New_York")
    project = Project(
        tmp_path,
        steps={"start": "2020-01-01", "every": "1d", "timezone": "America/New_York"},
        releases={"hits": {"kind": "counts", "window": "1mo"}},
        output={"path": "out", "snapshot_every": 30},
    )
    project.add("days", [{"time": day.value // 1000} for day in days])
    project.run(150)
    out = Published(project.out)
    ends = pd.date_range("2020-01-01", periods=151)
    for step in (20, 60, 91, 120, 150):
        start = max((ends[step] - pd.DateOffset(months=1) - ends[0]).days, 0)
        for (row,) in (out.ask("hits", step=step), out.ask("hits", "total", step=step)):
            assert (row.since_step, row.estimate) == (start, step - start)
    for since, step in np.sort(
        np.random.default_rng(0).choice(150, (20, 2), replace=False)
    ).tolist():
        assert out.ask("hits", since=since, step=step)[0].estimate == step - since
    page = report_page(str(project.out))
    assert "sliding window of 1mo" in page
    assert "150, with no end" in page


def test_a_key_with_too_few_or_too_many_fields_is_refused(tmp_path):
    """A sketch has an answer for any key, so it would give noise around zero."""
    pairs = {"kind": "counts", "key": ["key", "x"], "sketch": {"width": 64}}
    project = Project(
        tmp_path, releases={"pairs": pairs}, output={"path": "out", "snapshot_every": 8}
    )
    project.add("events", [{"step": 1, "key": "7", "user": "u", "side": "l", "x": 2.0}] * 5)
    project.run()
    out = Published(project.out)
    for asked in ([(7, 2)], [[7, 2]], "[7, 2]"):
        assert estimates(out.ask("pairs", asked)) == {'["7","2"]': 5}
    for asked in ((7, 2), 7, [(7, 2, 1)], "7"):
        with pytest.raises(FastGameError, match="has 2 fields"):
            out.ask("pairs", asked)
