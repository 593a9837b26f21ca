"""Lays out the default HTML report: the privacy guarantee, then every release as published.

It lets whoever runs a job check all of its output. (`view_page.py` makes the page for readers, from
a "view" file that picks what to show.) It reads only the public output folder.

A release is one statistic, published once for each step, such as a day. Its standing queries are
answered at every step, and ad hoc ones once. The manifest holds the job's public settings. Epsilon,
delta and rho measure the privacy budget: smaller is more private.
"""

import json
import math
from datetime import UTC
from typing import Any
from xml.etree.ElementTree import Element

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.prose import counted, rounded
from fastgame_beam.core.sketches.profile import profile_of
from fastgame_beam.core.sketches.ranges import Ranges
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from fastgame_beam.pipelines.tools.reader.published import Published
from fastgame_beam.pipelines.tools.reader.scope import limit_in_words
from fastgame_beam.pipelines.tools.reader.spans import When
from fastgame_beam.pipelines.tools.report.charts import moment, with_error
from fastgame_beam.pipelines.tools.report.distribution import distribution
from fastgame_beam.pipelines.tools.report.document import document
from fastgame_beam.pipelines.tools.report.history import (
    MAX_AD_HOC,
    MAX_SERIES,
    History,
    by_size,
    evenly,
    read_histories,
)
from fastgame_beam.pipelines.tools.report.markup import sortable_table, tag
from fastgame_beam.pipelines.tools.report.time_series import Point, series_chart
from fastgame_beam.pipelines.tools.report.wording import (
    clipping_note,
    heading_for,
    protected_length,
    weakness_warning,
    withdrawal_note,
)
from fastgame_beam.transforms.answers import Answer
from fastgame_beam.transforms.planning.planned_release import PlannedRelease
from fastgame_beam.transforms.planning.timing import describe_lifetime, window_length
from fastgame_beam.transforms.storage import folder_path

_SHOWN_AT_FIRST = 12
_POINTS_A_RELEASE = 40_000
_POINTS_A_SERIES = 500


def report_page(path: str) -> str:
    """Returns the HTML for an output folder. The page may run its own script, and fetch nothing."""
    folder = OutputFolder(folder_path(path))
    published = Published(path)
    histories, steps_read = read_histories(folder)
    sections = (
        _section(folder, published, folder.planned(name), history)
        for name, history in histories.items()
    )
    title = f"Private statistics: {', '.join(histories)}"
    return document(title, _header(folder, steps_read), *sections)


def _header(folder: OutputFolder, steps_read: int) -> Element:
    """Shows the guarantee, the job's main settings, and how to read the page."""
    manifest = folder.manifests[-1]
    released = len(folder.released)
    steps = manifest["steps"]
    protected, warnings = _protection(manifest)
    facts = {
        "Protects": protected,
        "Epsilon": f"{manifest['epsilon']:.5g}",
        "Delta": f"{manifest['delta']:g}",
        "Rho": f"{manifest['rho']:.5g}",
        **_whole_horizon(manifest),
        "Steps released": f"{released:,}"
        + (f" of {steps['count']:,}" if steps["count"] else ", with no end"),
        "Step": f"{steps['every']} from {steps['start'].removesuffix('T00:00:00Z')}",
        **({"Calendar": steps["timezone"]} if "timezone" in steps else {}),
    }
    reading = (
        "Every number has noise added. A band, or a ± figure, is a 95% interval: about 19 times "
        "in 20, it holds the value that was counted before the noise. Times are in UTC."
    )
    if steps_read < released:
        reading += f" This page draws on {steps_read:,} evenly spaced steps of those released."
    return tag(
        "header",
        tag("h1", "Private statistics"),
        tag(
            "div.card.guarantee",
            tag("p", manifest["guarantee"].replace("`", "")),
            weakness_warning(manifest),
            tag("dl", *(tag("div", tag("dt", k), tag("dd", v)) for k, v in facts.items())),
        ),
        tag("p.note", reading if released else "No step has been released yet."),
        *(tag("p.warning", warning) for warning in warnings),
        clipping_note(folder, {name: heading_for(name) for name in folder.snapshots}),
        withdrawal_note(folder),
        tag(
            "nav",
            *(tag("a", heading_for(name), href=f"#release-{name}") for name in folder.snapshots),
        ),
    )


def _protection(manifest: dict[str, Any]) -> tuple[str, list[str]]:
    """Returns what is protected, in words, and the warnings that follow from it.

    A job protects single events, or a unit such as a customer. A unit is limited either to
    `max_events` in all, or to an allowance in each period (`per`). With an allowance, `protect`
    says what the budget covers: `all` time, one `period`, or a stated length of time.
    """
    if (unit := manifest["unit"]) == "event":
        return "one event", []
    field = unit["field"]
    kept = f"Every figure and band is for the kept events: {limit_in_words(unit).replace('`', '')}."
    if "max_events" in unit:
        return f"one {field}, up to {counted(unit['max_events'], 'event')}", [
            f"{kept} Later ones are left out, so the true value can lie outside the band, and a "
            "line can level off or fall while the truth does not."
        ]
    kept += " The rest are left out, so the true value can lie outside the band."
    term = protected_length(unit)
    if term is None:
        return f"all that one {field} does", [kept]
    return f"what one {field} does in one period of {term}", [
        kept,
        f"Only one period is protected at this epsilon. A {field} that is active in many is "
        "protected far less: each adds its rho.",
    ]


def _whole_horizon(manifest: dict[str, Any]) -> dict[str, str]:
    """Returns the budget summed over all the job's periods, if the manifest states one."""
    if not (whole := manifest.get("whole_horizon")):
        return {}
    return {f"Rho over {counted(whole['periods'], 'period')}": f"{whole['rho']:.5g}"}


