"""Jobs whose allowance or bounds change while they live, and jobs whose budget renews."""

import json
import logging
import shutil
import time
from dataclasses import replace

import apache_beam as beam
import numpy as np
import pytest

from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.core.steps import format_instant, instant
from fastgame_beam.pipelines.job_file.change_rules import BegunJob, continue_job
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from fastgame_beam.pipelines.runs.job_changes import apply_edits
from fastgame_beam.pipelines.runs.ledger import read_claims
from fastgame_beam.pipelines.runs.preview import preview_job
from fastgame_beam.pipelines.runs.state_folder import StateFolder
from fastgame_beam.pipelines.tools.budgets import budgets, describe_budgets
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from fastgame_beam.transforms import PrivateCounts, Steps, Unit
from tests.support import DAY, KEY, ROOT, START, Project, run_pipeline

HITS = {"kind": "counts", "key": "key", "keys": ["a"], "window": "1d"}


def days(count):
    return {"start": START, "every": "1d"} | ({"count": count} if count else {})


def privacy(allowance, protect="period", per="2d", rho=1e12, **more):
    unit = {"field": "user", "allowance": allowance, "per": per, "protect": protect}
    return {"rho": rho, "unit": {key: value for key, value in unit.items() if value}} | more


def takings(most, **more):
    value = {"field": "x", "min": 0, "max": most}
    return {"takings": HITS | {"kind": "sums", "value": value} | more}


def flood(steps, each=20, x=1.0):
    return [{"step": step, "key": "a", "user": "u", "x": x} for step in steps for _ in range(each)]


def last_manifest(project):
    return OutputFolder(str(project.out)).manifests[-1]


def run_accepting(project):
    run_job(read_job(project.file), noise_key=KEY, accept_guarantee=True)


@pytest.mark.slow
def test_another_allowance_holds_from_the_next_period_for_held_and_late_events(tmp_path, caplog):
    project = Project(tmp_path, privacy=privacy(2), releases={"hits": HITS})
    project.add("all at once", flood([1, 4, 5, 7]))
    project.run(3)
    project.change(privacy=privacy(5))
    with caplog.at_level(logging.WARNING):
        project.run(6)
    assert "`hits` has an allowance of 5 from step 5" in caplog.text
    project.add("late", [event | {"user": "late"} for event in flood([1])])
    project.change(privacy=privacy(3))
    project.run()
    assert project.series("a") == [2, 0, 0, 2, 5, 0, 3 + 3, 0]
    allowance = OutputFolder(str(project.out)).release("hits").budget.allowance
    assert allowance.at(np.arange(4)).tolist() == [2, 2, 5, 3]


@pytest.mark.slow
def test_each_period_has_the_noise_and_the_error_bar_of_its_own_allowance(tmp_path):
    keys = [f"k{number}" for number in range(600)]
    totals = {"kind": "counts", "key": "key", "keys": keys}
    releases = {"hits": totals | {"window": "1d"}, "totals": totals}
    project = Project(tmp_path, privacy=privacy(40, "4d", rho=1), releases=releases)
    project.add("one", flood([1], 1))
    project.run(3)
    project.change(privacy=privacy(4, "4d", rho=1))
    project.run()
    folder = OutputFolder(str(project.out))
    for name in releases:
        rows = [row for row in project.rows() if row["release"] == name]
        estimates, stddevs = (
            np.reshape([row[column] for row in rows], (8, -1)) for column in ("estimate", "stddev")
        )
        assert estimates.std(axis=1) == pytest.approx(stddevs[:, 0], rel=0.1)
        read_back = np.sqrt(folder.release(name).variance(np.arange(1, 9)))
        assert read_back == pytest.approx(stddevs[:, 0], rel=1e-3)
        if name == "hits":  # allowance * sqrt(P / (2 rho)), with P = 2 and half of rho = 1
            assert stddevs[:, 0] == pytest.approx(np.repeat([40, 4], 4) * 2**0.5, rel=1e-3)


@pytest.mark.slow
def test_a_sums_bounds_change_at_the_next_period_also_for_held_values(tmp_path):
    project = Project(tmp_path, privacy=privacy(10), releases=takings(50))
    project.add("all at once", flood(range(1, 9), 1, x=300.0))
    project.run(1)
    project.change(releases=takings(500))
    project.run(5)
    project.change(releases=takings(20))
    project.run()
    assert project.series("a") == pytest.approx([50, 50, 300, 300, 300, 300, 20, 20], abs=0.1)
    allowance = OutputFolder(str(project.out)).release("takings").budget.allowance
    assert allowance.at([0, 1, 3]) * 50 == pytest.approx([500, 5000, 200])


@pytest.mark.slow
def test_a_sums_own_allowance_and_its_noise_stay_when_its_bounds_change(tmp_path):
    project = Project(tmp_path, privacy=privacy(1), releases=takings(50, allowance=120))
    project.add("all at once", flood([1, 3], 1, x=300.0))
    project.run(2)
    project.change(releases=takings(777, allowance=120))
    project.run(3)
    assert project.series("a") == pytest.approx([50, 0, 120], abs=0.1)
    assert not OutputFolder(str(project.out)).release("takings").budget.allowance.changes


