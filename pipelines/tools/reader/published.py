"""The reader of an output folder."""

import copy
import itertools
import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.errors import FastGameError, finite_number, one_of, whole_number
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.intervals import Z_95
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.sketches.ranges import Ranges
from fastgame_beam.core.steps import as_datetime
from fastgame_beam.pipelines.tools.reader import grids
from fastgame_beam.pipelines.tools.reader.estimates import from_snapshots
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from fastgame_beam.pipelines.tools.reader.quantiles import quantiles
from fastgame_beam.pipelines.tools.reader.released import from_releases
from fastgame_beam.pipelines.tools.reader.results import Cell, DatedAnswer
from fastgame_beam.pipelines.tools.reader.scope import interval_scope
from fastgame_beam.pipelines.tools.reader.spans import Span, Time, When
from fastgame_beam.transforms.answers import Answer
from fastgame_beam.transforms.outputs.release_files import Answers
from fastgame_beam.transforms.storage import folder_path

Rectangle = Mapping[str, Sequence[float | None]]
Bins = Mapping[str, int | Sequence[float]]

_LOG = logging.getLogger(__name__)
_NOTED_EDGES = 8
_BOUNDED = (
    "This change comes from release files, so its stddev is an upper bound. Between two steps "
    "that have snapshots, the interval is narrower."
)


