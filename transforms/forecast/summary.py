"""Forecasts a job's guarantee, state and errors from its public parameters alone.

The result is what `fastgame plan --json` prints, so its keys are public. `explanation.py` puts it
into words. An allowance is the bound on what one privacy unit adds to a release in each period.

Reading no data, it spends no privacy, so a user can try settings before starting a job.

A release is one statistic, published at each step (such as a day), and its sketch lays out its
counters, or cells. A unit is who is protected, such as a customer. rho is the privacy budget. Under
`allowance: auto` the allowance is chosen from noisy counts of units, called looks. A term is the
run of periods that one budget covers.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.guarantee import at_rho, guarantee
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.privacy.allowance_schedule import Allowance
from fastgame_beam.core.privacy.auto_allowance import fewest_units
from fastgame_beam.core.privacy.budget import Privacy
from fastgame_beam.core.privacy.curve import epsilon_for
from fastgame_beam.core.privacy.looks import Looks
from fastgame_beam.core.prose import counted
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.intervals import Z_95
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.sketches.profile import profile_of
from fastgame_beam.core.steps import Steps, duration, format_duration, format_instant
from fastgame_beam.transforms.forecast.variances import largest_variance, period_variance
from fastgame_beam.transforms.inputs.values.columns import LAST_TIME
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.planned_release import PlannedRelease
from fastgame_beam.transforms.planning.timing import describe_lifetime, window_length
from fastgame_beam.transforms.planning.unit import periods_of

_MILESTONES = ("31d", "366d", "3653d")  # a month, a year and ten years


class Subject(NamedTuple):
    """A job or a composite to forecast.

    Attributes:
        plan: its public parameters.
        expected_events: by release, the user's guess at the length of the stream.
        notes: remarks to pass on to the user.
        asked: whether it takes ad hoc queries, so that any cell may be read.
    """

    plan: Plan
    expected_events: Mapping[str, int]
    notes: Sequence[str]
    asked: bool


def summarise(job: Subject, target_error: float | None) -> dict[str, Any]:
    """Returns the forecast, as JSON.

    It also gives the rho at which each release's noise would be `target_error`, which by default
    is half of that release's largest error.
    """
    manifest = job.plan.manifest()
    live = [each for each in job.plan.releases if each.last is None]
    releases = {each.release.name: _release(job, each, target_error) for each in live}
    return {
        **job.plan.statement(),
        **{key: manifest[key] for key in ("unit", "steps")},
        "mechanism": job.plan.privacy.mechanism,
        "state_bytes": sum(release["state_bytes"] for release in releases.values()),
        "keeps_ids": job.plan.has_ids and job.plan.steps.late == "count",
        "releases": releases,
        "retired": {e.release.name: e.last for e in job.plan.releases if e.last is not None},
        "notes": [*job.notes, *filter(None, [job.plan.precision_note()])],
    }


def _release(job: Subject, planned: PlannedRelease, target: float | None) -> dict[str, Any]:
    """Returns one release's forecast: its budget, shape, state and the error of each query.

    Under `auto` the allowance is not yet known, so the errors are for an allowance of 1.
    """
    privacy = job.plan.privacy
    steps = job.plan.steps
    auto = _auto(job.plan, planned)
    if auto:
        planned = _with_allowance_of_one(planned)
    release = planned.release
    sketch = release.sketch
    budget = release.budget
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
        "resets": _period_name(job.plan, release.resets) if release.resets else None,
        "from_step": planned.first,
        "keys_from_step": planned.query_starts,
        "changes": describe_lifetime(planned, steps),
        "refresh_every": release.refresh_every,
        # One event's L2 effect on the cells, in the data's units, scaled up to a whole unit's.
        "sensitivity": math.sqrt(sketch.squared_sensitivity)
        * sketch.grid
        * _weight(release, steps),
        "allowance": _allowance(job, planned),
        "auto": auto,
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
        "by_step": _errors_by_step(job, planned) if steps.endless else [],
        "thresholds": _thresholds_by_step(planned, steps) if sketch.discovers else [],
        "selects_each_period": bool(release.selection.periods),
        # For a mean, say, the error depends on the data, so the figures are for an example.
        "is_example": not (sketch.additive or sketch.recounts),
        "bytes_per_key": _bytes_per_key(planned),
        "target": {"error": target, "rho": rho, **_guarantee_at(job.plan, rho)},
    }


def _auto(plan: Plan, planned: PlannedRelease) -> dict[str, Any] | None:
    """Returns what `allowance: auto` costs a release, and how many units it needs."""
    release = planned.release
    allowance = release.budget.allowance
    if not (allowance and allowance.auto):
        return None
    looks = Looks.of(release, planned.first)
    term = int(looks.term_of_step(looks.opening))
    end_of_term = allowance.periods.first_step(allowance.last_period_of(term) + 1) - 1
    taken = looks.taken_in(looks.opening, min(end_of_term, plan.steps.count))
    return {
        "rho": looks.rho,
        "share": allowance.auto.share,
        "first_looks": [look.last for look in taken],
        "fewest_units": fewest_units(release, len(planned.queries), looks.seeing(looks.opening)),
    }


def _with_allowance_of_one(planned: PlannedRelease) -> PlannedRelease:
    """Returns a release under `auto` as if it always chose 1, in the units of a job file."""
    release = planned.release
    allowance = release.budget.allowance
    assert allowance is not None
    assert allowance.auto is not None
    auto = allowance.auto._replace(first_period=0)
    one = replace(allowance, events=1 / release.sketch.whole_event, changes=(), auto=auto)
    budget = replace(release.budget, allowance=one)
    return replace(planned, release=replace(release, budget=budget))


def _weight(release: Release, steps: Steps) -> float:
    """Returns a unit's greatest effect on the cells, as a multiple of one event's.

    If the allowance has been changed during the job, this is for the latest one.
    """
    allowance = release.budget.allowance
    if not (allowance and allowance.changes):
        return release.budget.weight
    return allowance.norm * _latest(allowance, steps) / allowance.events


def _latest(allowance: Allowance, steps: Steps) -> float:
    """Returns the allowance that the job file states now, in whole events."""
    return float(allowance.at(allowance.periods.number(steps.count)))


def _errors_by_step(job: Subject, planned: PlannedRelease) -> list[dict[str, Any]]:
    """Shows how the largest error grows in a job with no end."""
    steps = job.plan.steps
    return [
        _step_and_time(steps, step)
        | {"stddev": _largest_error(job, planned, float(planned.release.variance(step)))}
        for step in _milestones(planned, steps)
    ]


def _thresholds_by_step(planned: PlannedRelease, steps: Steps) -> list[dict[str, Any]]:
    """Shows the count that a discovered key needs, in events."""
    release = planned.release
    return [
        _step_and_time(steps, step)
        | {"count": math.ceil(release.threshold(step) / release.sketch.reach)}
        for step in _milestones(planned, steps)
    ]


def _milestones(planned: PlannedRelease, steps: Steps) -> list[int]:
    """Returns the release's first step, a few round times after it, and its last."""
    start = steps.end(planned.first - 1)
    later = (steps.ended_by(start + duration(length)) for length in _MILESTONES)
    return sorted({max(step, planned.first) for step in (0, *later, steps.count)})


