"""Allowances in job files and composites."""

import json

import numpy as np
import pytest

from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.transforms import Output, PrivateCounts, PrivateSums, Unit
from tests.support import Project, run_pipeline, stamped
from tests.transforms.twins import STEPS, as_stream, series

UNIT = {"field": "user", "allowance": 2, "per": "2d"}
HITS = {"kind": "counts", "key": "key", "keys": ["a", "b"]}
SPENT = HITS | {"kind": "sums", "value": {"field": "x", "min": 0, "max": 10}}
AXIS = {"x": {"min": 0, "max": 16, "bins": 16}}
RELEASES = {
    "hits": HITS,
    "any": HITS | {"sketch": {"width": 64}},
    "daily": HITS | {"window": "1d"},
    "spent": SPENT | {"allowance": 15, "per": "4d"},
    "map": {"kind": "ranges", "dimensions": AXIS, "queries": {"all": {}}},
    "pairs": {"kind": "join", "left": {"key": "key"}},
}
# In every period, two events on each of two keys.
BUSY = [{"step": s, "key": key, "user": "u", "x": 10} for s in range(1, 9) for key in "ab"]


def ran(folder, events, *until, rho=1e12, unit=UNIT, **sections):
    project = Project(folder, privacy={"rho": rho, "unit": unit}, **sections)
    project.add("events", events)
    for step in (*until, None):
        project.run(step)
    return project


def last(project, release):
    return [
        row["estimate"] for row in project.rows() if (row["release"], row["step"]) == (release, 8)
    ]


def test_a_unit_that_keeps_to_its_allowance_is_kept_whole_in_every_kind(tmp_path):
    project = ran(tmp_path, BUSY[::2], releases=RELEASES | {"spent": SPENT})
    assert project.series("a", "hits") == project.series("a", "any") == [*range(1, 9)]
    assert project.series("a", "daily") == [1] * 8
    assert last(project, "spent") == pytest.approx([80, 0], abs=0.01)
    assert (last(project, "map"), last(project, "pairs")) == ([8], [64])


def test_the_operator_sees_the_share_that_was_dropped(tmp_path, caplog):
    caplog.set_level("INFO", "fastgame_beam")
    ran(tmp_path, [{"step": 8, "key": "a", "user": "u"}] * 10)  # four periods pay for 4 ** 2
    assert "The limit dropped 60% of hits." in caplog.text


def test_keys_count_apart_only_where_each_has_its_own_cell(tmp_path):
    project = ran(tmp_path, [event | {"step": 8} for event in BUSY], releases=RELEASES)
    assert sorted(last(project, "hits")) in ([2, 3], [0, 4])  # 13 or 16 of 4 periods times 2^2
    assert (sum(last(project, "any")), last(project, "map")) == (4, [4])
    assert np.linalg.norm(last(project, "spent")) == pytest.approx(15 * 2**0.5, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("protect", ["all", "period"])
def test_pieces_publish_the_same_bytes_as_one_run(tmp_path, protect):
    sections = {"rho": 0.5, "unit": UNIT | {"protect": protect}}
    sections["releases"] = RELEASES | {"spent": SPENT}
    sections["output"] = {"path": "out", "snapshot_every": 3}
    events = [event | {"user": f"u{n}"} for event in BUSY for n in range(20)]
    whole, pieces = (
        ran(tmp_path / "1", events, **sections),
        ran(tmp_path / "2", events, 1, 5, **sections),
    )
    assert whole.published() == pieces.published()


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["fastgame", "blt"])
def test_error_bars_match_the_spread_of_totals_windows_and_changes(tmp_path, mechanism):
    keys = {"kind": "counts", "key": "key", "keys": [*map(str, range(3000))]}
    project = Project(
        tmp_path,
        privacy={"rho": 0.05, "mechanism": mechanism, "unit": UNIT | {"per": "3d"}},
        releases={"total": keys, "window": keys | {"window": "2d"}},
        output={"path": "out", "snapshot_every": 2},
    )
    project.add("events", BUSY)
    project.run()
    out = Published(project.out)
    asked = [out.ask(name, step=step) for name in ("total", "window") for step in (1, 4, 8)]
    for answers in (*asked, out.ask("total", since=2), out.ask("total", since=5)):
        assert np.std([a.estimate for a in answers]) == pytest.approx(answers[0].stddev, rel=0.05)


