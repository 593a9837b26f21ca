"""A job whose file changes while it lives: a longer horizon, new keys, new and retired releases."""

import json
import shutil
import time
from dataclasses import replace

import numpy as np
import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.core.guarantee import thresholds_hold
from fastgame_beam.core.release import Release
from fastgame_beam.core.steps import format_instant, instant
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from fastgame_beam.pipelines.runs.job_changes import apply_edits
from fastgame_beam.pipelines.runs.state_folder import StateFolder
from tests.support import DAY, ROOT, START, Project, write_events

HITS = {"kind": "counts", "key": "key", "keys": ["a", "b"]}
MORE = HITS | {"keys": ["c", "a", "b"]}
SIDES = {"kind": "counts", "key": "side", "keys": ["l"], "from_reserve": 0.25}
RESERVE = {"rho": 1e12, "reserve": 0.25}


def lasting(count, start=START):
    return {"start": start, "every": "1d"} | ({"count": count} if count else {})


def daily(days, keys="abc"):
    return [
        {"step": step, "key": key, "side": "l", "user": f"{key}{step}"}
        for step in range(1, days + 1)
        for key in keys
    ]


def last_manifest(project):
    return json.loads(max(project.out.glob("manifest-*.json")).read_text())


def grown(project, more):
    """Four steps, then nine with more keys, then twenty with a second release."""
    seen = {}
    for count, releases in ((4, {}), (9, {"hits": more}), (20, {"sides": SIDES})):
        project.change(steps=lasting(count), releases=project.settings["releases"] | releases)
        project.run(None if count != 9 else 7)
        assert seen.items() <= (seen := project.published()).items()


@pytest.mark.slow
@pytest.mark.parametrize("unit", [{}, {"unit": {"field": "user", "max_events": 1}}])
def test_each_change_counts_from_the_first_unreleased_step_and_loses_nothing(tmp_path, unit):
    project = Project(tmp_path, privacy=RESERVE | unit)
    project.add("all at once", daily(20))
    grown(project, MORE)
    assert project.series("a") == [*range(1, 21)]
    assert project.series("c") == [*range(1, 17)]
    assert project.series("l") == [*range(3, 40, 3)]
    releases = last_manifest(project)["releases"]
    assert releases["hits"]["keys_added"] == [{"place": 2, "from_step": 5}]
    assert releases["sides"]["from_step"] == 8


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["fastgame", "blt"])
def test_it_costs_at_most_rho_by_the_covariance_that_its_noise_has(tmp_path, mechanism):
    keys = [str(number) for number in range(2000)]
    project = Project(
        tmp_path,
        privacy={"rho": 0.001, "reserve": 0.25, "mechanism": mechanism},
        releases={"hits": HITS | {"keys": keys}},
    )
    project.add("one", daily(1, "x"))
    grown(project, HITS | {"keys": [*keys, "new"]})
    steps, costs, covariances = np.arange(1, 21), [], {}
    for name, stored in last_manifest(project)["releases"].items():
        own = steps[stored.get("from_step", 1) - 1 :]
        release = Release.from_description(name, stored)
        covariances[name] = release.covariance(
            np.minimum.outer(own, own), np.maximum.outer(own, own)
        )
        events = np.tril(np.ones((len(own),) * 2))  # a column for each step that it can fall in
        costs.append((events * np.linalg.solve(covariances[name], events)).sum(axis=0).max() / 2)
    assert 0.0009 < sum(costs) <= 0.001

    rows = [row for row in project.rows() if row["query"] not in ("new", "l")]
    noise = np.array([row["estimate"] for row in rows]).reshape(20, 2000)
    white = np.linalg.solve(np.linalg.cholesky(covariances["hits"]), noise)
    assert np.abs(white @ white.T / 2000 - np.eye(20)).max() < 0.11
    stated = [row["stddev"] for row in rows[::2000]]
    assert stated == pytest.approx(np.sqrt(np.diag(covariances["hits"])), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "most"), [("distinct", 5), ("counts", 1)])
