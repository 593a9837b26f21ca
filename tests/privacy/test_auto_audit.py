"""The greediest unit under `allowance: auto` costs at most rho a term, with the looks."""

import numpy as np
import pytest

from fastgame_beam.core.events import Events
from fastgame_beam.core.privacy import looks
from fastgame_beam.core.privacy.allowance_schedule import Allowance
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.tools.audit.attack import audit
from fastgame_beam.pipelines.tools.audit.verdict import describe
from fastgame_beam.pipelines.tools.audit.worst_record import events_of
from fastgame_beam.transforms.inputs.events.chooser import choices_for, demand_of
from fastgame_beam.transforms.inputs.events.unit_accounts import unit_limit
from fastgame_beam.transforms.planning.choices import with_choices
from tests.support import KEY, START, Project, during

SUMS = {"kind": "sums", "value": {"field": "x", "min": 0, "max": 100}}


def job_in(folder, protect, per="2d", rho=0.5):
    unit = {"field": "user", "allowance": "auto", "per": per, "protect": protect}
    steps = {"start": START, "every": "1d", "count": 16}
    project = Project(folder, steps=steps, privacy={"rho": rho, "unit": unit}, releases={"x": SUMS})
    return read_job(project.file)


@pytest.mark.parametrize("protect", ["all", "period", "6d"])
def test_the_audit_finds_nearly_all_of_rho_and_no_more(tmp_path, protect):
    job = job_in(tmp_path, protect)
    result = audit(job, 200, KEY)
    assert result.passed
    assert 0.47 < result.measured <= 0.5
    assert "the looks that choose an allowance cost" in describe(job.plan, result)


def test_looks_that_the_noise_leaves_no_room_for_are_caught(tmp_path, monkeypatch):
    monkeypatch.setattr(Allowance, "_left_by_looks", lambda self, period: 1.0)
    assert not audit(job_in(tmp_path, "6d"), 200, KEY).passed


def test_a_look_with_too_little_noise_is_caught(tmp_path, monkeypatch):
    stddev = looks.Look.stddev
    monkeypatch.setattr(looks.Look, "stddev", lambda look, share: 0.9 * stddev(look, share))
    assert not audit(job_in(tmp_path, "6d"), 200, KEY).passed


@pytest.mark.parametrize("protect", ["period", "6d"])
def test_a_look_that_sees_another_terms_late_events_is_caught(tmp_path, monkeypatch, protect):
    term_of_step = looks.Looks.term_of_step

    def blind(self, steps):
        return steps * 0 if np.ndim(steps) else term_of_step(self, steps)

    monkeypatch.setattr(looks.Looks, "term_of_step", blind)
    assert not audit(job_in(tmp_path, protect), 200, KEY).passed


def test_a_unit_that_really_steers_the_allowance_costs_at_most_rho(tmp_path):
    """At this rho one unit decides each look. It swings its demand up and down."""
    job = job_in(tmp_path, "8d", per="1d", rho=1e5)
    plan = job.plan
    copies = [1, 9, 2, 20, 3, 1, 30, 400]
    times = [during(step) for step, count in enumerate(copies, 1) for _ in range(count)]
    events = events_of(plan, job.sources, [{"user": "u", "x": 100}] * len(times), times)
    demand = demand_of(plan, events, 16)
    choices = choices_for(plan, demand, 16, KEY)
    assert len({choice.events for choice in choices["x"]}) > 4

    plan = with_choices(plan, choices)
    limit = unit_limit(plan)
    limit.add(events)
    kept = Events.concatenate([each for each, _ in limit.admit(plan.steps.end(16))])
    steps, updates = kept.signed_updates(0, plan.steps.containing(kept.time))
    moved = np.cumsum(np.bincount(steps - 1, updates[:, -1], 16))
    release = plan.releases[0].release
    every = np.arange(1, 17)
    unit_noise = release.budget.mechanism.covariance(
        np.minimum.outer(every, every), np.maximum.outer(every, every)
    )
    in_cells = moved @ np.linalg.solve(release.scale**2 * unit_noise, moved) / 2
    schedule = looks.Looks.of(release)
    in_looks = sum(
        schedule.seeing(last).rho * counts.sum() ** 2 for (_, last), counts in demand.items()
    )
    assert 0.85e5 < in_cells + in_looks <= 1e5
