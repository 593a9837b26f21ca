"""Reduces the noise in published numbers, by estimating each from itself and the steps before it.

This is post-processing of published numbers, so it costs no privacy. It uses no later step, so a
step's estimate never changes. docs/smoothing.md has the model and its measured error.

A key's value is taken to be a series of its own, times a factor that all keys share, such as a
holiday or the shape of the week. `FilterBank` follows both.
"""

import numpy as np

from fastgame_beam.core.compiled import Floats
from fastgame_beam.pipelines.tools.figures.filter_bank import FilterBank

_FEWEST_KEYS = 3  # that stand clear of zero, for a common factor to be told from their own moves
_LEAST_FACTOR = 0.05  # below it, a step says next to nothing about the keys' own series
_LEAST_NOISE = 1e-9  # as a share of the number, so that no variance is zero
_OUTLIER_DEVIATIONS = 3.0
_REWEIGHTINGS = 4
_DISTRUST = 0.04  # the share of the variance that the model claims to remove, which is kept
_MEDIAN_SQUARE = 0.455  # of a standard normal value


def smooth(
    values: Floats, stddevs: Floats, *, season: int | None, window: int = 1
) -> tuple[Floats, Floats]:
    """Returns smoothed values and the standard deviations of their errors.

    Args:
        values: the published numbers, by step and by key, with NaN where a key has none.
        stddevs: the standard deviations of their noise.
        season: the number of steps in a rhythm to look for, such as 7 for daily steps.
        window: how many steps each number covers, or 0 for running totals. Those are returned as
            they are: their noise adds up from step to step, so the past cannot average it away.
    """
    estimates = np.array(values, float)
    errors = np.array(stddevs, float)
    # Windows that overlap share their noise, so each series takes only windows that lie end to end.
    # A window of whole seasons, such as 7 days, has no rhythm left to find.
    season = season if season and window % season else 1
    for first in range(min(window, len(estimates))):
        _smooth_in_place(estimates[first::window], errors[first::window], season)
    return estimates, errors


def _smooth_in_place(values: Floats, stddevs: Floats, season: int) -> None:
    """Overwrites `values` and `stddevs` with smoothed ones, a step at a time.

    At each step it estimates the common factor, divides it out, updates each key's own filters, and
    multiplies it back in.
    """
    keys = FilterBank(values.shape[1], season)
    common = FilterBank(1, season)
    for step in range(len(values)):
        usable = np.isfinite(values[step]) & np.isfinite(stddevs[step])
        published = np.where(usable, values[step], np.nan)
        noise = np.maximum(stddevs[step], _LEAST_NOISE * (np.abs(published) + 1)) ** 2
        factor, factor_variance = _common_factor(common, step, keys, published, noise)
        # Doubt about the factor is doubt about each key's value, in proportion to its level.
        doubt = np.nan_to_num(keys.forecast(step)[0]) ** 2 * factor_variance
        means, variances = keys.update(step, published / factor, (noise + doubt) / factor**2)
        # Of what the key's own series leaves unexplained, a share is the factor's error, not noise.
        noise_share = noise / (noise + doubt)
        estimates = published - noise_share * (published - means * factor)
        modelled = noise_share**2 * variances * factor**2 + noise_share * doubt
        errors = np.sqrt(modelled + _DISTRUST * np.maximum(noise - modelled, 0))
        values[step, usable] = estimates[usable]
        stddevs[step, usable] = errors[usable]


def _common_factor(
    common: FilterBank, step: int, keys: FilterBank, published: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """For each key, the factor of this step as the other keys show it, and that factor's variance.

    A key's own number is left out, since the key's filter would otherwise count it twice.
    """
    before = np.nan_to_num(common.forecast(step)[0][0], nan=1.0)
    levels, spreads = keys.forecast(step)
    # Only keys whose level is two standard deviations from zero say anything about the factor.
    telling = (levels**2 > 4 * spreads) & ~np.isnan(published)
    if np.count_nonzero(telling) < _FEWEST_KEYS:
        return np.full(len(levels), max(before, _LEAST_FACTOR)), np.zeros(len(levels))

    # Each key gives a ratio to its level. Their weighted mean must not follow one key's own jump.
    ratios = published[telling] / levels[telling]
    precisions = levels[telling] ** 2 / (noise[telling] + before**2 * spreads[telling])
    weights = precisions
    measured = float(np.median(ratios))
    for _ in range(_REWEIGHTINGS):
        misses = precisions * (ratios - measured) ** 2 / _OUTLIER_DEVIATIONS**2
        weights = precisions / (1 + misses**2)
        measured = float(weights @ ratios / weights.sum())
    # Keys that disagree more than they should make it less sure.
    disagreement = np.median(precisions * (ratios - measured) ** 2) / _MEDIAN_SQUARE / 2
    weights /= max(disagreement, 1)
    (mean,), (variance,) = common.update(step, np.array([measured]), np.array([1 / weights.sum()]))

    # Take each key's own ratio back out of the mean, by the weight that it had in it.
    own_share = np.minimum(weights * variance, 0.9)
    factors = np.full(len(levels), mean)
    variances = np.full(len(levels), variance)
    factors[telling] = (mean - own_share * ratios) / (1 - own_share)
    variances[telling] /= 1 - own_share
    # Where the factor is raised to its floor, the difference is added to the doubt about it.
    floored = np.maximum(factors, _LEAST_FACTOR)
    return floored, variances + (floored - factors) ** 2
