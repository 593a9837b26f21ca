"""The losses that a run reports, against sums taken over the events themselves."""

import json

import numpy as np
import pytest

from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.runs import trial_bounding
from fastgame_beam.pipelines.runs.status import read_status
from tests.support import Project

REVENUE = {"kind": "sums", "key": "key", "keys": ["a"], "value": {"field": "x", "min": 0, "max": 8}}


def shop(folder, **unit):
    privacy = {"rho": 1e12} | ({"unit": {"field": "user", **unit}} if unit else {})
    return Project(folder, privacy=privacy, releases={"rev": REVENUE})


def sales(step, count, seed):
    random = np.random.default_rng(seed)
    users, amounts = random.integers(40, size=count), random.integers(1, 20, size=count)
    return [
        {"step": step, "key": "a", "user": f"u{user}", "x": float(x)}
        for user, x in zip(users, amounts, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [{"max_events": 3}, {"allowance": 2, "per": "1d"}])
def test_what_was_clipped_dropped_and_published_adds_up_to_the_money(tmp_path, unit):
    project = shop(tmp_path, **unit)
    first, second = sales(1, 150, 1) + sales(2, 50, 2), sales(2, 100, 3)
    project.add("first", first)
    project.run(1)
    project.add("second", second)
    project.run(2)

    status = read_status(read_job(project.file))
    amounts = np.array([sale["x"] for sale in first + second])
    losses = status.all_runs.releases["rev"]
    assert (losses.events, losses.clipped) == (300, np.sum(amounts > 8))
    assert losses.value.read == amounts.sum()
    assert losses.value.clipped == np.maximum(amounts - 8, 0).sum()
    published = project.series("a")[-1]
    assert losses.value.dropped == pytest.approx(np.minimum(amounts, 8).sum() - published, abs=0.01)
    lost_share = losses.value.clipped_share + losses.value.dropped_share
    assert lost_share == pytest.approx(1 - published / amounts.sum(), abs=1e-5)
    assert losses.dropped > 0
    assert (losses.cut > 0) == ("allowance" in unit)
    assert status.last_run.releases["rev"].value.read == sum(sale["x"] for sale in second)


def test_check_and_run_both_say_what_share_of_the_money_is_lost(tmp_path, capsys):
    project = shop(tmp_path, max_events=1)
    amounts = {"ann": [20.0, 20.0], "bob": [2.0], "cy": [8.0]}
    events = [{"step": 1, "key": "a", "user": who, "x": x} for who in amounts for x in amounts[who]]
    project.add("events", events)
    for command, verb in (("check", "would drop"), ("run", "dropped")):
        assert main([command, str(project.file)]) == 0
        said = capsys.readouterr().out
        assert "The bounds clipped 2 events of rev (48% of its value)." in said
        assert f"The limit {verb} 25% of the events of rev (16% of its value)." in said


def test_check_starts_from_what_units_have_spent(tmp_path, capsys):
    project = shop(tmp_path, max_events=1)
    project.add("first", [{"step": 1, "key": "a", "user": "ann", "x": 1.0}])
    project.run(1)
    project.add("second", [{"step": 2, "key": "a", "user": who, "x": 1.0} for who in ("ann", "bo")])
    assert main(["check", str(project.file)]) == 0
    assert "would drop 50% of the events of rev (50% of its value)." in capsys.readouterr().out


def test_check_samples_the_units_of_an_input_too_large_to_hold(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(trial_bounding, "MOST_BYTES", 1)
    project = shop(tmp_path, max_events=1)
    events = [{"step": 1, "key": "a", "user": f"u{user}", "x": 1.0} for user in range(200)]
    project.add("events", events * 2)
    assert main(["check", str(project.file)]) == 0
    assert "(50% of its value), judging by 1 in 16 of the units." in capsys.readouterr().out


def test_each_release_has_its_own_rejected_late_and_unmatched_events(tmp_path):
    hits = {"kind": "counts", "key": "key", "keys": ["a", "b"]}
    project = Project(tmp_path, releases={"rev": REVENUE, "hits": hits})
    project.add("first", [{"step": 1, "key": "a", "x": 1.0}])
    project.run(1)
    late = [{"step": 1, "key": "a", "x": 3.0}, {"step": 1, "key": "b", "x": 5.0}]
    no_value, no_time = {"step": 2, "key": "a"}, {"key": "a", "x": 1.0}
    project.add("second", [*late, no_value, no_time, *[{"step": 2, "key": "a", "x": 1.0}] * 9])
    project.run(2)
    releases = read_status(read_job(project.file)).last_run.releases
    found = {name: (each.rejected, each.late, each.unmatched) for name, each in releases.items()}
    assert found == {"rev": (2, 1, 1), "hits": (1, 2, 0)}
    assert releases["rev"].value.late == 3
    assert releases["hits"].value is None


def test_huge_values_neither_stop_a_run_nor_break_its_json(tmp_path, capsys):
    project = shop(tmp_path)
    project.add("events", [{"step": 1, "key": "a", "x": x} for x in (1.7e308, 1.7e308, -1.7e308)])
    assert main(["run", str(project.file), "--json"]) == 0
    report = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert report["last_run"]["releases"]["rev"]["clipped"] == 3


@pytest.mark.slow
def test_repeated_and_dropped_late_events_are_given_in_value(tmp_path, caplog):
    project = shop(tmp_path)
    project.change(input=project.settings["input"] | {"id": "side"})
    project.change(steps=project.settings["steps"] | {"late": "drop"})
    project.add("first", [{"step": 1, "key": "a", "x": 2.0, "side": "one"}] * 3)
    project.run(1)
    project.add("second", [{"step": 1, "key": "a", "x": 5.0, "side": "two"}])
    with caplog.at_level("INFO"):
        project.run(2)
    assert "Dropped for being late: 1 event of rev (worth 5)." in caplog.text
    losses = read_status(read_job(project.file)).all_runs.releases["rev"]
    assert (losses.repeated, losses.value.repeated, losses.late_dropped) == (2, 4, 1)


def test_a_dropped_value_that_was_not_measured_is_not_given_as_zero(tmp_path):
    privacy = {"rho": 1e12, "unit": {"field": "user", "max_events": 1}}
    project = Project(tmp_path, privacy=privacy, releases={"rev": REVENUE | {"kind": "means"}})
    project.add("first", [{"step": 1, "key": "a", "user": "u", "x": 5.0}] * 3)
    project.run()
    losses = read_status(read_job(project.file)).last_run.releases["rev"]
    assert (losses.dropped, losses.value.dropped, losses.value.dropped_share) == (2, None, None)
