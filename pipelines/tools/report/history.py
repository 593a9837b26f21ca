"""Reads a bounded sample of a job's published rows, for the report's charts over time.

A job may have published many keys at each of many steps (days, say), which is more than a browser
can show. So only the largest queries of each release (statistic) are kept, at evenly spaced steps.
A standing query is answered at every step, and an ad hoc query was asked once of a running job.
"""

import json
from bisect import bisect_left, bisect_right
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from fastgame_beam.pipelines.tools.reader.results import ranked
from fastgame_beam.transforms.answers import Answer

MAX_ROWS_READ = 200_000
MAX_SERIES = 1000
MAX_AD_HOC = 200
_FEWEST_STEPS = 12

_Item = TypeVar("_Item")


@dataclass
class History:
    """The rows of one release that the page shows.

    Attributes:
        series: each standing query's answers, by its name and its meaning as JSON. A name may have
            been reused for another query.
        ad_hoc: the latest answers to ad hoc queries.
        minor: the queries that have no series, since they are not among the largest.
    """

    series: dict[tuple[str, str], list[Answer]] = field(default_factory=dict)
    ad_hoc: deque[Answer] = field(default_factory=lambda: deque(maxlen=MAX_AD_HOC))
    minor: set[str] = field(default_factory=set)


def evenly(items: Sequence[_Item], most: int) -> Sequence[_Item]:
    """Picks at most so many evenly spaced items, with the first and the last."""
    if len(items) <= most:
        return items
    return [items[i] for i in np.linspace(0, len(items) - 1, most).round().astype(int)]


def read_histories(folder: OutputFolder) -> tuple[dict[str, History], int]:
    """Returns each release's history, and how many steps were read for them."""
    histories = {name: History() for name in folder.snapshots}
    # A release may be added or retired part way, so its own first and last steps are always read.
    first_steps = set()
    ending_at: defaultdict[int, list[str]] = defaultdict(list)
    for name in histories:
        if steps_of_release := _released_steps(folder, name):
            first_steps.add(steps_of_release[0])
            ending_at[steps_of_release[-1]].append(name)

    # A release's last step decides which queries are shown, and how many steps can be afforded.
    already_read = {step: folder.rows(step) for step in ending_at}
    rows_a_step = 0
    for step, names in ending_at.items():
        for name in names:
            rows = by_size(already_read[step][name].standing, folder.release(name).sketch)
            histories[name].minor = {row.query for row in rows[MAX_SERIES:]}
            rows_a_step += len(rows)
    spaced = evenly(folder.released, max(MAX_ROWS_READ // max(rows_a_step, 1), _FEWEST_STEPS))

    steps = sorted({*spaced, *first_steps, *ending_at})
    for step in steps:
        for name, step_rows in (already_read.pop(step, None) or folder.rows(step)).items():
            history = histories[name]
            history.ad_hoc += step_rows.ad_hoc
            for row in step_rows.standing:
                if row.query not in history.minor:
                    meaning = json.dumps(step_rows.queries.get(row.query))
                    history.series.setdefault((row.query, meaning), []).append(row)
    return histories, len(steps)


def _released_steps(folder: OutputFolder, name: str) -> Sequence[int]:
    """Returns the released steps from when a release was added until it was retired."""
    planned = folder.planned(name)
    released = folder.released
    stop = len(released) if planned.last is None else bisect_right(released, planned.last)
    return released[bisect_left(released, planned.first) : stop]


def by_size(rows: Sequence[Answer], sketch: LinearSketch) -> list[Answer]:
    """Sorts answers with the largest first. A total that is far below zero is large too."""
    if sketch.additive:
        return sorted(rows, key=lambda row: -abs(row.estimate))
    return ranked(rows, sketch)
