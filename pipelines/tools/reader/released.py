"""Answers standing queries over a span of steps by adding and subtracting released rows.

For example, the orders of days 8 to 10 are the running total at step 10 less that at step 7. This
lets a reader ask about a period for which the job saved no snapshot (a copy of all the noisy
counters, or "cells", of a release, which is one published statistic).

A standing query is one that the job lists, so that it has a row at every step. `nearest_files`
comes here when no snapshots lie as near to the period that was asked for.

The estimate is the signed sum of the rows. Its variance takes more care, since the noise of one
cell is correlated between steps. Where an estimate is a sum of cells, that covariance is known
exactly. For a median over a sketch's rows, or a join, only an upper bound is.

"Row" means a published row here, and a CountSketch's number of hash rows is its "depth". Three
properties of a release decide what can be done:

- `additive`: its answers can be added and subtracted. Means, for one, cannot.
- `summed`: it is a join, whose answer is a product of two sides' cells.
- Its estimator is an `EntrySums`: an answer is a weighted sum of entries, each of which is one cell
  or a median over a sketch's depth. One cell's noise variance times `plain_gain` is the variance of
  the first sort, and times `sketched_gain` that of the second. So with no `sketched_gain` an answer
  is linear in the cells, and has no error but their noise.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.cell_map import EntrySums
from fastgame_beam.core.sketches.median import median_variance
from fastgame_beam.core.sketches.profile import profile_of
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder, numbers_of
from fastgame_beam.pipelines.tools.reader.spans import Span, has

MAX_FILES = 2000


class Combined(NamedTuple):
    """Answers from one source of files.

    Attributes:
        numbers: a column for each query. Its rows are estimates and standard deviations, then
            perhaps the intervals' lows and highs.
        bounded: whether the deviations are only upper bounds.
    """

    numbers: Floats
    bounded: bool = False


def from_releases(
    folder: OutputFolder,
    release: Release,
    span: Span,
    queries: Sequence[Any],
    *,
    start: int,
    change: bool,
) -> Combined | None:
    """Answers queries that count from step `start`, or gives None if release files cannot.

    It chooses the steps to add and subtract, checks that their files exist and that this kind of
    release can be combined, and reads the rows. The variance is then the noise whose correlation is
    known, plus the worst case for the rest.

    `change` asks for the change in the running total. For a join, that is not a window's answer.
    A discovered key is NaN unless it is in all the files that are needed.
    """
    added, subtracted, reached = _steps(release, span, start)
    steps = np.array([*added, *subtracted])
    if len(steps) > (MAX_FILES if release.sketch.additive else 1):
        return None
    if not all(has(folder.released, step) for step in steps.tolist()):
        return None
    signs = np.repeat([1, -1], [len(added), len(subtracted)])
    window_starts = release.since(steps)
    estimator = release.sketch.estimator(queries)
    sums = estimator if isinstance(estimator, EntrySums) else None
    if change and release.sketch.summed and window_starts.any():
        return None  # the joins of windows do not add up to the join of all
    linear = sums is not None and not sums.sketched_gain.any()
    if not linear and len(subtracted) > 1:
        return None  # every window back to the start would add the error of its own median
    rows = _read(folder, release, steps, queries)
    if rows is None:
        return None
    if len(rows) == 1:
        return Combined(rows[0])

    estimates = rows[:, 0]
    variances = np.zeros(len(queries))
    unexplained = rows[:, 1] ** 2  # each row's variance, less the parts of known correlation
    if sums is not None:
        # In plain cells, the noise at the joints between windows cancels. What is left is that of
        # two periods: from where each chain of windows stopped, to its end of the span.
        # The variance of their difference is var(a) + var(b) - 2 cov(a, b).
        ends = _noise_covariance(release, np.array(reached), np.array(span))
        variances += sums.plain_gain * max(ends.trace() - 2 * ends[0, 1], 0)
        if not linear:
            # Each row took its own median, so nothing cancels, and every row's window counts.
            noise = _noise_covariance(release, window_starts, steps)
            depth = release.sketch.cell_map.rows
            variances += sums.sketched_gain * (signs @ _of_medians(noise, depth) @ signs)
            unexplained -= np.outer(noise.diagonal(), sums.plain_gain + sums.sketched_gain)
    if not linear:
        can_change_sign = folder.manifests[-1]["signed"] or profile_of(release.sketch).mixes_signs
        variances += _at_worst(unexplained, signs, can_change_sign)
    return Combined(np.stack([signs @ estimates, np.sqrt(variances)]), bounded=not linear)


def _steps(release: Release, span: Span, start: int) -> tuple[list[int], list[int], Span]:
    """Chooses the rows whose signed sum is the change over `span`.

    From each end of the span, windows are laid end to end backwards, until the two chains meet or
    nothing had yet been counted.

    Returns:
        The steps to add, the steps to subtract, and the step at which each chain stopped.
    """
    added: list[int] = []
    subtracted: list[int] = []
    earlier, later = span
    while earlier != later and max(earlier, later) >= start and len(added) <= MAX_FILES:
        if later > earlier:
            added.append(later)
            later = int(release.since(later))
        else:
            subtracted.append(earlier)
            earlier = int(release.since(earlier))
    return added, subtracted, Span(earlier, later)


def _read(
    folder: OutputFolder, release: Release, steps: Ints, queries: Sequence[Any]
) -> Floats | None:
    """Reads the queries' rows, or returns None if a listed query lacks one.

    The array's axes are the step, the number (estimate, stddev, low and high), and the query.
    """
    found = []
    wanted = [repr(query) for query in queries]  # a rectangle is a list, which cannot be a key
    absent = (np.nan,) * 4
    for step in steps.tolist():
        rows = folder.rows(step)[release.name]
        held = {
            repr(rows.queries[row.query]): numbers_of(row)
            for row in rows.standing
            if row.query in rows.queries
        }
        if not (release.sketch.discovers or all(query in held for query in wanted)):
            return None
        found.append(np.array([held.get(query, absent) for query in wanted]).reshape(-1, 4).T)
    return np.array(found)


def _noise_covariance(release: Release, starts: Ints, ends: Ints) -> Floats:
    """The covariance matrix of one cell's noise over the periods from `starts` to `ends`."""
    steps, places = np.unique([*starts, *ends], return_inverse=True)
    at_steps = np.array(
        [release.covariance(np.minimum(step, steps), np.maximum(step, steps)) for step in steps]
    )
    # A period's noise is that at its end less that at its start, so difference both axes.
    first, last = places.reshape(2, -1)
    by_period = at_steps[last] - at_steps[first]
    return by_period[:, last] - by_period[:, first]


