"""Answers checked queries over a span of steps, from snapshots or from rows already released."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.counts import ListedKeys
from fastgame_beam.core.ranges import Ranges
from fastgame_beam.core.release import Release
from fastgame_beam.core.vector import Vector
from fastgame_beam.pipelines.analysis.folder import OutputFolder
from fastgame_beam.pipelines.analysis.spans import Span

# Gives a row of estimates and a row of deviations, with a column for each query.
Estimates = Callable[[Sequence[Any]], Floats]

# An estimator of `max_queries` may take gigabytes, and smaller ones are no slower.
_BATCHES = 32


def from_snapshots(folder: OutputFolder, release: Release, span: Span) -> Estimates:
    """Sketches are linear, so the difference of two snapshots sketches the events in between."""
    sketch, cells = release.sketch, folder.cells(release.name, span.step)
    if span.since:
        cells = cells - folder.cells(release.name, span.since)
    variance = release.variance([span.step], [span.since])
    size = max(sketch.max_queries // _BATCHES, 1)

    def estimates(queries: Sequence[Any]) -> Floats:
        numbers = np.empty((2, len(queries)))
        for first in range(0, len(queries), size):
            estimator = sketch.estimator(queries[first : first + size])
            summary = sketch.summarise(estimator.cells, cells[estimator.cells])
            numbers[:, first : first + size] = np.vstack(
                estimator.estimate(summary[None], variance)
            )
        return numbers

    return estimates


def from_releases(
    folder: OutputFolder, release: Release, span: Span, queries: Sequence[Any]
) -> Floats | None:
    """The same numbers from standing rows, or None unless the rows hold them all."""
    if span.since and not _is_linear(release):
        return None
    found = []
    for step in filter(None, span):
        rows = folder.rows(step)[release.name]
        held = {
            repr(rows.queries[row.query]): (row.estimate, row.stddev)
            for row in rows.standing
            if row.query in rows.queries
        }
        if not all(repr(query) in held for query in queries):
            return None
        found.append(np.array([held[repr(query)] for query in queries]).reshape(-1, 2).T)
    numbers = found[-1]
    if span.since:
        numbers[0] -= found[0][0]
        numbers[1] *= np.sqrt(release.variance(span.step, span.since) / release.variance(span.step))
    return numbers


def _is_linear(release: Release) -> bool:
    """Whether the change in an answer is the answer on the change, as it is without medians."""
    sketch = release.sketch
    return isinstance(sketch, ListedKeys | Vector | Ranges) and not sketch.tables.hashed.any()
