"""The (epsilon, delta) of a whole job, and the rho and thresholds that meet a requested one.

Rho is the budget that sets the noise. The textbook conversion to (epsilon, delta) assumes exact
Gaussian noise and public keys, so it would promise more privacy than a real job has. A *release* is
one statistic, a *cell* is one of its counters, and a *unit* is the protected person. A *threshold*
is the noisy count that a key needs to be published, where keys are discovered from the data.

The guarantee is the Gaussian curve plus the cost of finite precision, and it holds even if people
choose their keys by what was published. docs/precision.md has two *arguments*, or proofs:

- *Every cell:* pay for the sampler's error in all cells. That is cheap where they are few.
- *Known state:* pay only for the cells that the unit touches, and assume that the attacker knows
  the noise sampler's state for those cells when it first touches them. That needs no limit on the
  number of cells, but raises the tree's rho.

A job keeps the *edition* of the rules that it began under. Jobs of edition 1 were fitted under a
condition, that the protected unit's keys do not depend on published noise. They must keep that rho
and those thresholds, so the last part of this module still computes them.
"""

import decimal
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from fastgame_beam.core.editions import EDITION, FIRST_EDITION
from fastgame_beam.core.noise.fastgame import FastGaMe
from fastgame_beam.core.privacy.accounting import (
    Case,
    Guarantee,
    guarantee_at,
    rho_within,
    to_digits,
)
from fastgame_beam.core.privacy.allowance_schedule import MOST_COUNTS
from fastgame_beam.core.privacy.budget import MIN_RHO, Privacy
from fastgame_beam.core.privacy.curve import epsilon_for, rho_for
from fastgame_beam.core.privacy.known_state import known_state_factor
from fastgame_beam.core.privacy.precision import Exposure
from fastgame_beam.core.release import COARSE_BITS, Release

# Cases that together cover every unit. Each argument is a proof of its own, so the best is taken.
_Argument = tuple[Case, ...]
# Another allowance can raise epsilon a little, in finite precision. Thresholds allow for so much.
_ROOM_FOR_CHANGES = 0.25


def guarantee(privacy: Privacy, releases: Sequence[Release]) -> Guarantee:
    """Returns the guarantee that holds however the protected unit chooses its keys.

    It is what was asked for, if that holds. Otherwise it is the least epsilon at the job's delta,
    or at the next round delta that has one.
    """
    arguments = _unconditional_arguments(privacy.rho, releases)
    stated = _requested_or_best(privacy, arguments)
    selecting = [each for each in releases if each.keys_delta and each.deviations]
    if _thresholds_cover(selecting, stated.epsilon):
        return stated
    # The thresholds were set for a lower epsilon. So false keys, which noise alone takes past a
    # threshold, cost more of delta than was set aside.
    false_keys = math.fsum(each.false_key_probability for each in selecting)
    kept_aside = _keys_delta([each for each in selecting if each.selection.lone_delta])
    arguments = [
        (case._replace(keys_delta=kept_aside, false_keys=false_keys),) for (case,) in arguments
    ]
    return _requested_or_best(privacy, arguments)


def stated_guarantee(privacy: Privacy, releases: Sequence[Release], edition: int) -> Guarantee:
    """Returns the guarantee that a job publishes first in its manifest.

    For edition 1, that is the better of the general guarantee and the one that assumes that keys do
    not depend on published noise.
    """
    unconditional = guarantee(privacy, releases)
    if edition > FIRST_EDITION:
        return unconditional
    conditional = _requested_or_best(privacy, _arguments(privacy.rho, releases, edition))
    return _best([unconditional, conditional])


