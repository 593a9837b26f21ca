"""`Published`, which answers questions from the folder that a job publishes to.

It reads only numbers that already have their noise, so no question spends any privacy budget. It
picks the files that can answer, works out the intervals, and warns of what could mislead.

A release is one statistic, published once for each step (a stretch of time, such as a day). Its
sketch lays out its counters, and a snapshot holds all of those at one step, with noise. A unit is
the person or thing protected, and its kept events are those within the limit on what it may add.
"""

import copy
import itertools
import logging
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError, finite_number, one_of, whole_number
from fastgame_beam.core.prose import counted, visible
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.intervals import Z_95
from fastgame_beam.core.sketches.key_lists import spelling
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.sketches.ranges import Ranges
from fastgame_beam.core.steps import as_datetime
from fastgame_beam.pipelines.tools.figures.view import ViewSource, read_view
from fastgame_beam.pipelines.tools.reader import grids
from fastgame_beam.pipelines.tools.reader.estimates import from_snapshots
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder, numbers_of
from fastgame_beam.pipelines.tools.reader.nearest_files import answer
from fastgame_beam.pipelines.tools.reader.quantiles import quantiles
from fastgame_beam.pipelines.tools.reader.results import Cell, DatedAnswer, ranked
from fastgame_beam.pipelines.tools.reader.scope import data_warnings, interval_scope
from fastgame_beam.pipelines.tools.reader.spans import Span, Time, When
from fastgame_beam.transforms.answers import Answer
from fastgame_beam.transforms.outputs.release_files import Answers
from fastgame_beam.transforms.planning.timing import describe_lifetime
from fastgame_beam.transforms.storage import folder_path

if TYPE_CHECKING:
    import pyarrow as pa

Rectangle = Mapping[str, Sequence[float | None]]
Bins = Mapping[str, int | Sequence[float]]

QUARTILES = (0.25, 0.5, 0.75)

_LOG = logging.getLogger(__name__)
_NOTED_EDGES = 8


