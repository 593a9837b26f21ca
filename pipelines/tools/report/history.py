"""Gathers the rows that a page can hold, however many were released."""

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
    """One release's rows, in series by name and by query as JSON, since a name may be reused.

    `minor` names the queries that are not among the largest at its last step, and have no series.
    """

    series: dict[tuple[str, str], list[Answer]] = field(default_factory=dict)
    ad_hoc: deque[Answer] = field(default_factory=lambda: deque(maxlen=MAX_AD_HOC))
    minor: set[str] = field(default_factory=set)


def evenly(items: Sequence[_Item], most: int) -> Sequence[_Item]:
    """At most so many evenly spaced items, with the first and the last."""
    if len(items) <= most:
        return items
    return [items[i] for i in np.linspace(0, len(items) - 1, most).round().astype(int)]


def read_histories(folder: OutputFolder) -> tuple[dict[str, History], int]:
    """Each release's history, and how many steps were read for them."""
    histories = {name: History() for name in folder.snapshots}
    released, firsts, lasts = folder.released, set(), defaultdict[int, list[str]](list)
    for name in histories:
        planned = folder.planned(name)
        stop = len(released) if planned.last is None else bisect_right(released, planned.last)
        if own := released[bisect_left(released, planned.first) : stop]:
            firsts.add(own[0])
            lasts[own[-1]].append(name)
    rows_a_step, read = 0, {step: folder.rows(step) for step in lasts}
    for step, names in lasts.items():
        for name in names:
            rows = by_size(read[step][name].standing, folder.release(name).sketch)
            histories[name].minor = {row.query for row in rows[MAX_SERIES:]}
            rows_a_step += len(rows)
    spaced = evenly(released, max(MAX_ROWS_READ // max(rows_a_step, 1), _FEWEST_STEPS))
    steps = sorted({*spaced, *firsts, *lasts})
    for step in steps:
        for name, own_rows in (read.pop(step, None) or folder.rows(step)).items():
            history = histories[name]
            history.ad_hoc += own_rows.ad_hoc
            for row in own_rows.standing:
                if row.query not in history.minor:
                    meaning = json.dumps(own_rows.queries.get(row.query))
                    history.series.setdefault((row.query, meaning), []).append(row)
    return histories, len(steps)


def by_size(rows: Sequence[Answer], sketch: LinearSketch) -> list[Answer]:
    """A total that is far below zero is large too."""
    if sketch.additive:
        return sorted(rows, key=lambda row: -abs(row.estimate))
    return ranked(rows, sketch)
