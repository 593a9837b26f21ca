"""Gathers the rows that a page can hold, however many were released."""

import json
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from fastgame_beam.transforms.answers import Answer

MAX_ROWS_READ = 200_000
MAX_AD_HOC = 200
_FEWEST_STEPS = 12

_Item = TypeVar("_Item")


@dataclass
class History:
    """One release's rows, in series by name and by query as JSON, since a name may be reused."""

    series: dict[tuple[str, str], list[Answer]] = field(default_factory=dict)
    ad_hoc: deque[Answer] = field(default_factory=lambda: deque(maxlen=MAX_AD_HOC))


def evenly(items: Sequence[_Item], most: int) -> Sequence[_Item]:
    """At most so many evenly spaced items, with the first and the last."""
    if len(items) <= most:
        return items
    return [items[i] for i in np.linspace(0, len(items) - 1, most).round().astype(int)]


def read_histories(folder: OutputFolder) -> tuple[dict[str, History], int]:
    """Each release's history, and how many steps were read for them."""
    histories = {name: History() for name in folder.snapshots}
    rows_a_step = max(sum(len(folder.standing(name)) for name in histories), 1)
    steps = evenly(folder.released, max(MAX_ROWS_READ // rows_a_step, _FEWEST_STEPS))
    for step in steps:
        for name, rows in folder.rows(step).items():
            history = histories[name]
            history.ad_hoc += rows.ad_hoc
            for row in rows.standing:
                meaning = json.dumps(rows.queries.get(row.query))
                history.series.setdefault((row.query, meaning), []).append(row)
    return histories, len(steps)
