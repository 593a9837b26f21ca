"""Builds a plan's contribution bounding from `core/privacy/`, and tallies the events it drops.

The `LimitUnits` stage, `evaluate` and `audit` all get their limit here, so they bound units alike.
"""

import functools

from fastgame_beam.core.noise.mechanism import MAX_HORIZON
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.privacy.allowance import Account, Allowances
from fastgame_beam.core.privacy.unit_limit import Firsts, UnitLimit
from fastgame_beam.transforms.inputs.events.tally import BoundingTally, Tally
from fastgame_beam.transforms.planning.job_plan import Plan


def unit_limit(plan: Plan) -> UnitLimit:
    """The bound on each unit's contribution, with nothing spent yet.

    If the plan has allowances (bounds that are renewed in each period), each release keeps its own
    account of each unit. Otherwise one `max_events` covers all releases.
    A release that counts distinct units also keeps only a unit's first event on each key.
    """
    accounts, firsts = [], []
    one_period = Periods.even(MAX_HORIZON, 1)
    for index, planned in enumerate(plan.releases):
        sketch, allowance = planned.release.sketch, planned.release.budget.allowance
        counted_from = functools.partial(planned.counted_from, plan.steps)
        if allowance:
            reach = sketch.reach if sketch.charged_by_amount else 0
            account = Account(allowance, sketch.keys_apart, reach, counted_from, sketch.discovers)
            accounts.append(account)
        if sketch.once_per_unit:
            periods = planned.release.resets or one_period
            each_period = bool(allowance and allowance.each_period)
            firsts.append(Firsts(index, periods, each_period, counted_from))
    if accounts:
        return Allowances(plan.steps, accounts, firsts)
    return UnitLimit(plan.max_events, plan.signed, firsts, len(plan.releases))


def bounding_tally(plan: Plan, limit: UnitLimit, over_limit: int) -> Tally:
    """What a limit did for each release. `over_limit` counts the events dropped from any."""
    bounding = {
        planned.release.name: BoundingTally(limit.offered[index], limit.dropped[index])
        for index, planned in enumerate(plan.releases)
    }
    return Tally(over_limit=over_limit, bounding=bounding)
