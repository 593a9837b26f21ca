"""Each release's private answers over several runs, beside its exact ones."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.counts import KeyedTotals
from fastgame_beam.core.dimension import Dimension
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.join import Join
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.ranges import Ranges
from fastgame_beam.core.release import Release
from fastgame_beam.pipelines.evaluation.exact import Rows, box_counts, join_sizes, key_totals
from fastgame_beam.pipelines.evaluation.reading import Reading
from fastgame_beam.pipelines.evaluation.trials import run_trials
from fastgame_beam.pipelines.forecast.rectangles import typical_rectangles
from fastgame_beam.pipelines.job import Job
from fastgame_beam.transforms.plan import Planned, Queries

_PROGRESS = logging.getLogger("fastgame_beam.progress")
_STEPS = 24
_KEYS = 100
_MAX_ANSWERS = 2**26


@dataclass(frozen=True)
class Comparison:
    """Arrays are by step and query, and the private ones first by run.

    Attributes:
        exact: the answers on the input as it is.
        bounded: the exact answers once values are clipped and each unit is limited.
    """

    release: Release
    queries: list[str]
    steps: Ints
    exact: Floats
    bounded: Floats
    estimates: Floats
    stddevs: Floats


def compare(job: Job, reading: Reading, noise_keys: Sequence[bytes]) -> Iterator[Comparison]:
    """One run for each key, at steps spread evenly up to the last that has an event."""
    last = max(int(rows.steps.max(initial=1)) for rows in reading.raw.values())
    steps = np.unique(-(-np.arange(1, _STEPS + 1) * last // _STEPS))
    for index, planned in enumerate(job.plan.releases):
        release, name = planned.release, planned.release.name
        names, queries = zip(*(planned.queries or _stand_ins(planned, reading)), strict=True)
        if (most := _MAX_ANSWERS // (len(steps) * len(queries))) < len(noise_keys):
            raise FastGameError(
                f"The answers to the {len(queries):,} queries of `{name}` would not fit in memory. "
                f"Give `--runs {most}`, or fewer queries."
            )
        exact = exact_answers(release, queries, reading.raw[name], steps)
        bounded = _bounded_answers(release, queries, reading.kept[name], steps)
        private = run_trials(_runs(job, index, noise_keys), reading.kept[name], queries, steps)
        yield Comparison(release, [*names], steps, exact, bounded, *private)


def _runs(job: Job, index: int, noise_keys: Sequence[bytes]) -> Iterator[tuple[Release, bytes]]:
    for run, key in enumerate(noise_keys, 1):
        release = job.seeded(key).plan.releases[index].release
        _PROGRESS.info("Run %d of %d of %s", run, len(noise_keys), release.name)
        yield release, key


def _stand_ins(planned: Planned, reading: Reading) -> Queries:
    """Queries for a release that publishes only snapshots or ad hoc answers."""
    sketch = planned.release.sketch
    if isinstance(sketch, Ranges):
        return tuple((f"random {i}", box) for i, box in enumerate(typical_rectangles(sketch), 1))
    common = [key for key, _ in reading.seen_keys[planned.release.name].most_common(_KEYS)]
    return tuple((key, key) for key in common or ["an absent key"])


def exact_answers(release: Release, queries: Sequence[Any], raw: Rows, steps: Ints) -> Floats:
    """From the input's own keys and numbers."""
    sketch, when = release.sketch, (steps, release.window)
    if isinstance(sketch, Join):
        return join_sizes(raw, sketch.sides, *when)
    if isinstance(sketch, Ranges):
        boxes = [list(map(_ends, sketch.dimensions, query)) for query in queries]
        return box_counts(raw, np.array(boxes), *when)
    return key_totals(raw, fingerprints(queries)[0][:, 0].astype(np.int64), *when)


def _ends(dimension: Dimension, edges: list[int]) -> list[float]:
    """An edge such as 0.3 is meant as written, not as arithmetic leaves it."""
    digits = 14 - math.floor(math.log10(max(-dimension.min, dimension.max)))
    return [round(dimension.edge(index), digits) for index in edges]


def _bounded_answers(release: Release, queries: Sequence[Any], kept: Rows, steps: Ints) -> Floats:
    sketch, when = release.sketch, (steps, release.window)
    if isinstance(sketch, KeyedTotals):
        entries = sketch.updates(fingerprints(queries)[0])[0][:, 0]
        return sketch.grid * key_totals(kept, entries, *when)
    if isinstance(sketch, Ranges):
        return box_counts(kept, np.array(queries), *when)
    return exact_answers(release, queries, kept, steps)
