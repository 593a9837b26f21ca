"""Builds the figures of a view from an output folder, for the export and the report.

A *view* is a file that says what to show. Each of its *figures* is a published release, a ratio or
a change over time. Raw noisy rows mislead: counts go negative, parts miss their totals, and a ratio
has no interval. This mends that from published numbers alone, so it costs no privacy.

The flow is: `series` reads the rows, `releases` bounds, smooths and reconciles them, `derived`
makes ratios and changes, and this module resolves the view's names and hides rows. Nothing at one
step depends on a later one. Arrays have a row for each step and a column for each key.
"""

import functools
import logging
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask
from fastgame_beam.core.errors import FastGameError, suggest
from fastgame_beam.core.local_calendar import CalendarLength
from fastgame_beam.pipelines.tools.figures import derived
from fastgame_beam.pipelines.tools.figures.estimate import Estimate, take
from fastgame_beam.pipelines.tools.figures.figure import Figure
from fastgame_beam.pipelines.tools.figures.keys import Keys
from fastgame_beam.pipelines.tools.figures.releases import (
    ReleaseEstimates,
    natural_bounds,
    why_not_smoothed,
)
from fastgame_beam.pipelines.tools.figures.view import Change, Ratio, Shown, View
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder

_LOG = logging.getLogger(__name__)

# The rows and the columns to take from one input of a derived figure; -1 where there is none.
_Placement = tuple[Ints, Ints]


def build_figures(
    folder: OutputFolder, view: View, *, smooth: bool = False, first_step: int = 1
) -> list[Figure]:
    """Returns the view's figures, in its order.

    Args:
        smooth: smooths each release for which the view does not say otherwise.
        first_step: the first step that the caller needs. Earlier ones are read, and returned, only
            if a change or the smoother looks back at them.
    """
    listed = view.figures or tuple(Shown(name) for name in folder.release_names)
    builder = _Builder(folder, _with_inputs(folder, listed), smooth, first_step)
    return [builder.figure(shown) for shown in listed]


def _with_inputs(folder: OutputFolder, listed: Iterable[Shown]) -> dict[str, Shown]:
    """Checks the names in a view, and adds an entry for each release that it only refers to."""
    releases = folder.release_names
    entries = {shown.name: shown for shown in listed}

    def visit(shown: Shown, path: tuple[str, ...]) -> None:
        """Checks an entry and its inputs. `path` has the entries above it, to find cycles."""
        if shown.name in path:
            shown.refuse(f"depends on itself, through {', '.join(path)}. Break that circle.")
        if shown.source is None and shown.name not in releases:
            shown.refuse(f"is no release, ratio or change. {suggest(shown.name, releases)}")
        if shown.source and shown.name in releases:
            shown.refuse("is the name of a release. Give this figure another.")
        if shown.adds_up_to and shown.adds_up_to not in releases:
            shown.refuse(
                f"`adds_up_to` must name a release, not `{shown.adds_up_to}`. "
                f"{suggest(shown.adds_up_to, releases)}"
            )
        for name in shown.source.inputs if shown.source else filter(None, [shown.adds_up_to]):
            if name not in entries and name not in releases:
                known = dict.fromkeys([*entries, *releases])
                shown.refuse(f"`{name}` is no figure or release. {suggest(name, known)}")
            visit(entries.setdefault(name, Shown(name)), (*path, shown.name))

    for shown in list(entries.values()):
        visit(shown, ())
    return entries


