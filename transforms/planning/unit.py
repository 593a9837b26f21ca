"""Defines the privacy unit, such as a customer, and turns its limit into each release's budget.

Noise can hide only a bounded contribution. Without a limit, one very active person would show
through it. The limit is `max_events` over the whole job, or an *allowance* for each *period* of
steps. A *term* is the run of periods that the privacy budget, rho, covers before it begins again.
The *horizon* is the job's number of steps, and a *release* is one published statistic.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

from fastgame_beam.core.errors import FastGameError, finite_number, whole_number
from fastgame_beam.core.local_calendar import CalendarLength
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.noise.stretches import Stretches
from fastgame_beam.core.privacy.allowance_schedule import AUTO, Allowance, Auto
from fastgame_beam.core.privacy.budget import MAX_EVENTS, Budget, Privacy
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.steps import Steps, duration

PROTECT = ("all", "period")


@dataclass(frozen=True)
class Unit:
    """Whom to protect, and how much of what they do counts (contribution bounding).

    All events that share a `field` are protected together. Give either an `allowance` or
    `max_events`. Events past that limit are left out, and the noise grows with it.

    Args:
        field: what tells people apart: a dotted name, or a function of the record.
        max_events: keeps a unit's earliest events, up to this many over all steps. Input with
            deletions needs this kind of limit.
        allowance: a limit for each period. A unit's n events on one key cost n squared, and each
            period gives it `allowance` squared to spend. So under 6 it may put 6 events on one
            key, or 3 on each of 4 keys. What it does not spend carries over to later periods. With
            `"auto"`, each release chooses its own allowance from the data, privately.
        per: the allowance's period, in whole steps, such as `"7d"`; by default the whole horizon.
        protect: what the budget covers: `"all"` that a unit ever does, what it does in any one
            term of whole periods such as `"52w"`, or what it does in any one `"period"`. The last
            two are weaker promises: a unit that stays for k terms or periods costs k times rho.

    Examples:
        Of one person's five visits, two count. This rho makes the noise negligible.

        >>> import apache_beam as beam
        >>> from fastgame_beam.core import Privacy
        >>> from fastgame_beam.transforms import PrivateCounts, Steps, Unit
        >>> visits = [{"at": "2024-01-01", "user": "u1"}] * 5
        >>> private = PrivateCounts(
        ...     unit=Unit("user", max_events=2),
        ...     steps=Steps("2024-01-01", "1d", 1),
        ...     privacy=Privacy(rho=1e12),
        ...     time="at",
        ... )
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     answers = pipeline | beam.Create(visits) | private
        ...     _ = answers | beam.Map(lambda row: print(row.query, round(row.estimate)))
        total 2
    """

    field: str | Callable[[Any], Any]
    max_events: int | None = None
    allowance: float | str | None = None
    per: str | timedelta | None = None
    protect: str | timedelta = "all"

    def __post_init__(self) -> None:
        if (self.max_events is None) == (self.allowance is None):
            raise FastGameError("Give a unit either an `allowance` or `max_events`.")
        _check_protect(self.protect)
        if self.allowance is not None:
            object.__setattr__(self, "allowance", checked_allowance(self.allowance))
            if self.protect != "all" and self.per is None:
                raise FastGameError(f"`protect: {self.protect}` needs a period, such as `per: 1d`.")
            return
        limit = whole_number("max_events", self.max_events, 1, MAX_EVENTS)
        object.__setattr__(self, "max_events", limit)
        if self.per is not None or self.protect != "all":
            raise FastGameError(
                "`max_events` is for the whole horizon. For `per` or `protect`, use `allowance`."
            )

    def describe(self, steps: Steps) -> dict[str, Any]:
        """The unit as a manifest states it."""
        if self.allowance is None:
            return {"field": self.field, "max_events": self.max_events}
        per = self.per and steps.name_of(self.per)
        return {
            "field": self.field,
            "allowance": self.allowance,
            "per": per,
            "protect": self.protect if self.protect in PROTECT else steps.name_of(self.protect),
        }

    def term_length(self, steps: Steps) -> str | None:
        """Returns the length of time that the budget covers, or None for all time."""
        if self.protect == "all":
            return None
        assert self.per is not None
        return steps.name_of(self.per if self.protect == "period" else self.protect)


def _check_protect(protect: str | timedelta) -> None:
    if protect in PROTECT or CalendarLength.parse(protect, None):
        return
    try:
        is_length = duration(protect) > 0
    except FastGameError:
        is_length = False
    if not is_length:
        raise FastGameError(
            f"`protect` must be `all`, `period` or a length such as 52w or 12mo, not `{protect}`."
        )


def periods_in_term(unit: Unit, steps: Steps, per: str | timedelta | None = None) -> int:
    """Returns how many periods of `per`, by default the unit's, make a term; 0 for all time."""
    if unit.protect in PROTECT:
        return int(unit.protect == "period")
    per = per or unit.per
    assert per is not None
    term, term_measure = _measured(unit.protect, steps)
    period, period_measure = _measured(per, steps)
    if term_measure != period_measure or term % period:
        nearest = max(round(term / period), 1) if term_measure == period_measure else 12
        raise FastGameError(
            f"`protect: {unit.protect}` must be a whole number of periods of {per}, such as "
            f"{repeated(per, nearest, steps)}."
        )
    return term // period


