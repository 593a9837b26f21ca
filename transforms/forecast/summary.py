"""A job's guarantee, costs and errors, as JSON."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.guarantee import at_rho, guarantee
from fastgame_beam.core.privacy.budget import Privacy
from fastgame_beam.core.privacy.curve import epsilon_for
from fastgame_beam.core.sketches.intervals import Z_95
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.steps import format_duration
from fastgame_beam.transforms.planning.job_plan import Plan, Planned


class Subject(NamedTuple):
    """A job or a composite. `expected_events` is by release; `asked` is for ad hoc queries."""

    plan: Plan
    expected_events: Mapping[str, int]
    notes: Sequence[str]
    asked: bool


def summarise(job: Subject, target_error: float | None) -> dict[str, Any]:
    """Without a `target_error`, each release's target is half of its largest error."""
    manifest = job.plan.manifest()
    releases = {each.release.name: _release(job, each, target_error) for each in job.plan.releases}
    return {
        **job.plan.statement(),
        **{key: manifest[key] for key in ("unit", "steps")},
        "mechanism": job.plan.privacy.mechanism,
        "state_bytes": sum(release["state_bytes"] for release in releases.values()),
        "releases": releases,
        "notes": [*job.notes, *filter(None, [job.plan.precision_note()])],
    }


def _release(job: Subject, planned: Planned, target: float | None) -> dict[str, Any]:
    release, privacy = planned.release, job.plan.privacy
    sketch, budget = release.sketch, release.budget
    events = job.expected_events[release.name]
    errors = sketch.expected_errors(planned.queries, release.worst_variance, events)
    target = target or max(error.noise for error in errors) / 2
    rho = privacy.rho * max(error.budget_factor(target) for error in errors)
    return {
        "kind": sketch.kind,
        "share": budget.rho / privacy.rho,
        "rho": budget.rho,
        "window_steps": release.window,
        "refresh_every": release.refresh_every,
        "sensitivity": math.sqrt(sketch.squared_sensitivity) * sketch.grid * budget.weight,
        "allowance": _allowance(job, planned),
        "time_sensitivity": budget.mechanism.sensitivity,
        "expected_events": events,
        "note": sketch.forecast_note,
        "shape": _shape(sketch),
        "state_bytes": _state_bytes(job, planned),
        "errors": [
            {
                "query": error.query,
                **({} if error.size is None else {"size": error.size}),
                "stddev": error.noise,
                "within_95": Z_95 * error.noise,
                "collisions": error.collisions,
                "rho_for_target": privacy.rho * error.budget_factor(target),
            }
            for error in errors
        ],
        "target": {"error": target, "rho": rho, **_guarantee_at(job.plan, rho)},
    }


def _allowance(job: Subject, planned: Planned) -> dict[str, Any] | None:
    """Its terms, and the largest error of any query over one period and over all of them."""
    release, steps = planned.release, job.plan.steps
    if not (allowance := release.budget.allowance):
        return None
    sketch, events, length = (
        release.sketch,
        job.expected_events[release.name],
        allowance.periods.longest,
    )

    def stddev(step: int) -> float:
        variance = float(release.covariance(step, step))
        return max(each.noise for each in sketch.expected_errors(planned.queries, variance, events))

    return {
        "amount": allowance.events * sketch.whole_event,
        "by_amount": sketch.charged_by_amount,
        "keys_apart": sketch.keys_apart,
        "per": format_duration(steps.end(length) - steps.end(0)),
        "periods": allowance.periods.count,
        "carried_over": not allowance.each_period and allowance.periods.count > 1,
        # A join's change over a period depends on all that came before it.
        "period_stddev": None if sketch.summed else stddev(length),
        "total_stddev": stddev(steps.count),
    }


def _guarantee_at(plan: Plan, rho: float) -> dict[str, float]:
    """What the job would state with another rho. One that would be refused promises nothing."""
    delta = plan.privacy.delta
    try:
        releases = at_rho([each.release for each in plan.releases], plan.privacy.rho, rho)
        return guarantee(Privacy(rho, delta=delta), releases)._asdict()
    except FastGameError:
        return {"epsilon": epsilon_for(rho, delta), "delta": 1.0}


def _shape(sketch: LinearSketch) -> dict[str, Any]:
    cell_map = sketch.cell_map
    sketches = int(cell_map.hashed.sum())
    shape: dict[str, Any] = {
        "cells": sketch.cells,
        "plain_arrays": len(cell_map.hashed) - sketches,
        "sketches": sketches * (sketch.cells // cell_map.cells),
    }
    if sketches:
        shape |= {"rows": cell_map.rows, "width": cell_map.width}
    return shape | {key: value for key, value in vars(sketch).items() if key == "basis"}


def _state_bytes(job: Subject, planned: Planned) -> int:
    """At most: a counter and an index for each cell, and noise and past values for those read."""
    release, watched = planned.release, len(planned.estimator.cells)
    cells = release.sketch.cells
    read = cells if job.plan.snapshot_every or job.asked else watched
    past = (release.window + 1) * watched if release.window else cells * (release.refresh_every > 1)
    return 12 * cells + 8 * (release.budget.mechanism.words * read + past)
