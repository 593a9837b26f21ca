"""Runs one release over the same updates again and again, each time with new noise and hashes.

One run shows only one draw of the noise, so `fastgame evaluate` needs many to measure error and
coverage. They use the real counters and noise, in this process. An *update* is a row that an event
adds to a release: an item, such as a key's fingerprint, and an amount.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fastgame_beam.core.cells.local_release import LocalDiscovery, LocalRelease
from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.discovered import Discovered
from fastgame_beam.core.sketches.exact import Rows


def run_trials(
    runs: Iterable[tuple[Release, bytes]], updates: Rows, queries: Sequence[Any], steps: Ints
) -> tuple[Floats, ...]:
    """Returns the estimator's arrays (estimates, deviations and so on) by run, step and query.

    Each run is a release and its noise key. The releases differ only in their hash seeds.
    """
    answers, batches = [], None
    for release, noise_key in runs:
        batches = batches or _batches(release, updates, steps)
        local, estimator = LocalRelease(release, noise_key), release.sketch.estimator(queries)
        by_step = {}
        for step, batch in batches.items():
            local.add(*batch)
            by_step[step] = local.estimate(step, estimator)
        answers.append([by_step[step] for step in steps.tolist()])
    # The axes are run, step, kind of array and query. Split them by kind of array.
    return (*np.moveaxis(np.array(answers), 2, 0),)


def discovery_trials(
    runs: Iterable[tuple[Release, bytes]], updates: Rows, keys: Sequence[str], steps: Ints
) -> tuple[tuple[Floats, ...], list[list[str]]]:
    """Runs a release that discovers keys, as `run_trials` does any other.

    Returns the estimates, deviations, lows and highs, which are NaN until a key is published, and
    for each run the keys that it had published by the last step.
    """
    answers, found, absent = [], [], (np.nan,) * 4
    for release, noise_key in runs:
        assert isinstance(release.sketch, Discovered)
        local, by_step = LocalDiscovery(release, release.sketch, noise_key), []
        local.add(updates.steps, np.column_stack([updates.items, updates.amounts]))
        for step in steps.tolist():
            published = local.published(step)
            by_step.append(np.array([published.get(key, absent) for key in keys]))
        answers.append(by_step)
        found.append([*published])
    return (*np.moveaxis(np.array(answers), 3, 0),), found


def _batches(release: Release, updates: Rows, steps: Ints) -> dict[int, tuple[Ints, Ints]]:
    """Maps each step to read to the updates since the previous read, as (their steps, rows).

    Where only their total matters, updates are merged by item and dated at the read, for speed.
    """
    if release.subtracts:  # it begins at step 1, and subtracts what it read earlier
        steps = np.concatenate([[1], np.maximum(release.since(steps), 1), steps])
    batches, start = {}, 0
    for step in np.unique(steps).tolist():
        end = int(updates.steps.searchsorted(step, "right"))
        span = slice(start, end)
        start = end
        rows = np.column_stack([updates.items[span], updates.amounts[span]])
        if release.refresh_every > 1:  # it also reads the steps between
            batches[step] = updates.steps[span], rows
        else:
            rows = _summed(rows)
            batches[step] = np.full(len(rows), step), rows
    return batches


def _summed(rows: Ints) -> Ints:
    """Adds up the amounts of equal items, which leaves one update for each."""
    if not len(rows):
        return rows
    rows = rows[np.lexsort(rows[:, :-1].T)]
    # The last column is the amount. `firsts` are the rows at which a new item begins.
    firsts = np.flatnonzero(np.append(True, np.any(rows[1:, :-1] != rows[:-1, :-1], axis=1)))
    return np.column_stack([rows[firsts, :-1], np.add.reduceat(rows[:, -1], firsts)])
