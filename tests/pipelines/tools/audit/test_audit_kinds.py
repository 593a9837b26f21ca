"""The audit of means, distinct units, totals, keys of several fields and discovered keys."""

import pytest

from fastgame_beam.core.cells.candidates import Candidates
from fastgame_beam.core.privacy.threshold import Selection
from fastgame_beam.core.sketches.discovered import Discovered
from fastgame_beam.core.sketches.means import ListedMeans
from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.tools.audit.attack import audit
from tests.pipelines.tools.every_kind import RELEASES
from tests.support import KEY, START, Project

ALLOWANCE = {"allowance": 2, "per": "4d"}


def job_of(folder, names, unit=None, **sections):
    privacy = {"rho": 0.5, "unit": {"field": "user"} | (unit or {"max_events": 1})}
    return Project(folder, privacy=privacy, releases={n: RELEASES[n] for n in names}, **sections)


def audited(*arguments, **sections):
    return audit(read_job(job_of(*arguments, **sections).file), 200, KEY)


@pytest.mark.parametrize("name", RELEASES)
def test_one_event_costs_the_whole_claim(tmp_path, name):
    result = audited(tmp_path, [name])
    assert result.passed
    assert result.measured == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("protect", ["all", "period"])
@pytest.mark.parametrize("name", ["mean", "pairs", "people", "found_pairs", "found_people"])
def test_greedy_units_come_near_the_claim_and_stay_within_it(tmp_path, name, protect):
    unit = ALLOWANCE | {"protect": protect, "allowance": 1.42 if name == "people" else 2}
    result = audited(tmp_path, [name], unit)
    assert result.passed
    assert result.measured > 0.35


@pytest.mark.parametrize(("name", "kind"), [("mean", ListedMeans), ("found_mean", Discovered)])
def test_a_mean_that_pays_for_one_of_its_cells_is_caught(tmp_path, monkeypatch, name, kind):
    monkeypatch.setattr(kind, "squared_sensitivity", property(lambda self: self.reach**2))
    assert not audited(tmp_path, [name]).passed


def test_a_threshold_with_no_union_over_steps_is_caught(tmp_path, monkeypatch):
    monkeypatch.setattr(Selection, "checks", lambda *_: 1)
    assert not audited(tmp_path, ["found"]).passed


SELECTIONS = [{"min_count": 40}, {"select": "period"}, {"select": "period", "min_count": 40}]


def audited_with(folder, selection, protect="all"):
    privacy = {"rho": 0.5, "unit": {"field": "user", "protect": protect} | ALLOWANCE}
    project = Project(folder, privacy=privacy, releases={"found": RELEASES["found"] | selection})
    return audit(read_job(project.file), 200, KEY)


@pytest.mark.parametrize("protect", ["all", "period"])
@pytest.mark.parametrize("selection", SELECTIONS)
def test_each_selection_uses_its_budget_and_its_delta_and_passes(tmp_path, selection, protect):
    result = audited_with(tmp_path, selection, protect)
    assert result.passed
    assert result.measured > 0.35
    assert result.lone[0].delta > 1e-7


@pytest.mark.parametrize("selection", [SELECTIONS[0], SELECTIONS[2]])
def test_a_threshold_that_is_not_raised_for_min_count_is_caught(tmp_path, monkeypatch, selection):
    real = Selection.least_count
    monkeypatch.setattr(Selection, "least_count", lambda *given: real(*given) - 39)
    (lone,) = audited_with(tmp_path, selection).lone
    assert lone.delta > lone.release.keys_delta
    assert lone.published > lone.allowed


def test_a_threshold_that_understates_what_a_unit_can_add_is_caught(tmp_path, monkeypatch):
    real = Selection._bounds_of_a_unit
    monkeypatch.setattr(Selection, "_bounds_of_a_unit", lambda *given: (real(*given)[0], 1, 0))
    assert not audited_with(tmp_path, {"select": "period"}).passed


def test_candidates_that_ignore_their_threshold_are_caught(tmp_path, monkeypatch):
    real = Candidates._noisy
    monkeypatch.setattr(Candidates, "_noisy", lambda *given: 3 * real(*given))
    assert not audited(tmp_path, ["found"]).passed


@pytest.mark.slow
def test_the_command_audits_several_kinds_on_a_calendar_with_no_end(tmp_path, capsys):
    steps = {"start": START, "every": "1d", "timezone": "Europe/Paris"}
    project = job_of(
        tmp_path, ["people", "found_mean"], ALLOWANCE | {"protect": "period"}, steps=steps
    )
    assert main(["audit", str(project.file), "--trials", "20"]) == 0
    assert "keys that one `user` alone has" in " ".join(capsys.readouterr().out.split())
