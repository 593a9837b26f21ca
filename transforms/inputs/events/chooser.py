"""Chooses allowances privately from the data, for releases under `allowance: auto`.

An allowance limits what one unit (a person, say) adds to a release (a published statistic) in each
period. Too low a limit drops data, and too high a one needs more noise. The choice is published, so
making it from exact counts would leak how active people are. It is made from a "look" instead: a
few noisy counts of units, binned by their demand, which is the allowance that they would need.

The stage `ChooseAllowances` keeps a `Chooser` in its state, and `evaluate` and `audit` run one in
memory.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from fastgame_beam.core.events import Events
from fastgame_beam.core.packing import Format
from fastgame_beam.core.privacy.auto_allowance import Memory, choose
from fastgame_beam.core.privacy.demand import BINS, UnitsByBin
from fastgame_beam.core.privacy.looks import NoisyCounts
from fastgame_beam.transforms.inputs.events.unit_accounts import looks_of, unit_demands
from fastgame_beam.transforms.planning.choices import Choice, Choices, choices_from
from fastgame_beam.transforms.planning.job_plan import Plan

CHOOSER_STATE = Format(b"chsr")  # the last step whose looks were taken, and JSON of the rest
_BYTES_A_CHOICE = 200


def demand_of(plan: Plan, events: Events, last: int) -> UnitsByBin:
    """Returns the exact counts of all looks up to a step, for events that are all on time."""
    demands = unit_demands(plan)
    demands.add(events)
    demands.measure(plan.steps.end(last), 1)
    return demands.take_looks(last)


def choices_for(plan: Plan, demand: UnitsByBin, last: int, job_key: bytes) -> Choices:
    """Returns what one run up to a step would choose, given the counts from `demand_of`."""
    return Chooser(plan).take_looks(last, [demand], job_key)


class Chooser:
    """Takes each look once, and remembers the choices. All of its state comes from noisy counts.

    Attributes:
        step: the last step whose looks were taken.
        choices: every choice so far, by release.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._memories: dict[str, Memory] = {}
        self.step = 0
        self.choices: dict[str, list[Choice]] = {}

    def take_looks(
        self, last: int, counts: Sequence[UnitsByBin], job_key: bytes
    ) -> dict[str, list[Choice]]:
        """Takes each look up to a step that was not taken before, and returns the new choices.

        Args:
            last: the step.
            counts: exact counts for those looks, from each shard of the units.
            job_key: the secret from which their noise is drawn.
        """
        made: dict[str, list[Choice]] = {}
        for index, looks in looks_of(self._plan).items():
            planned = self._plan.releases[index]
            release = planned.release
            memory = self._memories.setdefault(release.name, Memory())
            until = last if planned.last is None else min(last, planned.last)
            for look in looks.taken_in(self.step + 1, until):
                units_by_bin = np.zeros(BINS, np.int64)
                # Each worker's counts are keyed by the release's index and the look's last step.
                for of_shard in counts:
                    units_by_bin += of_shard.get((index, look.last), 0)
                noisy = NoisyCounts(release, job_key, look, units_by_bin)
                # `events` is the allowance chosen. `too_few` says that there were too few units for
                # the choice to be a good one.
                events, too_few = choose(release, len(planned.queries), look, noisy, memory)
                choice = Choice(look.last, look.period, events, too_few)
                made.setdefault(release.name, []).append(choice)
                self.choices.setdefault(release.name, []).append(choice)
        self.step = max(self.step, last)
        return made

    @property
    def nbytes(self) -> int:
        return _BYTES_A_CHOICE * sum(map(len, self.choices.values()))

    def dump(self, whole: bool) -> bytes:
        """Serialises the whole state, which is small, whether or not that was asked for."""
        memories = {name: asdict(memory) for name, memory in self._memories.items()}
        return CHOOSER_STATE.pack([self.step], json.dumps([self.choices, memories]).encode())

    def load(self, data: bytes) -> None:
        (step,), rest = CHOOSER_STATE.view(data)
        choices, memories = json.loads(rest.tobytes())
        self.step = int(step)
        self.choices = choices_from(choices)
        self._memories = {name: Memory(**memory) for name, memory in memories.items()}
