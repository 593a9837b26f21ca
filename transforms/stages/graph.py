"""The graph that every composite and every job runs.

    events -> (LimitUnits) -> deltas --+
    queries -> Clock -> requests ------+-> ReadCells -> Assemble -> released steps

Its labels are part of the state's format: Flink and Dataflow find saved state by them.
"""

import hashlib
from typing import Any

import apache_beam as beam

from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.progress import Progress
from fastgame_beam.transforms.stages import clock, runner_options
from fastgame_beam.transforms.stages.assemble import Assemble, assemble_grouped
from fastgame_beam.transforms.stages.key_state import SAVED, Message
from fastgame_beam.transforms.stages.limit_units import LimitUnits, by_shard
from fastgame_beam.transforms.stages.messages import SHARDS
from fastgame_beam.transforms.stages.read_cells import ReadCells
from fastgame_beam.transforms.stages.requests import SWEPT_BLOCKS
from fastgame_beam.transforms.stages.route_deltas import Spreader, SpreadGathered, spread_packed
from fastgame_beam.transforms.stages.spill import Spill
from fastgame_beam.transforms.stages.timers import all_at_once, with_own_timer


def _seed(_: bytes) -> Message:
    return clock.KEY, clock.SEED.pack()


def _to_clock(message: bytes) -> Message:
    return clock.KEY, message


def typed(collection: Any, element_type: Any) -> Any:
    """Beam infers no type for a tagged output, and would fall back on pickle."""
    collection.element_type = beam.typehints.typehints.normalize(element_type)
    return collection


def swept_blocks(plan: Plan, runner: object) -> int:
    """Only a block that has a request waits for the units' deltas, whatever the watermark says.

    The bundle-based runner lets a timer overtake the deltas of an earlier one. They would land in
    a later period than an allowance was charged for, so there every block gets a request.
    """
    if plan.limit and plan.limit.allowance and "Direct" in type(runner).__name__:
        return max(each.blocks for each in plan.releases)
    return SWEPT_BLOCKS


class ReleaseSteps(beam.PTransform):
    """Runs a plan.

    The input maps `events` to `Events` in the global window, packed unless the run saves. It may
    map `queries` to packed `AdHocQuery`s, `accounts` to tallies of the records, and `cells` and
    `units` to what an earlier run saved. The output maps `steps` to `ReleasedStep`s, and those two
    to what to save.
    """

    def __init__(self, plan: Plan, run: Run) -> None:
        self._plan, self._run = plan, run

    def expand(self, inputs: Any) -> Any:
        plan, run, events = self._plan, self._run, inputs["events"]
        pipeline, outputs = events.pipeline, {}
        bounded = all(collection.is_bounded for collection in inputs.values())
        place = hashlib.sha256(pipeline.transforms_stack[-1].full_label.encode()).hexdigest()[:8]
        runner_options.refuse_unsafe_options(pipeline.options)
        runner_options.set_needed_options(pipeline, bounded=bounded)

        progress = {
            "Units": Progress("Limiting units", SHARDS),
            "Cells": Progress("Adding noise", sum(each.blocks for each in plan.releases)),
        }

        def spilt(label: str, source: Any) -> Any:
            """Before the flattening, which the embedded engine stores."""
            spills = bounded and run.spill
            return source | f"Spill{label}" >> beam.ParDo(Spill(spills)) if spills else source

        def stage(label: str, sources: list[Any], dofn: beam.DoFn, *tags: str) -> Any:
            merged = typed(sources | f"To{label}" >> beam.Flatten(), Message)
            if bounded:
                merged = merged | f"Group{label}" >> beam.GroupByKey()
                step = beam.FlatMap(all_at_once, dofn, progress.get(label))
            else:
                step = beam.ParDo(with_own_timer(dofn, f"{label.lower()}-{place}"))
            results = merged | label >> step.with_outputs(*tags, main="main")
            for tag in ("main", *tags):
                typed(results[tag], Message)
            return results

        seed = pipeline | "Start" >> beam.Impulse() | "Seed" >> beam.Map(_seed)
        to_clock = [seed]
        if not events.is_bounded:
            to_clock.append(events | "Arrivals" >> beam.Map(clock.arrivals, plan.steps))
        for name in sorted({"accounts", "queries"} & {*inputs}):
            to_clock.append(inputs[name] | name.title() >> beam.Map(_to_clock))
        ticking = clock.Clock(plan, run, bounded, swept_blocks(plan, pipeline.runner))
        timed = stage("Clock", to_clock, ticking, clock.TO_ASSEMBLE, clock.TO_UNITS)

        spreader = Spreader(plan, run, scheduled=bounded and "queries" not in inputs)
        if plan.unit is None and bounded and run.saves:
            deltas = events | "Spread" >> beam.ParDo(SpreadGathered(spreader))
        elif plan.unit is None:
            deltas = events | "Spread" >> beam.FlatMap(spread_packed, spreader)
        else:
            to_units = [spilt("Events", events | "Shard" >> beam.FlatMap(by_shard))]
            to_units += [timed[clock.TO_UNITS]]
            to_units += [spilt("Units", inputs["units"])] if "units" in inputs else []
            limited = stage("Units", to_units, LimitUnits(plan, run, bounded, spreader), SAVED)
            deltas, outputs["units"] = limited.main, limited[SAVED]

        to_cells = [spilt("Deltas", deltas), timed.main]
        to_cells += [spilt("Cells", inputs["cells"])] if "cells" in inputs else []
        read = stage("Cells", to_cells, ReadCells(plan, run, bounded), SAVED)

        parts = [read.main, timed[clock.TO_ASSEMBLE]] | "ToAssemble" >> beam.Flatten()
        if bounded and not run.spill:  # a grouping would be one more copy on the embedded engine
            grouped = typed(parts, Message) | "GroupAssemble" >> beam.GroupByKey()
            steps = grouped | "Assemble" >> beam.FlatMap(assemble_grouped, plan)
        else:
            steps = typed(parts, Message) | "Assemble" >> beam.ParDo(Assemble(plan))
        return outputs | {"steps": steps, "cells": read[SAVED]}
