"""Each release's private answers over several runs, beside its exact ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.linear import Queries
from fastgame_beam.pipelines.console import PROGRESS
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.tools.evaluation.reading import Reading
from fastgame_beam.pipelines.tools.evaluation.trials import run_trials
from fastgame_beam.transforms.planning.job_plan import Planned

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
        exact, bounded = (
            release.sketch.exact(rows, queries, rows.spans(steps, release.window), kept=kept)
            for rows, kept in ((reading.raw[name], False), (reading.kept[name], True))
        )
        private = run_trials(_runs(job, index, noise_keys), reading.kept[name], queries, steps)
        yield Comparison(release, [*names], steps, exact, bounded, *private)


def _runs(job: Job, index: int, noise_keys: Sequence[bytes]) -> Iterator[tuple[Release, bytes]]:
    for run, key in enumerate(noise_keys, 1):
        release = job.seeded(key).plan.releases[index].release
        PROGRESS.info("Run %d of %d of %s", run, len(noise_keys), release.name)
        yield release, key


def _stand_ins(planned: Planned, reading: Reading) -> Queries:
    """Queries for a release that publishes only snapshots or ad hoc answers."""
    if typical := planned.release.sketch.typical_queries():
        return tuple((f"random {i}", query) for i, query in enumerate(typical, 1))
    common = [key for key, _ in reading.seen_keys[planned.release.name].most_common(_KEYS)]
    return tuple((key, key) for key in common or ["an absent key"])
