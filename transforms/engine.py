"""The graph that every composite and every job runs.

    events -> (limit units) -> deltas --+
    clock and queries -> ticks ---------+-> cells -> assemble -> released steps

Its labels are part of the state's format: Flink and Dataflow find saved state by them.
"""

import hashlib
from typing import Any

import apache_beam as beam

from fastgame_beam.transforms import clock
from fastgame_beam.transforms.answers import ReleasedStep
from fastgame_beam.transforms.assembler import Assemble
from fastgame_beam.transforms.cells import Cells
from fastgame_beam.transforms.output import Output, files_of, publish
from fastgame_beam.transforms.plan import Plan, Run
from fastgame_beam.transforms.spreading import Spreader, spread_packed
from fastgame_beam.transforms.stage import SAVED, Message, Stage, stateful
from fastgame_beam.transforms.unit_limit import LimitUnits, by_shard


def _seed(_: bytes) -> Message:
    return clock.KEY, clock.SEED.pack()


def _to_clock(query: bytes) -> Message:
    return clock.KEY, query


def typed(collection: Any, element_type: Any) -> Any:
    """Beam infers no type for a tagged output, and would fall back on pickle."""
    collection.element_type = beam.typehints.typehints.normalize(element_type)
    return collection


class ReleaseSteps(beam.PTransform):
    """Runs a plan.

    The input maps `events` to packed `Events` in the global window, and may map `queries` to
    packed `Query`s, and `cells` and `units` to the messages that an earlier run saved. The output
    maps `steps` to `ReleasedStep`s, and `cells` and `units` to the messages to save.
    """

    def __init__(self, plan: Plan, run: Run) -> None:
        self._plan, self._run = plan, run

    def expand(self, inputs: Any) -> Any:
        plan, run, events = self._plan, self._run, inputs["events"]
        pipeline, outputs = events.pipeline, {}
        bounded = all(collection.is_bounded for collection in inputs.values())
        place = hashlib.sha256(pipeline.transforms_stack[-1].full_label.encode()).hexdigest()[:8]

        def stage(label: str, sources: list[Any], logic: Stage, *tags: str) -> Any:
            merged = typed(sources | f"To{label}" >> beam.Flatten(), Message)
            dofn = stateful(logic, f"{label.lower()}-{place}")
            results = merged | label >> beam.ParDo(dofn).with_outputs(*tags, main="main")
            for tag in ("main", *tags):
                typed(results[tag], Message)
            return results

        seed = pipeline | "Start" >> beam.Impulse() | "Seed" >> beam.Map(_seed)
        to_clock = [seed]
        if not events.is_bounded:
            to_clock.append(events | "Arrivals" >> beam.Map(clock.arrivals, plan.steps))
        if "queries" in inputs:
            to_clock.append(inputs["queries"] | "Queries" >> beam.Map(_to_clock))
        timed = stage(
            "Clock", to_clock, clock.Clock(plan, run, bounded), clock.ORDERS, clock.ADMITS
        )

        spreader = Spreader(plan, run, scheduled=bounded and "queries" not in inputs)
        if plan.unit is None:
            deltas = events | "Spread" >> beam.FlatMap(spread_packed, spreader)
        else:
            to_units = [events | "Shard" >> beam.FlatMap(by_shard), timed[clock.ADMITS]]
            to_units += [inputs["units"]] if "units" in inputs else []
            limited = stage("Units", to_units, LimitUnits(plan, run, bounded, spreader), SAVED)
            deltas, outputs["units"] = limited.main, limited[SAVED]

        to_cells = [deltas, timed.main]
        to_cells += [inputs["cells"]] if "cells" in inputs else []
        read = stage("Cells", to_cells, Cells(plan, run, bounded), SAVED)

        parts = [read.main, timed[clock.ORDERS]] | "ToAssemble" >> beam.Flatten()
        steps = typed(parts, Message) | "Assemble" >> beam.ParDo(Assemble(plan))
        return outputs | {"steps": steps, "cells": read[SAVED]}


class Publish(beam.DoFn):
    """The write-once sink. It passes each step on once its files exist."""

    def __init__(self, output: Output) -> None:
        self._output = output

    def process(self, released: ReleasedStep) -> list[ReleasedStep]:
        for name, data in files_of(released, self._output):
            publish(self._output, name, data)
        return [released]
