"""The public side of an allowance: its size in each period, and the terms that the budget covers.

The noise and the limit on a person must follow the same numbers, or the limit would let through
more than the noise hides. Both take them from here. A *release* is one published statistic, and an
*account* is the record of what one person has spent in it.

An *allowance* bounds what one privacy unit (usually a person) adds to a release. Steps are grouped
into *periods*, and periods into *terms*. The budget covers all that a unit does in one term of P
periods. With a_p the allowance of period p, and n a unit's events on one key in that period,

    sum over keys and periods of (n / a_p)^2  <=  P

The left side is what the unit has spent, in *periods' worth*. Each period's noise is proportional
to its own a_p, so a period's worth costs the same privacy whatever a_p is. That is why an operator
or `allowance: auto` may change a_p from one period to the next.

`Budget` scales the noise from this class, and `allowance.py` keeps each unit's account by it.
docs/proof.md has the proof, under "Allowances".
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.noise.mechanism import ROUND_UP
from fastgame_beam.core.noise.periods import Periods

AUTO = "auto"
LOOK_SHARE = 0.06  # of a release's rho, which `allowance: auto` spends on choosing
# The periods' worth that a unit may spend at once when a new term begins. With more, the figures
# would jump there, as heavy units had more kept. With less, units with bursts would lose events.
_RENEWED_HEAD_START = 2.0
MOST_COUNTS = 16  # noisy counts that one look may ask for
_MANY_PERIODS = 512
LATE_PERIODS = 32  # an account outlives its term by this many periods, for events that come late

# Pairs of a period and an allowance in events. Each holds until the next.
Schedule = tuple[tuple[int, float], ...]


class Auto(NamedTuple):
    """Says that allowances are chosen from the data, by noisy counts of units called *looks*.

    Attributes:
        first_period: 0, or the period from which a job with a stated allowance switched.
        share: the part of the release's rho that all looks at one term's events may cost.
        most_fall: a chosen allowance is at least the largest earlier one divided by this. Running
            totals carry the noise of earlier periods, whose floating-point errors must stay small
            beside the present period's noise.
    """

    first_period: int = 0
    share: float = LOOK_SHARE
    most_fall: int = 64

    @classmethod
    def over(cls, periods: Periods, first_period: int = 0) -> "Auto":
        """Returns the usual settings. Many periods carry more noise, so they may fall less far."""
        return cls(first_period, most_fall=64 if periods.count <= _MANY_PERIODS else 16)


class Clip(NamedTuple):
    """The bounds of a sum's values from a period on, as amounts on the counters' integer grid."""

    period: int
    low: int
    high: int


@dataclass(frozen=True)
class Allowance:
    """A bound on one unit's contribution to a release, which is renewed in every period.

    Attributes:
        events: the allowance that the release began with, or 1 if it began under `auto`. A unit
            may have so many events on one key in every period, and all are kept. The noise's
            scale and the stored accounts are in terms of this number for good.
        periods: the steps of each period. Periods count from 0.
        term: how many periods the budget protects together, or 0 for all of them.
        changes: the allowances that the operator has set since.
        clips: a sum's bounds in each period, if the operator has changed them.
        auto: set if allowances are chosen from the data.
        chosen: those choices so far. They are made while the job runs, so no manifest has them.
        head_start: the periods' worth that is open in the first period of each term after the
            first. With 0, those terms open as the first does.
    """

    events: float
    periods: Periods
    term: int = 0
    changes: Schedule = ()
    clips: tuple[Clip, ...] = ()
    auto: Auto | None = None
    chosen: Schedule = ()
    head_start: float = 0.0

    # Terms.

    @property
    def each_period(self) -> bool:
        """Whether the budget protects only what a unit does in one period."""
        return self.term == 1

    @property
    def protected_periods(self) -> int:
        """P: how many periods one term has."""
        return self.term or self.periods.count

    @property
    def terms(self) -> int:
        """How many terms the job has. The horizon may cut the last one short."""
        return -(-self.periods.count // self.protected_periods)

    def term_of(self, periods: ArrayLike) -> Ints:
        """Returns the term of each period, from 0."""
        numbers = np.asarray(periods, np.int64)
        return numbers // self.term if self.term else np.zeros_like(numbers)

    def last_period_of(self, term: int) -> int:
        return (term + 1) * self.protected_periods - 1

    @property
    def most_overlap(self) -> int:
        """The most terms whose events, by coming late, can meet in one period's noise."""
        return 1 + math.ceil(LATE_PERIODS / self.term) if self.term else 1

    # The allowance of each period.

    @property
    def varies(self) -> bool:
        """Whether any period may have another allowance than `events`."""
        return bool(self.changes or self.auto)

    @functools.cached_property
    def schedule(self) -> Schedule:
        """The allowance from period 0, and each later change of it, stated or chosen."""
        first = self.events
        if self.chosen and self.auto and self.auto.first_period == 0:
            _, first = self.chosen[0]  # a release that was added makes its first choice later
        return tuple(sorted(dict([(0, first), *self.changes, *self.chosen]).items()))

    @functools.cached_property
    def _table(self) -> Floats:
        """Three rows, with a column for each change: its period, its allowance, the peak so far."""
        starts, allowances = np.array(self.schedule).T
        return np.array([starts, allowances, np.maximum.accumulate(allowances)])

    def at(self, periods: ArrayLike) -> Floats:
        """Returns a_p for each period, in events."""
        starts, allowances, _ = self._table
        return allowances[starts.searchsorted(np.asarray(periods), "right") - 1]

    def peak(self, period: int) -> float:
        """Returns the largest allowance of a period and all before it."""
        starts, _, peaks = self._table
        return float(peaks[starts.searchsorted(period, "right") - 1])

    def most_before_term(self, period: int) -> float:
        """Returns the most events that one unit can put on one key in the terms before a period's.

        Within one term, Cauchy-Schwarz bounds the sum of n by sqrt(P * sum of a_p^2).
        """
        terms = int(self.term_of(period))
        if not (self.varies and terms):
            return self.events * self.protected_periods * terms
        squares = self.at(np.arange(terms * self.term)).reshape(terms, self.term) ** 2
        return float(np.sqrt(self.term * squares.sum(axis=1)).sum())

    # The noise, and the account that matches it.

    @property
    def norm(self) -> float:
        """The L2 sensitivity in events, for periods whose `factor` is 1."""
        return self.events * math.sqrt(self.protected_periods)

    def factor(self, period: int) -> float:
        """Returns a period's noise as a multiple of the noise that suits `events`.

        An account is charged n^2 / factor^2 there, which is what n events cost under that noise.
        """
        return float(self.at(period)) / self.events / math.sqrt(self._left_by_looks(period))

    @functools.cached_property
    def factors(self) -> tuple[tuple[int, float], ...]:
        """Pairs of a step and the `factor` from that step on."""
        periods = {start for start, _ in self.schedule}
        if self.auto:
            periods.add(self.auto.first_period)
        return tuple((self.periods.first_step(each), self.factor(each)) for each in sorted(periods))

    def worth(self, period: int, term: int | None = None) -> float:
        """Returns how many periods' worth a unit may have spent by the end of a period.

        `term` names the account, by default that of the period. Once its term is over, an account
        is open in full.
        """
        return self._tenths(period, term) / 10

    def limit(self, period: int, term: int | None = None) -> float:
        """Returns `worth` as a limit on the stored account, which adds up n^2 / factor^2."""
        return self.events**2 * self._tenths(period, term) / 10 * self._left_by_looks(period)

    def _tenths(self, period: int, term: int | None) -> float:
        """Returns `worth` times ten, which is a whole number unless `head_start` applies.

        An account is not open in full at once, or a heavy unit would spend it early and be missing
        from later periods. A part is open at first, and the rest of P comes in equal parts. In the
        first term, that makes 0.1 P + 0.9 p by the p-th period.
        """
        length = self.protected_periods
        term = int(self.term_of(period)) if term is None else term
        place = min(period - term * length + 1, length)
        if term == 0 or not self.head_start:
            return length + 9 * place
        # A straight line from `head_start` in the term's first period to P in its last.
        return 10 * (length - (length - self.head_start) * (length - place) / (length - 1))

    def with_head_start(self, *, cuts_events: bool) -> "Allowance":
        """Sets `head_start` so that the share of events that is kept runs on across a term's end.

        Unless the release `cuts_events` to fit, as a sum does, it is enough for one whole event.
        """
        if self.term <= 1:
            return self
        least = min([self.events, *(events for _, events in self.changes)])
        one_event = 0.0 if cuts_events else ROUND_UP / least**2
        wanted = max(self.head_start, _RENEWED_HEAD_START, one_event)
        return replace(self, head_start=min(wanted, self.worth(0)))

    def _left_by_looks(self, period: int) -> float:
        """Returns the part of the release's rho that its cells may spend in a period."""
        if self.auto and period >= self.auto.first_period:
            return 1 - self.auto.share
        return 1.0

    def can_pay_for_looks(self, period: int, share: float) -> bool:
        """Whether a job can switch to `auto` at this period without overspending its term.

        Looks take `share` of the term's budget, so no unit may yet have been able to spend that
        part.
        """
        if period % self.protected_periods == 0:
            return True
        return self.worth(period - 1) <= (1 - share) * self.protected_periods

    def describe(self) -> dict[str, Any]:
        """Returns the allowance as JSON for the manifest, without what was `chosen`."""
        only_if_set = {
            "term": self.term if self.term > 1 else None,
            "changes": self.changes,
            "clips": self.clips,
            "head_start": self.head_start,
            "auto": self.auto and self.auto._asdict(),
        }
        return {
            "events": self.events,
            "periods": self.periods.runs,
            "each_period": self.each_period,
        } | {key: value for key, value in only_if_set.items() if value}

    @classmethod
    def from_description(cls, stored: dict[str, Any]) -> "Allowance":
        return cls(
            stored["events"],
            Periods(stored["periods"]),
            term=stored.get("term", int(stored["each_period"])),
            changes=tuple((period, events) for period, events in stored.get("changes", ())),
            clips=tuple(Clip(*clip) for clip in stored.get("clips", ())),
            auto=Auto(**stored["auto"]) if "auto" in stored else None,
            head_start=stored.get("head_start", 0.0),
        )
