"""Makes up units that try to get more past a job's limit than its noise covers."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastgame_beam.core.privacy.budget import LATE_PERIODS, Allowance
from fastgame_beam.pipelines.job_file.job import Source
from fastgame_beam.pipelines.tools.audit.other_keys import colliding, spread_out, variants
from fastgame_beam.pipelines.tools.audit.worst_record import Record
from fastgame_beam.pipelines.tools.audit.worst_steps import Reads
from fastgame_beam.transforms.planning.job_plan import Plan

_MOST_EVENTS = 2_000_000


class Burst(NamedTuple):
    """Copies of some records, dated at one step. They arrive in time for the step `arrives`."""

    records: Sequence[Record]
    copies: int
    dated: int
    arrives: int
    sign: int = 1


@dataclass(frozen=True)
class Greedy:
    """The streams differ by `bursts`. Both have `shared`, which is not what is protected."""

    habit: str
    bursts: list[Burst]
    shared: list[Burst]

    @property
    def sent(self) -> int:
        return sum(len(burst.records) * burst.copies for burst in self.bursts)


def greedy_units(
    plan: Plan, sources: Sequence[Source], record: Record, reads: Sequence[Reads]
) -> list[Greedy]:
    """`reads` has those of each release, all at the same steps."""
    budgets = [each.release.budget for each in plan.releases]
    weights = [budget.rho / budget.mechanism.sensitivity for budget in budgets]
    if not (allowances := [budget.allowance for budget in budgets if budget.allowance]):
        return [_all_at_once(plan, record, Reads.together(reads, weights))]
    pool = variants(plan, sources, record)
    keys = spread_out(plan, sources, pool), colliding(plan, sources, pool)
    copies = math.ceil(2 * max(allowance.norm for allowance in allowances)) + 2
    units: list[Greedy] = []
    for periods, allowance in {each.periods: each for each in allowances}.items():
        alike = [
            weight * (each.periods == periods)
            for weight, each in zip(weights, allowances, strict=True)
        ]
        steps, norms = reads[0].steps, Reads.together(reads, alike).norms
        order = np.lexsort((-norms, periods.number(steps)))
        visits = steps[order[np.unique(periods.number(steps[order]), return_index=True)[1]]]
        units += _habits(allowance, plan.steps.count, visits.tolist(), record, *keys, copies)
    return units


def _all_at_once(plan: Plan, record: Record, reads: Reads) -> Greedy:
    _, (first, *later) = reads.worst(undone=plan.signed and plan.unit is not None)
    if plan.unit is None:
        return Greedy("is one event", [Burst([record], 1, first, first)], [])
    signs = [(first, 1), *((step, -1) for step in later), (plan.steps.count, 1)]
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
    """`visits` has the most revealing step of each period that is read."""
    period = allowance.periods.number

    def unit(habit: str, sends: list[tuple[list[Record], int, int]], protected: int) -> Greedy:
        each = max(min(copies, _MOST_EVENTS // sum(len(own) for own, _, _ in sends)), 1)
        made = Greedy(habit, [], [])
        for records, dated, arrives in sends:
            both = allowance.each_period and period(dated) != period(protected)
            (made.shared if both else made.bursts).append(Burst(records, each, dated, arrives))
        return made

    def on_time(records: list[Record], steps: list[int]) -> list[tuple[list[Record], int, int]]:
        """Each burst is repeated a step later, in case the account is lost in between."""
        twice = sorted({min(step + more, horizon) for step in steps for more in (0, 1)})
        return [(records, step, step) for step in twice]

    # A last period that the horizon cuts short reveals less than a whole one.
    short = horizon < sum(length * repeats for length, repeats in allowance.periods.runs)
    saved = visits[-1 - short :]
    whole = visits[: visits.index(last := saved[0]) + 1]
    earlier = whole[-2:][0]
    yield unit("saves up", on_time([record], saved), last)
    yield unit("spends evenly", on_time([record], visits), earlier)
    if len(spread) > 1:
        yield unit("spreads over keys", on_time(spread, visits), earlier)
    for records in collisions:
        yield unit("has keys that collide", on_time(records, saved), last)
    # One period's events could crowd out another's, which shows only if their keys differ.
    turns = spread if allowance.each_period and spread else [record]
    recent = enumerate(whole[-LATE_PERIODS - 2 :])
    late = [([turns[i % len(turns)]], step, last) for i, step in recent]
    yield unit("comes late", late, earlier)
    yield unit("comes on time, then late", [*on_time([record], [earlier]), *late], earlier)