class _Builder:
    """Makes the figures of one view, and computes each estimate that they share only once."""

    def __init__(
        self, folder: OutputFolder, entries: dict[str, Shown], smooth: bool, first_step: int
    ) -> None:
        self._folder = folder
        self._entries = entries
        releases = {name: shown for name, shown in entries.items() if shown.source is None}
        self._can_smooth = functools.cache(self._check_smoothable)
        asked = (
            name
            for name, shown in releases.items()
            if shown.smooth or (smooth and shown.smooth is None)
        )
        self._smoothed = frozenset(filter(self._can_smooth, asked))
        looks_back = self._smoothed or any(
            shown.smooth or isinstance(shown.source, Change) for shown in entries.values()
        )
        released = folder.released
        needed = released if looks_back else released[bisect_left(released, first_step) :]
        self._steps = np.arange(needed[0], needed[-1] + 1) if needed else np.zeros(0, np.int64)
        self._releases = ReleaseEstimates(folder, releases, self._steps)
        self._estimate = functools.cache(self._make_estimate)
        self._hidden = functools.cache(self._find_hidden)

    def figure(self, shown: Shown) -> Figure:
        estimate = self._estimate(shown.name, self._smoothed)
        hidden = self._hidden(shown.name)
        value, low, high = (
            np.where(hidden, np.nan, array) if hidden.any() else array
            for array in (estimate.value, estimate.low, estimate.high)
        )
        source = shown.source
        return Figure(
            shown.name,
            shown.title or shown.name,
            shown.unit,
            form="change" if isinstance(source, Change) else "ratio" if source else "release",
            relative=isinstance(source, Change) and source.relative,
            releases=self._releases_of(shown.name),
            smoothed=estimate.smoothed,
            key_fields=estimate.keys.fields,
            queries=estimate.keys.queries,
            keys=estimate.keys.parts,
            steps=self._steps,
            present=~np.isnan(estimate.centre),
            hidden=hidden,
            value=value,
            low=low,
            high=high,
            raw=estimate.raw,
        )

    def _check_smoothable(self, release: str) -> bool:
        if reason := why_not_smoothed(self._folder.release(release)):
            _LOG.warning("`%s` is not smoothed, since %s.", release, reason)
        return reason is None

    def _releases_of(self, name: str) -> tuple[str, ...]:
        source = self._entries[name].source
        if source is None:
            return (name,)
        return tuple(dict.fromkeys(r for each in source.inputs for r in self._releases_of(each)))

    def _has_change(self, name: str) -> bool:
        """Whether a figure is a change, or a ratio with a change anywhere among its inputs."""
        source = self._entries[name].source
        if isinstance(source, Ratio):
            return any(map(self._has_change, source.inputs))
        return source is not None

    def _make_estimate(self, name: str, smoothed: frozenset[str]) -> Estimate:
        """Returns a figure's estimate, given which releases are to be smoothed.

        A derived figure first settles the smoothing of its inputs: none if it involves a change,
        and otherwise as its own `smooth` says, if set. It then lines up its two inputs, and divides
        or subtracts. For a change, `first` is the later value and `second` the earlier.
        """
        shown = self._entries[name]
        source = shown.source
        if source is None:
            return self._releases.estimate(name, smoothed)
        if self._has_change(name):
            if shown.smooth:
                shown.refuse(
                    "a change cannot be smoothed: smoothing shrinks the very differences that it "
                    "measures. Remove `smooth`, or take it `over` a longer time."
                )
            smoothed = frozenset()
        elif shown.smooth:
            smoothed = smoothed.union(filter(self._can_smooth, self._releases_of(name)))
        elif shown.smooth is False:
            smoothed = frozenset()

        first, second = (
            self._estimate(each, smoothed).taken(*placement, self._keys(name))
            for each, placement in self._inputs(shown)
        )
        if isinstance(source, Ratio):
            quotient = derived.ratio(first, second)
            # A part that cannot be negative, divided by its own total, lies between 0 and 1.
            is_share = self._entries[source.numerator].adds_up_to == source.denominator
            if is_share and quotient.bounds[0] == 0:
                return replace(quotient, bounds=(0, 1)).bounded()
            return quotient
        second = second.without(
            self._has_short_window(source.of, self._earlier_rows(shown, source))
        )
        subtract = derived.relative_change if source.relative else derived.difference
        return subtract(first, second, never_falls=self._never_falls(source.of))

    def _keys(self, name: str) -> Keys:
        """A figure's keys. Those of a ratio are the finer of its inputs'."""
        source = self._entries[name].source
        if source is None:
            return self._releases.keys(name)
        keys = [self._keys(each) for each in source.inputs]
        return max(keys, key=lambda each: len(each.fields))

    def _inputs(self, shown: Shown) -> list[tuple[str, _Placement]]:
        """Names a derived figure's two inputs, and lines each up with its rows and columns."""
        source = shown.source
        assert source is not None
        keys = self._keys(shown.name)
        rows = np.arange(len(self._steps))
        own_columns = np.arange(len(keys.queries))
        if isinstance(source, Change):
            earlier = self._earlier_rows(shown, source)
            return [(source.of, (rows, own_columns)), (source.of, (earlier, own_columns))]
        inputs = []
        for name in source.inputs:
            other = self._keys(name)
            columns = own_columns if other is keys else keys.columns_in(other)
            if columns is None:
                top, bottom = (f"`{each}` {self._keys(each).describe()}" for each in source.inputs)
                shown.refuse(f"{top}, and {bottom}. One's key fields must be among the other's.")
            inputs.append((name, (rows, columns)))
        return inputs

    def _earlier_rows(self, shown: Shown, change: Change) -> Ints:
        """Finds the row that each row of a change is compared with, or -1 before the first."""
        calendar = self._folder.steps
        release = self._folder.release(self._releases_of(change.of)[0])
        if change.over is None:
            earlier = release.window_start(self._steps) if release.window else self._steps - 1
        else:
            try:
                length = calendar.length_of("over", change.over)
            except FastGameError as error:
                shown.refuse(str(error))
            # `over` is no fixed number of steps, as with a month, so it is counted on the calendar.
            if length is None:
                on_calendar = CalendarLength.parse(change.over, calendar.timezone)
                assert on_calendar is not None
                earlier = calendar.before(self._steps, on_calendar)
            else:
                earlier = self._steps - length
        # Turn steps into row numbers. The slice `[:1]` also works when there are no steps.
        return np.maximum(earlier - self._steps[:1], -1)

    def _has_short_window(self, name: str, rows: Ints) -> Mask:
        """Finds the totals, at some rows, whose window began before their key was first counted.

        Compared with one of those, a full window would read as growth.
        """
        queries = self._keys(name).queries
        none = np.zeros((len(rows), len(queries)), bool)
        if self._entries[name].source is not None:
            return none
        planned = self._folder.planned(name)
        release = planned.release
        if not release.window or not (release.sketch.additive or release.sketch.recounts):
            return none
        steps = self._steps[rows]
        before_window = steps - release.window
        if release.calendar:
            calendar, length = release.calendar
            # Whether the whole calendar window lies after the job's start. If not, -1 marks it
            # short.
            fits = [
                length.after(calendar.end(step), -1) >= calendar.end(0) for step in steps.tolist()
            ]
            before_window = np.where(fits, release.window_start(steps), -1)
        starts = np.array([planned.query_starts.get(query, planned.first) for query in queries])
        return before_window[:, None] < starts - 1

    def _never_falls(self, name: str) -> bool:
        """Whether a figure is a running total to which nothing negative is ever added."""
        if self._entries[name].source is not None:
            return False
        release = self._folder.release(name)
        is_running_total = release.sketch.additive and not release.subtracts
        return is_running_total and natural_bounds(self._folder, name)[0] >= 0

    def _find_hidden(self, name: str) -> Mask:
        """Applies a figure's `hide`. A row derived from a hidden one is hidden too."""
        shown = self._entries[name]
        estimate = self._estimate(name, self._smoothed)
        hidden = np.isinf(estimate.stddev)
        if shown.hide_below is not None:
            hidden |= estimate.value < shown.hide_below
        if shown.max_relative_error is not None:
            hidden |= estimate.stddev > shown.max_relative_error * np.abs(estimate.value)
        for each, placement in self._inputs(shown) if shown.source else ():
            hidden |= take(self._hidden(each).astype(float), *placement) == 1
        return hidden & ~np.isnan(estimate.centre)
