"""The graph that every composite and every job runs.

    events -> (LimitUnits) -> deltas --+
    queries -> Clock -> requests ------+-> ReadCells -> Assemble -> released steps

The clock says when steps are due. `LimitUnits` drops what exceeds each privacy unit's limit. A
delta is an exact change to a cell of a sketch, and `ReadCells` keeps those cells, in blocks of one
Beam key each, and adds the noise. `Assemble` turns noisy cells into answers.

Under `allowance: auto`, events also go to `MeasureDemand`, and its counts to `ChooseAllowances`.
The requests pass through that stage, which gives each the allowances that it needs.

The graph's labels are part of the state's format: Flink and Dataflow find saved state by them.

A *composite* is one of this library's Beam transforms. A *privacy unit* is whoever is protected,
and its *allowance* limits what it adds in a period. Units are divided into fixed *shards*. To
*screen* is to drop late and repeated events, and a *span* is a run of steps that is answered in one
piece.
"""

import hashlib
from typing import Any

import apache_beam as beam

from fastgame_beam.transforms.planning.choices import has_auto
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.progress import Progress
from fastgame_beam.transforms.stages import clock, runner_options
from fastgame_beam.transforms.stages.assemble import Assemble, assemble_grouped
from fastgame_beam.transforms.stages.choose_allowances import ChooseAllowances, via_chooser
from fastgame_beam.transforms.stages.key_state import SAVED, Message
from fastgame_beam.transforms.stages.limit_units import LimitUnits, by_shard
from fastgame_beam.transforms.stages.measure_demand import MeasureDemand
from fastgame_beam.transforms.stages.messages import CHOOSER, DEMAND, SHARDS
from fastgame_beam.transforms.stages.read_cells import ReadCells
from fastgame_beam.transforms.stages.requests import SWEPT_BLOCKS
from fastgame_beam.transforms.stages.route_deltas import Spreader, SpreadGathered, spread_packed
from fastgame_beam.transforms.stages.screen_events import (
    ScreenEvents,
    events_of,
    needs_screen,
    to_screen,
)
from fastgame_beam.transforms.stages.spill import Spill
from fastgame_beam.transforms.stages.timers import all_at_once, with_own_timer


def _seed(_: bytes) -> Message:
    """Starts the clock, so that steps come out even if no event ever does."""
    return clock.KEY, clock.SEED.pack()


def _to_clock(message: bytes) -> Message:
    return clock.KEY, message


def _is_limit(saved: Message) -> bool:
    """Whether saved state belongs to `LimitUnits`, whose keys are the numbers of shards."""
    return saved[0].isdigit()


def _is_chooser(saved: Message) -> bool:
    return saved[0] == CHOOSER


def _saved_demand(saved: Message) -> list[Message]:
    """Keeps only the saved state of `MeasureDemand`, and keys it by its shard."""
    key, state = saved
    return [(key.removeprefix(DEMAND), state)] if key.startswith(DEMAND) else []


def typed(collection: Any, element_type: Any) -> Any:
    """Beam infers no type for a tagged output, and would fall back on pickle."""
    collection.element_type = beam.typehints.typehints.normalize(element_type)
    return collection


def swept_blocks(plan: Plan, runner: object) -> int:
    """How many of a release's blocks get a request at each step even though nothing reads them.

    Only a block that has a request waits for the units' deltas, whatever the watermark says. The
    bundle-based runner lets a timer overtake the deltas of an earlier one. They would land in a
    later period than an allowance was charged for, so there every block gets a request.
    """
    if plan.limit and plan.limit.allowance and "Direct" in type(runner).__name__:
        return max(each.blocks for each in plan.releases)
    return SWEPT_BLOCKS


