"""A job's guarantee, costs and errors, as JSON."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.guarantee import at_rho, guarantee
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.privacy.budget import Privacy
from fastgame_beam.core.privacy.curve import epsilon_for
from fastgame_beam.core.prose import counted
from fastgame_beam.core.sketches.intervals import Z_95
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.sketches.profile import profile_of
from fastgame_beam.core.steps import Steps, duration, format_duration, format_instant
from fastgame_beam.transforms.forecast.variances import largest_variance, period_variance
from fastgame_beam.transforms.inputs.values.columns import LAST_TIME
from fastgame_beam.transforms.planning.job_plan import Plan, Planned
from fastgame_beam.transforms.planning.timing import life, window_length
from fastgame_beam.transforms.planning.unit import periods_of

_MILESTONES = ("31d", "366d", "3653d")  # a month, a year and ten years


class Subject(NamedTuple):
    """A job or a composite. `expected_events` is by release; `asked` is for ad hoc queries."""

    plan: Plan
    expected_events: Mapping[str, int]
    notes: Sequence[str]
    asked: bool


def summarise(job: Subject, target_error: float | None) -> dict[str, Any]:
    """Without a `target_error`, each release's target is half of its largest error."""
    manifest = job.plan.manifest()
    live = [each for each in job.plan.releases if each.last is None]
    releases = {each.release.name: _release(job, each, target_error) for each in live}
    return {
        **job.plan.statement(),
        **{key: manifest[key] for key in ("unit", "steps")},
        "mechanism": job.plan.privacy.mechanism,
        "state_bytes": sum(release["state_bytes"] for release in releases.values()),
        "releases": releases,
        "retired": {e.release.name: e.last for e in job.plan.releases if e.last is not None},
        "notes": [*job.notes, *filter(None, [job.plan.precision_note()])],
    }


def _release(job: Subject, planned: Planned, target: float | None) -> dict[str, Any]:
    release, privacy, steps = planned.release, job.plan.privacy, job.plan.steps
    sketch, budget = release.sketch, release.budget
    events = job.expected_events[release.name]
    profile = profile_of(sketch)
    errors = profile.expected_errors(planned.queries, largest_variance(release), events)
    target = target or max(error.noise for error in errors) / 2
    rho = privacy.rho * max(error.budget_factor(target) for error in errors)
    return {
        "kind": sketch.kind,
        "share": budget.rho / privacy.rho,
        "rho": budget.rho,
        "window_steps": release.window,
        "window": window_length(release, steps) if release.window else None,
        "resets": release.resets and _period(job.plan, release.resets),
        "from_step": planned.first,
        "keys_from_step": planned.query_starts,
        "changes": life(planned, steps),
        "refresh_every": release.refresh_every,
        "sensitivity": math.sqrt(sketch.squared_sensitivity) * sketch.grid * budget.weight,
        "allowance": _allowance(job, planned),
        "time_sensitivity": budget.mechanism.sensitivity,
        "expected_events": events,
        "note": profile.forecast_note,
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
        "by_step": [
            _at(steps, step)
            | {"stddev": _largest_error(job, planned, float(release.variance(step)))}
            for step in _milestones(planned, steps) * steps.endless
        ],
        "thresholds": [
            _at(steps, step) | {"count": math.ceil(release.threshold(step) / sketch.reach)}
            for step in _milestones(planned, steps) * sketch.discovers
        ],
        "bytes_per_key": _bytes_per_key(planned),
        "target": {"error": target, "rho": rho, **_guarantee_at(job.plan, rho)},
    }


def _milestones(planned: Planned, steps: Steps) -> list[int]:
    """The release's first step, a few round times after it, and its last."""
    start = steps.end(planned.first - 1)
    later = (steps.ended_by(start + duration(length)) for length in _MILESTONES)
    return sorted({max(step, planned.first) for step in (0, *later, steps.count)})


def _at(steps: Steps, step: int) -> dict[str, Any]:
    end = steps.end(step)
    return {"step": step, "time": format_instant(end) if end <= LAST_TIME else None}


def _largest_error(job: Subject, planned: Planned, variance: float) -> float:
    """Returns the largest standard deviation of any query, given that of a cell's noise."""
    events = job.expected_events[planned.release.name]
    errors = profile_of(planned.release.sketch).expected_errors(planned.queries, variance, events)
    return max(error.noise for error in errors)


def _period(plan: Plan, periods: Periods) -> str:
    steps, per = plan.steps, plan.limit and plan.limit.per
    if len(periods.runs) == 1 and not steps.calendar:
        return format_duration(periods.longest * steps.every_micros)
    if per and periods == periods_of(per, steps):
        return steps.name_of(per)
    return "up to " * (len(periods.runs) > 1) + counted(periods.longest, "step")


def _allowance(job: Subject, planned: Planned) -> dict[str, Any] | None:
    """Its terms, and the largest error of any query over one period and over all of them."""
    release, steps = planned.release, job.plan.steps
    if not (allowance := release.budget.allowance):
        return None
    sketch = release.sketch
    period = _largest_error(job, planned, period_variance(release, allowance.periods))
    total = _largest_error(job, planned, float(release.variance(steps.count, 0)))
    return {
        "amount": allowance.events * (sketch.whole_event if sketch.charged_by_amount else 1),
        "once_per_key": sketch.once_per_unit,
        "by_amount": sketch.charged_by_amount,
        "keys_apart": sketch.keys_apart,
        "per": _period(job.plan, allowance.periods),
        "periods": allowance.periods.count,
        "carried_over": not allowance.each_period and allowance.periods.count > 1,
        # A join's change over a period depends on all that came before it.
        "period_stddev": None if sketch.summed else period,
        "total_stddev": None if release.resets else total,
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
    if sketch.discovers:
        return {"cells_per_key": sketch.most_touched(1), "sketches": 0}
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


def _bytes_per_key(planned: Planned) -> int | None:
    """Of a candidate, besides its text: four words, and each cell's count, noise and past."""
    release = planned.release
    if not release.sketch.discovers:
        return None
    words = 1 + release.budget.mechanism.words + (release.window or bool(release.resets))
    return 8 * (4 + release.sketch.most_touched(1) * words)


def _state_bytes(job: Subject, planned: Planned) -> int:
    """At most: a counter and an index for each cell, and noise and past values for those read."""
    release, watched = planned.release, len(planned.estimator.cells)
    if release.sketch.discovers:
        return 0
    cells = release.sketch.cells
    read = cells if job.plan.snapshot_every or job.asked else watched
    past = cells * (release.refresh_every > 1)
    if release.subtracts:
        past = ((release.window or 1) + 1) * watched
    return 12 * cells + 8 * (release.budget.mechanism.words * read + past)
