"""A job's guarantee, in figures and in plain words."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fastgame_beam.core.guarantee import adaptive_keys_guarantee, guarantee
from fastgame_beam.core.privacy.budget import LATE_PERIODS, Allowance, Privacy
from fastgame_beam.core.release import Release


def statement(privacy: Privacy, releases: Sequence[Release], unit: str | None) -> dict[str, Any]:
    """The part of the manifest that states the guarantee. It counts finite precision."""
    (epsilon, delta), rho = guarantee(privacy, releases), privacy.rho
    # A retired release keeps the horizon that it had.
    budget = max((each.budget for each in releases), key=lambda own: own.mechanism.horizon)
    figures: dict[str, Any] = {"rho": rho, "epsilon": epsilon, "delta": delta}
    figures["adaptive_keys"] = adaptive_keys_guarantee(privacy, releases)._asdict()
    subject, more = "any one event" if unit is None else f"all events of any one `{unit}`", ""
    if budget.allowance and budget.allowance.each_period:
        whole = figures["whole_horizon"] = _whole_horizon(privacy, releases, budget.allowance)
        subject = f"the events of any one `{unit}` in any one period"
        more = (
            f" That is a weaker promise than protecting a `{unit}`. One that is active in all "
            f"{whole['periods']:,} periods has rho = {whole['rho']:.5g} (epsilon = "
            f"{whole['epsilon']:.5g}, delta = {whole['delta']:.5g}), and at worst rho = "
            f"{whole['rho_if_late']:.5g} if its events arrive after their periods."
        )
    if any(each.sketch.discovers for each in releases):
        figures["zcdp"] = False
        more += " Keys are discovered, so it is not plain rho-zCDP: half of delta pays for that."
    words = (
        "Everything published, over all steps together, is differentially private with "
        f"epsilon = {epsilon:.15g} and delta = {delta:.15g} (rho = {rho:.5g}): adding or "
        f"removing {subject} makes no outcome more than e^epsilon times as likely, plus delta."
    )
    if delta == 1:
        words = (
            f"No privacy is promised: with rho = {rho:.5g} and {budget.mechanism.horizon:,} steps, "
            "finite precision leaves no epsilon with a delta below 1."
        )
    return {"guarantee": words + more, **figures}


def _whole_horizon(
    privacy: Privacy, releases: Sequence[Release], allowance: Allowance
) -> dict[str, Any]:
    """The same noise, seen as protecting all periods. Late events can pile several into one."""
    periods, widened = allowance.periods.count, []
    for each in releases:
        own = replace(each.budget.allowance or allowance, each_period=False)
        budget = replace(each.budget, rho=each.budget.rho * periods, allowance=own)
        widened.append(replace(each, budget=budget, keys_delta=0.0))
    rho = privacy.rho * periods
    stated = guarantee(Privacy(min(rho, 1e18), delta=privacy.delta), widened)._asdict()
    if any(each.sketch.discovers for each in releases):
        stated["delta"] = 1.0  # the thresholds are for one period's keys and epsilon
    late = rho * min(periods, LATE_PERIODS + 1)
    return {"periods": periods, "rho": rho, **stated, "rho_if_late": late}
