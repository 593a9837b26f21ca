import math

import numpy as np
import pytest
from scipy import stats

from fastgame_beam.core.noise.blt import BufferedToeplitz
from fastgame_beam.core.noise.fastgame import FastGaMe
from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.tools.audit.attack import audit
from fastgame_beam.pipelines.tools.audit.outcome import FALSE_ALARM, rho_at_least
from fastgame_beam.pipelines.tools.audit.worst_steps import choose_reads
from tests.privacy.faults import scale_one_percent_low
from tests.support import KEY, START, Project

COUNTS = {"kind": "counts", "key": "key", "keys": ["a", "b"]}


def audited(folder, privacy=None, **sections):
    project = Project(folder, privacy={"rho": 0.5} | (privacy or {}), **sections)
    return audit(read_job(project.file), 200, KEY)


def test_the_command_prints_its_bound_and_touches_no_folder_of_the_job(tmp_path, capsys):
    project = Project(tmp_path, privacy={"rho": 0.5})
    assert main(["audit", str(project.file), "--trials", "999"]) == 0
    printed = capsys.readouterr().out
    assert "of 1,000 games" in printed and "at least" in printed and "Passed" in printed
    assert list(tmp_path.iterdir()) == [project.file]


def test_the_command_fails_when_the_claim_is_exceeded(tmp_path, capsys, monkeypatch):
    scale_one_percent_low(monkeypatch)
    assert main(["audit", str(Project(tmp_path).file), "--trials", "10"]) == 1
    assert "FAILED" in capsys.readouterr().out


def test_too_few_trials_are_refused(tmp_path, capsys):
    assert main(["audit", str(Project(tmp_path).file), "--trials", "0"]) == 1
    assert "--trials" in capsys.readouterr().err


@pytest.mark.parametrize("trials", [2, 200, 4000])
@pytest.mark.parametrize("rho", [1e-6, 0.5, 8])
def test_the_bound_is_rarely_above_the_truth(trials, rho):
    wrong = [errors for errors in range(trials + 1) if rho_at_least(errors, trials) > rho]
    rate = stats.norm.sf(math.sqrt(rho / 2))
    assert stats.binom.pmf(wrong, trials, rate).sum() <= FALSE_ALARM / 2


def test_the_record_meets_every_filter_and_takes_the_largest_value(tmp_path):
    value = {"field": "x", "min": -8, "max": 2}
    releases = {
        "hits": COUNTS | {"where": {"key": ["b", "c"], "y": {"min": 3, "max": 4}}},
        "sums": COUNTS | {"kind": "sums", "value": value, "window": "2d"},
        "pairs": {
            "kind": "join",
            "left": {"key": "user", "where": {"y": {"min": 3.5}}},
            "right": {"key": "user", "where": {"side": "right"}, "input": "other/*.avro"},
            "refresh_every": 4,
        },
    }
    result = audited(tmp_path, releases=releases)
    assert result.record["key"] == "b" and result.record["x"] == -8
    assert result.measured == pytest.approx(0.5) and result.passed


def test_of_releases_that_exclude_each_other_the_costliest_is_fed(tmp_path):
    releases = {
        "small": COUNTS | {"where": {"side": "left"}},
        "large": COUNTS | {"where": {"side": "right"}, "share": 3},
    }
    changes = audited(tmp_path, releases=releases).worst.changes
    assert [change.rho for change in changes] == pytest.approx([0, 0.375])


def test_a_unit_spends_its_events_on_the_costliest_input(tmp_path):
    releases = {"small": COUNTS, "large": COUNTS | {"input": "other/*.avro", "share": 3}}
    result = audited(tmp_path, {"unit": {"field": "user", "max_events": 5}}, releases=releases)
    assert [change.norm for change in result.worst.changes] == [
        0,
        5,
    ] and result.worst.unit.sent >= 10_000


def test_a_unit_that_may_delete_does_so(tmp_path):
    signed = {"path": "in/*.avro", "time": "time", "sign": "sign"}
    result = audited(tmp_path, {"unit": {"field": "user", "max_events": 6}}, input=signed)
    assert [burst.sign for burst in result.worst.unit.bursts] == [1, -1, 1]
    assert result.worst.changes[0].norm == 3
    assert 0.5 / 4 < result.measured < 0.5


@pytest.mark.parametrize("mechanism", [FastGaMe(64), BufferedToeplitz.fitted(50)])
def test_reading_every_step_finds_the_mechanisms_sensitivity(mechanism):
    norm, _ = choose_reads(mechanism, 64).worst(undone=False)
    assert norm == pytest.approx(mechanism.sensitivity)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1025, 2**39 + 1])
@pytest.mark.parametrize("make", [FastGaMe, BufferedToeplitz.fitted])
def test_a_few_reads_find_most_of_a_long_horizons_sensitivity(make, horizon):
    reads = choose_reads(mechanism := make(horizon), 1024)
    assert len(reads.steps) <= 1024 and np.all((reads.steps >= 1) & (reads.steps <= horizon))
    assert 0.7 < reads.worst(undone=False)[0] / mechanism.sensitivity <= 1


def test_the_worst_record_is_found_where_only_windows_are_published(tmp_path):
    sums = COUNTS | {"kind": "sums", "value": {"field": "x", "min": -8, "max": 2}, "window": "2d"}
    assert audited(tmp_path, releases={"sums": sums}).record["x"] == -8


ALLOWANCE = {"field": "user", "allowance": 6, "per": "7d"}


@pytest.mark.slow
@pytest.mark.parametrize("protect", ["all", "period"])
@pytest.mark.parametrize(
    ("mechanism", "count"), [("fastgame", 30), ("blt", 28), ("blt", 7 * 2**30)]
)
def test_the_greediest_unit_costs_nearly_all_of_rho(tmp_path, mechanism, count, protect):
    privacy = {"mechanism": mechanism, "unit": ALLOWANCE | {"protect": protect}}
    steps = {"start": START, "every": "1d", "count": count}
    result = audited(tmp_path, privacy, steps=steps)
    assert result.passed and 0.45 <= result.measured <= 0.5001


def test_releases_with_different_noise_are_each_attacked_in_full(tmp_path):
    value = {"field": "x", "min": -8, "max": 2}
    releases = {
        "total": COUNTS | {"sketch": {}},
        "daily": COUNTS | {"window": "1d", "per": "1d"},
        "sums": COUNTS | {"kind": "sums", "value": value, "allowance": 20, "per": "4d"},
    }
    result = audited(tmp_path, {"unit": ALLOWANCE | {"per": "2d"}}, releases=releases)
    costs = np.max([[change.rho for change in each.changes] for each in result.attempts], axis=0)
    assert result.passed and costs == pytest.approx([0.5 / 3] * 3, rel=0.1)
    assert len({each.unit.habit for each in result.attempts}) == 6


def test_a_window_of_one_step_beside_a_total_passes_without_a_unit(tmp_path):
    steps = {"start": START, "every": "1s", "count": 2**20}
    releases = {"daily": COUNTS | {"window": "1s"}, "total": COUNTS}
    result = audited(tmp_path, steps=steps, releases=releases)
    assert result.passed and result.measured > 0.4


def test_the_command_lists_the_greedy_units(tmp_path, capsys):
    project = Project(tmp_path, privacy={"rho": 0.5, "unit": ALLOWANCE})
    assert main(["audit", str(project.file), "--trials", "10"]) == 0
    printed = capsys.readouterr().out
    assert "comes late" in printed and "stated covariance" in printed
