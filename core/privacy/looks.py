"""When `allowance: auto` looks at the data, and the noise that makes each look private.

A limit that was chosen from exact counts would itself reveal something of the people counted. A
*unit* is one such person, and its *demand* is the limit that would keep all its events. A *release*
is one published statistic, and *rho* is the privacy budget.

An allowance bounds what one unit adds to a release in a period. To choose one, a *look* asks a few
times how many units have a demand (see `demand.py`) above some level. One unit changes such a count
by at most 1, and each count gets Gaussian noise. `auto_allowance.py` decides what to ask, and sees
only the noisy counts, so this file and `demand.py` hold all that privacy rests on.

Each look sees its own run of steps, which lies within one *term*, the periods that the budget
protects together. The looks of a term share `Budget.looks_rho`. docs/auto-proof.md has the proof.
"""

import bisect
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.noise.fastgame import FastGaMe
from fastgame_beam.core.noise.mechanism import ROUND_UP
from fastgame_beam.core.noise.randomness import derive
from fastgame_beam.core.noise.sampler import Noise
from fastgame_beam.core.privacy.allowance_schedule import MOST_COUNTS, Allowance

if TYPE_CHECKING:
    from fastgame_beam.core.release import Release

KEPT_BITS = 7  # of a count's noise. The guarantee pays for up to `release.COARSE_BITS`.
_LOOKS_A_TERM = 8
_OPENING_WEIGHT = 4  # the first look has the whole range to search, so it gets more of the budget
_ONE_DRAW = FastGaMe(1)  # the tree of one step is one standard normal value


class Look(NamedTuple):
    """One look at the data, which is taken when step `last` is due.

    Attributes:
        first: the first step whose events it sees.
        last: the last such step.
        period: the first period, from 0, that gets the allowance which it chooses.
        rho: what all its counts may cost together.
    """

    first: int
    last: int
    period: int
    rho: float

    def stddev(self, share: float) -> float:
        """Returns the noise of a count that costs a share of the look's rho."""
        return ROUND_UP / math.sqrt(2 * self.rho * share)


@dataclass(frozen=True)
class Looks:
    """The public schedule of one release's looks.

    The first sees the opening step alone, and sets that step's period. The others each end with a
    period: after 1, 2, 4, ... periods at first, and then eight times a term. Such a look sets the
    next period. If a period is one step, it sets the period that it has just seen.

    Attributes:
        allowance: the release's allowance, which has the periods and the terms.
        rho: what the looks of one term may cost together.
        opening: the first step under `auto`.
    """

    allowance: Allowance
    rho: float
    opening: int

    @classmethod
    def of(cls, release: "Release", from_step: int = 1) -> "Looks":
        """Returns the looks of a release under `auto` that counts from `from_step` on."""
        allowance = release.budget.allowance
        assert allowance is not None
        assert allowance.auto is not None
        first_step = allowance.periods.first_step(allowance.auto.first_period)
        return cls(allowance, release.budget.looks_rho, max(first_step, from_step))

    def seeing(self, step: int) -> Look:
        """Returns the look that sees a step, which must not be before the opening one."""
        looks = _looks_of_term(self, int(self.term_of_step(step)))
        return looks[bisect.bisect_left(looks, step, key=lambda look: look.last)]

    def taken_in(self, first: int, last: int) -> Iterator[Look]:
        """Yields the looks that are taken when steps `first` to `last` are due."""
        step = max(first, self.opening)
        while step <= last and (look := self.seeing(step)).last <= last:
            yield look
            step = look.last + 1

    def term_of_step(self, steps: Ints | int) -> Ints:
        """Returns the term, from 0, of each step."""
        return self.allowance.term_of(self.allowance.periods.number(steps))


@functools.lru_cache(maxsize=256)
def _looks_of_term(looks: Looks, term: int) -> list[Look]:
    """Returns a term's looks in order. Their rho add up to `looks.rho`."""
    periods = looks.allowance.periods
    length = looks.allowance.protected_periods
    start = term * length
    opening_period = int(periods.number(looks.opening))
    regular = min(length, _LOOKS_A_TERM)
    # Each end is the number of periods, of the whole job, that are over when a look is taken.
    # The regular looks are spread evenly over the term.
    ends = {start + length * (i + 1) // regular for i in range(regular)}
    # Early looks come 1, 2, 4, ... periods after the opening, until the regular ones take over.
    ends |= {opening_period + 2**i for i in range((length // regular).bit_length())}
    lasts = {periods.first_step(end) - 1 for end in ends if start < end <= start + length}
    first = periods.first_step(start)
    # In the term where `auto` begins, the first look sees the opening step alone.
    if looks.opening >= first:
        first = looks.opening
        lasts = {first, *(last for last in lasts if last > first)}
    weights = dict.fromkeys(sorted(lasts), 1)
    if looks.opening in weights:
        weights[looks.opening] = min(_OPENING_WEIGHT, length)

    found = []
    for last, weight in weights.items():
        period = int(periods.number(last))
        if last != looks.opening and periods.longest > 1:
            period += 1
        found.append(Look(first, last, period, looks.rho * weight / sum(weights.values())))
        first = last + 1
    return found


class NoisyCounts:
    """Answers one look's questions with noise, and refuses any that its rho does not pay for.

    Args:
        release: the release whose allowance is being chosen.
        job_key: the secret from which noise is drawn, as for the release's cells.
        look: the look.
        units_by_bin: exactly how many units have their demand in each bin.

    Attributes:
        stddevs: the noise of each count so far. The audit adds up their cost.
    """

    def __init__(self, release: "Release", job_key: bytes, look: Look, units_by_bin: Ints) -> None:
        key = derive(job_key, f"looks {release.noise_purpose}")
        noise = Noise(_ONE_DRAW, key, MOST_COUNTS, first=look.last * MOST_COUNTS)
        self._normals = noise.read(1, np.arange(MOST_COUNTS))
        self._units_by_bin = units_by_bin
        self.look = look
        self._shares: list[float] = []
        self.stddevs: list[float] = []

    def above(self, bin: int, share: float) -> int:
        """Returns the noisy number of units in later bins than `bin`, at a share of the rho."""
        draw = len(self._shares)
        self._shares.append(share)
        if draw >= MOST_COUNTS or math.fsum(self._shares) > ROUND_UP:
            raise AssertionError("A look asked for more than it has paid for.")
        stddev = self.look.stddev(share)
        self.stddevs.append(stddev)
        exact = int(self._units_by_bin[max(bin + 1, 0) :].sum())
        # As for a cell, noise is rounded and added in integers, and the sum loses its low bits.
        noisy = exact + round(float(self._normals[draw]) * stddev)
        width = 1 << max(math.frexp(stddev)[1] - KEPT_BITS, 0)
        return (noisy + width // 2) // width * width