@pytest.mark.parametrize(
    ("unit", "stddev"),
    [
        (None, 1),
        ({"field": "user", "max_events": 3}, 3),
        (UNIT, 4),
        (UNIT | {"protect": "period"}, 2),
    ],
)
def test_a_window_of_one_step_has_plain_gaussian_noise(tmp_path, unit, stddev):
    privacy = {"rho": 0.5} | ({"unit": unit} if unit else {})
    project = Project(tmp_path, privacy=privacy, releases={"daily": RELEASES["daily"]})
    release = read_job(project.file).plan.releases[0].release
    assert np.sqrt(release.variance(np.arange(1, 9))) == pytest.approx(stddev)


def test_a_job_that_began_with_the_trees_noise_keeps_it(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("fastgame_beam.core.release.Release.with_fresh_noise", lambda own: own)
        projects = [
            Project(tmp_path / name, privacy={"rho": 0.5}, releases={"daily": RELEASES["daily"]})
            for name in "ab"
        ]
        for project, until in zip(projects, (3, None), strict=True):
            project.add("events", BUSY)
            project.run(until)
    projects[0].run()
    assert projects[0].published() == projects[1].published()


def test_protecting_a_period_says_so_and_gives_the_whole_cost(tmp_path):
    project = ran(tmp_path, BUSY, rho=0.5, unit=UNIT | {"protect": "period"})
    manifest = json.loads((project.out / "manifest.json").read_text())
    assert "any one `user` in any one period" in manifest["guarantee"]
    assert (manifest["whole_horizon"]["rho"], manifest["format_version"]) == (2, 3)


@pytest.mark.slow
@pytest.mark.parametrize("streaming", [False, True])
def test_a_composite_keeps_the_same_events_in_batch_and_in_a_stream(streaming):
    events = [(time, {"key": "a", "user": "u", "x": 4}) for time in range(0, 120, 5)]
    options = {
        "steps": STEPS,
        "privacy": Privacy(1e12),
        "unit": Unit("user", allowance=3, per="30s"),
    }
    sums = PrivateSums("key", ["a"], value="x", bounds=(0, 10), allowance=12, **options)
    for composite, size in ((PrivateCounts("key", ["a"], **options), 1), (sums, 4)):
        answers = run_pipeline(
            lambda p, own=composite: (
                (p | as_stream(events, [10, 25, 95]) if streaming else stamped(p, events)) | own
            ),
            streaming=streaming,
        )
        if size == 1:
            assert series(answers)[2::3] == [3, 6, 9, 12]
        else:  # what a period does not spend is carried over
            spent = np.cumsum(np.diff([0, *series(answers)[2::3]]) ** 2)
            assert spent == pytest.approx(144 * (0.4 + 0.9 * np.arange(1, 5)), rel=1e-3)


def test_a_new_composite_gives_a_window_of_one_step_fresh_noise(tmp_path):
    options = {"steps": STEPS, "privacy": Privacy(0.5), "output": Output(tmp_path)}
    counts = PrivateCounts("key", ["a"], window="10s", **options)
    stddevs = [answer.stddev for answer in run_pipeline(lambda p: stamped(p, []) | counts)]
    assert stddevs == pytest.approx([1] * 12)


@pytest.mark.parametrize(
    ("unit", "more", "reason"),
    [
        (UNIT | {"max_events": 2}, {}, "either an `allowance` or `max_events`"),
        ({"field": "user"}, {}, "either an `allowance` or `max_events`"),
        (UNIT | {"per": "36h"}, {}, "whole steps of 1d"),
        (UNIT | {"allowance": 0}, {}, "above 0"),
        (UNIT | {"allowance": 0.4}, {}, "too small for even one event"),
        ({"field": "user", "allowance": 1, "protect": "period"}, {}, "needs a period"),
        (UNIT, {"input": {"path": "in", "time": "time", "sign": "sign"}}, "drop its deletion"),
        (UNIT | {"protect": "period"}, {"releases": RELEASES}, "has the unit's `per`"),
        ({"field": "user", "max_events": 2}, {"releases": RELEASES}, "`privacy.unit` to have"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, unit, more, reason):
    with pytest.raises(FastGameError, match=reason):
        read_job(Project(tmp_path, privacy={"rho": 1, "unit": unit}, **more).file)
