"""Sentences about a job's schedule, for `plan`, the report and the notices of a run.

They say which steps a release's answers cover, from when it counts, and how to get more steps.

Without them, a reader could take a key that was added late for one with a low total, and an
operator could run out of steps unwarned. A *release* is one statistic. An *allowance* limits what
one person adds in a period, and a *term* is the run of periods that the privacy budget, rho,
covers. The *horizon* is the number of steps, and a *composite* is one of this library's Beam
transforms.
"""

import itertools
from collections.abc import Collection

from fastgame_beam.core.prose import counted, visible
from fastgame_beam.core.release import Release
from fastgame_beam.core.steps import Steps, format_duration, format_instant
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
    """Returns sentences on when a release or its added keys began to count, and when it ended.

    With `keys`, only those added keys are named, and changes to the allowance are left out.
    """
    name = planned.release.name
    words = []
    if planned.first > 1:
        words.append(f"`{name}` counts {from_step(planned.first, steps)}.")
    for step, batch in itertools.groupby(planned.query_starts, planned.query_starts.__getitem__):
        if added := [key for key in batch if keys is None or key in keys]:
            verb = "count" if len(added) > 1 else "counts"
            words.append(f"{_name_some(added)} {verb} {from_step(step, steps)}.")
    if keys is None:
        words += describe_allowance_changes(planned.release, steps)
    if planned.last is not None:
        words.append(f"`{name}` was retired after step {planned.last:,}.")
    return words


def describe_allowance_changes(release: Release, steps: Steps) -> list[str]:
    """A sentence for each time that the operator changed the allowance or a sum's bounds."""
    allowance = release.budget.allowance
    if allowance is None:
        return []
    sketch = release.sketch
    changes = [
        (period, f"has an allowance of {events * sketch.whole_event:.6g}")
        for period, events in allowance.changes
    ]
    changes += [
        (period, f"clips values to between {low * sketch.grid:.6g} and {high * sketch.grid:.6g}")
        for period, low, high in allowance.clips
    ]
    if allowance.auto and allowance.auto.first_period:
        changes.append((allowance.auto.first_period, "chooses its own allowance"))
    return [
        f"`{release.name}` {change} {from_step(allowance.periods.first_step(period), steps)}."
        for period, change in sorted(changes)
    ]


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
    ending = {each.release.name: why for each in live if (why := _why_it_must_end(each))}
    if len(ending) == len(live):
        return (
            f"`steps.count` cannot be raised {min(ending.values())}. To go on, start a new job in "
            "new folders, which spends a new budget."
        )
    names = " and ".join(f"`{name}`" for name in ending)
    advice = "To go on, raise `steps.count`."
    if ending:
        advice = f"To go on, retire {names} and raise `steps.count`: docs/changes.md says why."
    if any(_protects_all_periods(each.release) for each in live):
        advice += " That begins another term, which spends rho again: pass `--accept-guarantee`."
    return advice


def _protects_all_periods(release: Release) -> bool:
    allowance = release.budget.allowance
    return allowance is not None and not allowance.term


def _why_it_must_end(planned: PlannedRelease) -> str | None:
    """Returns the reason why a release cannot have more steps, if it cannot."""
    release = planned.release
    if release.sketch.discovers:
        return "where keys are discovered"
    if planned.windowed and not release.subtracts:  # it was stored as a running total
        return "past a `window` that spans all the steps"
    if release.sketch.once_per_unit and not release.resets and _protects_all_periods(release):
        return "where distinct units are remembered past a term's end"
    return None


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
