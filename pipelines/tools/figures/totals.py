"""Makes parts add up to their totals, by weighted least squares, one step at a time.

`adds_up_to` arranges releases in a tree, with the coarsest total at the root. Two passes solve it:

1. Upwards, `with_parts` averages a total with the sum of its parts, each weighted by the inverse of
   its variance. The sum is a second, independent measurement of the total.
2. Downwards, `fit_to_total` shares the gap that is left among the parts, by their variances.

Parts that cannot be negative are then projected onto the set of those that add up and are not.
Clipping them first would bias their sum upwards, and with it the total.

Each release (published statistic) has noise of its own, so without this, orders by city would not
add up to all orders. An estimate's `centre` is unclipped, and its `value` is what is shown.
"""

import logging
from dataclasses import replace

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints, Mask
from fastgame_beam.core.sketches.intervals import Z_95
from fastgame_beam.pipelines.tools.figures.estimate import Estimate

_LOG = logging.getLogger(__name__)
_REAL_GAP = 4  # standard deviations, beyond which noise does not explain a gap
_CHANCE_GAPS = 0.001  # the share of totals with such a gap that passes without a warning
_LEAST_VARIANCE = 1e-250
_GRID_BITS = 48  # of the 53 in a float


def total_columns(parts: Estimate, total: Estimate) -> Ints:
    """Returns the column of each part's total, or -1 if it has none."""
    columns = parts.keys.columns_in(total.keys)
    assert columns is not None  # a view whose keys cannot be paired was refused
    return columns


class Groups:
    """Pairs each part that has a row with the row of its total at the same step.

    Attributes:
        cells: which entries of the parts' arrays have a total.
        totals: for each of those, the place of its total in the flattened array of totals.
    """

    def __init__(self, parts: Estimate, total: Estimate) -> None:
        columns = total_columns(parts, total)
        step_count, total_count = total.centre.shape
        self._size = total.centre.size
        places = np.arange(step_count)[:, None] * total_count + columns
        self.cells: Mask = ~np.isnan(parts.centre) & (columns >= 0)
        # Of those, keep the ones whose total has a number at that step.
        self.cells[self.cells] = ~np.isnan(total.centre.ravel()[places[self.cells]])
        self.totals: Ints = places[self.cells]

    def sum(self, values: Floats) -> Floats:
        """Adds up one value for each of `cells`, into a flat array of totals."""
        return np.bincount(self.totals, values, self._size).astype(float)

    def spread(self, of_totals: Floats) -> Floats:
        """Gives each of `cells` the value of its total."""
        return of_totals.ravel()[self.totals]


def with_parts(total: Estimate, parts: Estimate, names: tuple[str, str]) -> Estimate:
    """Improves a total by the sum of its parts. `names` are theirs, the parts' first.

    Where the two differ by more than noise, they do not count the same events, and the total stays.
    """
    groups = Groups(parts, total)
    shape = total.centre.shape
    summed = groups.sum(parts.centre[groups.cells]).reshape(shape)
    sum_variance = groups.sum(_variance(parts)[groups.cells]).reshape(shape)
    variance = _variance(total)
    gap = summed - total.centre
    has_parts = sum_variance > 0
    is_real = has_parts & (gap**2 > _REAL_GAP**2 * (variance + sum_variance))
    if is_real.sum() > _CHANCE_GAPS * has_parts.sum():
        _LOG.warning(
            "`%s` misses `%s` by more than noise, in %d of %d totals. A key may be missing from "
            "its list, or the two may keep different events. It is made to add up all the same, "
            "with wider intervals there.",
            *names,
            is_real.sum(),
            has_parts.sum(),
        )
    weight = np.where(has_parts & ~is_real, variance / (variance + sum_variance), 0)
    # If the parts cannot be negative, neither can their total.
    floor = 0 if parts.bounds[0] >= 0 else total.bounds[0]
    improved = normal(total, total.centre + weight * gap, np.sqrt(variance * (1 - weight)))
    return replace(improved, bounds=(floor, total.bounds[1]))


