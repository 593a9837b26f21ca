"""Builds a job's plan from its settings. Job files and composites alike come through here.

A *plan* holds every public parameter, fixed before any data is read. Building it divides the
privacy budget, rho, among the *releases* (the published statistics), so that together they cannot
overspend it. A *composite* is one of this library's Beam transforms.
"""

import math
from dataclasses import dataclass
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.sketches.kinds import Design, Terms
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.planned_release import PlannedRelease
from fastgame_beam.transforms.planning.unit import budget_for, resets_for, with_own_allowance
from fastgame_beam.transforms.settings.job_settings import JobSettings, ReleaseSettings
from fastgame_beam.transforms.settings.selection import fixed_selection, with_selection

MAX_JOB_CELLS = 2**27


@dataclass(frozen=True)
class BuiltRelease:
    """A release's part of the plan, and what was learnt in building it.

    Attributes:
        fraction: its part of the job's rho.
        feeds: for each stream of records that it reads (a join has two), the input, and the fields
            and filter that it applies to that input.
        fixed: the settings of its kind that cannot change once a step is published.
        notes: for the user, such as that a query's end moved to a bin's edge.
    """

    settings: ReleaseSettings
    planned: PlannedRelease
    fraction: float
    feeds: tuple[tuple[Input, Feed], ...]
    fixed: dict[str, Any]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class BuiltPlan:
    """A plan as it was stated. `Plan.fitted` gives a new job its final rho and noise."""

    plan: Plan
    releases: tuple[BuiltRelease, ...]

    @property
    def feeds(self) -> list[tuple[Input, Feed]]:
        return [pair for release in self.releases for pair in release.feeds]

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(note for release in self.releases for note in release.notes)

    @property
    def expected_events(self) -> dict[str, int]:
        return {each.settings.name: each.settings.expected_events for each in self.releases}


def build_plan(job: JobSettings) -> BuiltPlan:
    """Splits the budget among the releases, and designs each one's sketch and noise."""
    releases = tuple(
        _build_release(job, release, _fraction_of_rho(job, release)) for release in job.releases
    )
    planned = tuple(release.planned for release in releases)
    cells = sum(each.release.sketch.cells for each in planned)
    if cells > MAX_JOB_CELLS:
        raise FastGameError(f"The `releases` need {cells:,} cells; the limit is {MAX_JOB_CELLS:,}.")
    plan = Plan(
        job.steps,
        job.privacy.budget,
        planned,
        limit=job.privacy.unit,
        signed=job.signed,
        output=job.output,
        edition=job.edition,
    )
    return BuiltPlan(plan, releases)


def _fraction_of_rho(job: JobSettings, release: ReleaseSettings) -> float:
    """Returns a release's fraction of rho: what it takes from the reserve, or its weighted share.

    The reserve is the part of rho that is kept for releases that are added later.
    """
    if release.from_reserve is not None:
        return release.from_reserve
    weights = math.fsum(each.share for each in job.releases if each.from_reserve is None)
    return release.share / weights * (1 - job.privacy.reserve)


def _build_release(job: JobSettings, release: ReleaseSettings, fraction: float) -> BuiltRelease:
    """Builds one release's budget, its sketch (the layout of its counters) and its feeds.

    Errors raised inside `blamed` get the location of the setting that caused them.
    """
    steps, unit = job.steps, job.privacy.unit
    with release.blamed("per"):
        budget = budget_for(job.privacy.budget, steps, fraction, unit, release.per)
    with release.blamed():
        terms = Terms(budget, release.sketch, release.expected_events, release.disjoint)
        design = release.design(terms)
        notes = _query_notes(release, design)
        if release.allowance is not None:
            budget = with_own_allowance(budget, design.sketch, release.allowance)
        if budget.allowance and budget.allowance.auto and not (release.per or (unit and unit.per)):
            raise FastGameError(
                "`allowance: auto` chooses an allowance for each period. Give the unit a period, "
                "such as `per: 7d`."
            )
        uses_per = budget.allowance or design.sketch.once_per_unit or release.select == "period"
        if release.per is not None and not uses_per:
            with release.blamed("per"):
                raise FastGameError("needs `privacy.unit` to have an `allowance`.")
        resets = resets_for(steps, unit, release.per)
        planned = PlannedRelease.of(
            release.name, design, budget, steps, release.window, release.cells_per_key, resets
        )
        planned = with_selection(planned, release, job)
    feeds = tuple(
        (side.input, Feed(release.name, key, values, side.where, number))
        for number, (side, (key, values)) in enumerate(
            zip(release.sides, design.fields, strict=True)
        )
    )
    fixed = design.fixed | fixed_selection(release)
    return BuiltRelease(release, planned, fraction, feeds, fixed, notes)


def _query_notes(release: ReleaseSettings, design: Design) -> tuple[str, ...]:
    """Checks each query that was written under `queries`, and says how it was adjusted."""
    if release.origin is None or "queries" not in release.origin:
        return ()
    notes = []
    for label, asked in design.queries:
        written = release.origin["queries"][label]
        with written.blamed():
            notes += [f"{written.name}: {note}" for note in design.sketch.query_notes(asked)]
    return tuple(notes)