def test_wider_bounds_are_refused_where_held_values_cannot_be_read_again(tmp_path):
    project = Project(tmp_path, privacy=privacy(10), releases=takings(50))
    project.add("old", flood(range(1, 9), 1, x=300.0))
    project.run(2)
    project.add("new", flood([3], 1))
    (tmp_path / "in" / "old.avro").unlink()
    project.change(releases=takings(500))
    with pytest.raises(FastGameError, match="wider bounds could count from step"):
        project.run()


@pytest.mark.slow
def test_a_job_of_the_released_version_takes_another_allowance_and_other_bounds(tmp_path):
    shutil.unpack_archive(ROOT / "tests/formats/folders-2-blt.zip", tmp_path)
    file = tmp_path / "job.yaml"
    edited = file.read_text().replace("allowance: 2", "allowance: 6")
    # A mean keeps its bounds, which the sample shares with the sum.
    edited = edited.replace("value: *id002", "value: {field: x, min: 0, max: 9}")
    file.write_text(edited.replace("      max: 9\n", "      max: 3\n"))
    (key_file,) = tmp_path.glob("**/noise-*.key")
    run_job(read_job(file), noise_key=key_file.read_bytes())

    def rows(folder, step):
        lines = (tmp_path / folder / f"releases/step-{step:06d}.jsonl").read_text().splitlines()
        return {(row["release"], row["query"]): row for row in map(json.loads, lines)}

    for step in (5, 6):  # the rest of the period that had begun
        assert rows("out", step)["today", "a"] == rows("finished", step)["today", "a"]
        assert rows("out", step)["total", "total"]["estimate"] == pytest.approx(
            rows("finished", step)["total", "total"]["estimate"]
        )
    changed, unchanged = rows("out", 7), rows("finished", 7)
    assert changed["today", "a"]["stddev"] == pytest.approx(3 * unchanged["today", "a"]["stddev"])
    assert changed["total", "total"]["estimate"] != unchanged["total", "total"]["estimate"]


