"""Words a job's privacy guarantee for its manifest, the public file that describes the output.

A bare epsilon would overstate the protection where the budget renews or a condition applies, so
each such caveat is added, in figures and in plain words.

*Rho* is the budget under zero-concentrated differential privacy (zCDP). A *unit* is whoever is
protected, and its *allowance* limits what it adds in each *period* of steps. A *term* is the run of
periods that one budget covers. A *stay* is a unit's activity over several terms, which costs more.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fastgame_beam.core.editions import EDITION
from fastgame_beam.core.guarantee import guarantee, stated_guarantee
from fastgame_beam.core.privacy.accounting import Guarantee
from fastgame_beam.core.privacy.budget import Privacy
from fastgame_beam.core.release import Release

_STAYS = (2, 5)  # the numbers of terms whose cost is spelt out


def statement(
    privacy: Privacy,
    releases: Sequence[Release],
    unit: str | None,
    edition: int = EDITION,
    term: str | None = None,
) -> dict[str, Any]:
    """Returns the manifest's fields on privacy, with finite precision counted.

    `guarantee` is the sentence, and `rho`, `epsilon` and `delta` are its figures. `adaptive_keys`
    holds however people choose their keys. It differs from those figures only for a job of
    edition 1, whose sentence then names its condition.

    Args:
        privacy: the job's budget.
        releases: all that it ever had, retired ones included.
        unit: the field that identifies a privacy unit, or None if single events are protected.
        edition: the version of the rules for input and noise that the job began under.
        term: the length of time that the budget covers, under a `protect` such as `52w`.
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
    if budget.allowance and term:
        protected = f"the events of any one `{unit}` in any one term of {term}"
        stays = [{"terms": k, **_cost_of_stay(privacy, releases, k)} for k in _STAYS]
        fields["terms"] = {
            "length": term,
            "periods": budget.allowance.protected_periods,
            "count": budget.allowance.terms,
            "stays": stays,
        }
        remarks.append(_cost_of_terms(f"`{unit}`", stays, _overlap_on_time(releases)))
    elif budget.allowance and budget.allowance.each_period:
        protected = f"the events of any one `{unit}` in any one period"
        periods = budget.allowance.periods.count
        whole = {"periods": periods, **_cost_of_stay(privacy, releases, periods)}
        fields["whole_horizon"] = whole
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
    if any(each.budget.looks_rho for each in releases):
        remarks.append("Allowances are chosen from the data, and that choice is paid from rho.")

    # A delta of 1 or more guarantees nothing.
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


def with_cost_of_waiting(stated: dict[str, Any]) -> dict[str, Any]:
    """Adds what `wait_for.units` reveals, which rho does not pay for. See docs/waiting.md."""
    remark = (
        "Beyond that, when a step appears depends on a noisy count of units. Where that count is "
        "near its threshold, it costs a unit with events in the step up to epsilon = 0.5 more."
    )
    return stated | {"guarantee": f"{stated['guarantee']} {remark}", "waits_for_units": True}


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


def _cost_of_terms(unit: str, stays: Sequence[dict[str, Any]], overlap: int) -> str:
    """Says what a unit costs that stays for several terms."""
    examples = []
    for stay in stays:
        example = f"rho = {stay['rho']:.5g} for {stay['terms']} terms"
        if stay["delta"] < 1:
            example += f" (epsilon = {stay['epsilon']:.5g}, delta = {stay['delta']:.5g})"
        examples.append(example)
    times = "k times rho"
    if overlap > 1:
        times = f"up to {overlap} k times rho, since a window counts earlier terms' events again"
    longest = stays[-1]
    return (
        "That is what one term costs. Terms follow one another from the job's start. The budget "
        f"begins again in each, so a {unit} that "
        f"stays for k terms costs {times}: {' and '.join(examples)}. If its events arrive after "
        f"their terms, {longest['terms']} terms cost at worst rho = {longest['rho_if_late']:.5g}."
    )


def _overlap_on_time(releases: Sequence[Release]) -> int:
    """Returns how many terms' events can meet in one step's noise though none is late."""
    return max(each.sketch.overlap for each in releases)


def _cost_of_stay(privacy: Privacy, releases: Sequence[Release], terms: int) -> dict[str, Any]:
    """Returns what a unit costs that is active in so many terms, on time and at worst.

    Terms have independent noise, so their rho add up. But where m terms' events meet in one
    period's noise, their shifts add before they are squared, which can cost m times as much.
    """
    times = terms * min(terms, _overlap_on_time(releases))
    figures = guarantee_of_stay(privacy, releases, terms, times)
    rho_if_late = privacy.rho * worst_multiple(releases, terms)
    return {"rho": privacy.rho * times, **figures._asdict(), "rho_if_late": rho_if_late}


def worst_multiple(releases: Sequence[Release], terms: int) -> int:
    """Returns how many times rho a unit can cost in so many terms, however late its events are."""
    allowances = [each.budget.allowance for each in releases if each.budget.allowance]
    overlap = max(_overlap_on_time(releases), *(each.most_overlap for each in allowances))
    return terms * min(terms, overlap)


def guarantee_of_stay(
    privacy: Privacy, releases: Sequence[Release], terms: int, times: int
) -> Guarantee:
    """Returns the guarantee for a unit's events in so many terms, which cost `times` rho."""
    # The same noise, described as a job with longer terms and a larger rho.
    widened = []
    for release in releases:
        allowance = release.budget.allowance
        assert allowance is not None
        longer = replace(allowance, term=allowance.protected_periods * times)
        budget = replace(release.budget, rho=release.budget.rho * times, allowance=longer)
        widened.append(replace(release, budget=budget, keys_delta=0.0))
    figures = guarantee(Privacy(min(privacy.rho * times, 1e18), delta=privacy.delta), widened)
    if any(each.sketch.discovers for each in releases):
        # The thresholds are for one term's keys and epsilon, so only group privacy applies.
        return _group_privacy(guarantee(privacy, releases), terms) or figures._replace(delta=1.0)
    return figures


def _group_privacy(one: Guarantee, terms: int) -> Guarantee | None:
    """Chains the guarantee for one term over several. Returns None if that promises nothing."""
    # A bound on the chained delta would reach 1. Logarithms keep the test from overflowing.
    if one.epsilon * (terms - 1) + math.log(one.delta * terms) >= 0:
        return None
    delta = one.delta * math.fsum(math.exp(one.epsilon * term) for term in range(terms))
    return Guarantee(one.epsilon * terms, delta)
