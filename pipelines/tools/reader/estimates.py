"""Answers queries over a span of steps from snapshots, which hold a release's noisy cells.

A job publishes once for each step (a stretch of time, such as a day). Its rows answer only the
queries that it listed. A snapshot holds every noisy counter ("cell") of a release (one published
statistic), so new queries can be answered from it later at no further cost in privacy.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.release import Release
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from fastgame_beam.pipelines.tools.reader.spans import Span

# A function of queries that `sketch.query` has checked. It returns an array with a column for each,
# whose rows are estimates and deviations, then lows and highs if the intervals are not normal ones.
Estimates = Callable[[Sequence[Any]], Floats]

# An estimator of `max_queries` may take gigabytes, and smaller ones are no slower.
_BATCHES = 32


def from_snapshots(folder: OutputFolder, release: Release, span: Span) -> Estimates:
    """Returns a function that answers queries about the events in `span`.

    Sketches are linear, so the difference of two snapshots sketches the events in between.
    """
    sketch = release.sketch
    cells = folder.cells(release.name, span.step)
    if span.since:
        cells = cells - folder.cells(release.name, span.since)
    variance = release.variance([span.step], [span.since])
    # Queries are answered `size` at a time, to bound the memory that an estimator takes.
    size = max(sketch.max_queries // _BATCHES, 1)

    def estimates(queries: Sequence[Any]) -> Floats:
        parts = []
        for first in range(0, len(queries), size):
            estimator = sketch.estimator(queries[first : first + size])
            # An estimator reads only the cells that its queries touch. It takes a summary of them
            # for each step, so `[None]` adds an axis for this single one.
            summary = sketch.summarise(estimator.cells, cells[estimator.cells])
            parts.append(np.vstack(estimator.estimate(summary[None], variance)))
        return np.hstack(parts) if parts else np.empty((2, 0))

    return estimates
