"""A job's guarantee as its manifest states it: in figures, and in plain words."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fastgame_beam.core.editions import EDITION
from fastgame_beam.core.guarantee import guarantee, stated_guarantee
from fastgame_beam.core.privacy.accounting import Guarantee
from fastgame_beam.core.privacy.budget import LATE_PERIODS, Allowance, Privacy
from fastgame_beam.core.release import Release


def statement(
    privacy: Privacy, releases: Sequence[Release], unit: str | None, edition: int = EDITION
) -> dict[str, Any]:
    """Returns the manifest's fields on privacy, with finite precision counted.

    `guarantee` is the sentence, and `rho`, `epsilon` and `delta` are its figures. `adaptive_keys`
    holds however people choose their keys. It differs from those figures only for a job of
    edition 1, whose sentence then names its condition.

    Args:
        privacy: the job's budget.
        releases: all that it ever had, retired ones included.
        unit: the field that identifies a privacy unit, or None if single events are protected.
        edition: the job's.
    """
    stated = stated_guarantee(privacy, releases, edition)
    unconditional = guarantee(privacy, releases)
    fields: dict[str, Any] = {"rho": privacy.rho, **stated._asdict()}
    fields["adaptive_keys"] = unconditional._asdict()

    # A retired release keeps the horizon that it had, so the longest is the job's.
    budget = max((each.budget for each in releases), key=lambda each: each.mechanism.horizon)
    protected = "any one event" if unit is None else f"all events of any one `{unit}`"
    remarks = []
    if stated != unconditional and stated.delta < 1:
        remarks.append(_condition(unconditional))
    if budget.allowance and budget.allowance.each_period:
        protected = f"the events of any one `{unit}` in any one period"
        whole = fields["whole_horizon"] = _whole_horizon(privacy, releases, budget.allowance)
        remarks.append(
            f"That is a weaker promise than protecting a `{unit}`. One that is active in all "
            f"{whole['periods']:,} periods has rho = {whole['rho']:.5g} (epsilon = "
            f"{whole['epsilon']:.5g}, delta = {whole['delta']:.5g}), and at worst rho = "
            f"{whole['rho_if_late']:.5g} if its events arrive after their periods."
        )
    if any(each.sketch.discovers for each in releases):
        fields["zcdp"] = False
        remarks.append(
            "Keys are discovered, so it is not plain rho-zCDP: half of delta pays for that."
        )

    if stated.delta < 1:
        promise = (
            f"Everything published, over all steps together, is differentially private with "
            f"{_in_words(stated)} (rho = {privacy.rho:.5g}): adding or removing {protected} makes "
            "no outcome more than e^epsilon times as likely, plus delta."
        )
    else:
        promise = (
            f"No privacy is promised: with rho = {privacy.rho:.5g} and "
            f"{budget.mechanism.horizon:,} steps, finite precision leaves no epsilon with a delta "
            "below 1."
        )
    return {"guarantee": " ".join([promise, *remarks]), **fields}


def _in_words(figures: Guarantee) -> str:
    return f"epsilon = {figures.epsilon:.15g} and delta = {figures.delta:.15g}"


def _condition(unconditional: Guarantee) -> str:
    otherwise = "no privacy is promised"
    if unconditional.delta < 1:
        otherwise = f"it holds with {_in_words(unconditional)}"
    return (
        "That is on condition that the keys of those events do not depend on what was published. "
        f"Without that condition, {otherwise}."
    )


def _whole_horizon(
    privacy: Privacy, releases: Sequence[Release], allowance: Allowance
) -> dict[str, Any]:
    """Returns what a job that protects one period costs a unit that is active in all of them."""
    periods = allowance.periods.count
    # The same noise, described as a job that protects all periods at that many times the rho.
    widened = []
    for release in releases:
        for_all_time = replace(release.budget.allowance or allowance, term=0)
        budget = replace(release.budget, rho=release.budget.rho * periods, allowance=for_all_time)
        widened.append(replace(release, budget=budget, keys_delta=0.0))
    rho = privacy.rho * periods
    figures = guarantee(Privacy(min(rho, 1e18), delta=privacy.delta), widened)._asdict()
    if any(each.sketch.discovers for each in releases):
        figures["delta"] = 1.0  # the thresholds are for one period's keys and epsilon
    # Late events can pile several periods' worth onto one period's noise.
    rho_if_late = rho * min(periods, LATE_PERIODS + 1)
    return {"periods": periods, "rho": rho, **figures, "rho_if_late": rho_if_late}
