"""Runs one release over the same updates again and again, each time with new noise and hashes."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fastgame_beam.core.cells.local_release import LocalRelease
from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.exact import Rows


def run_trials(
    runs: Iterable[tuple[Release, bytes]], updates: Rows, queries: Sequence[Any], steps: Ints
) -> tuple[Floats, Floats]:
    """Estimates and stated deviations by run, step and query. Runs differ only in seed and key."""
    answers, batches = [], None
    for release, noise_key in runs:
        batches = batches or _batches(release, updates, steps)
        local, estimator = LocalRelease(release, noise_key), release.sketch.estimator(queries)
        by_step = {}
        for step, batch in batches.items():
            local.add(*batch)
            by_step[step] = local.estimate(step, estimator)
        answers.append([by_step[step] for step in steps.tolist()])
    stacked = np.array(answers)
    return stacked[:, :, 0], stacked[:, :, 1]


def _batches(release: Release, updates: Rows, steps: Ints) -> dict[int, tuple[Ints, Ints]]:
    """The steps to read, each with the updates since the last one and their steps."""
    if release.window:  # a window begins at step 1, and subtracts what it read a window ago
        steps = np.concatenate([[1], np.maximum(steps - release.window, 1), steps])
    batches, start = {}, 0
    for step in np.unique(steps).tolist():
        own = slice(start, start := int(updates.steps.searchsorted(step, "right")))
        rows = np.column_stack([updates.items[own], updates.amounts[own]])
        if release.refresh_every > 1:  # it also reads the steps between
            batches[step] = updates.steps[own], rows
        else:
            rows = _summed(rows)
            batches[step] = np.full(len(rows), step), rows
    return batches


def _summed(rows: Ints) -> Ints:
    """One update for each item."""
    if not len(rows):
        return rows
    rows = rows[np.lexsort(rows[:, :-1].T)]
    firsts = np.flatnonzero(np.append(True, np.any(rows[1:, :-1] != rows[:-1, :-1], axis=1)))
    return np.column_stack([rows[firsts, :-1], np.add.reduceat(rows[:, -1], firsts)])