def _of_medians(covariance: Floats, rows: int) -> Floats:
    """The covariance of medians over a depth of `rows`, as a multiple of `median_variance`.

    It is a series in odd powers of the correlation, with positive weights that sum to the median's
    variance. The first is 1 / rows, and weighted by their powers they sum to the squared norm of
    the median's gradient. The higher powers are taken at their mean, which by Jensen's inequality
    understates the covariance, and so overstates the variance of a difference.
    """
    if rows <= 2:
        return covariance
    whole = median_variance(rows)
    first = 1 / rows
    gradient = 1 if rows % 2 else 1 / 2
    scales = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    correlation = np.clip(covariance / scales, -1, 1)
    higher = np.sign(correlation) * np.abs(correlation) ** ((gradient - first) / (whole - first))
    return scales * (first * correlation + (whole - first) * higher) / whole


def _at_worst(variances: Floats, signs: Ints, can_change_sign: bool) -> Floats:
    """The most variance that errors of unknown correlation give to a signed sum.

    Rows do not say how their collisions, or a join's noise, are related between steps. While the
    totals behind them keep their signs, those errors lean the same way, and subtracting one cannot
    add more than its variance.
    """
    deviations = np.sqrt(variances.clip(0))
    added = deviations[signs > 0].sum(axis=0)
    subtracted = deviations[signs < 0].sum(axis=0)
    return (added + subtracted) ** 2 if can_change_sign else added**2 + subtracted**2
