"""Runs a release on a stream with many seeds, and scores it against the exact answers."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from fastgame_beam.core import Dimension, Privacy, Sketch
from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.privacy.budget import Budget
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.counts import keyed_totals
from fastgame_beam.core.sketches.exact import Rows
from fastgame_beam.core.sketches.join import join
from fastgame_beam.core.sketches.profile import profile_of
from fastgame_beam.core.sketches.ranges import RangesProfile, ranges
from fastgame_beam.pipelines.tools.evaluation.scores import Score, root_mean_square
from fastgame_beam.pipelines.tools.evaluation.trials import run_trials

RHO, DAYS = 0.5, 366
FASTGAME = Privacy(RHO).budget(DAYS)
BLT = Privacy(RHO, mechanism="blt").budget(DAYS)
PAPER = Privacy(RHO, calibration="paper").budget(DAYS)
HEADER = ["", "cells", "runs", "true mean", "RMSE", "stated", "covered", "bias"]


@dataclass(frozen=True)
class Result:
    """`truth`, `rmse` and `stated` are of the last step, and `score` is of all that were read."""

    cells: int
    runs: int
    truth: float
    rmse: float
    stated: float
    score: Score

    @property
    def unbiased(self) -> bool:
        """By Student's t, at a level that an unbiased estimator fails once in a thousand times."""
        return abs(self.score.bias) <= stats.t.isf(0.0005, self.runs - 1) * self.score.bias_stderr

    def row(self, label: str) -> list[object]:
        score = self.score
        digits = int(score.bias_stderr < 10) + int(score.bias_stderr < 0.1)
        bias = f"{score.bias:z,.{digits}f} ± {score.bias_stderr:,.{digits}f}"
        sizes = [self.cells, self.runs, self.truth]
        return [label, *sizes, self.rmse, self.stated, f"{score.coverage:.1%}", bias]


@dataclass(frozen=True)
class Stream:
    """Items in order of step, and the steps at which to read.

    An item is a point, or a whole-number key and its side of a join.
    """

    rows: Rows
    steps: Ints

    def ranges(
        self,
        dimensions: Mapping[str, Dimension],
        sketch: Sketch,
        runs: int,
        budget: Budget = FASTGAME,
        basis: str = "haar",
    ) -> Result:
        """Over 400 random rectangles."""
        shape = ranges(budget, dimensions, basis, sketch)
        updates, inside = shape.updates(list(self.rows.items.T))
        kept = Rows(self.rows.steps[inside], updates[inside, :-1], self.rows.amounts[inside])
        queries = RangesProfile(shape).typical_queries(400)
        return self._measure(Release("ranges", shape, budget), self.rows, kept, queries, runs)

    def counts(self, sketch: Sketch | None, runs: int) -> Result:
        """Over the 400 lowest keys."""
        keys = tuple(map(str, np.unique(self.rows.items[:, 0])[:400]))
        shape = keyed_totals(FASTGAME, keys, sketch)
        updates, counted = shape.updates(fingerprints(self.rows.items[:, 0])[0])
        kept = Rows(self.rows.steps[counted], updates[counted, :1], self.rows.amounts[counted])
        return self._measure(Release("counts", shape, FASTGAME), self._keyed(), kept, keys, runs)

    def join(self, sketch: Sketch, runs: int, budget: Budget = FASTGAME) -> Result:
        """A self-join, if no item is on the right side."""
        sides, rows = int(self.rows.items[:, 1].max()) + 1, self._keyed()
        shape = join(budget, sketch, sides, disjoint=sides == 2)
        return self._measure(Release("join", shape, budget), rows, rows, [None], runs)

    def _keyed(self) -> Rows:
        keys, sides = self.rows.items.T
        prints = fingerprints(keys)[0][:, 0].astype(np.int64)
        return self.rows._replace(items=np.column_stack([prints, sides]))

    def _measure(
        self, release: Release, raw: Rows, kept: Rows, queries: Sequence[Any], runs: int
    ) -> Result:
        spans = raw.between(np.zeros_like(self.steps), self.steps)
        exact = profile_of(release.sketch).exact(raw, queries, spans, kept=False)
        estimates, stddevs = run_trials(_runs(release, exact, runs), kept, queries, self.steps)
        errors = estimates - exact
        return Result(
            release.sketch.cells,
            runs,
            float(exact[-1].mean()),
            root_mean_square(errors[:, -1]),
            float(np.sqrt(np.median(np.mean(stddevs[:, -1] ** 2, axis=1)))),
            Score.of(errors, stddevs),
        )


def _runs(release: Release, exact: Floats, count: int) -> Iterator[tuple[Release, bytes]]:
    """Repeatable, and independent of those of any other case."""
    generator = np.random.default_rng(zlib.crc32(repr(release).encode() + exact.tobytes()))
    for _ in range(count):
        sketch: Any = release.sketch
        if hasattr(sketch, "seed"):
            sketch = replace(sketch, seed=int(generator.integers(2**48)))
        yield replace(release, sketch=sketch), generator.bytes(32)


def honesty(results: Mapping[str, Result], highest: float) -> dict[str, bool]:
    """The targets for coverage and bias."""
    return {
        f"every coverage is from 92% to {highest:.0%}": all(
            0.92 <= result.score.coverage <= highest for result in results.values()
        ),
        "no bias is significant at the 0.1% level": all(r.unbiased for r in results.values()),
    }