def _section(
    folder: OutputFolder, published: Published, planned: PlannedRelease, history: History
) -> Element:
    release = planned.release
    parts = [
        tag("h2", heading_for(release.name)),
        tag("p.note", _about(folder, planned).replace("`", "")),
    ]
    parts += _series(planned, history)
    if folder.released and not history.series and not planned.queries:
        found = "No key has reached the threshold."
        parts.append(tag("p.note", found if planned.publishes else "It has no standing queries."))
    if isinstance(release.sketch, Ranges):
        parts += _distribution(folder, published, release.name, release.sketch)
    return tag("section", *parts, *_ad_hoc(history), id=f"release-{release.name}")


def _about(folder: OutputFolder, planned: PlannedRelease) -> str:
    """Says what a release counts, and over what time."""
    release = planned.release
    manifest = folder.manifests[-1]
    period = "as running totals" if release.sketch.additive else "of all events so far"
    if release.window:
        period = f"over a sliding window of {window_length(release, folder.steps)}"
    elif release.resets:
        period = "counted afresh in each period"
    share = release.budget.rho / manifest["rho"]
    words = [f"{profile_of(release.sketch).title}, {period}. {100 * share:.3g}% of the budget."]
    if release.sketch.discovers and folder.released:
        # `reach` is the most that one event adds to a counter, so this is a number of events.
        least = release.threshold(planned.last or folder.released[-1]) / release.sketch.reach
        words.append(
            "A key is shown once its noisy count reaches a threshold, last "
            f"{math.ceil(least):,}, so figures near that run high."
        )
    words += describe_lifetime(planned, folder.steps)
    return " ".join(words)


def _series(planned: PlannedRelease, history: History) -> list[Element]:
    """Draws a card for each standing query. Where they are many, the largest come first."""
    release = planned.release
    series = list(history.series.items())
    if len(series) > _SHOWN_AT_FIRST or release.sketch.discovers:
        # `by_size` sorts rows, so sort each series' last row and map back by identity.
        by_last_row = {id(rows[-1]): (query, rows) for query, rows in series}
        last_rows = by_size([rows[-1] for _, rows in series], release.sketch)
        series = [by_last_row[id(row)] for row in last_rows[:MAX_SERIES]]
    parts = []
    if (count := len(history.series) + len(history.minor)) > _SHOWN_AT_FIRST:
        order = f"{count:,} series, the largest first."
        if count > MAX_SERIES:
            order = f"The largest {MAX_SERIES:,} of {count:,} series."
        if not release.sketch.additive:
            order += " They go by the low end of their intervals."
        search = tag("input", type="search", placeholder="Find a key", aria_label="Find a key")
        parts.append(tag("p.finder.note", search, order))
    points = min(_POINTS_A_RELEASE // max(len(series), 1), _POINTS_A_SERIES)
    if any(len(rows) > points for _, rows in series):
        parts.append(tag("p.note", f"Each line is drawn through {points} evenly spaced steps."))
    cards = [
        tag(
            "figure.card",
            tag(
                "figcaption",
                tag("bdi", name or "(empty)"),
                tag("span.value", with_error(rows[-1]), title=f"At {moment(rows[-1])}"),
            ),
            _caption(planned, name, json.loads(query)),
            series_chart(name, [_point(row) for row in evenly(rows, points)], UTC),
        )
        for (name, query), rows in series
    ]
    return [*parts, tag("div.cards", *cards, data_page=_SHOWN_AT_FIRST)] if cards else []


def _point(row: Answer) -> Point:
    return Point(row.time, row.low, row.estimate, row.high, f"{moment(row)}: {with_error(row)}")


def _caption(planned: PlannedRelease, name: str, query: Any) -> Element | None:
    """Returns a note for a chart: when its key began to count, or else what its query means."""
    caption = None if query is None else profile_of(planned.release.sketch).caption(query)
    if name in planned.query_starts:
        caption = f"Counts from step {planned.query_starts[name]:,}."
    return tag("div.note", caption) if caption else None


def _distribution(
    folder: OutputFolder, published: Published, name: str, sketch: Ranges
) -> list[Element]:
    """Draws a range release's latest window, or all its events if no window can be answered."""
    if not folder.snapshots[name]:
        picture = "heat map" if len(sketch.names) > 1 else "histogram"
        return [tag("p.note", f"A {picture} needs a snapshot, and none has been published.")]
    try:
        span = When().in_snapshots(folder, name)
    except FastGameError:  # no two snapshots are a window apart
        span = When(since=0).in_snapshots(folder, name)
    return distribution(published, name, sketch, span)


def _ad_hoc(history: History) -> list[Element]:
    """Lists the answers to ad hoc queries, with the latest first."""

    def cells(row: Answer) -> list[Element]:
        low = rounded(row.low, row.stddev)
        high = rounded(row.high, row.stddev)
        return [
            tag("td", tag("bdi", row.query)),
            tag("td", moment(row), data_sort=row.step),
            tag("td", rounded(row.estimate, row.stddev), data_sort=row.estimate),
            tag("td", f"{low} to {high}", data_sort=row.low),
        ]

    if not (rows := history.ad_hoc):
        return []
    headings = ("Query", "Time", "Estimate", "95% interval")
    title = "Ad hoc answers"
    if len(rows) == MAX_AD_HOC:
        title += f": the latest {MAX_AD_HOC}"
    return [tag("h3", title), sortable_table(headings, map(cells, reversed(rows)))]