class ReleaseSteps(beam.PTransform):
    """Runs a plan.

    The input maps `events` to `Events` in the global window, packed unless the run saves. It may
    map `queries` to packed `AdHocQuery`s, `accounts` to tallies of the records, and `cells` and
    `units` to the state that an earlier run saved. The output maps `steps` to `ReleasedStep`s, and
    `cells` and `units` to the state to save.
    """

    def __init__(self, plan: Plan, run: Run) -> None:
        self._plan = plan
        self._run = run

    def expand(self, inputs: Any) -> Any:
        plan = self._plan
        run = self._run
        events = inputs["events"]
        pipeline = events.pipeline
        bounded = all(collection.is_bounded for collection in inputs.values())
        runner_options.refuse_unsafe_options(pipeline.options)
        runner_options.set_needed_options(pipeline, bounded=bounded)
        stages = _Stages(pipeline, bounded, run.spill if bounded else None)
        outputs = {}

        # The clock gives requests: to blocks on its main output, to units, and to the assembler.
        to_clock = [pipeline | "Start" >> beam.Impulse() | "Seed" >> beam.Map(_seed)]
        if not events.is_bounded:
            to_clock.append(events | "Arrivals" >> beam.Map(clock.arrivals, plan.steps))
        for name in ("accounts", "queries"):
            if name in inputs:
                to_clock.append(inputs[name] | name.title() >> beam.Map(_to_clock))
        ticking = clock.Clock(plan, run, bounded, swept_blocks(plan, pipeline.runner))
        requests = stages.keyed("Clock", to_clock, ticking, [clock.TO_ASSEMBLE, clock.TO_UNITS])

        # Late and repeated events are left out, if the job asks for that.
        screened = None
        if needs_screen(plan, bounded=bounded):
            unscreened = events | "Shard to screen" >> beam.FlatMap(to_screen, plan)
            to_ids = [stages.spilt("Unscreened", unscreened), requests[clock.TO_UNITS]]
            if "ids" in inputs:
                to_ids.append(stages.spilt("Ids", inputs["ids"]))
            screened = stages.keyed("Screen", to_ids, ScreenEvents(plan, run, bounded), [SAVED])
            outputs["ids"] = screened[SAVED]
            if plan.unit is None:
                events = events_of(screened.main, packed=not (bounded and run.saves))

        # Events become (block, deltas), after contribution bounding if there is a unit.
        spreader = Spreader(plan, run, scheduled=bounded and "queries" not in inputs)
        if plan.unit is None and bounded and run.saves:
            deltas = events | "Spread" >> beam.ParDo(SpreadGathered(spreader))
        elif plan.unit is None:
            deltas = events | "Spread" >> beam.FlatMap(spread_packed, spreader)
        else:
            if screened is None:
                sharded = events | "Shard" >> beam.FlatMap(by_shard)
                to_units = [stages.spilt("Events", sharded), requests[clock.TO_UNITS]]
            else:  # already by shard, and with the clock's notices behind the events
                to_units = [stages.spilt("Events", screened.main)]
            earlier = [stages.spilt("Units", inputs["units"])] if "units" in inputs else []
            to_save: list[Any] = []
            if has_auto(plan):
                requests, to_save = self._choose(stages, to_units, earlier, requests)
                earlier = [each | "SavedLimits" >> beam.Filter(_is_limit) for each in earlier]
                to_units.append(requests[clock.TO_UNITS])
            limiting = LimitUnits(plan, run, bounded, spreader)
            progress = Progress("Limiting units", SHARDS)
            limited = stages.keyed("Units", to_units + earlier, limiting, [SAVED], progress)
            deltas = limited.main
            outputs["units"] = limited[SAVED]
            if to_save:
                saved = [limited[SAVED], *to_save] | "SavedUnits" >> beam.Flatten()
                outputs["units"] = typed(saved, Message)

        # Blocks give (span of steps, noisy part).
        to_cells = [stages.spilt("Deltas", deltas), requests.main]
        if "cells" in inputs:
            to_cells.append(stages.spilt("Cells", inputs["cells"]))
        progress = Progress("Adding noise", sum(planned.blocks for planned in plan.releases))
        read = stages.keyed("Cells", to_cells, ReadCells(plan, run, bounded), [SAVED], progress)
        outputs["cells"] = read[SAVED]

        # Each span's parts become its released steps.
        parts = [read.main, requests[clock.TO_ASSEMBLE]] | "ToAssemble" >> beam.Flatten()
        if bounded:
            grouped = typed(parts, Message) | "GroupAssemble" >> beam.GroupByKey()
            outputs["steps"] = grouped | "Assemble" >> beam.FlatMap(assemble_grouped, plan)
        else:
            outputs["steps"] = typed(parts, Message) | "Assemble" >> beam.ParDo(Assemble(plan))
        return outputs

    def _choose(
        self, stages: "_Stages", to_units: list[Any], earlier: list[Any], requests: Any
    ) -> tuple[Any, list[Any]]:
        """Adds the two stages of `allowance: auto`.

        Args:
            stages: applies them.
            to_units: the events by shard, and the notices that steps are due.
            earlier: the state of the units that an earlier run saved, if any.
            requests: the clock's outputs.

        Returns:
            Outputs like the clock's, which have the choices, and the state to save.
        """
        to_demand = [each | "SavedDemand" >> beam.FlatMap(_saved_demand) for each in earlier]
        measuring = MeasureDemand(self._plan, self._run, stages.bounded)
        progress = Progress("Measuring demand", SHARDS)
        demand = stages.keyed("Demand", to_units + to_demand, measuring, [SAVED], progress)
        to_chooser = [
            demand.main,
            requests.main | "ReadsViaChooser" >> beam.Map(via_chooser),
            requests[clock.TO_ASSEMBLE] | "AnswersViaChooser" >> beam.Map(via_chooser),
            *(each | "SavedChooser" >> beam.Filter(_is_chooser) for each in earlier),
        ]
        choosing = ChooseAllowances(self._plan, self._run, stages.bounded)
        tags = [clock.TO_ASSEMBLE, clock.TO_UNITS, SAVED]
        chosen = stages.keyed("Choose", to_chooser, choosing, tags)
        return chosen, [demand[SAVED], chosen[SAVED]]


class _Stages:
    """Applies the steps whose form depends on whether the input is bounded."""

    def __init__(self, pipeline: Any, bounded: bool, spill_folder: str | None) -> None:
        self.bounded = bounded
        self._spill_folder = spill_folder
        label = pipeline.transforms_stack[-1].full_label
        self._timer_suffix = hashlib.sha256(label.encode()).hexdigest()[:8]

    def spilt(self, label: str, messages: Any) -> Any:
        """Sends messages through files, if the run has a folder for that.

        It has to come before the flattening in `keyed`, which the embedded engine stores.
        """
        if not self._spill_folder:
            return messages
        return messages | f"Spill{label}" >> beam.ParDo(Spill(self._spill_folder))

    def keyed(
        self,
        label: str,
        sources: list[Any],
        dofn: beam.DoFn,
        tags: list[str],
        progress: Progress | None = None,
    ) -> Any:
        """Runs a stateful DoFn on messages. The result has `main`, and an output for each tag."""
        messages = typed(sources | f"To{label}" >> beam.Flatten(), Message)
        if self.bounded:
            messages = messages | f"Group{label}" >> beam.GroupByKey()
            step = beam.FlatMap(all_at_once, dofn, progress)
        else:
            step = beam.ParDo(with_own_timer(dofn, f"{label.lower()}-{self._timer_suffix}"))
        results = messages | label >> step.with_outputs(*tags, main="main")
        for tag in ("main", *tags):
            typed(results[tag], Message)
        return results
