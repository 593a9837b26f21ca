"""Draws one series over time, as a line in its 95% band above an axis of dates.

The band shows how much of the line's movement could be privacy noise. Positions are worked out as
shares of an axis, from 0 to 1, and then scaled to the SVG's square of `SIDE` units.
"""

import itertools
from collections.abc import Sequence
from datetime import datetime, tzinfo
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from matplotlib import dates

from fastgame_beam.pipelines.tools.report.charts import SIDE, Ticks, extent, frame, round_ticks
from fastgame_beam.pipelines.tools.report.markup import tag

# A tick's label, by whether ticks are years, months, days, hours, minutes or seconds apart.
_DATE_FORMATS = ["%Y", "%b", "%-d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
_FIRST_OF_A_LARGER_UNIT = ["", "%Y", "%-d %b", "%-d %b", "%H:%M", "%H:%M"]
_MOST_DATES = 4  # so that they fit a narrow card


class Point(NamedTuple):
    """One step of a series. A `value` of NaN leaves a gap. `reading` is shown on pointing."""

    time: datetime
    low: float
    value: float
    high: float
    reading: str


def series_chart(name: str, points: Sequence[Point], zone: tzinfo, suffix: str = "") -> Element:
    """Draws points in order of time, at least one of which has a value.

    Args:
        name: the series' name, for screen readers.
        points: its steps.
        zone: the time zone of the dates on the axis.
        suffix: what follows each number on the vertical axis, such as `%`.
    """
    seconds = np.array([point.time.timestamp() for point in points])
    across = (seconds - seconds[0]) / max(seconds[-1] - seconds[0], 1e-6)
    numbers = np.array([(point.low, point.value, point.high) for point in points])
    has_value = ~np.isnan(numbers[:, 1])
    bottom, top = extent(numbers[np.isfinite(numbers)])
    heights = (top - numbers.clip(bottom, top)) / (top - bottom)

    shapes = []
    # Each unbroken run of points that have values gets its own band and line.
    for is_drawn, group in itertools.groupby(range(len(points)), has_value.__getitem__):
        if not is_drawn:
            continue
        places = list(group)
        xs = across[places]
        if len(places) == 1:  # a lone point is drawn as a dash, or across the chart if it is all
            half_width = 1 if len(points) == 1 else 0.01
            xs = np.clip([xs[0] - half_width, xs[0] + half_width], 0, 1)
            places *= 2
        lows, values, highs = (_coordinates(xs, line) for line in heights[places].T)
        shapes.append(tag("polygon.band", points=" ".join(highs + lows[::-1])))
        shapes.append(tag("polyline.line", points=" ".join(values)))

    vertical = [(share, label + suffix) for share, label in round_ticks(bottom, top)]
    horizontal = _date_ticks(points[0].time, points[-1].time, zone)
    chart = frame("series", f"{name}, last {points[-1].reading}", shapes, horizontal, vertical)
    # report.js uses these attributes to show the reading of the point under the pointer.
    svg = chart[0]
    svg.set("data-places", " ".join(f"{share:.3f}" for share in across))
    svg.set("data-readings", "|".join(point.reading.replace("|", "/") for point in points))
    return chart


def _coordinates(xs: Sequence[float], ys: Sequence[float]) -> list[str]:
    return [f"{x * SIDE:.0f},{y * SIDE:.0f}" for x, y in zip(xs, ys, strict=True)]


def _date_ticks(first: datetime, last: datetime, zone: tzinfo) -> Ticks:
    """Chooses a few round dates or times from `first` to `last`."""
    if first == last:
        return [(0.5, first.astimezone(zone).strftime("%-d %b %Y"))]
    start, end = dates.date2num([first, last])
    locator = dates.AutoDateLocator(zone, minticks=2, maxticks=2 * _MOST_DATES)
    inside = [day for day in locator.tick_values(first, last) if start <= day <= end]
    # Keep every n-th tick, where -(-a // b) rounds up, so that at most `_MOST_DATES` remain.
    shown = inside[:: -(-len(inside) // _MOST_DATES)] if inside else [start, end]
    formatter = dates.ConciseDateFormatter(
        locator, zone, formats=_DATE_FORMATS, zero_formats=_FIRST_OF_A_LARGER_UNIT
    )
    labels = formatter.format_ticks(shown)
    if labels[0].isalpha():  # a month, whose year no earlier label has given
        labels[0] += dates.num2date(shown[0], zone).strftime(" %Y")
    return [((day - start) / (end - start), text) for day, text in zip(shown, labels, strict=True)]