class Published:
    """What a job has published so far, read from its output folder. Asking costs no privacy.

    Answers are lists of named tuples, which `pandas.DataFrame` takes as they are. They are running
    totals, or for a release with a window, totals over that window. A standing query is a key or
    a rectangle that the job lists, and so answers at every step. Every question takes:

    - `step`: the step to answer at; by default the latest that can answer.
    - `at`: a time, for the latest such step that had ended by then.
    - `since`: a step or a time, for the total of the events after it. 0 is the start. For growth
      from one window to the next, give `table` a view with a `change`.

    An answer's `since_step` and `since_time` give the true start of its period, which is earlier
    than `since` if no file of that step can answer, and later if its key or release was added
    after that. They are attributes, and not in the tuple.

    `low` to `high` is a 95% interval for what the job counted. With a unit that is the kept
    events, and for sums the clipped values: the true value of the whole input can lie outside it.

    The reader logs a warning to say so, and also when it moves a range's end to a bin's edge or
    answers at another step than the one expected.

    Args:
        path: The folder that a job, or a composite's `Output`, publishes to. It is read as it
            stands now: make a new reader to see later steps.

    Examples:
        >>> import apache_beam as beam
        >>> from fastgame_beam.core import Privacy
        >>> from fastgame_beam.transforms import Output, PrivateCounts, Steps
        >>> visits = [{"page": "home", "time": "2024-01-01T09:00:00Z"}] * 1000
        >>> counts = PrivateCounts(
        ...     "page",
        ...     ["home", "help"],
        ...     time="time",
        ...     steps=Steps("2024-01-01", "1d", 2),
        ...     privacy=Privacy(rho=0.5),
        ...     output=Output("visits"),
        ... )
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     _ = pipeline | beam.Create(visits) | counts
        >>> (busiest,) = Published("visits").top("counts", 1)
        >>> busiest.query, busiest.step, round(busiest.estimate, -2)
        ('home', 2, 1000.0)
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

    def table(self, view: ViewSource = None, *, smooth: bool = False) -> "pa.Table":
        """The finished figures as an Arrow table, with a row for each figure, key and step.

        Its columns are `figure`, `query`, each field of the key, `step`, `time`, `value`, `low`,
        `high`, `hidden`, `raw`, `smoothed`, `title` and `unit`.

        Args:
            view: A YAML file, or a mapping of the same shape, that says which figures to make. By
                default each release is one.
            smooth: Estimates each value with the help of earlier steps, under a model.
        """
        from fastgame_beam.pipelines.tools.figures.export import table_of

        return table_of(self._folder, read_view(view), smooth=smooth)

    def export(
        self,
        to: str | os.PathLike[str],
        view: ViewSource = None,
        *,
        smooth: bool = False,
        table: str | None = None,
        replace: bool = False,
    ) -> int:
        """Adds the rows of `table(view)` that a target lacks, in one transaction.

        Args:
            to: A `.parquet`, `.csv`, `.duckdb` or `.sqlite` file, or a `postgresql://` address.
            view: As for `table`.
            smooth: As for `table`.
            table: The name of the table in a database; `figures` by default.
            replace: Replaces all the target's rows, as is needed after a change to the view.

        Returns:
            The number of rows that were written.
        """
        from fastgame_beam.pipelines.tools.figures.export import export

        return export(
            self._folder, to, read_view(view), smooth=smooth, table=table, replace=replace
        )

    def ask(
        self,
        release: str,
        queries: Any = None,
        *,
        step: int | None = None,
        at: Time | None = None,
        since: int | Time | None = None,
    ) -> list[DatedAnswer]:
        """Answers one query or a list of them; by default, the standing or discovered ones.

        A query is a key, a vector's entry, a standing rectangle's name, or a rectangle such as
        `{"delay": (60, None)}`: half-open, in the data's units, and whole in any other dimension.
        """
        folder = self._folder
        when = When(step, at, since)
        chosen = folder.release(release)
        # With no queries named, a release file may supply the names: the keys that the job
        # discovered in the data, or its standing queries. Without `since`, that file's rows are the
        # answers.
        lists_its_rows = chosen.sketch.discovers or (since is None and folder.standing(release))
        if queries is None and lists_its_rows:
            span = when.in_releases(folder, release)
            rows = folder.rows(span.step)[release].standing
            names = checked = [row.query for row in rows]
            if chosen.sketch.discovers and not rows:
                _LOG.warning("No key had reached the threshold by step %d.", span.step)
                return []
            if rows and since is None:
                self._note(chosen, when, span, names)
                return self._dated(release, span, [(row.query, *numbers_of(row)) for row in rows])
        # Otherwise the answers are computed, from snapshots or from release files.
        if queries is not None or not chosen.sketch.discovers:
            names, checked = self._checked(chosen, queries)
        span, numbers = answer(folder, chosen, when, checked)
        found = [*zip(names, *numbers.tolist(), strict=True)]
        # NaN marks a key that was added too late for this span, or not discovered in time.
        if missing := [name for name, estimate, *_ in found if math.isnan(estimate)]:
            self._explain(chosen, span, missing, asked=queries is not None)
        self._note(chosen, when, span, names)
        return self._dated(release, span, [row for row in found if not math.isnan(row[1])])

    def top(
        self,
        release: str,
        count: int = 10,
        *,
        step: int | None = None,
        at: Time | None = None,
        since: int | Time | None = None,
    ) -> list[DatedAnswer]:
        """The largest standing or discovered answers, the largest first. Means go by their `low`.

        They are picked for their noisy values, so those near the noise are too high.
        """
        count = whole_number("count", count, 1, 10**9)
        rows = self.ask(release, step=step, at=at, since=since)
        return ranked(rows, self._folder.release(release).sketch)[:count]

    def quantiles(
        self,
        release: str,
        dimension: str,
        shares: float | Iterable[float] = QUARTILES,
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
        chosen, sketch, box = self._box(release, within)
        axis = sketch.names.index(one_of("dimension", dimension, sketch.names))
        asked = [finite_number("share", share) for share in _listed(shares)]
        if not all(0 < share < 1 for share in asked):
            raise FastGameError("A share must be above 0 and below 1, such as 0.5 for the median.")
        span = self._snapshot_span(chosen, When(step, at, since))
        found = quantiles(
            sketch, from_snapshots(self._folder, chosen, span), box, axis, np.array(asked)
        )
        rows = [
            (f"{dimension} p{100 * share:.10g}", value, (high - low) / Z_95 / 2, low, high)
            for share, (value, low, high) in zip(asked, found, strict=True)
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
        """Returns the queries' names, and the queries as `sketch.query` has checked them."""
        sketch = release.sketch
        standing = self._folder.standing(release.name)
        if queries is None:
            if not standing:
                raise FastGameError(
                    f"`{release.name}` has no standing queries. Name a "
                    f"{sketch.query_field} to ask for."
                )
            return list(standing), list(standing.values())
        names = []
        checked = []
        new_queries = []
        known_keys = self._folder.known_keys(release.name)
        for each in _listed(queries):
            # Where queries are not keys, a string can only be the name of a standing query.
            if not sketch.query_field or (sketch.query_field != "key" and isinstance(each, str)):
                names.append(one_of("query", str(each), standing))
                checked.append(standing[names[-1]])
            else:
                each = self._folder.as_key(release.name, each)
                if sketch.query_field == "key" and not isinstance(each, Mapping):
                    each = spelling(each, known_keys)
                checked.append(sketch.query(each))
                names.append(sketch.query_name(each))
                new_queries.append(each)
        _note_moved_edges(sketch, new_queries)
        return names, checked

    def _explain(self, release: Release, span: Span, keys: list[str], *, asked: bool) -> None:
        """Says why some keys have no answer. That is an error if they were asked for by name.

        A listed key has none if it was added after the span. A discovered key has none if its noisy
        count had not passed the threshold for publication, at the span's end or at an earlier step
        that is needed. The error describes the first key only.
        """
        folder = self._folder
        key = keys[0]
        if not release.sketch.discovers:
            if asked:
                words = describe_lifetime(folder.planned(release.name), folder.steps, {key})
                raise FastGameError(" ".join([f"Step {span.step} is too early.", *words]))
        elif not asked:
            _LOG.warning(
                "Left out: %s, not yet published at an earlier step that this period needs.",
                counted(len(keys), "key"),
            )
        elif key in folder.rows(span.step)[release.name].queries:
            raise FastGameError(
                f"`{visible(key)}` had not been published by step {span.since}, or by the earlier "
                "windows that this needs, so its change is not known. Make `since` later."
            )
        else:
            # `reach` is the most that one event adds to a counter, so this is a number of events.
            least = release.threshold(span.step) / release.sketch.reach
            when = "in the period of" if release.selection.periods else "by"
            raise FastGameError(
                f"`{visible(key)}` had not been published {when} step {span.step}, so its count is "
                f"probably under the threshold of {math.ceil(least):,}."
            )

    def _cells(
        self, name: str, bins: Bins | None, within: Rectangle | None, when: When, count: int | None
    ) -> list[Cell]:
        """The `count` densest cells of a grid, or with no `count` all of them."""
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
        rows = self._dated(name, span, answers.columns())
        if count and (weak := sum(r.estimate < grids.tallest_noise(axes) * r.stddev for r in rows)):
            _LOG.warning("Noise alone could explain %d of these %d cells.", weak, len(rows))
        return [
            Cell(*row, rectangle).starting(row.since_step, row.since_time)
            for row, rectangle in zip(rows, rectangles, strict=True)
        ]

    def _box(self, name: str, within: Rectangle | None) -> tuple[Release, Ranges, Ints]:
        """A range release, its sketch, and the rectangle `within` as bins of each dimension."""
        release = self._folder.release(name)
        if not isinstance(sketch := release.sketch, Ranges):
            raise FastGameError(
                f"`{name}` is of `kind: {sketch.kind}`. Quantiles, histograms and the densest "
                "cells need a release of `kind: ranges`."
                + (" Ask this one for a quantile as a key." if sketch.kind == "quantiles" else "")
            )
        box = np.array(sketch.query(within or {}))
        _note_moved_edges(sketch, [within or {}])
        return release, sketch, box

    def _snapshot_span(self, release: Release, when: When) -> Span:
        span = when.in_snapshots(self._folder, release.name)
        self._note(release, when, span)
        return span

    def _note(self, release: Release, when: When, span: Span, names: Iterable[str] = ()) -> None:
        """Logs what a reader could otherwise misunderstand about the answers to come."""
        self._note_scope(release)
        for words in describe_lifetime(
            self._folder.planned(release.name), self._folder.steps, set(names)
        ):
            _LOG.warning(words)
        if note := when.note(self._folder, release.name, span):
            _LOG.warning(note)
        for note in data_warnings(
            self._folder, release.name, _counted_after(release, span), span.step
        ):
            _LOG.warning(note)

    def _note_scope(self, release: Release) -> None:
        scope = interval_scope(self._folder.manifests[-1], release.sketch)
        if scope and scope not in self._scopes_noted:
            self._scopes_noted.add(scope)
            _LOG.warning(scope)

    def _dated(self, release: str, span: Span, rows: Iterable[Sequence[Any]]) -> list[DatedAnswer]:
        """Makes answers from rows of a name, an estimate, a deviation, a low and a high."""
        rows = list(rows)
        starts = self._folder.starts(release, [row[0] for row in rows])
        since = _counted_after(self._folder.release(release), span)
        # A key that was added later has counted only since the step before its first.
        sinces = [max(since, start - 1) for start in starts]
        times = {step: as_datetime(self._folder.steps.end(step)) for step in {span.step, *sinces}}
        return [
            DatedAnswer(release, query, span.step, times[span.step], *numbers).starting(
                since, times[since]
            )
            for (query, *numbers), since in zip(rows, sinces, strict=True)
        ]


def _counted_after(release: Release, span: Span) -> int:
    """Returns the step after which an answer's events begin.

    That is the span's start, except for distinct units in a window. Those are counted afresh at
    each step, so the answer covers the whole window whatever the span is.
    """
    return int(release.window_start(span.step)) if release.sketch.recounts else span.since


def _listed(given: Any) -> list[Any]:
    """An argument that may be one item or several, as a list."""
    single = isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable)
    return [given] if single else list(given)


def _note_moved_edges(sketch: LinearSketch, rectangles: Iterable[Rectangle]) -> None:
    """Warns of the first few ends of ranges that do not lie on an edge between bins."""
    notes: dict[str, None] = {}
    for rectangle in rectangles:
        notes |= dict.fromkeys(sketch.query_notes(rectangle))
        if len(notes) > _NOTED_EDGES:
            break
    for note in list(notes)[:_NOTED_EDGES]:
        _LOG.warning(note)
    if len(notes) > _NOTED_EDGES:
        _LOG.warning("More ends are read as the nearest bin edge.")
