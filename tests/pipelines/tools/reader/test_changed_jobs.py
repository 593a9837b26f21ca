"""Reads a job that gained a key at step 5 and a release at step 7, and retired one after 6."""

import numpy as np
import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.tools.report.page import report_page
from tests.support import START, Project

VALUE = {"field": "x", "min": 0, "max": 20}


def grown(folder, rho, old, new):
    def releases(keys):
        hits = {"kind": "counts", "key": "key", "keys": keys}
        return {
            "hits": hits,
            "recent": hits | {"window": "3d"},
            "mean": hits | {"kind": "means", "value": VALUE},
        }

    project = Project(
        folder,
        steps={"start": START, "every": "1d", "count": 12},
        privacy={"rho": rho, "reserve": 0.25},
        output={"path": "out", "snapshot_every": 2},
    )
    project.add("all", [{"step": s, "key": k, "x": s} for s in range(1, 13) for k in "ac" * s])
    gone, later = {"gone": {"kind": "counts"}}, {"later": {"kind": "counts", "from_reserve": 0.25}}
    for until, keys, more in ((4, old, gone), (6, new + old, gone), (12, new + old, later)):
        project.change(releases=releases(keys) | more)
        project.run(until)
    return project


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return grown(tmp_path_factory.mktemp("changed"), 1e16, ["a"], ["c"])


@pytest.fixture
def out(project):
    return Published(project.out)


@pytest.mark.slow
@pytest.mark.parametrize("release", ["hits", "recent"])
def test_every_span_counts_each_key_from_its_own_start(out, release):
    for step in range(1, 13):
        for since in range(step):
            starts = {"a": since} | ({"c": max(since, 4)} if step > 4 else {})
            rows = out.ask(release, since=since, step=step)
            assert {row.query: (row.since_step, row.estimate) for row in rows} == {
                key: (start, sum(range(start + 1, step + 1))) for key, start in starts.items()
            }


def test_a_snapshot_from_before_a_key_still_answers(out):
    means = [row.estimate for row in out.ask("mean", ["a", "c"], since=2, step=8)]
    assert means == pytest.approx([np.average(r, weights=r) for r in (range(3, 9), range(5, 9))])


def test_the_start_of_a_late_key_is_stated(out, caplog):
    assert [(row.query, row.since_step) for row in out.ask("hits")] == [("c", 4), ("a", 0)]
    assert "`c` counts from step 5" in caplog.text
    with pytest.raises(FastGameError, match="`c` counts from step 5"):
        out.ask("hits", "c", step=4)


def test_a_late_release_and_a_retired_one(out, caplog):
    for since in (None, 0, 3, 6, "2020-01-03"):
        (row,) = out.ask("later", since=since)
        assert (row.since_step, row.estimate) == (6, 2 * sum(range(7, 13)))
    (row,) = out.ask("gone")
    assert (row.step, row.estimate) == (6, 2 * sum(range(7)))
    for release, step, words in (("later", 6, "from step 7"), ("gone", 7, "retired after step 6")):
        assert words in caplog.text
        with pytest.raises(FastGameError, match=words):
            out.ask(release, step=step)


def test_the_report_says_when_each_counts(project):
    page = report_page(str(project.out))
    assert all(w in page for w in ("from step 5", "from step 7", "retired after step 6"))
    assert "Ad hoc" not in page


@pytest.mark.slow
def test_error_bars_hold_across_the_start_of_a_key(tmp_path):
    new = [f"new {number}" for number in range(1500)]
    out = Published(grown(tmp_path, 0.001, ["a"], new).out)
    for release in ("hits", "recent"):
        for since, step in ((2, 8), (3, 9), (1, 11), (5, 9), (7, 11)):
            rows = out.ask(release, new, since=since, step=step)
            assert np.std([row.estimate / row.stddev for row in rows]) == pytest.approx(1, abs=0.06)
