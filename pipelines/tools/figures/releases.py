"""Makes the estimates of releases: bounded, smoothed if asked, and adding up to their totals.

A *release* is one published statistic. Each has noise of its own, so as published a count can be
negative, and orders by city do not add up to all orders. This corrects both from published numbers
alone, at no cost in privacy. `build.py` derives ratios and changes from the results.
"""

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.release import Release
from fastgame_beam.pipelines.tools.figures import totals
from fastgame_beam.pipelines.tools.figures.estimate import UNBOUNDED, Estimate, Source, take
from fastgame_beam.pipelines.tools.figures.keys import Keys
from fastgame_beam.pipelines.tools.figures.noise import error_correlation
from fastgame_beam.pipelines.tools.figures.series import read_series
from fastgame_beam.pipelines.tools.figures.smoothing import smooth
from fastgame_beam.pipelines.tools.figures.view import Shown
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder

_HOUR = 3600 * 10**6  # in microseconds
# From a step's length in hours to the number of steps in a day's or a week's rhythm.
_SEASONS: dict[float, int] = {1: 24, 24: 7}


def why_not_smoothed(release: Release) -> str | None:
    """Says why the smoother's model does not fit a release, or returns None if it does."""
    if release.resets and release.resets.longest > 1:
        return "it starts afresh in each period of several steps"
    if not release.subtracts:
        return "it has no `window`, and the past cannot average away a running total's noise"
    return None


def natural_bounds(folder: OutputFolder, name: str) -> tuple[float, float]:
    """Returns the least and the most that a release's true answers can be."""
    sketch = folder.release(name).sketch
    if sketch.kind in ("distinct", "stddevs"):
        return 0, math.inf
    # The bounds to which values are clipped may have changed while the job ran.
    described = [each["releases"][name] for each in folder.manifests if name in each["releases"]]
    clipped_to = [value for each in described if (value := each["sketch"].get("value"))]
    least = min((value["min"] for value in clipped_to), default=0)
    # A mean or a quantile lies within the bounds of its values.
    if not sketch.additive:
        return least, max(value["max"] for value in clipped_to)
    if folder.manifests[-1]["signed"] or sketch.kind == "vector" or least < 0:
        return UNBOUNDED
    return 0, math.inf


