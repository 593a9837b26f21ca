"""Applies edits to the allowance of a job that has begun. `changes.py` calls this for each release.

An allowance bounds what one person adds to a release in each period of steps. Its size, a switch to
`auto` and a sum's bounds all take effect when a period begins, since a period's noise is scaled
once for all its steps. A job that protected all time can also go on in further *terms*, each as
long as its first horizon and each with a budget of its own.

A change in mid-period could let a person add more than that period's noise hides. *Stored* settings
are those that the job has been running, and *stated* ones those of the edited job file. Under
`auto`, the job chooses its allowance from *looks*: noisy counts of how much people contribute. The
*horizon* is the job's number of steps, and the *reserve* is budget kept for later releases.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from fastgame_beam.core.changed_bounds import widened
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.privacy.allowance_schedule import Allowance, Auto, Clip
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.counts import KeyedTotals
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.planning.unit import Unit, periods_of, repeated

# A sum's grid is fixed. Its bound may move this far, and keep 16 bits of a value or room for 2^27.
_MOST_BOUND_RATIO = 1024


def bounds_may_change(release: Release) -> bool:
    """Whether the release is a sum whose noise rests on its allowance, and not on its bounds."""
    sketch = release.sketch
    is_sum = isinstance(sketch, KeyedTotals) and sketch.charged_by_amount
    return is_sum and release.budget.allowance is not None


def with_stated_allowance(old: Release, stated: Release, first: int) -> Release:
    """Gives a stored release the stated allowance and bounds.

    They hold from the first period that begins at step `first` or later.

    It refuses a return from `auto` to a number, applies a sum's new bounds, and then records the
    switch to `auto` or the new size. It refuses a change that would come after the last period.
    """
    was, asked = old.budget.allowance, stated.budget.allowance
    if was is None or asked is None:
        return old
    if was.auto and not asked.auto:
        raise FastGameError(
            f"`{old.name}` cannot go back from `allowance: auto` to a number. Put `auto` back, or "
            "retire the release and add another from the reserve."
        )
    period = _next_period(was, first)
    release = _with_bounds(old, stated, period) if bounds_may_change(old) else old
    allowance = release.budget.allowance or was
    # The stored allowance counts in whole events of the first bounds.
    events = asked.events * (stated.sketch.whole_event / old.sketch.whole_event)
    _, latest = was.schedule[-1]
    if asked.auto and not was.auto:
        # If people may have spent the part of this term's budget that looks need, wait for the next
        # term.
        if not was.can_pay_for_looks(period, asked.auto.share):
            period = was.last_period_of(int(was.term_of(period))) + 1
        allowance = replace(allowance, auto=Auto.over(was.periods, period))
    elif not asked.auto and not math.isclose(events, latest, rel_tol=1e-12):
        earlier = [change for change in was.changes if change[0] < period]
        allowance = replace(allowance, changes=(*earlier, (period, events)))
    if allowance == was:
        return old
    if period >= was.periods.count:
        raise FastGameError(
            f"The change to the allowance or the bounds of `{old.name}` could take effect only "
            "after its last period. Put it back, or raise `steps.count` too."
        )
    allowance = allowance.with_head_start(cuts_events=old.sketch.charged_by_amount)
    return replace(release, budget=replace(release.budget, allowance=allowance))


def _next_period(allowance: Allowance, first: int) -> int:
    """Returns the first period that begins at step `first` or later.

    It is never before a change that still waits, which may be waiting for its events to be read.
    """
    period = int(allowance.periods.number(first - 1)) + 1 if first > 1 else 0
    waiting = [start for start, _ in allowance.changes] + [clip.period for clip in allowance.clips]
    return max([period, *waiting])


def _with_bounds(old: Release, stated: Release, period: int) -> Release:
    """Clips a sum to the stated bounds from a period on, and reads it under the widest so far."""
    sketch, allowance = old.sketch, old.budget.allowance
    assert isinstance(sketch, KeyedTotals)
    assert isinstance(stated.sketch, KeyedTotals)
    bounds, asked = sketch.value, stated.sketch.value
    if not (allowance and bounds and asked):
        return old

    def clip(start: int, of: Bounds) -> Clip:
        return Clip(start, int(of.min / bounds.grid), int(of.max / bounds.grid))

    clips = allowance.clips or (clip(0, bounds),)
    if clip(clips[-1].period, asked) == clips[-1]:
        return old
    if not 1 / _MOST_BOUND_RATIO <= asked.magnitude / sketch.whole_event <= _MOST_BOUND_RATIO:
        raise FastGameError(
            f"The larger bound of `{old.name}` must stay within {_MOST_BOUND_RATIO:,} times the "
            f"{sketch.whole_event:g} that it began with, since that fixed the grid of its "
            "counters. Choose a nearer one, or add a release from the reserve."
        )
    clips = (*(each for each in clips if each.period < period), clip(period, asked))
    budget = replace(old.budget, allowance=replace(allowance, clips=clips))
    return replace(old, sketch=replace(sketch, value=widened(bounds, asked)), budget=budget)


def continued_allowance(old: Release, stated: Release, horizon: int) -> Allowance | None:
    """Returns the stored allowance over the stated steps, in terms if it must now be renewed."""
    was, asked = old.budget.allowance, stated.budget.allowance
    if was is None or asked is None:
        return None
    # A run is a pair: the length of a period in steps, and how many such periods follow.
    length, _ = was.periods.runs[0]
    stated_length, _ = asked.periods.runs[0]
    # With no `per`, the stated period is the new horizon, and the stored one the first horizon.
    periods = asked.periods if stated_length == length else Periods.even(length, horizon)
    renews = bool(was.term or asked.term) or horizon > old.budget.mechanism.horizon
    if renews and not was.term and old.sketch.once_per_unit and not old.resets:
        raise FastGameError(
            f"`{old.name}` remembers the units that it has seen, so one term's events would decide "
            "what counts in the next. Retire that release to go on for another term."
        )
    continued = replace(was, periods=periods, term=was.protected_periods if renews else 0)
    return continued.with_head_start(cuts_events=old.sketch.charged_by_amount)


def first_term_length(unit: Unit, steps: Steps, allowance: Allowance) -> str:
    """Names the time that an allowance under `protect: all` is spread over, such as `364d`."""
    if unit.per and periods_of(unit.per, steps) == allowance.periods:
        return repeated(unit.per, allowance.periods.count, steps)
    covered = sum(length * repeats for length, repeats in allowance.periods.runs)
    return repeated(steps.describe()["every"], covered, steps)


def check_same_terms(releases: Sequence[Release]) -> None:
    """Refuses releases whose terms end apart, since one term of each would span two of another."""
    allowances = [each.budget.allowance for each in releases if each.budget.allowance]
    if len({(each.periods, each.term) for each in allowances}) <= 1:
        return
    first, *others = (_term_starts(each) for each in allowances)
    if any(other != first for other in others):
        raise FastGameError(
            "This job cannot go on for another term: its releases have different periods, which "
            "do not end together at its horizon. Retire those with a `per` of their own."
        )


def _term_starts(allowance: Allowance) -> list[int]:
    first_periods = range(0, allowance.periods.count, allowance.protected_periods)
    return [allowance.periods.first_step(period) for period in first_periods]
