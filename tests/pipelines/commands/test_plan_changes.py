"""`plan` on new kinds, calendars, changed jobs and ledgers, against what a run then does."""

import json

import numpy as np
import pytest

from fastgame_beam import core
from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines.cli import main
from tests.pipelines.tools.every_kind import RELEASES, project_of
from tests.support import KEY, START, Project

HITS = {"kind": "counts", "key": "key", "keys": ["a", "b"]}
LATER = {"kind": "counts", "from_reserve": 0.1}
RESERVE = {"rho": 0.5, "reserve": 0.25}
BOTH = {"hits": HITS, "also": HITS | {"share": 2}}


@pytest.fixture
def plan(capsys):
    def both(project):
        printed = []
        for flags in (["--json"], []):
            capsys.readouterr()
            assert main(["plan", str(project.file), *flags]) == 0
            printed.append(capsys.readouterr().out)
        return json.loads(printed[0]), " ".join(printed[1].split())

    return both


def lasting(count):
    return {"start": START, "every": "1d"} | ({"count": count} if count else {})


@pytest.mark.slow
def test_the_error_of_each_total_is_the_largest_that_a_run_publishes(tmp_path, plan):
    project = project_of(tmp_path, rho=100, unit={"allowance": 6, "per": "4d"})
    summary, words = plan(project)
    project.run()
    for name in (name for name in RELEASES if "mean" not in name and name != "any_people"):
        published = max(row["stddev"] for row in project.rows() if row["release"] == name)
        assert summary["releases"][name]["errors"][0]["stddev"] == pytest.approx(published, 1e-3)
    assert "a `user` that is on 36 keys in every period of 4d" in words
    assert summary["releases"]["found_sum"]["allowance"]["amount"] == 6


def test_the_error_of_a_mean_is_that_of_a_simulation(tmp_path, plan):
    """The values lie near a bound, and far enough from it not to be clipped."""
    project = Project(tmp_path, privacy={"rho": 0.5}, releases={"mean": RELEASES["mean"]})
    error = plan(project)[0]["releases"]["mean"]["errors"][0]
    keys = np.arange(1000)
    means = core.Means(keys, bounds=(0, 50), privacy=core.Privacy(0.5), horizon=8, noise_key=KEY)
    means.add(1, keys.repeat(1000), np.full(10**6, 49.5))
    spread = np.std([answer.estimate for answer in means.read(8).values()])
    assert error["query"] == "a key with 1,000 events"
    assert error["stddev"] == pytest.approx(spread, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["found", "found_sum"])
def test_half_of_the_keys_at_the_threshold_are_published(tmp_path, plan, name):
    releases = {name: RELEASES[name]}
    project = Project(tmp_path, steps=lasting(1), privacy={"rho": 0.05}, releases=releases)
    summary, words = plan(project)
    (threshold,) = summary["releases"][name]["thresholds"]
    assert f"{threshold['count']} at step 1" in words
    project.add("a", [{"step": 1, "key": str(k), "x": 1} for k in range(400)] * threshold["count"])
    project.run()
    assert 160 < len(project.rows()) < 270


def test_a_job_with_no_end_has_errors_at_stated_steps(tmp_path, plan):
    steps = {"start": "2020-01-01", "every": "1d", "timezone": "America/New_York"}
    project = Project(tmp_path, steps=steps, privacy={"rho": 0.5})
    summary, words = plan(project)
    assert "with no end" in words
    project.add("a", [{"step": 1, "key": "a"}])
    project.run(366)
    stated = {row["step"]: row["stddev"] for row in project.rows()}
    early = [each for each in summary["releases"]["hits"]["by_step"] if each["step"] <= 366]
    assert len(early) > 1
    assert [each["stddev"] for each in early] == pytest.approx([stated[e["step"]] for e in early])


def test_calendar_periods_and_windows_have_their_names(tmp_path, plan):
    project = Project(
        tmp_path,
        steps={"start": "2020-01-01", "every": "1d", "timezone": "Europe/Paris", "count": 366},
        privacy={"rho": 0.5, "unit": {"field": "user", "allowance": 2, "per": "1mo"}},
        releases={"hits": HITS | {"window": "1mo"}},
    )
    _, words = plan(project)
    assert "hits: counts over the last 1mo" in words
    assert "in every period of 1mo" in words


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"steps": lasting(20)},
        {"steps": lasting(None)},
        {"steps": lasting(6)},
        {"releases": BOTH | {"hits": HITS | {"keys": ["c", "a", "b"]}}},
        {"releases": BOTH | {"hits": HITS | {"keys": ["a"]}}},
        {"releases": BOTH | {"hits": HITS | {"window": "2d"}}},
        {"releases": BOTH | {"also": HITS}},
        {"releases": BOTH | {"new": LATER}},
        {"releases": BOTH | {"new": LATER | {"from_reserve": 0.2}}},
        {"releases": BOTH | {"new": HITS}},
        {"releases": BOTH | {"gone": LATER}},
        {"releases": BOTH | {"new": RELEASES["found"] | LATER}},
        {"releases": {"hits": HITS}},
        {"privacy": RESERVE | {"mechanism": "blt"}},
    ],
)
def test_a_change_is_planned_if_and_as_it_runs(tmp_path, plan, change):
    project = Project(tmp_path, privacy=RESERVE, releases=BOTH | {"gone": LATER})
    project.add("a", [{"step": 1, "key": "a"}])
    project.run(1)
    project.change(releases=BOTH)
    project.run(2)
    project.change(**change)
    summary, words = plan(project)
    try:
        project.run(20)
    except FastGameError:
        assert "would refuse" in words
        return
    assert "would refuse" not in words
    assert "`gone` was retired after step 1" in words
    assert ("from step 3" in words) == ("new" in summary["releases"] or "`c`" in words)
    assert summary["reserve"]["left"] == (0.05 if "new" in summary["releases"] else 0.15)
    for name, release in summary["releases"].items() if summary["steps"]["count"] else ():
        published = max(row["stddev"] for row in project.rows() if row["release"] == name)
        assert release["errors"][0]["stddev"] == pytest.approx(published)


def test_it_shows_the_ledger_and_claims_nothing(tmp_path, plan):
    privacy = {"rho": 0.5, "ledger": {"path": str(tmp_path / "ledger"), "rho": 0.75}}
    first, second = (Project(tmp_path / name, privacy=privacy) for name in "ab")
    assert "would claim 0.5, and leave 0.25" in plan(first)[1]
    assert not (tmp_path / "ledger").exists()
    first.add("a", [{"step": 1, "key": "a"}])
    first.run(1)
    assert "spent 0.5 of rho = 0.75, and 0.25 remains. This job's claim is" in plan(first)[1]
    assert "needs 0.5, so `fastgame run` would refuse it" in plan(second)[1]


def test_a_remote_ledger_is_not_opened(tmp_path, plan):
    """No store has this scheme, so opening it would fail."""
    project = Project(tmp_path, privacy={"rho": 0.5, "ledger": {"path": "none://b/l", "rho": 1}})
    summary, words = plan(project)
    assert summary["ledger"]["remaining"] is None
    assert "is remote and was not opened" in words
