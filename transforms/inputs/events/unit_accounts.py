"""Sets up the limit on a plan's privacy units, and says what it dropped."""

import functools

from fastgame_beam.core.noise.mechanism import MAX_HORIZON
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.privacy.allowance import Account, Allowances
from fastgame_beam.core.privacy.unit_limit import Firsts, UnitLimit
from fastgame_beam.transforms.planning.job_plan import Plan


def unit_limit(plan: Plan) -> UnitLimit:
    """An empty record of what some units have spent."""
    accounts, firsts, whole = [], [], Periods.even(MAX_HORIZON, 1)
    for index, each in enumerate(plan.releases):
        sketch, allowance = each.release.sketch, each.release.budget.allowance
        counted_from = functools.partial(each.counted_from, plan.steps)
        if allowance:
            reach = sketch.reach * sketch.charged_by_amount
            account = Account(allowance, sketch.keys_apart, reach, counted_from, sketch.discovers)
            accounts.append(account)
        if sketch.once_per_unit:
            each_period = bool(allowance and allowance.each_period)
            firsts.append(Firsts(index, each.release.resets or whole, each_period, counted_from))
    if accounts:
        return Allowances(plan.steps, accounts, firsts)
    return UnitLimit(plan.max_events, plan.signed, firsts, len(plan.releases))


def tally_of(plan: Plan, limit: UnitLimit) -> dict[str, int]:
    """For the operator: how many events each release was offered, and how many it dropped."""
    return {
        f"{what} {each.release.name}": counts[index]
        for what, counts in (("offered to", limit.offered), ("dropped from", limit.dropped))
        for index, each in enumerate(plan.releases)
    }