class Published:
    """What a job has published so far, read from its output folder. Asking costs no privacy.

    Answers are lists of named tuples, which `pandas.DataFrame` takes as they are. They are running
    totals, or for a release with a window, totals over that window. Every question takes:

        step: the step to answer at; by default the latest that can answer.
        at: a time, for the latest such step that had ended by then.
        since: a step or a time, for the change from then. 0 is the start.

    An answer's `since_step` and `since_time` give the true start of its period, which is earlier
    than `since` if no file of that step can answer. They are attributes, and not in the tuple.

    `low` to `high` is a 95% interval for what the job counted. With a unit that is the kept
    events, and for sums the clipped values: the true value of the whole input can lie outside it.

    That, a moved edge, and a step other than the one expected are logged as warnings.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._folder = OutputFolder(folder_path(path))
        self._scopes_noted: set[str] = set()

    @property
    def manifest(self) -> dict[str, Any]:
        """The latest manifest: the guarantee, and every public parameter now in force."""
        return copy.deepcopy(self._folder.manifests[-1])

    def snapshot_steps(self, release: str) -> list[int]:
        """The steps at which a release can be asked anything."""
        return list(self._folder.snapshots[self._folder.release(release).name])

    def rows(self, release: str | None = None) -> list[Answer]:
        """Every row that was released, or those of one release, in the order of steps."""
        wanted = self._folder.snapshots if release is None else [self._folder.release(release).name]
        for name in wanted:
            self._note_scope(self._folder.release(name))
        return [
            row
            for step in self._folder.released
            for name, rows in self._folder.rows(step).items()
            if name in wanted
            for row in rows.standing + rows.ad_hoc
        ]

    def ask(
        self,
        release: str,
        queries: Any = None,
        *,
        step: int | None = None,
        at: Time | None = None,
        since: int | Time | None = None,
    ) -> list[DatedAnswer]:
        """Answers one query or a list of them; by default, the standing ones.

        A query is a key, a vector's entry, a standing rectangle's name, or a rectangle such as
        `{"delay": (60, None)}`: half-open, in the data's units, and whole in any other dimension.
        """
        folder, when = self._folder, When(step, at, since)
        own = folder.release(release)
        if queries is None and since is None and folder.standing(release):
            span = when.in_releases(folder, release)
            if rows := folder.rows(span.step)[release].standing:
                self._note(own, when, span)
                return [DatedAnswer(*row).starting(*self._start(span)) for row in rows]
        names, checked = self._checked(own, queries)
        span, numbers = self._estimate(own, when, checked)
        self._note(own, when, span)
        return self._dated(release, span, Answers(release, names, *numbers).columns())

    def quantiles(
        self,
        release: str,
        dimension: str,
        shares: float | Iterable[float] = (0.25, 0.5, 0.75),
        *,
        within: Rectangle | None = None,
        step: int | None = None,
        at: Time | None = None,
        since: int | Time | None = None,
    ) -> list[DatedAnswer]:
        """The values of a dimension below which the given shares of the points lie.

        A larger share never has a smaller estimate or bound, in one call or in several.
        The interval may be lopsided, and `stddev` is that of a normal one of the same length.
        """
        own, sketch, box = self._box(release, within)
        axis = sketch.names.index(one_of("dimension", dimension, sketch.names))
        asked = [finite_number("share", share) for share in _listed(shares)]
        if not all(0 < share < 1 for share in asked):
            raise FastGameError("A share must be above 0 and below 1, such as 0.5 for the median.")
        span = self._snapshot_span(own, When(step, at, since))
        found = quantiles(
            sketch, from_snapshots(self._folder, own, span), box, axis, np.array(asked)
        )
        rows = [
            (f"{dimension} p{100 * q:.10g}", x, (b - a) / Z_95 / 2, a, b)
            for q, (x, a, b) in zip(asked, found, strict=True)
        ]
        return self._dated(release, span, rows)

    def histogram(
        self,
        release: str,
        bins: Bins,
        *,
        within: Rectangle | None = None,
        step: int | None = None,
        at: Time | None = None,
        since: int | Time | None = None,
    ) -> list[Cell]:
        """The counts of a grid, with the release's last dimension changing fastest.

        `bins` maps dimensions to a number of equal parts, or to a list of edges.
        """
        return self._cells(release, bins, within, When(step, at, since), None)

    def densest(
        self,
        release: str,
        count: int = 10,
        bins: Bins | None = None,
        *,
        within: Rectangle | None = None,
        step: int | None = None,
        at: Time | None = None,
        since: int | Time | None = None,
    ) -> list[Cell]:
        """The cells with the most points in the grid of `bins`, by default the finest.

        They are picked for their noisy counts, so counts near the noise are too high.
        """
        count = whole_number("count", count, 1, grids.MAX_GRID_CELLS)
        return self._cells(release, bins, within, When(step, at, since), count)

    def _checked(self, release: Release, queries: Any) -> tuple[list[str], list[Any]]:
        """The name of each query, and the form that its sketch gives it."""
        sketch, standing = release.sketch, self._folder.standing(release.name)
        if queries is None:
            if not standing:
                raise FastGameError(
                    f"`{release.name}` has no standing queries. Name a "
                    f"{sketch.query_field} to ask for."
                )
            return list(standing), list(standing.values())
        names, checked, own = [], [], []
        for each in _listed(queries):
            if not sketch.query_field or (sketch.query_field != "key" and isinstance(each, str)):
                names.append(one_of("query", str(each), standing))
                checked.append(standing[names[-1]])
            else:
                checked.append(sketch.query(each))
                names.append(sketch.query_name(each))
                own.append(each)
        _note_moved_edges(sketch, own)
        return names, checked

    def _estimate(self, release: Release, when: When, queries: list[Any]) -> tuple[Span, Floats]:
        """Snapshots have the better error bars, so release files answer only if they come nearer.

        Each end of a span only ever falls back, so the nearer span has the larger sum.
        """
        folder, name, change = self._folder, release.name, when.since is not None
        ever_standing = {
            repr(query)
            for manifest in folder.manifests
            for query in manifest["releases"][name]["queries"].values()
        }
        span = released = _attempt(when.in_snapshots, folder, name)
        if all(repr(query) in ever_standing for query in queries):
            released = _attempt(when.in_releases, folder, name)
        if (
            isinstance(released, Span)
            and not (isinstance(span, Span) and sum(span) >= sum(released))
            and (held := from_releases(folder, release, released, queries, change=change))
        ):
            if held.bounded:
                _LOG.warning(_BOUNDED)
            return released, held.numbers
        if not isinstance(span, Span):
            raise span if isinstance(released, Span) else released
        if span.since and change:
            before, after = (folder.cells(name, step) for step in span)
            noise = release.covariance(np.minimum.outer(span, span), np.maximum.outer(span, span))
            if numbers := release.sketch.change(before, after, noise):
                return span, np.array(numbers)[:, None].repeat(len(queries), 1)
        return span, from_snapshots(folder, release, span)(queries)

    def _cells(
        self, name: str, bins: Bins | None, within: Rectangle | None, when: When, count: int | None
    ) -> list[Cell]:
        release, sketch, box = self._box(name, within)
        if bins is None:
            bins = {n: d.bins for n, d in zip(sketch.names, sketch.dimensions, strict=True)}
        axes = grids.axes_of(sketch, box, bins)
        _note_moved_edges(
            sketch,
            (
                {dimension: pair}
                for dimension, edges in bins.items()
                if isinstance(edges, Iterable)
                for pair in itertools.pairwise(edges)
            ),
        )
        span = self._snapshot_span(release, when)
        estimates = from_snapshots(self._folder, release, span)
        boxes = grids.densest_cells(axes, estimates, count) if count else grids.all_cells(axes)
        rectangles = [
            {
                label: (dimension.edge(low), dimension.edge(high))
                for label, dimension, (low, high) in zip(
                    sketch.names, sketch.dimensions, edges, strict=True
                )
                if label in bins or label in (within or ())
            }
            for edges in boxes.tolist()
        ]
        answers = Answers(name, [*map(sketch.query_name, rectangles)], *estimates([*boxes]))
        rows, start = self._dated(name, span, answers.columns()), self._start(span)
        if count and (weak := sum(r.estimate < grids.tallest_noise(axes) * r.stddev for r in rows)):
            _LOG.warning("Noise alone could explain %d of these %d cells.", weak, len(rows))
        return [Cell(*row, own).starting(*start) for row, own in zip(rows, rectangles, strict=True)]

    def _box(self, name: str, within: Rectangle | None) -> tuple[Release, Ranges, Ints]:
        release = self._folder.release(name)
        if not isinstance(sketch := release.sketch, Ranges):
            raise FastGameError(
                f"`{name}` is of `kind: {sketch.kind}`. Quantiles, histograms and the densest "
                "cells need a release of `kind: ranges`."
            )
        box = np.array(sketch.query(within or {}))
        _note_moved_edges(sketch, [within or {}])
        return release, sketch, box

    def _snapshot_span(self, release: Release, when: When) -> Span:
        span = when.in_snapshots(self._folder, release.name)
        self._note(release, when, span)
        return span

    def _note(self, release: Release, when: When, span: Span) -> None:
        self._note_scope(release)
        if note := when.note(self._folder, release.name, span):
            _LOG.warning(note)

    def _note_scope(self, release: Release) -> None:
        scope = interval_scope(self._folder.manifests[-1], release.sketch)
        if scope and scope not in self._scopes_noted:
            self._scopes_noted.add(scope)
            _LOG.warning(scope)

    def _start(self, span: Span) -> tuple[int, datetime]:
        return span.since, as_datetime(self._folder.steps.end(span.since))

    def _dated(self, release: str, span: Span, rows: Iterable[Sequence[Any]]) -> list[DatedAnswer]:
        """From each row's name and four numbers."""
        time, start = as_datetime(self._folder.steps.end(span.step)), self._start(span)
        return [
            DatedAnswer(release, query, span.step, time, *numbers).starting(*start)
            for query, *numbers in rows
        ]


def _attempt(
    find: Callable[[OutputFolder, str], Span], folder: OutputFolder, release: str
) -> Span | FastGameError:
    try:
        return find(folder, release)
    except FastGameError as error:
        return error


def _listed(given: Any) -> list[Any]:
    single = isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable)
    return [given] if single else list(given)


def _note_moved_edges(sketch: LinearSketch, rectangles: Iterable[Rectangle]) -> None:
    notes: dict[str, None] = {}
    for rectangle in rectangles:
        notes |= dict.fromkeys(sketch.query_notes(rectangle))
        if len(notes) > _NOTED_EDGES:
            break
    for note in list(notes)[:_NOTED_EDGES]:
        _LOG.warning(note)
    if len(notes) > _NOTED_EDGES:
        _LOG.warning("More ends are read as the nearest bin edge.")
