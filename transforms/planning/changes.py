"""Merges the plan of an edited job file into the plan that the job has been running.

The *stated* plan is built from the file as if the job were new. The *stored* plan comes from the
last manifest, and has the noise that earlier steps were published with. Each launch of a job that
has begun comes here, after `change_rules` has passed its edits. The result keeps the stored noise,
since drawing other noise for a published step would spend the budget twice.

docs/proof.md says why a longer horizon, a new key, a release from the reserve and another
allowance are sound.

A *release* is one published statistic, and a *manifest* is the public record of a plan. The
*horizon* is the number of steps, and the *reserve* is budget kept for later releases. An
*allowance* limits what one person adds in each period of steps. A *term* is the run of periods that
the budget covers before it begins again.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fastgame_beam.core.editions import edition_of
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.noise.stretches import Stretches
from fastgame_beam.core.privacy.allowance_schedule import Allowance
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.counts import ListedKeys
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.planning.allowance_changes import (
    check_same_terms,
    continued_allowance,
    first_term_length,
    with_stated_allowance,
)
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.planned_release import PlannedRelease
from fastgame_beam.transforms.planning.unit import Unit

Manifest = Mapping[str, Any]


def as_stored(plan: Plan, manifest: Manifest) -> Plan:
    """Rebuilds the stored plan. Its sketches, noise and rho replace those of the stated `plan`."""
    releases = manifest["releases"].items()
    limit = plan.limit
    if limit and limit.allowance and "protect" in manifest["unit"]:
        limit = replace(limit, per=manifest["unit"]["per"], protect=manifest["unit"]["protect"])
    return replace(
        plan,
        limit=limit,
        steps=Steps(**manifest["steps"]),
        privacy=plan.privacy.spending(manifest["rho"]),
        releases=tuple(PlannedRelease.from_description(name, stored) for name, stored in releases),
        earlier=tuple(manifest.get("earlier_plans", ())),
        edition=edition_of(manifest),
        waits_for_units=plan.waits_for_units or "waits_for_units" in manifest,
    )


def apply_changes(plan: Plan, manifest: Manifest, first: int, released: int) -> Plan:
    """Merges the stated plan into the stored one, keeping the stored noise.

    Each stored release is carried over, or retired if it has left the file, and new ones are
    appended. It refuses releases whose terms differ, and changes that would make a deletion miss
    its insertion. If the result differs, it records the old plan's digest, so that the old Beam
    state is accepted.

    Args:
        plan: the stated plan.
        manifest: the job's last manifest, which holds the stored plan.
        first: the step from which new keys and releases count. Another allowance holds from the
            first period that begins then or later.
        released: the last published step. A release that left the file ends there.
    """
    old = as_stored(plan, manifest)
    limit = _continued_unit(plan, old)
    stated = {each.release.name: each for each in plan.releases}
    releases = []
    for stored in old.releases:
        if stored.release.name in stated:
            releases.append(_carry_over(stored, stated.pop(stored.release.name), plan, first))
        elif stored.last is None:
            releases.append(replace(stored, last=released))
        else:
            releases.append(stored)
    # Only new releases remain in `stated`. The file says `protect: all`, but the job now has terms.
    if stated and limit and plan.limit and plan.limit.protect == "all" != limit.protect:
        raise FastGameError(
            f"This job now has terms of {limit.protect}, and a new release must have them too. "
            f"Write `protect: {limit.protect}`."
        )
    releases += [_add_release(each, plan, old, first) for each in stated.values()]
    new = replace(old, steps=plan.steps, limit=limit, releases=tuple(releases))
    check_same_terms([each.release for each in releases if each.last is None])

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
    """Whether one manifest counts more of a record than an older did.

    It does if it has another key or release, or clips a sum's values less.
    """

    def extents(manifest: Manifest) -> list[Any]:
        releases = manifest["releases"].values()
        return [(release["cells"], release["sketch"].get("value")) for release in releases]

    return extents(new) != extents(old)


def _continued_unit(plan: Plan, old: Plan) -> Unit | None:
    """Returns the stated unit, protected by terms if the job has outgrown `protect: all`."""
    stated, stored = plan.limit, old.limit
    live = next(each.release for each in old.releases if each.last is None)
    if not (stated and stored and live.budget.allowance):
        return stated
    if stored.protect != "all":
        length = str(stored.term_length(old.steps))
    elif stated.protect != "all" or plan.steps.count > old.steps.count:
        length = first_term_length(stored, old.steps, live.budget.allowance)
    else:
        return stated
    if stated.protect == "all":
        return replace(stated, per=stated.per or length, protect=length)
    if stated.term_length(plan.steps) != length:
        raise FastGameError(
            f"This job's noise protects {length} at a time, so its terms must be that long. Write "
            f"`protect: {length}`."
        )
    return stated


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
    """Gives a stored release the stated queries, and any new keys, steps and allowance."""
    release, added = old.release, old.added
    sketch = release.sketch
    if isinstance(sketch, ListedKeys):
        known = set(sketch.keys)
        new_keys = [key for key in getattr(stated.release.sketch, "keys", ()) if key not in known]
        if new_keys:  # they go last, since a key's place is its cell
            release = replace(release, sketch=replace(sketch, keys=(*sketch.keys, *new_keys)))
            added += ((len(known), first),)
    allowance = continued_allowance(release, stated.release, plan.steps.count)
    if plan.steps.count > release.budget.mechanism.horizon:
        release = _lengthen(release, stated.release, plan, allowance)
    elif allowance != release.budget.allowance:
        release = replace(release, budget=replace(release.budget, allowance=allowance))
    release = with_stated_allowance(release, stated.release, first)
    if release != old.release:  # its noise key must stay the one that it was
        release = replace(release, purpose=old.release.noise_purpose)
    return replace(stated, release=release, block_size=old.block_size, first=old.first, added=added)


def _lengthen(old: Release, stated: Release, plan: Plan, allowance: Allowance | None) -> Release:
    """Extends a release's noise to the plan's steps, and leaves that of earlier steps as it was.

    It appends *stretches*: runs of steps whose noise is independent of that of the other runs.
    """
    horizon, steps = old.budget.mechanism.horizon, plan.steps
    if old.sketch.discovers:
        raise FastGameError(
            f"`steps.count` cannot be raised: the threshold of `{old.name}` allows for "
            f"{horizon:,} checks. Retire that release, or begin a job with no `count`."
        )
    stretches = Stretches.of(old.budget.mechanism)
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