class ReleaseEstimates:
    """Reads the releases in `shown` at consecutive `steps`, and makes their estimates.

    A tree is a release together with all that add up to it, directly or through others. Most trees
    are a single release.
    """

    def __init__(self, folder: OutputFolder, shown: Mapping[str, Shown], steps: Ints) -> None:
        self._folder = folder
        self._shown = shown
        self._steps = steps
        self._published = {
            name: Estimate(
                series.keys,
                centre=series.estimate,
                stddev=series.stddev,
                value=series.estimate,
                low=series.low,
                high=series.high,
                raw=series.estimate,
                bounds=self._bounds(name),
            )
            for name, series in read_series(folder, shown, steps).items()
        }
        for name, entry in shown.items():
            if entry.adds_up_to:
                self._check_parts(name, entry.adds_up_to)
        self._with_parts = functools.cache(self._combine_with_parts)
        self._solved = functools.cache(self._solve)

    def estimate(self, name: str, smoothed: Collection[str]) -> Estimate:
        """Returns a release's estimate, given which releases are to be smoothed."""
        root = name
        while total := self._shown[root].adds_up_to:
            root = total
        return self._solved(root, frozenset(self._tree(root)).intersection(smoothed))[name]

    def keys(self, name: str) -> Keys:
        return self._published[name].keys

    def _bounds(self, name: str) -> tuple[float, float]:
        """Returns a release's natural bounds, as overridden by the view's `negative`."""
        low, high = natural_bounds(self._folder, name)
        negative = self._shown[name].negative
        if negative is None:
            return low, high
        return -math.inf if negative else max(low, 0), high

    def _parts_of(self, name: str) -> list[str]:
        return [part for part, entry in self._shown.items() if entry.adds_up_to == name]

    def _tree(self, root: str) -> list[str]:
        """Lists a release and all below it, each total before its parts."""
        return [root, *(name for part in self._parts_of(root) for name in self._tree(part))]

    def _check_parts(self, name: str, total: str) -> None:
        """Refuses an `adds_up_to` that cannot hold.

        Both releases must have answers that can be added, the parts must not be discovered keys,
        the two must cover the same steps, and their keys must pair.
        """
        refuse = self._shown[name].refuse
        planned = [self._folder.planned(each) for each in (name, total)]
        for each in planned:
            if not each.release.sketch.additive:
                refuse(
                    f"the answers of `{each.release.name}` cannot be added. Remove `adds_up_to`."
                )
        if planned[0].release.sketch.discovers:
            refuse(
                "discovered keys leave out those under the threshold, so they do not add up to "
                f"`{total}`. List the keys, or remove `adds_up_to`."
            )
        live = self._steps[planned[0].is_live(self._steps) & planned[1].is_live(self._steps)]
        starts = [np.maximum(each.release.since(live), each.first - 1) for each in planned]
        if not np.array_equal(starts[0], starts[1]):
            refuse(
                f"covers other periods than `{total}`, so it cannot add up to it. The two need the "
                "same `window`, and running totals the same first step."
            )
        keys, total_keys = (self._published[each].keys for each in (name, total))
        if keys.columns_in(total_keys) is None:
            refuse(
                f"{keys.describe()}, and `{total}` {total_keys.describe()}. A total's key fields "
                "must be among those of its parts."
            )

    def _combine_with_parts(self, name: str) -> Estimate:
        """Improves a total by averaging it with the sums of its parts, from the leaves upwards.

        It uses unsmoothed numbers, so smoothing a part does not smooth its total.
        """
        estimate = self._published[name]
        for part in self._parts_of(name):
            estimate = totals.with_parts(estimate, self._with_parts(part), (part, name))
        return estimate

    def _solve(self, root: str, smoothed: frozenset[str]) -> dict[str, Estimate]:
        """Returns the final estimate of each release in the tree under `root`.

        It combines each total with its parts, smooths the releases in `smoothed`, and then goes
        down from the root, fitting each release to its total. Each result records how its error is
        correlated with that of every total above it, which ratios and changes need.
        """
        names = self._tree(root)
        own = {name: self._with_parts(name) for name in names}
        own |= {name: self._smooth(name, own[name]) for name in smoothed}
        between_rows = functools.partial(self._correlation, names)
        one = np.ones(())

        top = own[root]
        if len(names) > 1:
            # Round to a grid on which floating-point sums are exact.
            grid = totals.exact_grid(list(own.values()))
            top = replace(top, value=totals.on_grid(top.value, grid))
        solved = {root: top.with_source(Source(top.stddev, {root: one}, between_rows)).bounded()}
        for name in names[1:]:
            total = solved[self._shown[name].adds_up_to or root]
            fitted, correlation = totals.fit_to_total(own[name], total, grid)
            rows = np.arange(len(self._steps))
            columns = totals.total_columns(fitted, total)
            shared = {name: one}
            # A part's correlation with a higher total is the product of those along the way.
            for above, with_total in total.terms[0].source.shared.items():
                with_total = take(np.broadcast_to(with_total, total.centre.shape), rows, columns)
                shared[above] = correlation * np.nan_to_num(with_total)
            solved[name] = fitted.with_source(Source(fitted.stddev, shared, between_rows)).bounded()
        return solved

    def _smooth(self, name: str, estimate: Estimate) -> Estimate:
        release = self._folder.release(name)
        if not estimate.centre.size:
            return replace(estimate, smoothed=True)
        calendar = self._folder.steps
        hours = (calendar.end(1) - calendar.end(0)) / _HOUR
        season = _SEASONS.get(24 if 23 <= hours <= 25 else hours)  # clocks change on some days
        # Only a window that is a difference of running totals shares noise with its neighbours.
        window = 1 if release.resets or release.sketch.recounts else release.window
        centre, stddev = smooth(estimate.centre, estimate.stddev, season=season, window=window)
        absent = np.isnan(estimate.centre)
        centre[absent] = stddev[absent] = np.nan
        return replace(totals.normal(estimate, centre, stddev), smoothed=True)

    def _correlation(self, tree: list[str], first: Ints, second: Ints) -> Floats:
        """The correlation between rows of a tree's errors, which mix those of all its releases.

        They are usually the same. If not, the least is taken, which widens a change's interval.
        """
        steps = self._steps[first], self._steps[second]
        return np.min([error_correlation(self._folder, name, *steps) for name in tree], axis=0)