def test_a_stream_changes_its_allowance_from_a_period_that_has_not_begun(tmp_path):
    start = format_instant((int(time.time()) * 10**6 - 21 * DAY // 2) // 1000 * 1000)
    project = Project(tmp_path, steps={"start": start, "every": "1d"}, privacy=privacy(2))
    project.add("first", [{"time": instant(start), "key": "a", "user": "u"}])
    project.run(1)
    project.change(privacy=privacy(5))
    of_a_stream = replace(StateFolder(str(project.state)).latest(), live=True, released=0)
    (planned,) = apply_edits(read_job(project.file), of_a_stream).plan.releases
    assert planned.release.budget.allowance.changes == ((6, 5),)  # step 11 is under way


@pytest.mark.parametrize("new", [1, 6])
def test_a_release_that_discovers_keys_takes_another_allowance_at_the_same_delta(tmp_path, new):
    found = {"found": {"kind": "counts", "key": "key", "keys": "discover"}}
    project = Project(tmp_path, privacy=privacy(2, "4d", rho=0.5), releases=found)
    was = begun(project)
    project.change(privacy=privacy(new, "4d", rho=0.5))
    stated = continue_job(read_job(project.file), was, 3, 2).plan.statement()
    assert stated["delta"] == was.manifest["delta"]
    assert stated["epsilon"] == pytest.approx(was.manifest["epsilon"], rel=0.01)


def test_a_composite_renews_its_budget_in_terms():
    visits = [{"at": f"2020-01-0{day}", "user": "u"} for day in (4, 8) for _ in range(20)]
    private = PrivateCounts(
        unit=Unit("user", allowance=2, per="1d", protect="4d"),
        steps=Steps(START, "1d", 8),
        privacy=Privacy(rho=1e12),
        time="at",
    )
    rows = run_pipeline(lambda pipeline: pipeline | beam.Create(visits) | private)
    assert sorted(row.estimate for row in rows) == [0, 0, 0, 4, 4, 4, 4, 8]


def begun(project):
    return BegunJob.from_manifest(read_job(project.file).manifest("id"))


@pytest.mark.parametrize(
    ("before", "after", "first", "error"),
    [
        ({"privacy": privacy("auto")}, {"privacy": privacy(3)}, 3, "cannot go back"),
        ({}, {"privacy": privacy(3)}, 8, "after its last period"),
        ({"releases": takings(1)}, {"releases": takings(2000)}, 3, "within 1,024 times"),
        ({"privacy": privacy(2, "all")}, {"privacy": privacy(2, "4d")}, 3, "`protect: 8d`"),
        (
            {"privacy": privacy(2, "all", None), "releases": {"users": {"kind": "distinct"}}},
            {"steps": days(16)},
            9,
            "remembers the units",
        ),
        (
            {"privacy": privacy(2, "all"), "releases": {"a": HITS, "b": HITS | {"per": "3d"}}},
            {"steps": days(16)},
            9,
            "do not end together",
        ),
    ],
)
def test_a_change_that_the_noise_cannot_take_is_refused(tmp_path, before, after, first, error):
    project = Project(tmp_path, **{"privacy": privacy(2)} | before)
    was = begun(project)
    project.change(**after)
    with pytest.raises(FastGameError, match=error):
        continue_job(read_job(project.file), was, first, first - 1)


@pytest.mark.parametrize(("first", "period"), [(11, 10), (49, 48), (50, 52), (53, 52)])
def test_a_switch_to_auto_waits_for_a_term_that_can_pay_for_the_looks(tmp_path, first, period):
    project = Project(tmp_path, steps=days(104), privacy=privacy(2, "52d", "1d", rho=1))
    was = begun(project)
    project.change(privacy=privacy("auto", "52d", "1d", rho=1))
    plan = continue_job(read_job(project.file), was, first, first - 1).plan
    assert plan.releases[0].release.budget.allowance.auto.first_period == period


def test_a_term_needs_no_count_and_renews_the_account(tmp_path):
    settings = privacy(2, "4d", "1d", ledger={"path": "ledger", "rho": 2e12})
    project = Project(tmp_path, steps=days(None), privacy=settings, releases={"hits": HITS})
    project.add("all at once", flood([4, 8, 9]))
    project.run(9)
    # All four periods' worth, 4 * 2^2 = 4^2, and then the first period's 1.3 * 2^2.
    assert project.series("a") == [0, 0, 0, 4, 0, 0, 0, 4, 2]
    assert read_claims(str(tmp_path / "ledger"))[0]["period"] == "4d"
    assert "one term of 4d" in describe_budgets(budgets(read_job(project.file), None))[0]


def test_the_guarantee_says_what_one_term_and_several_cost(tmp_path):
    project = Project(tmp_path, steps=days(None), privacy=privacy(2, "52w", "7d", rho=0.5))
    stated = read_job(project.file).plan.statement()
    assert "any one `user` in any one term of 364d" in stated["guarantee"]
    assert "stays for k terms costs k times rho: rho = 1 for 2 terms" in stated["guarantee"]
    assert (stated["epsilon"], stated["delta"]) == (pytest.approx(4.8866, rel=0.01), 1e-6)
    two, five = stated["terms"]["stays"]
    assert two["epsilon"] == pytest.approx(7.286, rel=0.01)  # the exact curve at rho = 1
    assert (five["rho"], five["rho_if_late"]) == (2.5, 5)


@pytest.mark.parametrize(
    ("protect", "per", "error"),
    [("10d", "7d", "such as 7d"), ("12mo", "7d", "whole number"), ("52w", None, "needs a period")],
)
def test_a_term_must_be_whole_periods(tmp_path, protect, per, error):
    with pytest.raises(FastGameError, match=error):
        read_job(Project(tmp_path, privacy=privacy(2, protect, per)).file)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("per", "change", "kept"),
    [
        ("1d", {"steps": days(8)}, 4),
        ("1d", {"steps": days(None), "privacy": privacy(2, "4d", "1d")}, 4),
        (None, {"steps": days(8)}, 2),
    ],
)
def test_a_job_that_protected_all_time_goes_on_for_another_term(tmp_path, per, change, kept):
    project = Project(tmp_path, steps=days(4), privacy=privacy(2, "all", per))
    project.change(releases={"hits": HITS})
    project.add("all at once", flood([4, 8]))
    project.run()
    project.add("late", flood([3]))  # its term's account is spent
    project.change(**change)
    with pytest.raises(FastGameError, match=r"one term of 4d.*--accept-guarantee"):
        project.run(8)
    assert any(
        "--accept-guarantee" in note for note in preview_job(read_job(project.file))[0].notes
    )
    job = read_job(project.file)
    run_job(job, until=job.plan.steps.end(6), noise_key=KEY, accept_guarantee=True)
    project.run(8)
    assert project.series("a") == [0, 0, 0, kept, 0, 0, 0, kept]
    assert last_manifest(project)["unit"]["protect"] == "4d"
    assert "terms" not in json.loads((project.out / "manifest.json").read_text())
    assert last_manifest(project)["terms"]["length"] == "4d"


def test_a_ledger_for_all_time_is_charged_for_each_further_term(tmp_path):
    settings = privacy(2, "all", "1d", rho=1, ledger={"path": "ledger", "rho": 5})
    project = Project(tmp_path, steps=days(4), privacy=settings)
    project.add("one", flood([1], 1))
    project.run()
    project.change(steps=days(8))
    run_accepting(project)
    # Two terms, whose late events can meet in one period.
    assert [claim["rho"] for claim in read_claims(str(tmp_path / "ledger"))] == [1, 3]
    project.change(steps=days(12))
    with pytest.raises(FastGameError, match="has 1 left"):
        run_accepting(project)
