"""The audit of windows of distinct units, `of`, quantiles and standard deviations."""

import numpy as np
import pytest

from fastgame_beam.core.privacy.allowance import Allowances
from fastgame_beam.core.privacy.unit_limit import SPENT, UnitLimit
from fastgame_beam.core.sketches.quantiles import Quantiles
from fastgame_beam.core.sketches.stddevs import Stddevs
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.tools.audit.attack import audit
from tests.support import KEY, START, Project

LISTED = {"key": "key", "keys": [*"abcdefgh"]}
VALUE = {"value": {"field": "x", "min": 0, "max": 50}}
RELEASES = {
    "window": {"kind": "distinct", **LISTED, "window": "3d"},
    "hashed_window": {
        "kind": "distinct",
        **LISTED,
        "window": "3d",
        "sketch": {"rows": 1, "width": 1},
    },
    "of": {"kind": "distinct", **LISTED, "of": "side"},
    "found_of": {"kind": "distinct", "key": "key", "keys": "discover", "of": "side"},
    "window_of": {"kind": "distinct", **LISTED, "window": "3d", "of": "side"},
    "quantiles": {"kind": "quantiles", **LISTED, **VALUE, "bins": 8, "window": "4d"},
    "stddevs": {"kind": "stddevs", **LISTED, **VALUE},
}
UNITS = {
    "one event": {"max_events": 1},
    "all": {"allowance": 2, "per": "2d"},
    "period": {"allowance": 2, "per": "2d", "protect": "period"},
    "term": {"allowance": 2, "per": "2d", "protect": "4d"},
}


def audited(folder, name, unit, steps=12):
    project = Project(
        folder,
        steps={"start": START, "every": "1d", "count": steps},
        privacy={"rho": 0.5, "unit": {"field": "user"} | UNITS[unit]},
        releases={name: RELEASES[name]},
    )
    return audit(read_job(project.file), 20, KEY)


def costs(result):
    return {each.unit.habit: each.rho for each in result.attempts}


@pytest.mark.slow
@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("name", RELEASES)
def test_greedy_units_come_near_the_claim_and_stay_within_it(tmp_path, name, unit):
    result = audited(tmp_path, name, unit)
    assert result.passed
    assert result.measured > 0.35


@pytest.mark.slow
def test_an_account_that_is_dropped_when_its_unit_lapses_is_caught(tmp_path, monkeypatch):
    real = UnitLimit._recount

    def forgetful(self, firsts, before, first):
        yield from real(self, firsts, before, first)
        if not len(self._presence[firsts.release].sightings):
            self._tables = {name: t for name, t in self._tables.items() if name[1] != SPENT}

    monkeypatch.setattr(UnitLimit, "_recount", forgetful)
    for unit in ("all", "one event"):
        result = audited(tmp_path, "window", unit, steps=20)
        assert not result.passed
        assert costs(result)["lapses and returns"] > 0.5


@pytest.mark.slow
def test_recounts_that_are_free_after_the_step_of_their_event_are_caught(tmp_path, monkeypatch):
    real = Allowances._keep_recounts

    def free_later(self, release, units, keys, dated, step):
        return real(self, release, units, keys, dated, step) | (dated < step)

    monkeypatch.setattr(Allowances, "_keep_recounts", free_later)
    assert not audited(tmp_path, "window", "period").passed


@pytest.mark.slow
def test_a_window_that_one_term_pays_for_another_is_caught(tmp_path, monkeypatch):
    """Each step's own term pays, so a term's last events draw on the next term's account."""
    real = Allowances._keep_recounts

    def paid_now(self, release, units, keys, dated, step):
        return real(self, release, units, keys, np.full_like(dated, step), step)

    monkeypatch.setattr(Allowances, "_keep_recounts", paid_now)
    assert not audited(tmp_path, "window_of", "period").passed


@pytest.mark.slow
def test_values_that_are_charged_as_keys_of_their_own_are_caught(tmp_path, monkeypatch):
    real = Allowances._charge_periods

    def apart(self, release, units, keys, *rest):
        return real(self, release, units, np.arange(len(keys)), *rest)

    monkeypatch.setattr(Allowances, "_charge_periods", apart)
    assert costs(audited(tmp_path, "of", "all"))["has many values"] > 0.5


@pytest.mark.parametrize(("name", "kind"), [("quantiles", Quantiles), ("stddevs", Stddevs)])
def test_a_sensitivity_that_leaves_out_one_cell_is_caught(tmp_path, monkeypatch, name, kind):
    real = kind.squared_sensitivity.fget
    short = property(lambda self: real(self) - self.reach**2)
    monkeypatch.setattr(kind, "squared_sensitivity", short)
    assert not audited(tmp_path, name, "one event").passed
