"""Carries the releases of a job that has begun into its next plan. No change alters what is out.

docs/privacy.md says why a longer horizon, a new key and a release from the reserve are sound.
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
from fastgame_beam.transforms.planning.job_plan import Plan, Planned


def as_stored(plan: Plan, manifest: Mapping[str, Any]) -> Plan:
    """Stored shapes, coefficients and rho stand, whatever this version would choose."""
    releases = tuple(Planned.from_description(*each) for each in manifest["releases"].items())
    steps = Steps(**manifest["steps"])
    privacy, earlier = plan.privacy.spending(manifest["rho"]), manifest.get("earlier_plans", ())
    return replace(
        plan,
        steps=steps,
        privacy=privacy,
        releases=releases,
        earlier=(*earlier,),
        edition=edition_of(manifest),
    )


def continued(plan: Plan, manifest: Mapping[str, Any], first: int, released: int) -> Plan:
    """What `plan` states, on the noise of the manifest.

    What is new counts from step `first`. What is gone reads no input, so it ends at `released`.
    """
    old, stated = as_stored(plan, manifest), {each.release.name: each for each in plan.releases}
    releases = []
    for each in old.releases:
        if (name := each.release.name) not in stated:
            releases.append(each if each.last is not None else replace(each, last=released))
        else:
            releases.append(_carried(each, stated.pop(name), plan, first))
    for each in stated.values():
        if each.release.sketch.discovers:
            raise FastGameError(
                f"`{each.release.name}` cannot discover keys in a job that has begun: the delta "
                "that pays for that is shared out at the start. List its keys."
            )
        rho = each.release.budget.rho / plan.privacy.rho * old.privacy.rho
        release = replace(each.release, budget=replace(each.release.budget, rho=rho))
        releases.append(replace(each, release=release, first=first))
    new = replace(old, steps=plan.steps, releases=(*releases,))
    if plan.signed and plan.limit and widens(new.manifest(), manifest, retiring=True):
        raise FastGameError(
            "With a unit and deletions, keys and releases cannot change: a deletion would no "
            "longer match its insertion. Put them back."
        )
    changed = new.digest() != old.digest()
    return replace(new, earlier=(*old.earlier, old.digest().hex())) if changed else new


def widens(new: Mapping[str, Any], old: Mapping[str, Any], *, retiring: bool = False) -> bool:
    """Whether a record can count in a key or a release of one manifest that an older lacks."""

    def reach(manifest: Mapping[str, Any]) -> list[Any]:
        return [
            (own["cells"], retiring and own.get("last_step"))
            for own in manifest["releases"].values()
        ]

    return reach(new) != reach(old)


def _carried(old: Planned, stated: Planned, plan: Plan, first: int) -> Planned:
    release, added = old.release, old.added
    if isinstance(sketch := release.sketch, ListedKeys):
        known = set(sketch.keys)
        if keys := [key for _, key in stated.queries if key not in known]:
            release = replace(release, sketch=replace(sketch, keys=(*sketch.keys, *keys)))
            added += ((len(known), first),)
    if plan.steps.count > release.budget.mechanism.horizon:
        release = _lengthened(release, stated.release, plan)
    if release != old.release:
        release = replace(release, purpose=old.release.noise_purpose)
    return replace(stated, release=release, block_size=old.block_size, first=old.first, added=added)


def spread_over_horizon(release: Release) -> bool:
    """Whether its allowance is one account for all steps, so that more steps would cost more."""
    return bool((allowance := release.budget.allowance) and not allowance.each_period)


def _lengthened(old: Release, stated: Release, plan: Plan) -> Release:
    allowance, noise, steps = stated.budget.allowance, old.budget.mechanism, plan.steps
    if spread_over_horizon(stated):
        raise FastGameError(
            "`steps.count` cannot be raised: with `protect: all`, the allowance is spread over the "
            f"{noise.horizon:,} steps that the job began with, and more would cost more than rho. "
            "Start a new job when this one ends, which spends a new budget."
        )
    if old.sketch.discovers:
        raise FastGameError(
            f"`steps.count` cannot be raised: the threshold of `{old.name}` allows for "
            f"{noise.horizon:,} checks. Retire that release, or begin a job with no `count`."
        )
    had = Stretches.of(noise)
    if old.window == 1 and had.periods.longest == 1:
        periods = Periods.even(1, steps.count)
    else:
        periods = (
            (allowance and allowance.periods)
            or stated.resets
            or had.periods.covering(steps.count, steps.endless)
        )
    noise = had.over(periods, steps.count, plan.privacy.noise)
    budget = replace(old.budget, mechanism=noise, allowance=allowance)
    return replace(old, budget=budget, resets=stated.resets, calendar=stated.calendar)
