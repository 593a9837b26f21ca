"""Audits `allowance: auto`, under which the data itself chooses the limit on each person.

An *allowance* is how many events a unit (a person) may add in a period. Under `auto` it is chosen
from a *look*: a few noisy counts of how many units have a *demand*, or amount sent, above some
level. That opens two leaks. A unit could steer the allowance to values that the noise does not
cover, which `steered` tests. And it shows in the looks themselves, which `cost_of_looks` prices.

The attacker is granted more than one unit could do: allowances that swing up and down from period
to period. And each count is charged as if it were asked at the level where the unit changes it
most.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.privacy.auto_allowance import Memory, choose
from fastgame_beam.core.privacy.demand import BINS, UnitsByBin
from fastgame_beam.core.privacy.looks import Look, NoisyCounts
from fastgame_beam.core.release import Release
from fastgame_beam.pipelines.job_file.job import Source
from fastgame_beam.pipelines.tools.audit.greedy_units import Burst
from fastgame_beam.pipelines.tools.audit.streams import arrivals
from fastgame_beam.transforms.inputs.events.unit_accounts import looks_of, unit_demands
from fastgame_beam.transforms.planning.job_plan import Plan

_SWINGS = (2.0, 7.0, 1.0, 3.5, 0.25)  # allowances in whole events, taken in turn
_CROWD = np.full(BINS, 2**40)  # so many units in each bin that a look asks for all its counts


def steered(plan: Plan, steps: Ints) -> Plan:
    """Returns the plan with each `auto` allowance forced to swing from period to period.

    Only the opening period and the later ones that hold one of `steps` are set. Each takes the next
    of `_SWINGS`, clamped to the range that the release permits after its peak so far.
    """
    chosen = {}
    for index, looks in looks_of(plan).items():
        release = plan.releases[index].release
        auto_steps = np.append(steps[steps > looks.opening], looks.opening)
        periods = np.unique(looks.allowance.periods.number(auto_steps)).tolist()
        schedule = []
        peak = 0.0
        for period, wanted in zip(periods, itertools.cycle(_SWINGS)):
            least, most = release.range_after(peak)
            events = min(max(wanted, least), most)
            schedule.append((period, events))
            peak = max(peak, events)
        chosen[release.name] = tuple(schedule)
    return plan.with_chosen(chosen) if chosen else plan


def cost_of_looks(
    plan: Plan, sources: Sequence[Source], others: Sequence[Burst], own: Sequence[Burst]
) -> list[float]:
    """Returns, for each release, the rho that a unit's `own` events cost in all its looks."""
    costs = [0.0] * len(plan.releases)
    schedules = looks_of(plan)
    if not schedules:
        return costs
    without = _demand(plan, sources, others)
    with_unit = _demand(plan, sources, [*others, *own])
    # A key is a release's index and the last step that a look sees. Its value counts the units in
    # each bin of demand.
    for index, last in without.keys() | with_unit.keys():
        nobody = np.zeros(BINS, np.int64)
        change = with_unit.get((index, last), nobody) - without.get((index, last), nobody)
        # A look counts the units at or above a level, hence the sums from the top bin down.
        moved = int(np.abs(np.cumsum(change[::-1])).max())
        if moved:
            look = schedules[index].seeing(last)
            costs[index] += moved**2 * max(_costs_of_searches(plan.releases[index].release, look))
    return costs


def _costs_of_searches(release: Release, look: Look) -> Iterator[float]:
    """Yields what a change of 1 in every count costs, in a first search and in a later one."""
    for memory in (Memory(), Memory(level=BINS // 2)):
        counts = NoisyCounts(release, bytes(32), look, _CROWD)
        choose(release, 1, look, counts, memory)
        yield math.fsum(1 / (2 * stddev**2) for stddev in counts.stddevs)


def _demand(plan: Plan, sources: Sequence[Source], bursts: Sequence[Burst]) -> UnitsByBin:
    """Returns the exact number of units in each bin of demand, for each look at a stream.

    The state is saved and loaded after each run of steps, as between two runs of a job.
    """
    found: UnitsByBin = {}
    demands = unit_demands(plan)
    for first, last, events in arrivals(plan, sources, bursts):
        for batch in events:
            demands.add(batch)
        demands.measure(plan.steps.end(last), first)
        found |= demands.take_looks(last)
        saved = demands.dump(True)
        demands = unit_demands(plan)
        demands.load(saved)
    return found