def test_an_event_from_before_its_key_counts_costs_its_unit_nothing(tmp_path, kind, most):
    privacy = {"rho": 1e12, "unit": {"field": "user", "max_events": most}}
    project = Project(tmp_path, privacy=privacy, releases={"hits": HITS | {"kind": kind}})
    project.add("old", daily(1, "a"))
    project.run(2)
    project.add("new", [{"step": step, "key": "c", "user": "u"} for step in (2, 4)])
    project.change(releases={"hits": MORE | {"kind": kind}})
    project.run(4)
    assert project.series("c") == [0, 1]


@pytest.mark.slow
def test_a_job_with_no_count_has_no_last_step(tmp_path):
    project = Project(tmp_path, steps=lasting(3))
    project.add("events", daily(5))
    project.run()
    project.change(steps=lasting(None))
    project.run(1100)
    assert project.series("a") == [1, 2, 3, 4] + [5] * 1096
    assert last_manifest(project)["steps"]["count"] is None


def test_a_join_with_disjoint_sides_can_be_retired(tmp_path):
    sides = {name: {"key": "key", "where": {"side": name[0]}} for name in ("left", "right")}
    join = {"kind": "join", "sketch": {"rows": 1, "width": 8}} | sides
    project = Project(tmp_path, releases={"hits": HITS, "pairs": join})
    project.add("events", daily(3))
    project.run(2)
    project.change(releases={"hits": HITS})
    project.run(3)
    assert project.series("a") == [1, 2, 3]


def test_windows_and_periods_go_on_over_the_old_horizon(tmp_path):
    releases = {
        "recent": HITS | {"window": "3d"},
        "today": HITS | {"window": "1d"},
        "people": HITS | {"kind": "distinct"},
    }
    unit = {"field": "user", "allowance": 2, "per": "2d", "protect": "period"}
    project = Project(tmp_path, privacy={"rho": 1e12, "unit": unit}, releases=releases)
    project.add("events", daily(12))
    for count in (5, 12):
        project.change(steps=lasting(count))
        project.run()
    assert project.series("a", "recent") == [1, 2] + [3] * 10
    assert project.series("a", "today") == [1] * 12
    assert project.series("a", "people") == [1, 2] * 6


def test_the_cost_of_all_periods_follows_the_horizon_past_a_retired_release(tmp_path):
    unit = {"field": "user", "allowance": 2, "per": "1d", "protect": "period"}
    project = Project(tmp_path, privacy={"rho": 1, "unit": unit}, releases={"x": HITS, "y": HITS})
    first = read_job(project.file).manifest("")
    project.change(steps=lasting(50), releases={"y": HITS})
    assert read_job(project.file).continue_from(first, 3).manifest("")["whole_horizon"]["rho"] == 50


def test_a_retired_release_stops_and_refunds_nothing(tmp_path):
    first = {"hits": HITS, "also": HITS, "sides": SIDES}
    project = Project(tmp_path, privacy=RESERVE, releases=first)
    project.add("events", daily(8))
    project.run(3)
    project.change(releases={"hits": HITS})
    project.run(6)
    assert project.series("a", "hits") == [*range(1, 7)]
    assert project.series("a", "also") == [1, 2, 3]
    assert last_manifest(project)["releases"]["hits"]["rho"] == pytest.approx(0.375e12, rel=1e-3)
    for releases, error in (({"again": SIDES}, "retired ones included"), (first, "was retired")):
        project.change(releases={"hits": HITS} | releases)
        with pytest.raises(FastGameError, match=error):
            project.run()


def test_a_retired_release_does_not_wait_for_a_new_one(tmp_path):
    releases = {"hits": HITS, "also": HITS}
    project = Project(tmp_path, steps=lasting(None), privacy=RESERVE, releases=releases)
    project.add("old", daily(1))
    project.run(2)
    project.add("new", daily(4))
    (tmp_path / "in" / "old.avro").unlink()
    project.change(releases={"hits": HITS, "sides": SIDES})
    project.run(4)
    assert project.series("a", "also") == [1, 1]


def test_a_stream_retires_a_release_after_its_last_published_step(tmp_path):
    project = Project(tmp_path, releases={"hits": HITS, "also": HITS})
    project.add("events", daily(1))
    project.run(3)
    project.change(releases={"hits": HITS})
    of_a_stream = replace(StateFolder(str(project.state)).latest(), live=True, released=0)
    assert apply_edits(read_job(project.file), of_a_stream).plan.releases[1].last == 3


