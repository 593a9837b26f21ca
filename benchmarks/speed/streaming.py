"""Laziness through Beam state: a step's cost on a narrow sketch and on one 64 times wider."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any
from unittest import mock

import apache_beam as beam
import numpy as np
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct import direct_userstate
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import TimestampedValue

from benchmarks.speed import Ratio
from fastgame_beam.core import Privacy, Sketch
from fastgame_beam.core.cells.block import Block
from fastgame_beam.transforms import PrivateCounts, Steps
from fastgame_beam.transforms.stages.clock import Clock
from fastgame_beam.transforms.stages.journal import Journal
from fastgame_beam.transforms.stages.route_deltas import Spreader

STEPS = 48


@contextlib.contextmanager
def meters() -> Iterator[Counter[str]]:
    """Counts the bytes that reach the runner's state, and times the work that is ours.

    This runner spends far longer on each bundle than our stages do, which would hide them.
    """
    totals: Counter[str] = Counter()

    def metered(owner: Any, name: str, meter: str) -> Any:
        original = getattr(owner, name)

        def wrapper(self: Any, *arguments: Any) -> Any:
            start, result = time.thread_time_ns(), original(self, *arguments)
            result = iter(list(result)) if isinstance(result, Iterator) else result
            totals[meter] += (
                len(arguments[0]) if meter == "bytes" else time.thread_time_ns() - start
            )
            return result

        return mock.patch.object(owner, name, wrapper)

    with contextlib.ExitStack() as stack:
        stack.enter_context(metered(direct_userstate.BagRuntimeState, "add", "bytes"))
        stack.enter_context(metered(direct_userstate.ReadModifyWriteRuntimeState, "write", "bytes"))
        # The graph copies each DoFn's own methods, so those that they call are timed.
        for owner, name in (
            (Journal, "__init__"),
            (Journal, "save"),
            (Block, "take"),
            (Block, "read"),
            (Clock, "_release"),
            (Spreader, "spread"),
        ):
            stack.enter_context(metered(owner, name, "ns"))
        yield totals


def step_cost(width: int) -> list[float]:
    """A step's time in all, time in our stages, and state bytes: 100 events, 100 ad hoc reads."""
    random, stream = np.random.default_rng(0), TestStream()
    for second in range(STEPS):
        for tag in ("events", "queries"):
            keys = random.integers(10**9, size=100).tolist()
            stream.add_elements([TimestampedValue(key, second) for key in keys], tag)
        for tag in ("events", "queries"):
            stream.advance_watermark_to(second + 1, tag)
    pipeline = beam.Pipeline(BundleBasedDirectRunner(), PipelineOptions(["--streaming"]))
    _ = (pipeline | stream) | PrivateCounts(
        int, sketch=Sketch(5, width), steps=Steps("1970-01-01", "1s", STEPS), privacy=Privacy(0.5)
    )
    start = time.perf_counter()
    with meters() as totals:
        pipeline.run().wait_until_finish()
    milliseconds = 1000 * (time.perf_counter() - start)
    return [milliseconds / STEPS, totals["ns"] / 1e6 / STEPS, totals["bytes"] / STEPS]


def ratios() -> Iterator[Ratio]:
    costs = [[step_cost(width) for width in (2048, 64 * 2048)] for _ in range(2)]
    narrow, wide = np.min(costs, axis=0).tolist()
    work = "A streaming step of 100 events and 100 ad hoc reads, width 131,072"
    yield Ratio(work, "width 2,048", wide[0], narrow[0], "ms", 1.5)
    yield Ratio("Its time in our stages alone", "width 2,048", wide[1], narrow[1], "ms", 1.5)
    yield Ratio("Its state bytes written", "width 2,048", wide[2], narrow[2], "bytes", 1.5)
