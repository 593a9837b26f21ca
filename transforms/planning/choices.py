"""The allowances that `allowance: auto` has chosen: how they reach a plan, and their files.

They are public, but are made while a job runs, so no manifest has them. The stage that makes them
attaches them to each request. A step at which any is made also publishes a file of its own,
`allowances/step-NNNNNN.json`, from which a reader rebuilds the noise of each period.

An *allowance* limits what one unit (a person, say) adds to a release in each *period* of steps, and
the noise is scaled to it. Without these files, a reader's error bars would be wrong. Each choice
comes from a *look*: a few noisy counts of how much units contribute.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.privacy.allowance_schedule import Schedule
from fastgame_beam.core.release import Release
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.outputs.output_folder import allowances_name, as_json, step_of
from fastgame_beam.transforms.planning.job_plan import Plan

FORMAT_VERSION = 1


class Choice(NamedTuple):
    """One allowance that was chosen for a release.

    Attributes:
        step: the step at which it was chosen.
        period: the first period, from 0, that has it. It holds until the next choice.
        events: the allowance, in whole events.
        too_few_units: whether a noisy count found too few units for good figures.
    """

    step: int
    period: int
    events: float
    too_few_units: bool


Choices = Mapping[str, Sequence[Choice]]  # by release, in order of step


def choices_from(plain: Mapping[str, Sequence[Sequence[Any]]]) -> dict[str, list[Choice]]:
    """Rebuilds `Choices` that went through JSON."""
    return {name: [Choice(*each) for each in made] for name, made in plain.items()}


def is_auto(release: Release) -> bool:
    return bool(release.budget.allowance and release.budget.allowance.auto)


def has_auto(plan: Plan) -> bool:
    """Whether any release of a plan chooses its own allowance."""
    return any(is_auto(each.release) for each in plan.releases)


def schedule_of(release: Release, made: Sequence[Choice]) -> Schedule:
    """Returns the choices as (first period, allowance) pairs, for `Release.with_chosen`.

    It leaves out a choice for a period past the job's last step, which the last look may have made.
    """
    assert release.budget.allowance is not None
    periods = release.budget.allowance.periods.count
    return tuple((each.period, each.events) for each in made if each.period < periods)


def with_choices(plan: Plan, choices: Choices) -> Plan:
    """Returns the plan whose accounts, noise and error bars follow the choices."""
    if not choices:
        return plan
    return plan.with_chosen(
        {name: schedule_of(plan.named(name).release, made) for name, made in choices.items()}
    )


def published_choices(plan: Plan, choices: Choices, steps: range) -> dict[int, bytes]:
    """Returns the file of each of some steps at which a choice was made.

    `plan` must have the choices already.
    """
    by_step: dict[int, dict[str, Any]] = {}
    for name, made in choices.items():
        for choice in made:
            if choice.step in steps:
                described = _described(plan.named(name).release, choice)
                by_step.setdefault(choice.step, {})[name] = described
    return {
        step: as_json({"format_version": FORMAT_VERSION, "step": step, "releases": releases})
        for step, releases in by_step.items()
    }


def _described(release: Release, choice: Choice) -> dict[str, Any]:
    """Returns a choice's entry in its file. `stddev` is the noise of a cell over that period."""
    allowance = release.budget.allowance
    assert allowance is not None
    first = allowance.periods.first_step(choice.period)
    last = min(
        allowance.periods.first_step(choice.period + 1) - 1, release.budget.mechanism.horizon
    )
    stddev = None  # of a period past the horizon
    if first <= last:
        stddev = math.sqrt(float(release.variance(last, first - 1))) * release.sketch.grid
    return {
        "period": choice.period,
        "from_step": first,
        "allowance": choice.events * release.sketch.whole_event,
        "events": choice.events,
        "stddev": stddev,
        "too_few_units": choice.too_few_units,
    }


def read_choices(output: str, after: int = 0) -> dict[str, list[Choice]]:
    """Returns the choices that an output folder has published, in the steps after one."""
    choices: dict[str, list[Choice]] = {}
    steps = sorted(map(step_of, storage.names_in(f"{output}/allowances")))
    for step in (step for step in steps if step > after):
        path = f"{output}/{allowances_name(step)}"
        try:
            stored = json.loads(storage.read(path))
            if stored["format_version"] > FORMAT_VERSION:
                raise FastGameError(f"{path} has a newer format. Upgrade fastgame-beam.")
            for name, each in stored["releases"].items():
                choice = Choice(step, each["period"], each["events"], each["too_few_units"])
                choices.setdefault(name, []).append(choice)
        except FastGameError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise FastGameError(f"{path} is damaged. Restore it from a copy.") from None
    return choices


def too_few_notices(choices: Choices) -> Iterator[str]:
    """Yields a warning for each release that had too few units at any of the choices."""
    for name, made in choices.items():
        if steps := [each.step for each in made if each.too_few_units]:
            when = f"step {steps[0]:,}"
            if len(steps) > 1:
                when = f"{len(steps):,} looks from step {steps[0]:,} to {steps[-1]:,}"
            yield (
                f"`{name}` had too few units for `allowance: auto` at {when}, so its figures are "
                "poor: they are mostly noise, or far too low. Use longer steps and periods, fewer "
                "keys or a larger rho, or state an `allowance` in a new job."
            )
