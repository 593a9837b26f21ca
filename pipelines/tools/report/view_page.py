"""Lays out the report of a view, which is the page to send to a reader.

It opens with headline figures and their change, and states the guarantee once. Then each figure has
a chart, or if it has keys, charts of the largest and a table of all.

A view is a file that picks the figures to show. A figure is a release (a published statistic), a
ratio or a change. Its arrays have a row for each step, such as a day, and a column for each key. A
view can hide values that are too small or too uncertain, so that noise is not read as fact.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.steps import as_datetime
from fastgame_beam.pipelines.tools.figures.build import build_figures
from fastgame_beam.pipelines.tools.figures.figure import Figure
from fastgame_beam.pipelines.tools.figures.view import Change, Shown, View
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from fastgame_beam.pipelines.tools.report import wording
from fastgame_beam.pipelines.tools.report.amounts import Amount
from fastgame_beam.pipelines.tools.report.document import document
from fastgame_beam.pipelines.tools.report.history import MAX_SERIES, evenly
from fastgame_beam.pipelines.tools.report.markup import sortable_table, tag
from fastgame_beam.pipelines.tools.report.time_series import Point, series_chart
from fastgame_beam.transforms.planning.timing import window_length
from fastgame_beam.transforms.storage import folder_path

_CHARTS_A_FIGURE = 3
_POINTS_A_CHART = 500
_HIDDEN = "hidden"


@dataclass(frozen=True)
class _Panel:
    """A figure of the view at its latest step.

    Attributes:
        change: how each of its keys moved since the window or step before, if that has a meaning.
        compared_with: that earlier time, in words.
        row: the latest row at which the figure has any key.
        columns: the keys that it has there, with the largest first and the hidden ones last.
    """

    figure: Figure
    change: Figure | None
    compared_with: str
    row: int
    columns: Ints

    @property
    def title(self) -> str:
        figure = self.figure
        return wording.heading_for(figure.name) if figure.title == figure.name else figure.title

    def key(self, column: int) -> str:
        parts = self.figure.keys[column] or (self.figure.queries[column],)
        return " · ".join(part or "(empty)" for part in parts)

    def latest(self, column: int) -> Amount:
        return Amount.of(self.figure, self.row, column)

    def latest_change(self, column: int) -> Amount | None:
        amount = self.change and Amount.of(self.change, self.row, column)
        return amount if amount and amount.is_shown else None


def view_page(path: str, view: View, *, smooth: bool = False) -> str:
    """Returns the HTML for a view of an output folder. A hidden value is nowhere in it."""
    folder = OutputFolder(folder_path(path))
    panels = _panels(folder, view, smooth)
    title = view.title or "Private statistics"
    subtitle = "No step has been released yet."
    if folder.released:
        subtitle = f"Up to {wording.last_moment(folder.steps, folder.released[-1])}"
    header = tag(
        "header",
        tag("h1", title),
        tag("p.subtitle", subtitle),
        tag("div.headlines", *_headlines(folder, panels)),
        _guarantee(folder, panels),
        wording.withdrawal_note(folder),
    )
    return document(title, header, tag("div.sections", *(_section(folder, p) for p in panels)))


def _panels(folder: OutputFolder, view: View, smooth: bool) -> list[_Panel]:
    """Builds a panel for each figure of the view.

    A figure that is a plain release also gets its change, where that has a meaning: relative to the
    window before, or for a running total, the amount added in the last step.
    """
    listed = view.figures or tuple(Shown(name) for name in folder.release_names)
    changes = {}
    for shown in listed:
        if shown.source is None and shown.name in folder.release_names:
            release = folder.release(shown.name)
            if release.window or (release.sketch.additive and not release.resets):
                # The NUL in the name below keeps it from clashing with a figure of the user's.
                source = Change(shown.name, relative=bool(release.window))
                changes[shown.name] = Shown(f"{shown.name}\0change", source, unit=shown.unit)
    built = build_figures(
        folder, replace(view, figures=(*listed, *changes.values())), smooth=smooth
    )
    change_of = dict(zip(changes, built[len(listed) :], strict=True))

    panels = []
    for figure in built[: len(listed)]:
        rows = np.flatnonzero(figure.present.any(axis=1))
        row = int(rows[-1]) if len(rows) else 0
        columns = np.flatnonzero(figure.present[row]) if len(rows) else rows
        if len(columns):
            columns = columns[np.argsort(-np.abs(figure.value[row, columns]), kind="stable")]
        before = f"the {_span(folder, figure) or 'step'} before"
        if figure.smoothed:
            before += ", unsmoothed"
        panels.append(_Panel(figure, change_of.get(figure.name), before, row, columns))
    return panels


def _span(folder: OutputFolder, figure: Figure) -> str | None:
    """The length of time that each of a figure's values covers, unless they are running totals."""
    release = folder.release(figure.releases[0])
    if not release.window:
        return None
    return wording.length_in_words(window_length(release, folder.steps)).removeprefix("1 ")


def _headlines(folder: OutputFolder, panels: list[_Panel]) -> Iterator[Element]:
    """A tile for each figure that is one number. If none is, each figure's largest key has one."""
    filled = [panel for panel in panels if len(panel.columns)]
    single = [panel for panel in filled if len(panel.figure.queries) == 1]
    for panel in single or filled:
        column = panel.columns[0]
        amount = panel.latest(column)
        title = panel.title if single else f"{panel.title}: {panel.key(column)}"
        notes = [f"Likely {amount.interval}"] if amount.is_shown else []
        if (step := int(panel.figure.steps[panel.row])) != folder.released[-1]:
            notes.append(f"As of {wording.last_moment(folder.steps, step)}")
        yield tag(
            "div.card",
            tag("h2", title, _badge(panel.figure)),
            tag("p.big", str(amount) if amount.is_shown else _HIDDEN.capitalize()),
            *(tag("p.note", note) for note in notes),
            _movement(panel.latest_change(column), panel.compared_with),
        )


