"""Builds the limit on what each person may add to a job's statistics, and tallies what it drops.

Noise hides only a bounded contribution, so without this limit a very active unit (the person or
thing protected) would show in the output. The `LimitUnits` stage, `evaluate` and `audit` all get
their limit here, so they bound units alike.

An allowance is a limit for each period, such as 6 events a week, and an `Account` holds the rules
by which one release (statistic) charges events to it. Under `allowance: auto` the allowance is
chosen at "looks": noisy counts of units by their demand, which is the allowance that they need.
"""

import functools

from fastgame_beam.core.noise.mechanism import MAX_HORIZON
from fastgame_beam.core.privacy.allowance import Account, Allowances
from fastgame_beam.core.privacy.allowance_schedule import LATE_PERIODS
from fastgame_beam.core.privacy.demand import Demands
from fastgame_beam.core.privacy.looks import Looks
from fastgame_beam.core.privacy.unit_limit import Firsts, UnitLimit
from fastgame_beam.transforms.inputs.events.counting import count_lost_value
from fastgame_beam.transforms.inputs.events.tally import BoundingTally, Tally
from fastgame_beam.transforms.planning.choices import Choices, is_auto, with_choices
from fastgame_beam.transforms.planning.job_plan import Plan


def unit_limit(plan: Plan) -> UnitLimit:
    """The bound on each unit's contribution, with nothing spent yet.

    If the plan has allowances (bounds that are renewed in each period), each release keeps its own
    account of each unit. Otherwise one `max_events` covers all releases.
    A release that counts distinct units also keeps only a unit's first event on each key.
    """
    if accounts := _accounts(plan):
        return Allowances(plan.steps, accounts, _firsts(plan))
    return UnitLimit(plan.max_events, plan.signed, _firsts(plan), len(plan.releases))


def _accounts(plan: Plan) -> list[Account]:
    """Returns the charging rules of each release that has an allowance."""
    accounts = []
    for planned in plan.releases:
        sketch = planned.release.sketch
        if allowance := planned.release.budget.allowance:
            account = Account(
                allowance,
                sketch.keys_apart,
                # A sum charges an event by its value, as a share of `reach`, the largest one.
                reach=sketch.reach if sketch.charged_by_amount else 0,
                counted_from=functools.partial(planned.counted_from, plan.steps),
                discovers=sketch.discovers,
                late_periods=0 if planned.release.selection.periods else LATE_PERIODS,
                steps_paid=sketch.steps_paid,
            )
            accounts.append(account)
    return accounts


def _firsts(plan: Plan) -> list[Firsts]:
    """Returns, for each release of distinct units, the rule that keeps only first events."""
    return [
        Firsts.of(index, each.release, plan.steps, functools.partial(each.counted_from, plan.steps))
        for index, each in enumerate(plan.releases)
        if each.release.sketch.once_per_unit
    ]


def looks_of(plan: Plan) -> dict[int, Looks]:
    """Returns when each release under `allowance: auto` chooses, by its place in the plan."""
    return {
        index: Looks.of(planned.release, planned.first)
        for index, planned in enumerate(plan.releases)
        if is_auto(planned.release)
    }


def last_step_without_auto(plan: Plan) -> int:
    """Returns the last step that needs no chosen allowance.

    A job that switches to `auto` part way gets the stages that choose allowances only then. They
    never see the earlier steps, and so must be told where to begin.
    """
    return min((looks.opening - 1 for looks in looks_of(plan).values()), default=MAX_HORIZON)


def unit_demands(plan: Plan) -> Demands:
    """Returns the twin of `unit_limit` that measures demand for `allowance: auto`."""
    return Demands(plan.steps, _accounts(plan), _firsts(plan), looks_of(plan))


def use_choices(limit: UnitLimit, plan: Plan, choices: Choices) -> None:
    """Makes a plan's limit charge by the allowances that were chosen."""
    for index, planned in enumerate(with_choices(plan, choices).releases):
        if planned.release.name in choices:
            assert isinstance(limit, Allowances)
            assert planned.release.budget.allowance is not None
            limit.use(index, planned.release.budget.allowance)


def bounding_tally(plan: Plan, limit: UnitLimit, over_limit: int) -> Tally:
    """What a limit did for each release. `over_limit` counts the events dropped from any."""
    bounding = {
        planned.release.name: BoundingTally(limit.offered[index], limit.dropped[index])
        for index, planned in enumerate(plan.releases)
    }
    tally = Tally(over_limit=over_limit, bounding=bounding)
    count_lost_value(tally, plan, limit.amounts)
    return tally
