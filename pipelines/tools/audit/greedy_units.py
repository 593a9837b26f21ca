"""Makes up units that try to get more past a job's limit than its noise covers.

A unit is the person whom a job protects. If the limit on a unit's events had a hole, that person
would stand out from the noise, and ordinary data would seldom show it. So there is a made-up unit
for each *habit*, or way in which the limit could be cheated, and `attack.py` measures what each of
them changes.

An *allowance* is a limit that is renewed in each period, such as a week. A unit's *account* records
what it has used. A *term* is the run of periods that the budget protects together.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.privacy.allowance_schedule import LATE_PERIODS, Allowance
from fastgame_beam.pipelines.job_file.job import Source
from fastgame_beam.pipelines.tools.audit.other_keys import colliding, spread_out, variants
from fastgame_beam.pipelines.tools.audit.worst_record import Record
from fastgame_beam.pipelines.tools.audit.worst_steps import Reads
from fastgame_beam.transforms.planning.job_plan import Plan

_MOST_EVENTS = 2_000_000


class Burst(NamedTuple):
    """Made-up events: `copies` of each of `records`, inserted (`sign` 1) or deleted (-1).

    They are dated in the step `dated`, and arrive in time for the step `arrives`.
    """

    records: Sequence[Record]
    copies: int
    dated: int
    arrives: int
    sign: int = 1


@dataclass(frozen=True)
class Greedy:
    """A made-up unit that sends more than can be kept.

    Attributes:
        habit: what it does, in words that follow "a unit that".
        bursts: its protected events, by which the two streams differ.
        shared: its events of other terms, which both streams have. A term is the run of periods
            that the budget protects together.
    """

    habit: str
    bursts: list[Burst]
    shared: list[Burst]

    @property
    def sent(self) -> int:
        return sum(len(burst.records) * burst.copies for burst in self.bursts)


def greedy_units(
    plan: Plan, sources: Sequence[Source], record: Record, reads: Sequence[Reads]
) -> list[Greedy]:
    """Returns the units to try: one if the job has no allowance, or else one for each habit.

    `record` is the record that moves the releases most. `reads` gives, for each release, the steps
    that the attacker reads, which are the same for all.
    """
    budgets = [each.release.budget for each in plan.releases]
    weights = [budget.rho / budget.mechanism.sensitivity for budget in budgets]
    allowances = [budget.allowance for budget in budgets if budget.allowance]
    if not allowances:
        return [_all_at_once(plan, record, Reads.together(reads, weights))]
    pool = variants(plan, sources, record)
    spread = spread_out(plan, sources, pool)
    collisions = colliding(plan, sources, pool)
    # Send over twice what the largest allowance could keep, so that the limit has to act.
    norms = [each.norm * each.peak(each.periods.count) / each.events for each in allowances]
    copies = math.ceil(2 * max(norms)) + 2
    units: list[Greedy] = []
    # Releases with the same periods are attacked together, and the others get weight 0.
    for periods, allowance in {each.periods: each for each in allowances}.items():
        weights_here = [
            weight if each.periods == periods else 0.0
            for weight, each in zip(weights, allowances, strict=True)
        ]
        visits = _most_revealing_steps(Reads.together(reads, weights_here), periods)
        if allowance.term > 1:
            visits = [step for step in visits if step <= last_protected_step(plan)]
        units += _habits(allowance, plan.steps.count, visits, record, spread, collisions, copies)
    return units


def last_protected_step(plan: Plan) -> int:
    """Returns the end of the last whole term of several periods, or else the horizon.

    A unit can spend all of its account only in a whole term.
    """
    for planned in plan.releases:
        allowance = planned.release.budget.allowance
        if allowance and allowance.term > 1:
            whole_terms = int(allowance.term_of(allowance.periods.number(plan.steps.count + 1)))
            return (
                allowance.periods.first_step(whole_terms * allowance.term) - 1 or plan.steps.count
            )
    return plan.steps.count


def _most_revealing_steps(reads: Reads, periods: Periods) -> list[int]:
    """Returns, for each period that is read, the step at which an event shows the most."""
    # Sort by period, then by falling norm, and take the first step of each period.
    ranked = reads.steps[np.lexsort((-reads.norms, periods.number(reads.steps)))]
    _, firsts = np.unique(periods.number(ranked), return_index=True)
    return list(ranked[firsts].tolist())


def _all_at_once(plan: Plan, record: Record, reads: Reads) -> Greedy:
    """Returns the worst unit where there is no allowance: all its events at the worst step."""
    _, (first, *deletions) = reads.worst(undone=plan.signed and plan.unit is not None)
    if plan.unit is None:
        return Greedy("is one event", [Burst([record], 1, first, first)], [])
    # The last burst gets through only if the limit has forgotten the first.
    signs = [(first, 1), *((step, -1) for step in deletions), (plan.steps.count, 1)]
    copies = max(10_000, 2 * plan.max_events)
    bursts = [Burst([record], copies, step, step, sign) for step, sign in signs]
    return Greedy("spends all at once", bursts, [])


def _habits(
    allowance: Allowance,
    horizon: int,
    visits: list[int],
    record: Record,
    spread: list[Record],
    collisions: list[list[Record]],
    copies: int,
) -> Iterator[Greedy]:
    """Yields a unit for each way to cheat an allowance.

    Args:
        allowance: the allowance.
        horizon: the job's last step.
        visits: the most revealing step of each period that is read.
        record: the worst record.
        spread: records with different keys.
        collisions: groups of records whose keys share a cell.
        copies: how many of a record are more than the allowance can keep.
    """

    def term(step: int) -> int:
        return int(allowance.term_of(allowance.periods.number(step)))

    def unit(habit: str, bursts: list[Burst], protected_step: int) -> Greedy:
        """Builds a unit whose bursts in the term of `protected_step` are the protected ones."""
        records = sum(len(burst.records) for burst in bursts)
        affordable = max(min(copies, _MOST_EVENTS // records), 1)
        made = Greedy(habit, [], [])
        for burst in bursts:
            is_shared = term(burst.dated) != term(protected_step)
            (made.shared if is_shared else made.bursts).append(burst._replace(copies=affordable))
        return made

    def on_time(records: list[Record], steps: list[int]) -> list[Burst]:
        """Each burst is repeated a step later, in case the account is lost in between."""
        twice = sorted({min(step + more, horizon) for step in steps for more in (0, 1)})
        return [Burst(records, copies, step, step) for step in twice]

    # A last period that the horizon cuts short reveals less than a whole one.
    is_cut_short = horizon < sum(length * repeats for length, repeats in allowance.periods.runs)
    is_cut_short &= allowance.periods.number(visits[-1]) == allowance.periods.count - 1
    final_visits = visits[-2:] if is_cut_short else visits[-1:]
    # `last` is the visit in the last whole period, and `earlier` is the one before it.
    last = final_visits[0]
    whole_periods = visits[: visits.index(last) + 1]
    earlier = whole_periods[-2] if len(whole_periods) > 1 else last
    yield unit("saves up", on_time([record], final_visits), last)
    yield unit("spends evenly", on_time([record], visits), earlier)
    if len(spread) > 1:
        yield unit("spreads over keys", on_time(spread, visits), earlier)
    for records in collisions:
        yield unit("has keys that collide", on_time(records, final_visits), last)
    # One period's events could crowd out another's, which shows only if their keys differ.
    turns = spread if allowance.each_period and spread else [record]
    # Date the late events in enough periods to reach past those that accept late events.
    recent = enumerate(whole_periods[-LATE_PERIODS - 2 :])
    late = [Burst([turns[i % len(turns)]], copies, step, last) for i, step in recent]
    yield unit("comes late", late, earlier)
    yield unit("comes on time, then late", [*on_time([record], [earlier]), *late], earlier)
    next_term = allowance.periods.first_step(allowance.last_period_of(term(last)) + 1)
    if allowance.term > 1 and next_term <= horizon:
        overdue = [*on_time([record], visits), Burst([record], copies, last, next_term)]
        yield unit("comes after its term", overdue, last)
