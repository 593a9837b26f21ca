"""Sets up the limit on a plan's privacy units, and says what it dropped."""

from fastgame_beam.core.privacy.allowance import Account, Allowances
from fastgame_beam.core.privacy.unit_limit import UnitLimit
from fastgame_beam.transforms.planning.job_plan import Plan


def unit_limit(plan: Plan) -> UnitLimit:
    """An empty record of what some units have spent."""
    accounts = []
    for each in plan.releases:
        sketch, allowance = each.release.sketch, each.release.budget.allowance
        if allowance:
            reach = sketch.reach * sketch.charged_by_amount
            accounts.append(Account(allowance, sketch.keys_apart, reach, each.windowed))
    return Allowances(plan.steps, accounts) if accounts else UnitLimit(plan.max_events, plan.signed)


def tally_of(plan: Plan, limit: UnitLimit) -> dict[str, int]:
    """For the operator: how many events each release was offered, and how many it dropped."""
    return {
        f"{what} {each.release.name}": counts[index]
        for what, counts in (("offered to", limit.offered), ("dropped from", limit.dropped))
        for index, each in enumerate(plan.releases)
    }