def test_an_old_file_may_lack_a_new_releases_field(tmp_path):
    project = Project(tmp_path, input={"path": "in/*.csv", "time": "time"}, privacy=RESERVE)
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "old.csv").write_text("time,key\n2020-01-01,a\n2020-01-03,a\n")
    project.run(2)
    (tmp_path / "in" / "new.csv").write_text("time,key,side\n2020-01-04,a,l\n")
    project.change(releases={"hits": HITS, "sides": SIDES})
    project.run(4)
    assert (project.series("a"), project.series("l")) == ([1, 1, 2, 3], [0, 1])


def test_a_new_release_may_bring_an_input_of_its_own(tmp_path):
    project = Project(tmp_path, privacy=RESERVE)
    project.add("events", daily(8))
    project.run(3)
    write_events(tmp_path / "other" / "events.avro", daily(8, "z"))
    project.change(releases={"aa": SIDES | {"input": {"path": "other"}}, "hits": HITS})
    project.run()
    assert project.series("a") == [*range(1, 9)]
    assert project.series("l") == [*range(1, 6)]


@pytest.mark.slow
@pytest.mark.parametrize("ahead", [0, 1], ids=["no event ahead", "one event ahead"])
def test_without_its_old_files_a_new_key_waits_for_a_whole_step(tmp_path, ahead):
    start = format_instant((time.time_ns() // 10**9 - 5 * 86_400 - 3600) * 10**6)
    project = Project(tmp_path, steps=lasting(8, start))
    project.add("old", [{"time": instant(start) + day * DAY, "key": "c"} for day in (0, 3 * ahead)])
    project.run(2)
    (tmp_path / "in" / "old.avro").unlink()
    project.add("new", [{"time": instant(start) + 3 * DAY, "key": "a"}])
    project.change(steps=lasting(6, start), releases={"hits": MORE})
    with pytest.raises(FastGameError, match=r"`steps\.count` changed"):
        project.run()
    project.change(steps=lasting(8, start))
    project.run()
    assert last_manifest(project)["releases"]["hits"]["keys_added"][0]["from_step"] == 7
    assert project.series("a") == [0, 0, 0, 1, 1]
    assert project.series("c") == []


@pytest.mark.slow
@pytest.mark.parametrize("apart", [False, True], ids=["in one change", "in two"])
def test_files_are_not_read_again_under_other_settings(tmp_path, apart):
    input = {"path": "*.csv", "time": "time"}
    project = Project(tmp_path, input=input, steps=lasting(None))
    (tmp_path / "events.csv").write_text("time,key\n2020-01-02 22:00:00,a\n")
    project.run(2)
    project.change(input=input | {"timezone": "America/New_York"})
    if apart:
        project.run(3)
    project.change(releases={"hits": MORE})
    project.run(4)
    assert project.series("a") == [0, 1, 1, 1]
    assert project.series("c") == []


@pytest.mark.slow
def test_one_event_has_no_say_in_the_step_that_a_key_counts_from(tmp_path):
    found = []
    for events in (0, 1):
        project = Project(tmp_path / str(events), steps=lasting(None))
        project.add("kept", daily(1))
        project.add("quiet", daily(events, "b"))
        project.run(2)
        (project.folder / "in" / "quiet.avro").unlink()
        project.change(releases={"hits": MORE})
        project.run(3)
        found.append(last_manifest(project)["releases"]["hits"]["keys_added"])
    assert found[0] == found[1]


def test_a_change_that_passes_the_epsilon_asked_for_must_be_accepted(tmp_path):
    steps = {"start": START, "every": "1m"}
    project = Project(tmp_path, privacy={"epsilon": 1, "delta": 1e-9}, steps=steps | {"count": 100})
    project.add("events", [{"time": instant(START), "key": "a"}])
    project.run(1)
    project.change(steps=steps)
    weaker = r"from epsilon = 1 and delta = 1e-09 to [\d.]+ and 5e-09.*--accept-guarantee"
    with pytest.raises(FastGameError, match=weaker):
        project.run(2)
    run_job(job := read_job(project.file), until=job.plan.steps.end(2), accept_guarantee=True)
    project.run(3)
    assert last_manifest(project)["delta"] == 5e-9


def test_a_job_that_discovers_keys_takes_a_release_that_its_threshold_covers(tmp_path):
    found = {"found": HITS | {"keys": "discover"}}
    project = Project(tmp_path, privacy={"rho": 0.5, "reserve": 0.25}, releases=found)
    project.add("events", daily(3))
    project.run(1)
    project.change(releases=found | {"sides": SIDES})
    project.run(2)
    assert len(project.series("l")) == 1
    plan = read_job(project.file).continue_from(last_manifest(project)).plan
    lower = [
        replace(own.release, deviations=own.release.deviations - 0.01) for own in plan.releases
    ]
    assert not thresholds_hold(plan.privacy, lower)


def test_a_new_key_that_could_never_count_is_refused(tmp_path):
    project = Project(tmp_path)
    project.add("old", daily(8))
    project.run(2)
    project.add("new", daily(1))
    (tmp_path / "in" / "old.avro").unlink()
    project.change(releases={"hits": MORE})
    with pytest.raises(FastGameError, match="unless no file was moved or removed"):
        project.run()


@pytest.mark.parametrize(
    ("unit", "releases", "change", "error"),
    [
        ({"allowance": 2, "per": "2d"}, {}, {"steps": lasting(9)}, "protect: all"),
        ({}, {"new": HITS | {"keys": "discover"}}, {"steps": lasting(9)}, "threshold"),
        ({}, {}, {"releases": {"hits": HITS, "new": HITS}}, "no `from_reserve`"),
        ({}, {}, {"releases": {"hits": HITS | {"keys": ["a"]}}}, r"keys` changed"),
        ({}, {}, {"privacy": RESERVE | {"reserve": 0.5}}, r"`privacy\.reserve` changed"),
        ({}, {}, {"releases": {"hits": HITS, "new": SIDES | {"keys": "discover"}}}, "List its"),
    ],
)
def test_a_change_that_would_cost_more_is_refused(tmp_path, unit, releases, change, error):
    privacy = RESERVE | ({"unit": {"field": "user"} | unit} if unit else {})
    project = Project(tmp_path, privacy=privacy, releases={"hits": HITS} | releases)
    project.add("events", daily(8))
    project.run(2)
    before = project.published()
    project.change(**change)
    with pytest.raises(FastGameError, match=error):
        project.run()
    assert project.published() == before


def test_a_calendar_window_is_not_one_of_its_most_steps(tmp_path):
    releases = {"hits": HITS | {"window": "1mo"}}
    project = Project(tmp_path, steps=lasting(100), releases=releases)
    project.add("events", daily(1))
    project.run(1)
    project.change(releases={"hits": HITS | {"window": "32d"}})
    with pytest.raises(FastGameError, match=r"window` changed"):
        project.run(2)


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["fastgame", "blt"])
def test_a_job_of_format_1_takes_a_longer_horizon(tmp_path, mechanism, caplog):
    shutil.unpack_archive(ROOT / "tests" / "formats" / f"folders-1-{mechanism}.zip", tmp_path)
    file = tmp_path / "job.yaml"
    file.write_text(file.read_text().replace("count: 8", "count: 12"))
    run_job(read_job(file), noise_key=next(tmp_path.rglob("noise-*.key")).read_bytes())
    assert "An earlier version dropped" in caplog.text
    assert len([*tmp_path.glob("out/releases/*")]) == 12
    for wanted in tmp_path.glob("finished/releases/*"):
        old, new = (
            [json.loads(line)["estimate"] for line in path.read_text().splitlines()]
            for path in (wanted, tmp_path / "out" / "releases" / wanted.name)
        )
        assert new == pytest.approx(old)


def test_a_billion_due_steps_are_refused_at_once(tmp_path):
    project = Project(tmp_path, steps={"start": START, "every": "1ms", "count": 10**9})
    project.add("events", daily(1))
    with pytest.raises(FastGameError, match=r"1,000,000,000 steps.*--until 2020-01-01T00:16:40Z"):
        project.run()
    assert not project.published()