def fitted(
    privacy: Privacy, releases: Sequence[Release], edition: int = EDITION
) -> tuple[Privacy, list[Release]]:
    """Sets a new job's rho and thresholds, so that it meets the guarantee that was asked for.

    If `epsilon` and `delta` were given, rho is lowered until they hold, if any rho can do that.
    Releases that discover keys share half of delta, and get their thresholds.

    Use it only for a job that has published nothing, or to repeat that job's own fit under its own
    `edition`: another rho is other noise. Beam state records the result, so rho has four digits,
    which do not depend on a machine's last bits.
    """
    selecting = sum(each.sketch.discovers for each in releases)
    releases = [
        replace(each, keys_delta=privacy.delta / 2 / selecting) if each.sketch.discovers else each
        for each in releases
    ]
    privacy, releases = _lower_rho(privacy, releases, edition)
    if not selecting:
        return privacy, releases
    # A larger epsilon makes a threshold higher, so the largest that may be stated is used.
    epsilon = max(
        _requested_or_best(privacy, _arguments(privacy.rho, releases, edition)).epsilon,
        epsilon_for(privacy.rho, privacy.delta / 2),
    )
    if edition == FIRST_EDITION:
        epsilon = max(epsilon, _first_edition_threshold_epsilon(privacy, releases))
    else:
        if any(each.budget.allowance for each in releases):
            epsilon += _ROOM_FOR_CHANGES
        releases = [
            replace(each, selection=each.selection.with_lone_bound(each.keys_delta))
            for each in releases
        ]
    return privacy, [each.with_threshold(epsilon) if each.keys_delta else each for each in releases]


def thresholds_hold(privacy: Privacy, releases: Sequence[Release], edition: int = EDITION) -> bool:
    """Whether the thresholds that a job began with still cover its epsilon after a change."""
    selecting = [each for each in releases if each.keys_delta]
    if not selecting:
        return True
    arguments = _arguments(privacy.rho, releases, edition)
    least = _best([guarantee_at(privacy.rho, privacy.delta, each) for each in arguments])
    return _thresholds_cover(selecting, least.epsilon)


def at_rho(releases: Sequence[Release], old: float, new: float) -> list[Release]:
    """Rescales each release's rho in proportion, as the job's goes from `old` to `new`."""
    return [
        replace(each, budget=replace(each.budget, rho=each.budget.rho / old * new))
        for each in releases
    ]


def precision_note(
    privacy: Privacy, releases: Sequence[Release], edition: int = EDITION
) -> str | None:
    """Returns a warning if a requested `epsilon` and `delta` are not met, or cost much noise."""
    if not privacy.from_epsilon:
        return None
    epsilon, delta = stated_guarantee(privacy, releases, edition)
    if epsilon <= privacy.epsilon and delta <= privacy.delta:
        exact_rho = rho_for(privacy.epsilon, privacy.delta)
        if privacy.rho > 0.95 * exact_rho:
            return None
        remedy = "A larger `delta`"
        if any(known_state_factor(each.budget.mechanism) > 1 for each in releases):
            remedy += ", or `mechanism: blt`,"
        return (
            f"To meet `epsilon` and `delta` in finite precision, rho is {privacy.rho:.4g} in place "
            f"of {exact_rho:.4g}. {remedy} would need less noise."
        )
    enough = fitted(privacy, releases)[0].rho
    advice = "No rho meets both. Raise `delta`, or use fewer steps."
    if enough < privacy.rho:
        advice = (
            "A job that may have begun keeps its noise; a new one meets both with "
            f"rho = {enough:g}."
        )
    return (
        f"With finite precision counted, the guarantee is epsilon = {epsilon:.15g} and delta = "
        f"{delta:.15g}, not the {privacy.epsilon:.15g} and {privacy.delta:.15g} asked for. {advice}"
    )


def _arguments(rho: float, releases: Sequence[Release], edition: int) -> list[_Argument]:
    """Returns the arguments by which a job of an edition is fitted."""
    if edition == FIRST_EDITION:
        return [_conditional_argument(rho, releases)]
    return _unconditional_arguments(rho, releases)


def _unconditional_arguments(rho: float, releases: Sequence[Release]) -> list[_Argument]:
    """Returns an argument for each size up to which releases pay for every cell.

    Each has a single case, since a unit may decide as it goes over how many cells to spread.

    A release below the size uses the *every cell* proof, and the others the *known state* proof.
    Trying each size lets the caller take whichever split gives the best guarantee.
    """
    sizes = {0, *(each.sketch.cells.bit_length() for each in releases)}
    cases = []
    for most_bits in sorted(sizes):
        exposures = [*_look_exposures(releases)]
        added_rho = 0.0
        for release in releases:
            exposure = release.exposure()
            factor = known_state_factor(release.budget.mechanism)
            is_small = not release.sketch.discovers and release.sketch.cells < 2**most_bits
            if is_small and factor > 1:
                exposure = replace(exposure, cells=release.sketch.cells)
            else:
                added_rho += (factor - 1) * release.budget.rho
            exposures.append(exposure)
        cases.append(Case(tuple(exposures), 1 + added_rho / rho, _keys_delta(releases)))
    return [(case,) for case in dict.fromkeys(cases)]


