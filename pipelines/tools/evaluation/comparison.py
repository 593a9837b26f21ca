"""Computes each release's private answers over several runs, beside its exact ones.

Error has two causes with opposite cures: *bounding*, which clips values and limits what each unit
(person) adds, and noise. So a `Comparison` holds three answers to each query: exact, exact after
bounding, and noisy. `fastgame evaluate` scores them. Nothing here is published.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints, Mask
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.discovered import Discovered
from fastgame_beam.core.sketches.intervals import half_width
from fastgame_beam.core.sketches.linear import Queries
from fastgame_beam.core.sketches.profile import profile_of
from fastgame_beam.pipelines.console import PROGRESS
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.tools.evaluation.reading import Reading
from fastgame_beam.pipelines.tools.evaluation.trials import discovery_trials, run_trials
from fastgame_beam.transforms.planning.planned_release import PlannedRelease

_STEPS = 24  # how many steps are compared
_KEYS, _DISCOVERED_KEYS = 100, 1000  # how many keys stand in where a release lists none
_MAX_ANSWERS = 2**26


@dataclass(frozen=True)
class Comparison:
    """One release's true and private answers. Arrays are by run (if private), step and query.

    Attributes:
        exact: the answers on the input as it is.
        bounded: the exact answers once values are clipped and each unit is limited.
        estimates: NaN for a key that was not published.
        ends: lows and highs, where the intervals may not be normal ones.
        keys: for a release that discovers them, how many there are and how many a run found.
    """

    release: Release
    queries: list[str]
    steps: Ints
    exact: Floats
    bounded: Floats
    estimates: Floats
    stddevs: Floats
    ends: Sequence[Floats] = ()
    keys: dict[str, float] | None = None

    def filled(self, values: Floats) -> Floats:
        """Gives each key that was not discovered the answer for no events, as a reader would."""
        if not isinstance(sketch := self.release.sketch, Discovered):
            return values
        nothing = sketch.answers(np.zeros((1, 1, sketch.width), np.int64), np.ones(1))[0].item()
        return np.where(np.isnan(self.estimates), nothing, values)

    def part(self, queries: slice) -> "Comparison":
        """The comparison of some of the queries."""
        arrays = ("exact", "bounded", "estimates", "stddevs")
        parts = {name: getattr(self, name)[..., queries] for name in arrays}
        ends = [end[..., queries] for end in self.ends]
        return replace(self, queries=self.queries[queries], ends=ends, **parts)

    def intervals(self) -> Sequence[Floats]:
        """The lows and the highs of the 95% intervals."""
        reach = half_width(self.estimates, self.stddevs)
        return self.ends or (self.estimates - reach, self.estimates + reach)

    def covers(self, truth: Floats) -> Mask:
        """Returns a mask of the 95% intervals that contain `truth`."""
        low, high = self.intervals()
        return (low <= truth) & (truth <= high)


def compare(job: Job, reading: Reading, noise_keys: Sequence[bytes]) -> Iterator[Comparison]:
    """Runs each release once for each noise key, at steps spread up to the last event's."""
    last = max(int(rows.steps.max(initial=1)) for rows in reading.raw.values())
    # Up to `_STEPS` evenly spaced steps that end at `last`. `-(-a // b)` rounds up.
    steps = np.unique(-(-np.arange(1, _STEPS + 1) * last // _STEPS))
    for index, planned in enumerate(job.plan.releases):
        release, name = planned.release, planned.release.name
        names, queries = zip(*(planned.queries or _stand_ins(planned, reading)), strict=True)
        if (most := _MAX_ANSWERS // (len(steps) * len(queries))) < len(noise_keys):
            raise FastGameError(
                f"The answers to the {len(queries):,} queries of `{name}` would not fit in memory. "
                f"Give `--runs {most}`, or fewer queries."
            )
        # Kept updates are subtracted as the cells are. In a window of distinct units, they are
        # each step's own recounts.
        # Each entry has the rows, the step after which they count, and whether they are bounded.
        sources = (
            (reading.raw[name], release.window_start(steps), False),
            (reading.kept[name], release.since(steps), True),
        )
        exact, bounded = (
            profile_of(release.sketch).exact(rows, queries, rows.between(since, steps), kept=kept)
            for rows, since, kept in sources
        )
        runs, keys = _runs(job, index, noise_keys), None
        if release.sketch.discovers:
            private, found = discovery_trials(runs, reading.kept[name], queries, steps)
            keys = _found(reading.seen_keys[name], found)
        else:
            private = run_trials(runs, reading.kept[name], queries, steps)
        estimates, stddevs, *ends = private
        yield Comparison(release, [*names], steps, exact, bounded, estimates, stddevs, ends, keys)


def _found(records: Counter[str], found: list[list[str]]) -> dict[str, float]:
    """How many keys a run had found by the last step, and their share of records, on average."""
    held = np.mean([sum(map(records.__getitem__, keys)) for keys in found])
    return {
        "in_input": len(records),
        "found": float(np.mean([*map(len, found)])),
        "share_of_events": float(held) / max(records.total(), 1),
    }


def _runs(job: Job, index: int, noise_keys: Sequence[bytes]) -> Iterator[tuple[Release, bytes]]:
    """Yields the release once for each noise key, with hash seeds derived from that key."""
    for run, key in enumerate(noise_keys, 1):
        release = job.seeded(key).plan.releases[index].release
        PROGRESS.info("Run %d of %d of %s", run, len(noise_keys), release.name)
        yield release, key


def _stand_ins(planned: PlannedRelease, reading: Reading) -> Queries:
    """Chooses queries for a release that lists none: random ranges, or the commonest keys."""
    if typical := profile_of(planned.release.sketch).typical_queries():
        return tuple((f"random {i}", query) for i, query in enumerate(typical, 1))
    most = _DISCOVERED_KEYS if planned.release.sketch.discovers else _KEYS
    common = [key for key, _ in reading.seen_keys[planned.release.name].most_common(most)]
    return tuple((key, key) for key in common or ["an absent key"])
