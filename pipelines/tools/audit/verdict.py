"""Writes the report of `fastgame audit`, so that a reader can see why a job passed or failed.

The audit compares two made-up streams that differ by one *greedy unit*, a person who tries to cheat
the limit on contributions in one way (its *habit*). In each *game*, an attacker sees noisy output
and guesses which stream it came from. Privacy loss is measured in rho.
"""

import json
import math

from fastgame_beam.core.privacy.curve import epsilon_for
from fastgame_beam.core.prose import paragraphs, table
from fastgame_beam.pipelines.tools.audit.lone_keys import KEYS, LoneKeys
from fastgame_beam.pipelines.tools.audit.other_records import RecordCheck
from fastgame_beam.pipelines.tools.audit.outcome import FALSE_ALARM, Audit
from fastgame_beam.transforms.planning.choices import has_auto
from fastgame_beam.transforms.planning.job_plan import Plan


def describe(plan: Plan, result: Audit) -> str:
    """Returns what `fastgame audit` prints: the attack, its exact change, and the verdict."""
    return "\n\n".join(section(plan, result) for section in (_attack, _changes, _verdict))


def _attack(plan: Plan, result: Audit) -> str:
    """Describes the two streams, after a table of all the greedy units if there were several."""
    unit = result.worst.unit
    who = "one record" if plan.unit is None else f"one `{plan.unit}` with {unit.sent:,} events"
    if plan.limit and plan.limit.protect != "all":
        who += " in one period" if plan.limit.protect == "period" else " in one term"
    when = f"inserted at step {unit.bursts[0].arrives:,}" + "".join(
        f", deleted at step {burst.arrives:,}" for burst in unit.bursts if burst.sign < 0
    )
    tried = ""
    if len(result.attempts) > 1:
        when = f"which {unit.habit}"
        rows: list[list[object]] = [
            [each.unit.habit, each.unit.sent, each.rho, "" if each.within(result.claim) else "over"]
            for each in result.attempts
        ]
        tried = table([f"a greedy `{plan.unit}` that", "events", "rho", ""], rows) + "\n\n"
    return (
        f"{tried}Two made-up streams differ by {who}, {when}:\n"
        f"  {json.dumps(unit.bursts[0].records[0])}\n"
        f"The attacker reads every cell that differs, at {result.reads:,} of "
        f"{plan.steps.count:,} steps."
    )


def _changes(plan: Plan, result: Audit) -> str:
    """Tabulates, by release, the worst unit's change and rho beside what the release allows."""
    rows: list[list[object]] = []
    for change in result.worst.changes:
        sketch = change.release.sketch
        budget = change.release.budget
        allowed = budget.weight * math.sqrt(sketch.squared_sensitivity)
        if allowance := budget.allowance:  # totals add up over a term's periods
            allowed *= math.sqrt(allowance.protected_periods)
            allowed *= allowance.peak(allowance.periods.count) / allowance.events
        # Cells hold whole multiples of `grid`, so this converts to the data's units.
        norms = change.norm * sketch.grid, allowed * sketch.grid
        rho = change.rho + change.looks_rho
        rows.append([change.release.name, change.cells, *norms, rho, budget.rho])
    changes = table(["release", "cells", "L2 change", "allowed", "rho", "share"], rows)
    if not has_auto(plan):
        return changes
    in_looks = sum(change.looks_rho for change in result.worst.changes)
    steering = (
        "Under `allowance: auto` the attacker set each period's allowance, and swung it up and "
        f"down. Of that rho, the looks that choose an allowance cost {in_looks:.3g}."
    )
    return f"{changes}\n\n{paragraphs([steering])}"


def _lone(plan: Plan, test: LoneKeys) -> str:
    who = "event" if plan.unit is None else f"`{plan.unit}`"
    return (
        f"`{test.release.name}` published {test.published:,} of {KEYS:,} keys that one {who} alone "
        f"has, and chance explains up to {test.allowed:,}. Its threshold needs delta = "
        f"{test.delta:.3g}, and has {test.release.keys_delta:.3g}."
    )


def _checked(check: RecordCheck) -> str:
    return f"{'Holds' if check.holds else 'FAILS'}: {check.claim}"


def _verdict(plan: Plan, result: Audit) -> str:
    """Sets the claimed loss beside the measured ones, then the other checks and the result."""
    delta = plan.privacy.delta
    losses = {
        "claimed": result.claim,
        "from the exact change": result.measured,
        "at least, from the games": result.bound,
    }
    rows: list[list[object]] = [
        [name, rho, epsilon_for(rho, delta) if rho > 0 else 0] for name, rho in losses.items()
    ]
    return (
        f"{table(['privacy loss', 'rho', f'epsilon at delta = {delta:g}'], rows)}\n\n"
        "Those epsilons are for exact arithmetic. With finite precision counted:\n"
        f"{paragraphs([plan.guarantee()], '  ')}\n\n"
        f"The best test named the wrong stream in {result.errors:,} of {result.trials:,} games. "
        f"The bound holds with {1 - FALSE_ALARM:.4%} confidence.\n"
        f"The drawn noise is {result.noise_gap:.3g} standard errors from its stated covariance at "
        f"worst, and chance explains up to {result.noise_limit:.3g}.\n"
        + "".join(f"{paragraphs([_lone(plan, each)])}\n" for each in result.lone)
        + "".join(f"{paragraphs([_checked(each)])}\n" for each in result.records)
    ) + (
        "Passed: the attack stays within the claim."
        if result.passed
        else "FAILED: the attack exceeds the claim. Publish nothing from this job."
    )
