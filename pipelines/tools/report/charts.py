"""Draws charts as SVG that stretches to any width, with labels in HTML that keep their size.

The report is one HTML file that fetches nothing, so it cannot load a charting library. Text inside
a stretched SVG would be distorted. A `Cell` is one box of a histogram, with its noisy count and 95%
interval. A "share" is a position along an axis, from 0 to 1; SVG's y axis points down.
"""

import math
from collections.abc import Sequence
from xml.etree.ElementTree import Element

import numpy as np

from fastgame_beam.core.prose import rounded
from fastgame_beam.core.steps import format_instant, instant
from fastgame_beam.pipelines.tools.reader.results import Cell
from fastgame_beam.pipelines.tools.report.markup import tag
from fastgame_beam.transforms.answers import Answer

SIDE = 1000  # of every chart's square, in the SVG's own units
# Of a thousand empty cells, this many deviations leave all but one or two blank.
_BLANK_BELOW = 3
_SHADES = 7

Ticks = list[tuple[float, str]]  # a share of the axis, and its label


def moment(row: Answer | Cell) -> str:
    """Formats a row's time, as a bare date if it is midnight."""
    return format_instant(instant(row.time)).removesuffix("T00:00:00Z").replace("T", " ")


def with_error(row: Answer | Cell) -> str:
    """Formats an estimate with its 95% interval: as ±, or by its ends if it is lopsided."""
    if abs(row.high + row.low - 2 * row.estimate) > row.stddev / 10:
        value, low, high = (rounded(x, row.stddev) for x in (row.estimate, row.low, row.high))
        return f"{value} ({low} to {high})"
    return f"{rounded(row.estimate, row.stddev)} ± {rounded(row.high - row.estimate, row.stddev)}"


def bar_chart(cells: Sequence[Cell], name: str) -> Element:
    """Draws a histogram of the dimension `name`, with each bar's 95% interval."""
    start, end = _span(cells, name)
    bottom, top = extent(np.array([(cell.low, cell.high) for cell in cells]))
    shapes = []
    for cell in cells:
        left, right = ((edge - start) / (end - start) for edge in cell.rectangle[name])
        zero, level, low, high = (
            (top - y) / (top - bottom) for y in (0, cell.estimate, cell.low, cell.high)
        )
        shapes += [
            _rect("bar", (left, right), sorted((zero, level)), cell),
            # The interval is drawn over the middle fifth of the bar.
            _rect("whisker", ((3 * left + 2 * right) / 5, (2 * left + 3 * right) / 5), (high, low)),
        ]
    chart = frame(
        "bars", f"Histogram of {name}", shapes, round_ticks(start, end), round_ticks(bottom, top)
    )
    return tag("div", chart, tag("p.axis", name))


def heat_map(cells: Sequence[Cell], across: str, up: str) -> Element:
    """Draws counts over the two dimensions named `across` and `up`.

    Shades go by the logarithm of the count, from what noise could explain to the largest.
    """
    left, right = _span(cells, across)
    bottom, top = _span(cells, up)
    # Leave blank any cell that noise could explain, or whose count rounds to zero.
    shown = [c for c in cells if c.estimate > max(_BLANK_BELOW * c.stddev, 0.5)]
    least = min((cell.estimate for cell in shown), default=1)
    most = max((cell.estimate for cell in shown), default=1)
    # The floor of 1.001 avoids dividing by zero when all the counts are equal.
    ratio = math.log(max(most / least, 1.001))
    shapes = [
        _rect(
            f"shade{min(int(_SHADES * math.log(cell.estimate / least) / ratio), _SHADES - 1)}",
            [(x - left) / (right - left) for x in cell.rectangle[across]],
            [(top - y) / (top - bottom) for y in reversed(cell.rectangle[up])],
            cell,
        )
        for cell in shown
    ]
    label = f"Heat map of {up} against {across}"
    scale = [
        f"{least:,.0f}",
        tag("span.ramp", *(tag(f"i.shade{shade}") for shade in range(_SHADES))),
        f"{most:,.0f} a cell. Blank cells are within the noise of zero.",
    ]
    return tag(
        "div",
        tag("p.axis.up", up),
        frame("heat", label, shapes, round_ticks(left, right), round_ticks(bottom, top)),
        tag("p.axis", across),
        tag("p.legend", *(scale if shown else ["No cell stands out from the noise."])),
    )


def _span(cells: Sequence[Cell], name: str) -> tuple[float, float]:
    """Returns where a sorted grid of cells starts and ends in one dimension."""
    return cells[0].rectangle[name][0], cells[-1].rectangle[name][1]


def extent(numbers: np.ndarray) -> tuple[float, float]:
    """Returns the ends of an axis that takes in zero, and has some length even if all is zero."""
    bottom = min(float(numbers.min()), 0)
    top = max(float(numbers.max()), 0)
    if top > bottom:
        return bottom, top + 0.04 * (top - bottom)
    return bottom, 1


def round_ticks(low: float, high: float) -> Ticks:
    """Chooses about five round values on an axis, with labels such as `20k`."""
    # The gap between ticks is the least of 1, 2, 5 or 10 times a power of ten that gives at most
    # five gaps.
    power = 10.0 ** math.floor(math.log10((high - low) / 5))
    gap = next(power * each for each in (1, 2, 5, 10) if (high - low) / (power * each) <= 5)
    values = np.arange(math.ceil(low / gap), math.floor(high / gap) + 1) * gap
    # Use the largest suffix that the axis reaches twice over, and that needs at most one decimal.
    size, suffix = next(
        (size, suffix)
        for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k"), (1, ""))
        if size == 1 or (gap >= size / 10 and max(-low, high) >= 2 * size)
    )
    ticks = []
    for value in values.tolist():
        label = rounded(value / size, gap / size)
        ticks.append(((value - low) / (high - low), label + suffix if value else label))
    return ticks


def _rect(kind: str, xs: Sequence[float], ys: Sequence[float], cell: Cell | None = None) -> Element:
    """Draws a box of class `kind` between shares of the axes. Hovering shows the `cell`'s value."""
    x, y, right, bottom = (round(share * SIDE, 1) for share in (xs[0], ys[0], xs[1], ys[1]))
    rect = tag(f"rect.{kind}", x=x, y=y, width=f"{right - x:.1f}", height=f"{bottom - y:.1f}")
    if cell:
        where = ", ".join(
            f"{name} {low:.10g} to {high:.10g}" for name, (low, high) in cell.rectangle.items()
        )
        rect.set("data-reading", f"{where}: {with_error(cell)}")
    return rect


def frame(kind: str, label: str, shapes: list[Element], xs: Ticks, ys: Ticks) -> Element:
    """Frames shapes with ticks. The SVG is its first child, and `label` is for screen readers."""
    rules = "".join(f"M0 {(1 - share) * SIDE:.0f}H{SIDE}" for share, _ in ys)
    svg = tag(
        "svg",
        tag("path.rules", d=rules),
        *shapes,
        viewBox=f"0 0 {SIDE} {SIDE}",
        preserveAspectRatio="none",
        role="img",
        aria_label=label,
    )
    return tag(
        f"div.chart.{kind}",
        svg,
        *(tag("span.y", text, style=f"bottom:{share:.1%}") for share, text in ys),
        *(tag("span.x", text, style=f"--at:{share:.1%}") for share, text in xs),
        style=f"--label:{max(len(text) for _, text in ys)}ch",
    )
