"""Tries contribution bounding on the input that `fastgame check` reads, to say what it would drop.

It applies the rule of a run to the same *shards*, the fixed groups into which units are divided by
their fingerprints, and starts from the accounts that the last run saved. Nothing is stored. Of an
input too large to hold, only some shards are kept, which are a random sample of the units.

Contribution bounding caps what one *unit* (person) may add, and a unit's *account* is how much it
has added so far. Too tight a cap biases every release, which is best learnt before publishing.
"""

from collections.abc import Iterable, Iterator

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.events import Events
from fastgame_beam.core.steps import now_micros
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs import run_files
from fastgame_beam.pipelines.runs.input_summary import describe_dropped
from fastgame_beam.pipelines.runs.state_folder import Commit
from fastgame_beam.transforms.inputs.events.tally import Tally
from fastgame_beam.transforms.inputs.events.unit_accounts import bounding_tally, unit_limit
from fastgame_beam.transforms.inputs.quality.inspection import Inspection
from fastgame_beam.transforms.stages.limit_units import by_shard
from fastgame_beam.transforms.stages.messages import SHARDS

MOST_BYTES = 2**28  # of packed events, unless one shard alone has more


class TrialBounding:
    """Gathers the events of a job's new input. `before` is its last commit."""

    def __init__(self, job: Job, before: Commit) -> None:
        self._job = job
        self._before = before
        self._shards: dict[str, list[bytes]] = {str(shard): [] for shard in range(SHARDS)}
        self._bytes = 0

    def add(self, events: Events) -> None:
        """Keeps a batch of events by shard, and gives up whole shards while over `MOST_BYTES`."""
        if self._job.plan.unit is None or not len(events):
            return
        for shard, packed in by_shard(events):
            if shard in self._shards:
                self._shards[shard].append(packed)
                self._bytes += len(packed)
        while self._bytes > MOST_BYTES and len(self._shards) > 1:
            _, left_out = self._shards.popitem()
            self._bytes -= sum(map(len, left_out))

    def describe(self, inspections: Iterable[Inspection]) -> Iterator[str]:
        """Yields what the limit would drop of the events that were added, if there were any."""
        if not self._bytes:
            return
        allowances = [each.release.budget.allowance for each in self._job.plan.releases]
        if any(allowance and allowance.auto for allowance in allowances):
            yield "What the limit drops depends on the allowance that each run chooses."
            return
        tally = Inspection.merged(list(inspections)).tally
        try:
            tally.add(self._bound())
        except FastGameError:  # a saved pack is gone
            yield "The limit was not tried, since a run replaced the state meanwhile."
            return
        sample = ""
        if len(self._shards) < SHARDS:
            sample = f", judging by {len(self._shards)} in {SHARDS} of the units"
        yield f"The limit would drop {describe_dropped(tally) or 'nothing'}{sample}."

    def _bound(self) -> Tally:
        """Bounds one shard at a time, as if a single run released all the steps that have begun."""
        plan = self._job.plan
        folder = f"{self._job.state}/{self._before.run}"
        accounts = dict(run_files.pieces_of(self._before.packs, folder, "units"))
        tally = Tally()
        for shard, parts in self._shards.items():
            if not parts:
                continue
            limit = unit_limit(plan)
            if shard in accounts:
                limit.load(accounts[shard])
            events = Events.concatenate([Events.unpack(part) for part in parts])
            limit.add(events)
            latest = min(int(events.time.max()), now_micros())
            last = min(plan.steps.ended_by(latest) + 1, plan.steps.count)
            batches = limit.admit(plan.steps.end(last), self._before.released + 1)
            over_limit = sum(dropped for _, dropped in batches)
            tally.add(bounding_tally(plan, limit, over_limit))
        return tally