def _step_and_time(steps: Steps, step: int) -> dict[str, Any]:
    end = steps.end(step)
    return {"step": step, "time": format_instant(end) if end <= LAST_TIME else None}


def _largest_error(job: Subject, planned: PlannedRelease, variance: float) -> float:
    """Returns the largest standard deviation of any query, given that of a cell's noise."""
    events = job.expected_events[planned.release.name]
    errors = profile_of(planned.release.sketch).expected_errors(planned.queries, variance, events)
    return max(error.noise for error in errors)


def _period_name(plan: Plan, periods: Periods) -> str:
    """Names the length of periods: as a duration, as the user wrote it, or else in steps."""
    steps = plan.steps
    per = plan.limit.per if plan.limit else None
    if len(periods.runs) == 1 and not steps.calendar:
        return format_duration(periods.longest * steps.every_micros)
    if per and periods == periods_of(per, steps):
        return steps.name_of(per)
    longest = counted(periods.longest, "step")
    return f"up to {longest}" if len(periods.runs) > 1 else longest


def _allowance(job: Subject, planned: PlannedRelease) -> dict[str, Any] | None:
    """Returns an allowance's terms, and the largest error over one period and over all."""
    release = planned.release
    steps = job.plan.steps
    allowance = release.budget.allowance
    if not allowance:
        return None
    sketch = release.sketch
    period = _largest_error(job, planned, period_variance(release, allowance.periods))
    total = _largest_error(job, planned, float(release.variance(steps.count, 0)))
    return {
        "amount": _latest(allowance, steps)
        * (sketch.whole_event if sketch.charged_by_amount else 1),
        "in_each_window": sketch.recounts,
        "once_per_key": sketch.once_per_unit and not sketch.value_column,
        "different_values": bool(sketch.value_column),
        "by_amount": sketch.charged_by_amount,
        "keys_apart": sketch.keys_apart,
        "per": _period_name(job.plan, allowance.periods),
        "periods": allowance.periods.count,
        "carried_over": not allowance.each_period and allowance.periods.count > 1,
        # A join's change over a period depends on all that came before it.
        "period_stddev": None if sketch.summed or sketch.recounts else period,
        "total_stddev": None if release.resets or sketch.recounts else total,
    }


def _guarantee_at(plan: Plan, rho: float) -> dict[str, float]:
    """Returns what the job would state at another rho. One that is refused promises nothing."""
    delta = plan.privacy.delta
    try:
        releases = at_rho([each.release for each in plan.releases], plan.privacy.rho, rho)
        return guarantee(Privacy(rho, delta=delta), releases)._asdict()
    except FastGameError:
        return {"epsilon": epsilon_for(rho, delta), "delta": 1.0}


def _shape(sketch: LinearSketch) -> dict[str, Any]:
    """Counts a release's cells and arrays. An array is plain, or a sketch of hashed keys."""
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


def _bytes_per_key(planned: PlannedRelease) -> int | None:
    """Returns the bytes of state for each key seen, besides its text, if keys are discovered."""
    release = planned.release
    if not release.sketch.discovers:
        return None
    words_a_cell = 1 + release.budget.mechanism.words + _past_totals(release)  # 1 is the counter
    return 8 * (4 + release.sketch.most_touched(1) * words_a_cell)  # 4 are the key's own


def _state_bytes(job: Subject, planned: PlannedRelease) -> int:
    """Bounds the state: a counter and an index for each cell, and more for those that are read."""
    release = planned.release
    if release.sketch.discovers:
        return 0
    cells = release.sketch.cells
    watched = len(planned.estimator.cells)  # by standing queries
    read = cells if job.plan.snapshot_every or job.asked else watched
    if release.subtracts:
        past_words = (_past_totals(release) + 1) * watched  # with the list of those cells
    elif release.refresh_every > 1:
        past_words = cells
    else:
        past_words = 0
    # Each cell has 12 bytes of counter and index. Noise state and past totals are 8-byte words.
    return 12 * cells + 8 * (release.budget.mechanism.words * read + past_words)


def _past_totals(release: Release) -> int:
    """Returns how many earlier noisy totals a cell keeps, for later answers to subtract."""
    if release.window:
        return release.window
    return 1 if release.resets else 0
