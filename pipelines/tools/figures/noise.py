"""How the error of one key's published answer is correlated between two steps.

A release adds noise to running totals, and reuses part of it from step to step. Two running totals
thus share some of their error, and two adjoining windows share some with opposite signs. The
interval of a change must allow for that.
"""

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.cell_map import EntrySums
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder


def error_correlation(folder: OutputFolder, name: str, first: Ints, second: Ints) -> Floats:
    """Returns the correlation of a release's errors, for each pair of a `first` and `second` step.

    It is exact where an answer is a sum of cells, and nearly so for a mean or a stddev. The error
    of a sketch includes collisions, and that of a join or a quantile depends on the data. Rows do
    not tell how much of those two steps share, so no positive correlation is assumed, which widens
    a change's interval.
    """
    release = folder.release(name)
    spread = np.sqrt(_covariance(release, first, first) * _covariance(release, second, second))
    shared = _covariance(release, first, second)
    correlation = np.divide(shared, spread, out=np.zeros(len(first)), where=spread > 0)
    if not _follows_its_cells(folder, name):
        correlation = np.minimum(correlation, 0)
    return np.where(first == second, 1.0, correlation.clip(-1, 1))


def _covariance(release: Release, first: Ints, second: Ints) -> Floats:
    """Returns the covariance of one cell's (counter's) noise in the answers at two steps.

    An answer is the running total at its step, less the total where its window starts. So the
    covariance of two answers expands into four covariances of totals.
    """

    def of_totals(one: Ints, other: Ints) -> Floats:
        return release.covariance(np.minimum(one, other), np.maximum(one, other))

    first_start = release.since(first)
    second_start = release.since(second)
    with_end = of_totals(first, second) - of_totals(first_start, second)
    with_start = of_totals(first, second_start) - of_totals(first_start, second_start)
    return with_end - with_start


def _follows_its_cells(folder: OutputFolder, name: str) -> bool:
    """Whether an answer's error is a fixed weighted sum of its cells' noise, or close to one."""
    sketch = folder.release(name).sketch
    if sketch.kind in ("means", "stddevs"):
        return True
    if sketch.kind == "quantiles":
        return False
    if sketch.discovers:
        return True
    estimator = folder.planned(name).estimator
    # A sum of cells, none of which is in a hashed sketch, where other keys could collide with it.
    return isinstance(estimator, EntrySums) and not estimator.sketched_gain.any()
