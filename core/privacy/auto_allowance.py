"""`allowance: auto`: chooses the limit on each person's events from noisy counts of people.

An *allowance* bounds what one *unit* (a protected person) adds to a *release* (a statistic) in a
period. Users seldom know a good one, and reading it off the exact data would leak. Raising it adds
noise to every key, and wins back some of the events that heavier units lose. So the error is least
at a level that a certain number of units exceed: the *aim*.

A unit's *demand* is the allowance that would keep all its events. A *level* is a bin of demand, on
a log scale where an *octave* is a doubling. A *look* is one occasion of choosing, which sees a run
of steps and searches for the level by noisy bisection.

All of this is post-processing of `NoisyCounts`: its constants bear on accuracy, and never on
privacy. `benchmarks/auto_allowance.py` measures them.
"""

import math
import statistics
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from fastgame_beam.core.privacy.demand import BINS, BINS_AN_OCTAVE, events_at
from fastgame_beam.core.privacy.looks import Look, NoisyCounts

if TYPE_CHECKING:
    from fastgame_beam.core.release import Release

# The tail of demand is summed up by its steepness: halving a level multiplies the units above it
# by 2 to that power. Under a steep tail, those that are cut lose little, so more of them may be.
_USUAL_STEEPNESS = 2.8
_STEEPNESS_RANGE = (1.5, 4.0)
_STEEPER_ABOVE = 1.2  # a tail is about so much steeper above a level than below it
_MOST_EXTRAPOLATED = 1.2  # octaves
_MOST_GROWTH = 0.75  # octaves, since a large rise is more likely a jump than a trend
_CLIFF = 16  # so many times the aim just under a level mean that a crowd has the same demand
_REMEMBERED = 4  # looks, over which steepness is averaged and growth is measured
_FLOOR_OF_SUMS = 2**-8  # a sum's allowance until it has enough units, as a share of its bound
_UNKNOWN_KEYS = 100  # stands for the number of keys where they are discovered, or not listed


class _Search(NamedTuple):
    """A kind of bisection.

    Attributes:
        rounds: how many times it halves its range.
        side_weight: the budget of each of its two other counts, relative to a round's.
        clearance: it aims at no fewer units than this many deviations of a round's noise, since
            otherwise noise alone could lead it up to levels that no unit has.
    """

    rounds: int
    side_weight: float
    clearance: float

    @property
    def share(self) -> float:
        """The share of a look's rho that one round costs."""
        return 1 / (self.rounds + 2 * self.side_weight)


_WIDE = _Search(rounds=7, side_weight=0.5, clearance=3.5)  # over all levels
_NEAR = _Search(rounds=3, side_weight=0.25, clearance=2.5)  # around the last look's level
_NEAR_REACH = 3 * BINS_AN_OCTAVE // 2


@dataclass
class Memory:
    """What one release's earlier looks found. All of it comes from noisy counts.

    Attributes:
        level: where the last search ended, or None if the next must cover all levels.
        at_edge: whether the last search ended at an end of its range.
        steepness: the latest measurements of the tail.
        best: the latest estimates of the best level, each with the middle step of its look.
        latest: the last allowance that was chosen, in whole events, or 0.
        peak: the largest.
    """

    level: int | None = None
    at_edge: bool = False
    steepness: list[float] = field(default_factory=list)
    best: list[tuple[float, float]] = field(default_factory=list)
    latest: float = 0.0
    peak: float = 0.0


def choose(
    release: "Release",
    queries: int,
    look: Look,
    counts: NoisyCounts,
    memory: Memory,
) -> tuple[float, bool]:
    """Takes one look, and updates `memory`.

    Args:
        release: the release.
        queries: how many answers it publishes at a step, or 0 if that is not known.
        look: the look.
        counts: the look's access to the data.
        memory: what earlier looks found.

    Returns:
        The allowance in whole events, and whether there seem to be too few units for good figures.
        A look that can find no level keeps the last allowance, or else takes a floor.
    """
    balance = _units_in_balance(release, queries or _UNKNOWN_KEYS)
    level, too_few = _best_level(counts, balance, memory)
    if level is not None:
        _remember(memory.best, ((look.first + look.last) / 2, level))
        level += _growth(memory, look.last - look.first + 1)
        events = events_at(round(level))
    else:
        events = memory.latest or (_FLOOR_OF_SUMS if release.sketch.charged_by_amount else 1.0)
    if release.sketch.recounts:
        # A window of distinct units charges a unit again at each step, and looks miss the charges
        # that follow a term's end. Under 1, every regular unit would be left out of some steps.
        events = max(events, 1.0)
    sketch = release.sketch
    if sketch.once_per_unit and sketch.cells == 1 and sketch.value_column is None:
        events = min(events, 1.0)  # no unit can add more to one total of distinct units
    least, most = release.range_after(memory.peak)
    memory.latest = min(max(events, least), most)
    memory.peak = max(memory.peak, memory.latest)
    return memory.latest, too_few


def fewest_units(release: "Release", queries: int, opening: Look) -> int:
    """Returns about how many units the first look must see, or it will report too few."""
    in_noise = _WIDE.clearance * opening.stddev(_WIDE.share)
    balance = _units_in_balance(release, queries or _UNKNOWN_KEYS)
    return math.ceil(2 * max(balance, in_noise))