def fit_to_total(parts: Estimate, total: Estimate, grid: Floats) -> tuple[Estimate, Floats]:
    """Moves parts so that they add up to the total's `value`, which must lie on `grid`.

    Returns:
        The fitted parts, and the correlation of each one's error with that of its total.

    Each part's centre takes a share of the gap in proportion to its variance. Its shown value is
    also kept from going negative if its bounds say so, and rounded so that the sum is exact.
    """
    groups = Groups(parts, total)
    cells = groups.cells
    before = parts.centre[cells]
    variance = _variance(parts)[cells]
    sum_variance = groups.spread(groups.sum(variance))
    share = variance / sum_variance
    total_stddev = groups.spread(total.stddev)
    gap = groups.spread(total.centre) - groups.spread(groups.sum(before))

    centre = parts.centre.copy()
    centre[cells] += share * gap
    stddev = parts.stddev.copy()
    stddev[cells] = np.sqrt(variance * (1 - share) + (share * total_stddev) ** 2)
    correlation = np.zeros(centre.shape)
    correlation[cells] = share * total_stddev / np.maximum(stddev[cells], _LEAST_VARIANCE)
    fitted = normal(parts, centre, stddev)

    # A gap that noise does not explain was shared by a wrong model, so the old interval stays in.
    is_real = np.zeros(centre.shape, bool)
    is_real[cells] = gap**2 > _REAL_GAP**2 * (sum_variance + total_stddev**2)
    np.minimum(fitted.low, parts.low, out=fitted.low, where=is_real)
    np.maximum(fitted.high, parts.high, out=fitted.high, where=is_real)

    value = centre.clip(*parts.bounds)
    value[cells] = _project(groups, before, variance, total.value.ravel(), parts.bounds[0] >= 0)
    value = on_grid(value, grid)
    value[cells] = _with_remainder(groups, value[cells], total.value.ravel())
    return replace(fitted, value=value, smoothed=parts.smoothed or total.smoothed), correlation


def normal(estimate: Estimate, centre: Floats, stddev: Floats) -> Estimate:
    """Gives an estimate a new centre and deviation, and the normal interval of those."""
    reach = Z_95 * stddev
    return replace(
        estimate,
        centre=centre,
        stddev=stddev,
        value=centre,
        low=centre - reach,
        high=centre + reach,
    )


def exact_grid(members: list[Estimate]) -> Floats:
    """Returns, for each step, a power of two whose multiples in a tree add up with no rounding.

    Values are rounded to it, so that a database finds parts equal to their total in whatever order
    it adds them.
    """
    sizes = [np.nansum(np.abs(each.centre) + each.stddev, axis=1) for each in members]
    _, exponents = np.frexp(np.max(sizes, axis=0))
    return np.ldexp(1.0, exponents - _GRID_BITS)[:, None]


def on_grid(values: Floats, grid: Floats) -> Floats:
    return np.rint(values / grid) * grid


def _variance(estimate: Estimate) -> Floats:
    return np.maximum(estimate.stddev**2, _LEAST_VARIANCE)


def _project(
    groups: Groups, values: Floats, variances: Floats, totals: Floats, never_negative: bool
) -> Floats:
    """Finds the values nearest to these, in variances, that add up to their totals.

    If they are `never_negative`, those that fall below zero are held there, and the gap is shared
    again among the rest. A part that was held is never freed, since later rounds only lower it.
    """
    is_free = np.ones(len(values), bool)
    while True:
        free_variance = np.maximum(groups.sum(variances * is_free), _LEAST_VARIANCE)
        gap = totals - groups.sum(values * is_free)
        shares = np.where(is_free, variances, 0) / groups.spread(free_variance)
        moved = values * is_free + shares * groups.spread(gap)
        if not never_negative or not (moved < 0).any():
            return moved
        is_free &= moved >= 0


def _with_remainder(groups: Groups, values: Floats, totals: Floats) -> Floats:
    """Gives what rounding has left of each total to its largest part."""
    largest = np.full(len(totals), -np.inf)
    np.maximum.at(largest, groups.totals, values)
    candidates = np.flatnonzero(values == groups.spread(largest))
    owners, first = np.unique(groups.totals[candidates], return_index=True)
    values[candidates[first]] += (totals - groups.sum(values))[owners]
    return values