def _measured(length: str | timedelta, steps: Steps) -> tuple[int, str]:
    """Returns a length as a number of calendar months, calendar days or milliseconds."""
    on_calendar = CalendarLength.parse(length, steps.timezone)
    if not on_calendar:
        return duration(length) // 1000, "ms"
    return (on_calendar.months, "mo") if on_calendar.months else (on_calendar.days, "d")


def repeated(length: str | timedelta, times: int, steps: Steps) -> str:
    """Returns the name of a length of time that is so many times another."""
    number, measure = _measured(length, steps)
    return steps.name_of(f"{number * times}{measure}")


def checked_allowance(allowance: object) -> float | str:
    """Returns a usable number, or `auto`."""
    if isinstance(allowance, str):
        if allowance != AUTO:
            raise FastGameError(f"`allowance` must be a number or `auto`, not `{allowance}`.")
        return AUTO
    if not 1e-100 <= (number := finite_number("allowance", allowance, positive=True)) <= 1e100:
        raise FastGameError("`allowance` must be from 1e-100 to 1e100.")
    return number


def periods_of(per: str | timedelta | None, steps: Steps) -> Periods:
    """The steps cut into periods of length `per`. Without one, the horizon is one period."""
    return Periods.even(steps.count, steps.count) if per is None else steps.periods("per", per)


def budget_for(
    privacy: Privacy,
    steps: Steps,
    share: float,
    unit: Unit | None,
    per: str | timedelta | None = None,
) -> Budget:
    """The budget of a release that has the fraction `share` of rho, and perhaps its own `per`."""
    if unit is None or unit.allowance is None:
        max_events = unit.max_events if unit and unit.max_events else 1
        return _in_stretches(privacy.budget(steps.count, share, max_events), privacy, steps, per)
    if steps.endless and unit.protect == "all":
        raise FastGameError(
            "With `protect: all`, an allowance is spread over a known number of periods. Give "
            "`steps` a `count`, or renew the budget with a term such as `protect: 52w`."
        )
    periods = periods_of(per or unit.per, steps)
    if unit.protect == "period" and periods != periods_of(unit.per, steps):
        raise FastGameError(
            "With `protect: period`, every release has the unit's `per`. Remove this release's."
        )
    # The size 1.0 is a placeholder, which `_sized` replaces.
    allowance = Allowance(1.0, periods, periods_in_term(unit, steps, per))
    return privacy.budget(steps.count, share, 1, _sized(allowance, unit.allowance))


def _sized(allowance: Allowance, amount: float | str, whole_event: float = 1) -> Allowance:
    """Sets an allowance to `auto`, or to `amount`, of which `whole_event` counts as one event."""
    if isinstance(amount, str):
        return replace(allowance, events=1.0, auto=Auto.over(allowance.periods))
    return replace(allowance, events=amount / whole_event, auto=None)


def _in_stretches(
    budget: Budget, privacy: Privacy, steps: Steps, per: str | timedelta | None
) -> Budget:
    """Cuts a budget's noise into stretches: runs of steps with independent noise.

    A mechanism's noise is built for a known number of steps. A job with no end has none, so it
    gets one stretch after another, each longer than the last so that few add up in a total. With
    `per`, each period is a stretch. Any other job is left as it is. An event moves only one
    stretch, so the guarantee stays the same.
    """
    if per is not None:
        periods = periods_of(per, steps)
        first_length = periods.longest
    elif steps.endless:
        periods = Periods.growing(steps.count)
        first_length, _ = periods.runs[0]
    else:
        return budget
    first = Stretches.of(privacy.noise(first_length))
    return replace(budget, mechanism=first.over(periods, steps.count, privacy.noise))


def with_own_allowance(budget: Budget, sketch: LinearSketch, amount: float | str) -> Budget:
    """A release's own allowance is in events, or for a sum in its value's units."""
    if budget.allowance is None:
        raise FastGameError("A release's `allowance` needs `privacy.unit` to have one too.")
    allowance = _sized(budget.allowance, checked_allowance(amount), sketch.whole_event)
    return replace(budget, allowance=allowance)


def resets_for(steps: Steps, unit: Unit | None, per: str | timedelta | None) -> Periods | None:
    """The periods after which a release of `kind: distinct` starts again, or None for never."""
    per = per or (unit.per if unit else None)
    return periods_of(per, steps) if per else None
