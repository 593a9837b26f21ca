"""Answers standing queries over a span of steps by adding and subtracting released rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.cell_map import EntrySums
from fastgame_beam.core.sketches.median import median_variance
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from fastgame_beam.pipelines.tools.reader.spans import Span, has

MAX_FILES = 2000


class Combined(NamedTuple):
    """Rows as an estimator gives them. With `bounded`, the deviations are upper bounds."""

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
    """None unless the release files hold every row that it takes. The queries count from `start`.

    `change` asks for the change in the running total. For a join, that is not a window's answer.
    A discovered key is NaN unless it is in all of those files.
    """
    added, subtracted, reached = _steps(release, span, start)
    steps = np.array([*added, *subtracted])
    if len(steps) > (MAX_FILES if release.sketch.additive else 1):
        return None
    if not all(has(folder.released, step) for step in steps.tolist()):
        return None
    signs, starts = np.repeat([1, -1], [len(added), len(subtracted)]), release.since(steps)
    estimator = release.sketch.estimator(queries)
    sums = estimator if isinstance(estimator, EntrySums) else None
    if change and release.sketch.summed and starts.any():
        return None  # the joins of windows do not add up to the join of all
    linear = sums is not None and not sums.sketched_gain.any()
    if not linear and len(subtracted) > 1:
        return None  # every window back to the start would add the error of its own median
    if (rows := _read(folder, release, steps, queries)) is None:
        return None
    if len(rows) == 1:
        return Combined(rows[0])

    variances, unexplained = np.zeros(len(queries)), rows[:, 1] ** 2
    if sums is not None:
        ends = _noise_covariance(release, np.array(reached), np.array(span))
        variances += sums.plain_gain * max(ends.trace() - 2 * ends[0, 1], 0)
        if not linear:
            noise = _noise_covariance(release, starts, steps)
            depth = release.sketch.cell_map.rows
            variances += sums.sketched_gain * (signs @ _of_medians(noise, depth) @ signs)
            unexplained -= np.outer(noise.diagonal(), sums.plain_gain + sums.sketched_gain)
    if not linear:
        mixed = folder.manifests[-1]["signed"] or release.sketch.mixes_signs
        variances += _at_worst(unexplained, signs, mixed)
    return Combined(np.stack([signs @ rows[:, 0], np.sqrt(variances)]), not linear)


def _steps(release: Release, span: Span, start: int) -> tuple[list[int], list[int], Span]:
    """The steps whose rows are added and subtracted, and how far back each end then reaches.

    Windows are laid end to end, until the two ends meet or nothing had yet been counted.
    """
    added, subtracted, (earlier, later) = list[int](), list[int](), span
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
    """By step: the queries' estimates, deviations, lows and highs."""
    found, wanted, absent = [], [*map(repr, queries)], (np.nan,) * 4
    for step in steps.tolist():
        rows = folder.rows(step)[release.name]
        held = {
            repr(rows.queries[row.query]): row[4:]
            for row in rows.standing
            if row.query in rows.queries
        }
        if not (release.sketch.discovers or all(query in held for query in wanted)):
            return None
        found.append(np.array([held.get(query, absent) for query in wanted]).reshape(-1, 4).T)
    return np.array(found)


def _noise_covariance(release: Release, starts: Ints, ends: Ints) -> Floats:
    """Between a cell's changes over each two of some periods."""
    steps, places = np.unique([*starts, *ends], return_inverse=True)
    at_steps = np.array(
        [release.covariance(np.minimum(step, steps), np.maximum(step, steps)) for step in steps]
    )
    first, last = places.reshape(2, -1)
    by_period = at_steps[last] - at_steps[first]
    return by_period[:, last] - by_period[:, first]


def _of_medians(covariance: Floats, rows: int) -> Floats:
    """The covariance of medians over rows, as a multiple of `median_variance`.

    It is a series in odd powers of the correlation, with positive weights that sum to the median's
    variance. The first is 1 / rows, and weighted by their powers they sum to the squared norm of
    the median's gradient. The higher powers are taken at their mean, which by Jensen's inequality
    understates the covariance, and so overstates the variance of a difference.
    """
    if rows <= 2:
        return covariance
    whole, first, gradient = median_variance(rows), 1 / rows, 1 if rows % 2 else 1 / 2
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
    added, subtracted = deviations[signs > 0].sum(axis=0), deviations[signs < 0].sum(axis=0)
    return (added + subtracted) ** 2 if can_change_sign else added**2 + subtracted**2