def _look_exposures(releases: Sequence[Release]) -> tuple[Exposure, ...]:
    """Returns the noise draws of `allowance: auto`, whose finite precision also has a cost.

    That setting chooses the limit on a unit from *looks*, each a few noisy counts of units. There
    is an opening look and at most one more a period. Each count is one normal draw, rounded as a
    cell is.
    """
    allowances = [each.budget.allowance for each in releases if each.budget.allowance]
    return tuple(
        Exposure((each.periods.count + 1) * MOST_COUNTS, FastGaMe(1).rounding, 2.0**COARSE_BITS, 1)
        for each in allowances
        if each.auto
    )


def _requested_or_best(privacy: Privacy, arguments: Sequence[_Argument]) -> Guarantee:
    """Returns the requested (epsilon, delta) if an argument proves it, or else the best proved."""
    if privacy.from_epsilon and privacy.rho <= _largest_rho(privacy, arguments):
        return Guarantee(privacy.epsilon, privacy.delta)
    return _best([guarantee_at(privacy.rho, privacy.delta, each) for each in arguments])


def _best(guarantees: Sequence[Guarantee]) -> Guarantee:
    """Prefers the lowest delta, which is the job's own if any has it, then the lowest epsilon."""
    return min(guarantees, key=lambda each: (each.delta, each.epsilon))


def _largest_rho(privacy: Privacy, arguments: Sequence[_Argument]) -> float:
    return max(rho_within(privacy.epsilon, privacy.delta, each) for each in arguments)


def _lower_rho(
    privacy: Privacy, releases: Sequence[Release], edition: int
) -> tuple[Privacy, list[Release]]:
    """Lowers rho until the request holds. It repeats, since the cost depends on the noise."""
    rho = privacy.rho
    lowered = list(releases)
    while privacy.from_epsilon:
        largest = _largest_rho(privacy, _arguments(rho, lowered, edition))
        if rho <= largest:
            break
        if largest < MIN_RHO:
            return privacy, list(releases)
        rho = to_digits(largest, 4, decimal.ROUND_FLOOR)
        lowered = at_rho(releases, privacy.rho, rho)
    return privacy.spending(rho), lowered


def _keys_delta(releases: Sequence[Release]) -> float:
    return math.fsum(each.keys_delta for each in releases)


def _thresholds_cover(selecting: Sequence[Release], epsilon: float) -> bool:
    """Whether e^epsilon times the chance of a false key is within each release's `keys_delta`."""
    # A threshold allows for 1 + e^x, so the x that is needed has 1 + e^x = e^epsilon.
    epsilon = max(epsilon, 1e-9)
    needed = epsilon + math.log1p(-math.exp(-epsilon))
    return all(each.with_threshold(needed).deviations <= each.deviations for each in selecting)


# Edition 1. Stored rho and thresholds came from these two functions, so they must not change.

_UNSPENT_SHARES = (0, 2**-10, 2**-8, 2**-6, 2**-4, 2**-2, math.inf)


def _conditional_argument(rho: float, releases: Sequence[Release]) -> _Argument:
    """Covers units whose cells do not depend on published noise.

    They are sorted by the share of rho that they leave unspent: the less, the fewer their cells.
    """
    spent: dict[tuple[Exposure, ...], float] = {}
    for least, most in itertools.pairwise(_UNSPENT_SHARES):
        exposures = tuple(each.exposure(most * rho) for each in releases)
        spent.setdefault(exposures + _look_exposures(releases), 1 - least)
    keys_delta = _keys_delta(releases)
    return tuple(Case(exposures, share, keys_delta) for exposures, share in spent.items())


def _first_edition_threshold_epsilon(privacy: Privacy, releases: Sequence[Release]) -> float:
    """Returns the epsilon for 2^40 candidates, which edition 1's thresholds also cover."""
    exposures = tuple(
        replace(each.exposure(), cells=each.sketch.most_touched(2**40)) for each in releases
    )
    case = Case(exposures, 1, _keys_delta(releases))
    return guarantee_at(privacy.rho, privacy.delta, (case,)).epsilon