def _movement(change: Amount | None, compared_with: str) -> Element | None:
    """Words a change, with an arrow only if its interval leaves out zero."""
    if change is None:
        return None
    if not change.differs_from_zero:
        return tag("p.note", f"No clear change on {compared_with} ({change.interval})")
    arrow = "▲" if change.low > 0 else "▼"
    moved = tag("span.moved", f"{arrow} {change}")
    return tag("p.note", moved, f" on {compared_with} ({change.interval})")


def _badge(figure: Figure) -> Element | None:
    return tag("span.badge", "smoothed") if figure.smoothed else None


def _guarantee(folder: OutputFolder, panels: list[_Panel]) -> Element:
    """One plain sentence, with the exact statement and the caveats folded away beneath it."""
    manifest = folder.manifests[-1]
    figures = [panel.figure for panel in panels]
    notes = [
        manifest["guarantee"].replace("`", ""),
        "A band, or a likely range, holds the value that was counted about 19 times in 20. A "
        "change in grey is within the noise.",
    ]
    if manifest["unit"] != "event":
        notes.append(
            f"Only so much of each {manifest['unit']['field']}'s activity is counted, so the true "
            "value can lie outside the band."
        )
    if any(figure.smoothed for figure in figures):
        notes.append(
            "A smoothed figure also draws on earlier steps and on other keys, under a model. Its "
            "change is that of the figure before smoothing."
        )
    if any(figure.hidden.any() for figure in figures):
        notes.append("A hidden value is too small or too uncertain to show.")
    notes.append(f"Dates are in {folder.steps.timezone or 'UTC'}.")
    titles = {name: wording.heading_for(name) for figure in figures for name in figure.releases}
    titles |= {panel.figure.name: panel.title for panel in panels if panel.figure.form == "release"}
    details = tag(
        "details.note",
        tag("summary", "How to read this page"),
        *(tag("p", note) for note in notes),
        wording.clipping_note(folder, titles),
    )
    sentence = tag("p.note", wording.plain_guarantee(manifest))
    return tag("div.promise", sentence, wording.weakness_warning(manifest), details)


def _section(folder: OutputFolder, panel: _Panel) -> Element:
    figure = panel.figure
    has_keys = len(figure.queries) > 1
    span = _span(folder, figure)
    about = f"Each value covers the {span} up to its date." if span else "From the start."
    if figure.form == "change":
        about = "The change up to each date."
    elif folder.release(figure.releases[0]).resets:
        about = "Counted afresh in each period."
    parts = [tag("h2", panel.title, _badge(figure)), tag("p.note", about)]
    charted = [
        column
        for column in panel.columns[:_CHARTS_A_FIGURE]
        if not np.isnan(figure.value[:, column]).all()
    ]
    if charted:
        cards = (_card(folder, panel, column, named=has_keys) for column in charted)
        parts.append(tag("div.cards", *cards))
    else:
        parts.append(tag("p.note", "There is nothing to show yet."))
    if has_keys and len(panel.columns):
        parts += _table(folder, panel)
    return tag("section.wide" if has_keys else "section", *parts)


def _card(folder: OutputFolder, panel: _Panel, column: int, *, named: bool) -> Element:
    figure = panel.figure
    points = []
    for row in evenly(range(panel.row + 1), _POINTS_A_CHART):
        step = int(figure.steps[row])
        amount = Amount.of(figure, row, column)
        text = f"{amount} ({amount.interval})"
        if not amount.is_shown:
            text = _HIDDEN if figure.present[row, column] else "no figure"
        reading = f"{wording.last_moment(folder.steps, step)}: {text}"
        end = as_datetime(folder.steps.end(step))
        points.append(Point(end, amount.low, amount.value, amount.high, reading))
    latest = panel.latest(column)
    caption = tag(
        "figcaption",
        tag("bdi", panel.key(column)),
        tag("span.value", str(latest) if latest.is_shown else _HIDDEN),
    )
    name = panel.key(column) if named else panel.title
    suffix = "%" if latest.unit == "%" else ""
    chart = series_chart(name, points, wording.zone_of(folder.steps), suffix)
    return tag("figure.card", caption if named else None, chart)


def _table(folder: OutputFolder, panel: _Panel) -> list[Element]:
    """The latest value of each key."""

    def cells(column: int) -> list[Element]:
        amount = panel.latest(column)
        row = [tag("td", tag("bdi", panel.key(column))), _cell(amount, _HIDDEN)]
        if panel.change:
            row.append(_cell(panel.latest_change(column), "\N{EN DASH}"))
        return row

    step = int(panel.figure.steps[panel.row])
    headings = [
        wording.heading_for(", ".join(panel.figure.key_fields) or "name"),
        wording.last_moment(folder.steps, step),
    ]
    if panel.change:
        headings.append(f"Change on {panel.compared_with}")
    parts = [sortable_table(headings, map(cells, panel.columns[:MAX_SERIES]))]
    if len(panel.columns) > MAX_SERIES:
        parts.append(tag("p.note", f"The largest {MAX_SERIES:,} of {len(panel.columns):,} keys."))
    return parts


def _cell(amount: Amount | None, otherwise: str) -> Element:
    """A number over its likely range. A change that the noise could explain is grey."""
    if amount is None or not amount.is_shown:
        return tag("td.note", otherwise, data_sort="")
    is_noise = amount.signed and not amount.differs_from_zero
    kind = "td.note" if is_noise else "td.moved" if amount.signed else "td"
    return tag(kind, str(amount), tag("small", amount.interval), data_sort=f"{amount.value:.9g}")