def _best_level(counts: NoisyCounts, balance: float, memory: Memory) -> tuple[float | None, bool]:
    """Returns the best level, or None if noise hides it, and whether there are too few units.

    1. Count all units, and give up if that count is lost in the noise.
    2. Bisect for the level that `aim` units exceed.
    3. Count the units above half that level, which measures how steep the tail is.
    4. If the aim had to be more units than `balance` calls for, extrapolate to a higher level.
    """
    search = _WIDE if memory.level is None else _NEAR
    side_share = search.share * search.side_weight
    fewest = max(search.clearance * counts.look.stddev(search.share), 0.5)
    wanted = max(_units_to_cut(balance, memory), fewest)
    # Every unit is above bin -1.
    units = counts.above(-1, side_share)
    if units < 1.5 * fewest:
        return None, True

    aim = max(min(wanted, units / 2), fewest)
    level, is_cliff = _bisect(counts, search, aim, memory)
    below = counts.above(round(level) - BINS_AN_OCTAVE, side_share)
    if search is _WIDE and below < aim:  # one unlucky round led it far above all units
        memory.level = None
        return None, True
    _remember(memory.steepness, math.log2(max(below / aim, 2)))

    if not is_cliff:
        # Where noise kept the aim above the best number of units, the tail is followed upwards.
        surplus = math.log2(aim / _units_to_cut(balance, memory))
        octaves = surplus / (_STEEPER_ABOVE * _steepness(memory))
        level += BINS_AN_OCTAVE * min(max(octaves, 0), _MOST_EXTRAPOLATED)
    return level, units < 2 * wanted


def _bisect(counts: NoisyCounts, search: _Search, aim: float, memory: Memory) -> tuple[float, bool]:
    """Searches for the level that about `aim` units exceed, and notes where to search next.

    Returns that level, and whether it is a cliff: a crowd of units lies just under it.
    """
    if memory.level is None:
        low, high = -1, BINS - 1
    else:
        low, high = memory.level - _NEAR_REACH, memory.level + _NEAR_REACH
    above: dict[int, int] = {}
    for _ in range(search.rounds):
        middle = (low + high) // 2
        above[middle] = counts.above(middle, search.share)
        if above[middle] > aim:
            low = middle
        else:
            high = middle

    at_edge = low not in above or high not in above
    is_cliff = above.get(low, 0) > _CLIFF * aim
    if is_cliff:  # any less might cut the whole crowd
        level = float(high)
    elif at_edge:
        level = (low + high) / 2
    else:  # a tail falls about geometrically, and noise may have made the upper count negative
        fall = math.log(above[low] / max(above[high], aim / 4))
        level = low + (high - low) * math.log(above[low] / aim) / fall
    # A search that twice in a row ran into the end of its range has lost the level.
    memory.level = None if at_edge and memory.at_edge else round(level)
    memory.at_edge = at_edge
    return level, is_cliff


def _units_to_cut(balance: float, memory: Memory) -> float:
    """Adjusts `_units_in_balance` to the tail that was measured."""
    return float(balance * (_steepness(memory) / _USUAL_STEEPNESS) ** 0.75)


def _units_in_balance(release: "Release", queries: int) -> float:
    """Returns the best number of units to cut, under a tail of the usual steepness.

    A unit is *cut* if its demand is above the allowance, so that it loses events. The best number
    is about three times the noise of all answers under an allowance of 1, divided by the number of
    periods whose losses add up in one answer.
    """
    allowance = release.budget.allowance
    assert allowance is not None
    period = allowance.periods.longest
    if release.sketch.once_per_unit and release.subtracts:
        covered = 1.0
    elif release.window:
        covered = release.window / period
    else:
        covered = max(allowance.protected_periods / 1.5, 1)  # a running total's, on average
    # Noise that is correlated over a period's steps has about this many times the variance.
    correlated = 1 if release.window == 1 else 1 + 1.3 * math.log2(period)
    variance = allowance.protected_periods / (2 * release.budget.rho) * correlated * max(covered, 1)
    return 3 * release.sketch.noise_per_loss * math.sqrt(queries * variance) / covered


def _steepness(memory: Memory) -> float:
    flattest, steepest = _STEEPNESS_RANGE
    return min(max(statistics.fmean(memory.steepness or [_USUAL_STEEPNESS]), flattest), steepest)


def _growth(memory: Memory, ahead: int) -> float:
    """Returns how far the level will rise in so many steps, if it goes on as it did.

    A fall is not followed: an allowance that is too low shows a decline that is not there.
    """
    if len(memory.best) < _REMEMBERED:
        return 0.0
    (then, earlier), (now, latest) = memory.best[0], memory.best[-1]
    rise = max(latest - earlier, 0) * ahead / max(now - then, (_REMEMBERED - 1) * ahead)
    return min(rise, _MOST_GROWTH * BINS_AN_OCTAVE)


def _remember(latest: list[Any], value: object) -> None:
    latest.append(value)
    del latest[:-_REMEMBERED]
