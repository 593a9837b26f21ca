"""Sentences about a job's schedule, for `plan`, the report and the notices of a run.

They say which steps a release's answers cover, from when it counts, and how to get more steps.
"""

import itertools
from collections.abc import Collection

from fastgame_beam.core.prose import counted, visible
from fastgame_beam.core.release import Release
from fastgame_beam.core.steps import Steps, format_duration, format_instant
from fastgame_beam.transforms.planning.changes import spread_over_horizon
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.planned_release import PlannedRelease

_NAMED_KEYS = 3


def window_length(release: Release, steps: Steps) -> str:
    """The length of a release's window, such as `7d`."""
    if release.calendar:
        return str(release.calendar[1])
    if steps.calendar:
        return f"{counted(release.window, 'step')} of {steps.calendar}"
    return format_duration(release.window * steps.every_micros)


def from_step(step: int, steps: Steps) -> str:
    return f"from step {step:,}, which begins at {format_instant(steps.end(step - 1))}"


def describe_lifetime(
    planned: PlannedRelease, steps: Steps, keys: Collection[str] | None = None
) -> list[str]:
    """A sentence for a late start, for each batch of added keys among `keys`, and for the end."""
    name = planned.release.name
    words = []
    if planned.first > 1:
        words.append(f"`{name}` counts {from_step(planned.first, steps)}.")
    for step, batch in itertools.groupby(planned.query_starts, planned.query_starts.__getitem__):
        if added := [key for key in batch if keys is None or key in keys]:
            verb = "count" if len(added) > 1 else "counts"
            words.append(f"{_name_some(added)} {verb} {from_step(step, steps)}.")
    if planned.last is not None:
        words.append(f"`{name}` was retired after step {planned.last:,}.")
    return words


def _name_some(keys: list[str]) -> str:
    named = ", ".join(f"`{visible(key)}`" for key in keys[:_NAMED_KEYS])
    if len(keys) > _NAMED_KEYS:
        return f"{named} and {len(keys) - _NAMED_KEYS:,} more"
    return named


def how_to_go_on(plan: Plan, *, job: bool = True) -> str:
    """Tells the operator of a `job` file, or else of a composite, how to get more steps."""
    if not job:
        return "A composite's `count` cannot be raised, and a new pipeline spends a new budget."
    live = [each for each in plan.releases if each.last is None]
    # A window as long as the horizon was stored as a running total.
    ending = [
        each.release
        for each in live
        if each.release.sketch.discovers or (each.windowed and not each.release.subtracts)
    ]
    if any(spread_over_horizon(each.release) for each in live):
        why = "under an allowance that protects all steps"
    elif not ending:
        return "To go on, raise `steps.count`."
    elif len(ending) < len(live):
        names = " and ".join(f"`{each.name}`" for each in ending)
        return f"To go on, retire {names} and raise `steps.count`: docs/changes.md says why."
    elif any(each.sketch.discovers for each in ending):
        why = "where keys are discovered"
    else:
        why = "past a `window` that spans all the steps"
    return (
        f"`steps.count` cannot be raised {why}. To go on, start a new job in new folders, which "
        "spends a new budget."
    )


def horizon_notice(plan: Plan, before: int, released: int, *, job: bool = True) -> str | None:
    """Returns a warning if publishing steps `before + 1` to `released` left few or none."""
    steps, remedy = plan.steps, how_to_go_on(plan, job=job)
    left = steps.count - released
    if not left:
        whole = f"All {steps.count:,} steps are" if steps.count > 1 else "The one step is"
        return f"{whole} released. {remedy}"
    # Once in the last tenth of the horizon, and again whenever what is left has halved.
    left_before, tenth = steps.count - before, steps.count // 10
    has_halved = left.bit_length() < left_before.bit_length()
    if left <= tenth and (left_before > tenth or has_halved):
        return (
            f"Only {left:,} of {steps.count:,} steps {'is' if left == 1 else 'are'} left: the last "
            f"one ends at {format_instant(steps.end(steps.count))}. {remedy}"
        )
    return None
