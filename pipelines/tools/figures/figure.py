"""A finished figure, from which both the exported table and the report are drawn.

A *release* is one statistic that a job publishes, and a *view* is the file that says which
releases, ratios and changes to show. All arithmetic and hiding is done before a `Figure` is made,
so the table and the report cannot disagree.
"""

from dataclasses import dataclass
from typing import Literal

from fastgame_beam.core.compiled import Floats, Ints, Mask


@dataclass(frozen=True)
class Figure:
    """A release, a ratio or a change, as arrays with a row for each step and a column for each key.

    Attributes:
        unit: as the view gives it, or empty.
        relative: whether it is a change as a fraction, so that 0.05 is 5% more.
        releases: the releases that it shows or is derived from.
        smoothed: whether its values rest on the smoother's model.
        key_fields: the input's fields that make a key.
        queries: each column's name, as the release files have it.
        keys: each column's key, with a part for each of `key_fields`.
        steps: each row's step. They are consecutive, and the same for all figures of a view.
        present: where the figure has a row. A withdrawn step has none.
        hidden: the rows that are present and are not to be shown.
        value: NaN where a row is absent or hidden, as are `low` and `high`, its 95% interval.
        raw: the published estimate, or the ratio or change of those, with nothing else done to it.
    """

    name: str
    title: str
    unit: str
    form: Literal["release", "ratio", "change"]
    relative: bool
    releases: tuple[str, ...]
    smoothed: bool
    key_fields: tuple[str, ...]
    queries: list[str]
    keys: list[tuple[str, ...]]
    steps: Ints
    present: Mask
    hidden: Mask
    value: Floats
    low: Floats
    high: Floats
    raw: Floats
