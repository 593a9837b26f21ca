"""Merges the plan of an edited job file into the plan that the job has been running.

The *stated* plan is built from the file as if the job were new. The *stored* plan comes from the
last manifest, and has the noise that earlier steps were published with. Each launch of a job that
has begun comes here, after `change_rules` has passed its edits. The result keeps the stored noise,
since drawing other noise for a published step would spend the budget twice.

docs/proof.md says why a longer horizon, a new key and a release from the reserve are sound.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fastgame_beam.core.editions import edition_of
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.noise.stretches import Stretches
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.counts import ListedKeys
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.planned_release import PlannedRelease

Manifest = Mapping[str, Any]


def as_stored(plan: Plan, manifest: Manifest) -> Plan:
    """Rebuilds the stored plan. Its sketches, noise and rho replace those of the stated `plan`."""
    releases = manifest["releases"].items()
    return replace(
        plan,
        steps=Steps(**manifest["steps"]),
        privacy=plan.privacy.spending(manifest["rho"]),
        releases=tuple(PlannedRelease.from_description(name, stored) for name, stored in releases),
        earlier=tuple(manifest.get("earlier_plans", ())),
        edition=edition_of(manifest),
    )


def apply_changes(plan: Plan, manifest: Manifest, first: int, released: int) -> Plan:
    """Merges the stated plan into the stored one, keeping the stored noise.

    Args:
        plan: the stated plan.
        manifest: the job's last manifest, which holds the stored plan.
        first: the step from which new keys and releases count.
        released: the last published step. A release that left the file ends there.
    """
    old = as_stored(plan, manifest)
    stated = {each.release.name: each for each in plan.releases}
    releases = []
    for stored in old.releases:
        if stored.release.name in stated:
            releases.append(_carry_over(stored, stated.pop(stored.release.name), plan, first))
        elif stored.last is None:
            releases.append(replace(stored, last=released))
        else:
            releases.append(stored)
    releases += [_add_release(each, plan, old, first) for each in stated.values()]
    new = replace(old, steps=plan.steps, releases=tuple(releases))

    if plan.signed and plan.limit:
        retires = [each.last for each in new.releases] != [each.last for each in old.releases]
        if retires or counts_more(new.manifest(), manifest):
            raise FastGameError(
                "With a unit and deletions, keys and releases cannot change: a deletion would no "
                "longer match its insertion. Put them back."
            )
    if new.digest() == old.digest():
        return new
    return replace(new, earlier=(*old.earlier, old.digest().hex()))


def counts_more(new: Manifest, old: Manifest) -> bool:
    """Whether a record can count in a key or a release of one manifest that an older lacks."""

    def cells(manifest: Manifest) -> list[int]:
        return [release["cells"] for release in manifest["releases"].values()]

    return cells(new) != cells(old)


def spread_over_horizon(release: Release) -> bool:
    """Whether its allowance is one account for all steps, so that more steps would cost more."""
    allowance = release.budget.allowance
    return allowance is not None and not allowance.each_period


def _add_release(stated: PlannedRelease, plan: Plan, old: Plan, first: int) -> PlannedRelease:
    """A new release takes its fraction of the rho that the job began with."""
    release = stated.release
    if release.sketch.discovers:
        raise FastGameError(
            f"`{release.name}` cannot discover keys in a job that has begun: the delta that pays "
            "for that is shared out at the start. List its keys."
        )
    budget = replace(release.budget, rho=release.budget.rho / plan.privacy.rho * old.privacy.rho)
    return replace(stated, release=replace(release, budget=budget), first=first)


def _carry_over(
    old: PlannedRelease, stated: PlannedRelease, plan: Plan, first: int
) -> PlannedRelease:
    """Gives a stored release the stated queries, and any new keys and steps."""
    release, added = old.release, old.added
    sketch = release.sketch
    if isinstance(sketch, ListedKeys):
        known = set(sketch.keys)
        new_keys = [key for key in getattr(stated.release.sketch, "keys", ()) if key not in known]
        if new_keys:  # they go last, since a key's place is its cell
            release = replace(release, sketch=replace(sketch, keys=(*sketch.keys, *new_keys)))
            added += ((len(known), first),)
    if plan.steps.count > release.budget.mechanism.horizon:
        release = _lengthen(release, stated.release, plan)
    if release != old.release:  # its noise key must stay the one that it was
        release = replace(release, purpose=old.release.noise_purpose)
    return replace(stated, release=release, block_size=old.block_size, first=old.first, added=added)


def _lengthen(old: Release, stated: Release, plan: Plan) -> Release:
    """Adds stretches of noise after the stored ones, until they cover the plan's steps."""
    horizon, steps = old.budget.mechanism.horizon, plan.steps
    if spread_over_horizon(stated):
        raise FastGameError(
            "`steps.count` cannot be raised: with `protect: all`, the allowance is spread over the "
            f"{horizon:,} steps that the job began with, and more would cost more than rho. "
            "Start a new job when this one ends, which spends a new budget."
        )
    if old.sketch.discovers:
        raise FastGameError(
            f"`steps.count` cannot be raised: the threshold of `{old.name}` allows for "
            f"{horizon:,} checks. Retire that release, or begin a job with no `count`."
        )
    stretches, allowance = Stretches.of(old.budget.mechanism), stated.budget.allowance
    if (
        old.window == 1 or old.sketch.recounts
    ) and stretches.periods.longest == 1:  # fresh noise at every step
        periods = Periods.even(1, steps.count)
    elif allowance:
        periods = allowance.periods
    else:
        periods = stated.resets or stretches.periods.covering(steps.count, steps.endless)
    noise = stretches.over(periods, steps.count, plan.privacy.noise)
    budget = replace(old.budget, mechanism=noise, allowance=allowance)
    return replace(old, budget=budget, resets=stated.resets, calendar=stated.calendar)
