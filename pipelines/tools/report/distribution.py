"""Draws the report's histograms and heat maps of a release that counts points in ranges.

The job's listed queries show only a few rectangles. A snapshot (all the release's noisy counters at
one step) can answer any rectangle, so it shows the whole distribution at no cost in privacy.
"""

import itertools
from xml.etree.ElementTree import Element

from fastgame_beam.core.prose import rounded
from fastgame_beam.core.sketches.dimension import Dimension
from fastgame_beam.core.sketches.ranges import Ranges
from fastgame_beam.pipelines.tools.reader.published import Published
from fastgame_beam.pipelines.tools.reader.spans import Span
from fastgame_beam.pipelines.tools.report.charts import bar_chart, heat_map, moment
from fastgame_beam.pipelines.tools.report.markup import tag
from fastgame_beam.transforms.answers import Answer

_MOST_PARTS = 48  # into which an axis is cut
_SHARES = {"Median": 0.5, "90th percentile": 0.9}
_BULK = (0.005, 0.995)  # the quantiles between which an axis is drawn


def distribution(published: Published, release: str, sketch: Ranges, span: Span) -> list[Element]:
    """Draws a heat map for each pair of dimensions, and a histogram for each one."""
    edges = {}
    bars = []
    for name, dimension in zip(sketch.names, sketch.dimensions, strict=True):
        # `first` and `last` bound the axis, and `marks` are the quantiles for the caption.
        first, last, *marks = published.quantiles(
            release, name, [*_BULK, *_SHARES.values()], step=span.step, since=span.since
        )
        edges[name] = _edges(dimension, first.low, last.high)
        cells = published.histogram(release, {name: edges[name]}, step=span.step, since=span.since)
        facts = " ".join(map(_fact, _SHARES, marks))
        bars.append(tag("figure.card", bar_chart(cells, name), tag("figcaption.note", facts)))
    maps = []
    for pair in itertools.combinations(sketch.names, 2):
        bins = {name: edges[name] for name in pair}
        cells = published.histogram(release, bins, step=span.step, since=span.since)
        maps.append(tag("figure.card", heat_map(cells, *pair)))
    events = f"steps {span.since + 1:,} to {span.step:,}" if span.since else "all steps"
    return [
        tag("h3", "Where the points lie"),
        tag(
            "p.note",
            f"The events of {events} up to {moment(first)}, from snapshots. Each axis is cut to "
            "where about 99% of the points are.",
        ),
        tag("div.spread", *(tag("div.column", *each) for each in (maps, bars) if each)),
    ]


def _fact(label: str, row: Answer) -> str:
    value, low, high = (rounded(x, row.stddev) for x in (row.estimate, row.low, row.high))
    return f"{label} {value} ({low} to {high})."


def _edges(dimension: Dimension, low: float, high: float) -> list[float]:
    """Returns the edges of about `_MOST_PARTS` bars or fewer that cover `low` to `high`.

    The release keeps counters for aligned runs of 1, 2, 4, ... bins. A bar that is exactly one such
    run reads the fewest counters, and so has the least noise.
    """
    first, last = dimension.snap((low, high)) if low < high else (0, dimension.bins)
    # The least power of two, in bins, that cuts the range into at most `_MOST_PARTS`.
    size = 1 << ((last - first - 1) // _MOST_PARTS).bit_length()
    indices = range(first // size * size, last + size, size)
    return [dimension.edge(min(index, dimension.bins)) for index in indices]
