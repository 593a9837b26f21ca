"""Follows many noisy series with a bank of Kalman filters, to average away some of their noise.

`smoothing.py` uses it for a release's keys, and for the factor that they have in common. Each
filter assumes a local-level model of a series:

    value     = level + rhythm[phase] + scatter     what is wanted
    published = value + noise                       whose variance is known
    level     moves by a random drift at each step

How large the drift, the scatter and the rhythm are is unknown. So there is a filter for each of
several sizes, and their answers are averaged with weights that follow their likelihood so far.

Every filter also allows for a rare surprise, of any size. It then believes the published number,
and cannot yet tell a lasting jump from a spike. So it moves its level half way, and widens that
level's variance to take in both. The next step decides.
"""

import itertools
import math

import numpy as np

from fastgame_beam.core.compiled import Floats, inline, kernel

# Standard deviations, as multiples of sqrt(noise * (noise + |level|)). That scale grows with the
# level as a count's own scatter does, so keys of all sizes favour much the same filters.
_DRIFTS = (0.003, 0.02, 0.06, 0.2)
_SCATTERS = (0.02, 0.08, 0.22, 0.6, 2.0, 8.0)
_RHYTHMS = (0.0, 0.8)

_SURPRISE_CHANCE = 0.012
_MOST_SURPRISE_CHANCE = 0.8
_WIDE_MISS = 3.0  # in standard deviations
_SURPRISE_SIZE = 5.0  # the scale of its Cauchy law, in standard deviations of an ordinary miss
# Forgetting lets a series move to another filter if its behaviour changes.
_FORGETTING = 0.002  # of each series' weights, spread evenly at each step: habits can change
_PRIOR_VOTES = 0.1  # that each filter starts with, where the series vote on their prior weights

_Belief = tuple[float, float]  # a mean and its variance


class FilterBank:
    """The filters of `series` series. `season` is the length of their rhythm, or 1 for none."""

    def __init__(self, series: int, season: int) -> None:
        rhythms = _RHYTHMS if season > 1 else _RHYTHMS[:1]
        # A row for each filter: the variances of its drift, scatter and rhythm, before scaling.
        self._models = np.array(list(itertools.product(_DRIFTS, _SCATTERS, rhythms))) ** 2
        filters = len(self._models)
        self._season = season
        # In these two, the last axis has a mean and its variance.
        self._levels = np.zeros((series, filters, 2))
        self._rhythms = np.full((season, series, filters, 2), np.nan)
        self._likelihoods = np.full((series, filters), 1 / filters)
        self._prior = np.full(filters, 1 / filters)
        # Averaged over the filters: the level, and each phase's rhythm, as a mean and a variance.
        self._mean_levels = np.full((series, 2), np.nan)
        self._mean_rhythms = np.zeros((season, series, 2))

    def forecast(self, step: int) -> tuple[Floats, Floats]:
        """Each series' expected value at a step and its variance; NaN before its first number."""
        means, variances = (self._mean_levels + self._mean_rhythms[step % self._season]).T
        return means, variances

    def update(self, step: int, published: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """Takes in one step's numbers and the variances of their noise. NaN stands for no number.

        Returns:
            The estimate of each series' value at this step, and the variance of its error.
        """
        phase = step % self._season
        estimates, variances, votes = _update_all(
            self._models,
            self._prior,
            self._levels,
            self._rhythms[phase],
            self._likelihoods,
            self._mean_levels,
            self._mean_rhythms[phase],
            published,
            noise,
            self._surprise_chance(step, published, noise),
        )
        # Empirical Bayes: a filter that suits many series is more likely to suit the others.
        self._prior = (votes + _PRIOR_VOTES) / (votes + _PRIOR_VOTES).sum()
        return estimates, variances

    def _surprise_chance(self, step: int, published: Floats, noise: Floats) -> float:
        """Where many series miss their forecasts widely, a smaller miss is a surprise too."""
        expected, variances = self.forecast(step)
        misses = (published - expected) ** 2 / (variances + noise)
        wide = int(np.count_nonzero(misses > _WIDE_MISS**2))
        others = max(wide - 1, 0) / max(int(np.count_nonzero(np.isfinite(misses))), 1)
        return min(_SURPRISE_CHANCE + 2 * others, _MOST_SURPRISE_CHANCE)


@kernel
def _update_all(
    models: Floats,
    prior: Floats,
    levels: Floats,
    rhythms: Floats,
    likelihoods: Floats,
    mean_levels: Floats,
    mean_rhythms: Floats,
    published: Floats,
    noise: Floats,
    surprise_chance: float,
) -> tuple[Floats, Floats, Floats]:
    """Advances every filter, and averages those of each series. It changes the state in place.

    Returns:
        The estimates, their variances, and each filter's weight summed over the series.

    For each series with a number, it updates each filter, weights it by its prior and its
    likelihood so far, and takes the mean and variance of that mixture. `levels` and `rhythms` are
    by series, filter and (mean, variance). `rhythms` and `mean_rhythms` are those of this step's
    phase, such as its day of the week.
    """
    series, filters = likelihoods.shape
    estimates = np.full(series, np.nan)
    variances = np.full(series, np.nan)
    votes = np.zeros(filters)
    weights = np.empty(filters)
    for key in range(series):
        observed = published[key]
        if np.isnan(observed):
            continue
        is_first = np.isnan(mean_levels[key, 0])
        size = abs(observed if is_first else mean_levels[key, 0])
        unit = noise[key] + math.sqrt(noise[key]) * size  # a variance, which the models multiply

        # Weighted moments over the filters. They are taken about `observed`, to lose no digits.
        value_sum = value_squares = level_sum = level_squares = 0.0
        rhythm_sum = rhythm_squares = 0.0
        for each in range(filters):
            drift = models[each, 0] * unit
            scatter = models[each, 1] * unit
            level = levels[key, each, 0] - observed
            level_variance = levels[key, each, 1] + drift
            # The first number in this phase: its rhythm starts at 0, with the model's variance.
            if np.isnan(rhythms[key, each, 0]):
                rhythms[key, each, 0] = 0
                rhythms[key, each, 1] = models[each, 2] * unit
            rhythm = rhythms[key, each, 0]
            rhythm_variance = rhythms[key, each, 1]
            if is_first:
                likelihood, value, value_variance = 1.0, 0.0, noise[key]
                level, level_variance = 0.0, noise[key] + scatter + rhythm_variance
            else:
                likelihood, of_value, of_level, of_rhythm = _update_one(
                    (level, level_variance),
                    (rhythm, rhythm_variance),
                    scatter,
                    noise[key],
                    surprise_chance,
                )
                value, value_variance = of_value
                level, level_variance = of_level
                rhythm, rhythm_variance = of_rhythm
            levels[key, each, 0] = observed + level
            levels[key, each, 1] = level_variance
            rhythms[key, each, 0] = rhythm
            rhythms[key, each, 1] = rhythm_variance

            likelihoods[key, each] *= likelihood
            weight = weights[each] = likelihoods[key, each] * prior[each]
            value_sum += weight * value
            value_squares += weight * (value**2 + value_variance)
            level_sum += weight * level
            level_squares += weight * (level**2 + level_variance + drift + scatter)
            rhythm_sum += weight * rhythm
            rhythm_squares += weight * (rhythm**2 + rhythm_variance)

        total = weights.sum()
        estimates[key] = observed + value_sum / total
        variances[key] = value_squares / total - (value_sum / total) ** 2
        mean_levels[key, 0] = observed + level_sum / total
        mean_levels[key, 1] = level_squares / total - (level_sum / total) ** 2
        mean_rhythms[key, 0] = rhythm_sum / total
        mean_rhythms[key, 1] = rhythm_squares / total - (rhythm_sum / total) ** 2
        kept = (1 - _FORGETTING) / likelihoods[key].sum()
        for each in range(filters):
            votes[each] += weights[each] / total
            likelihoods[key, each] = likelihoods[key, each] * kept + _FORGETTING / filters
    return estimates, variances, votes


@inline
def _update_one(
    of_level: _Belief, of_rhythm: _Belief, scatter: float, noise: float, surprise_chance: float
) -> tuple[float, _Belief, _Belief, _Belief]:
    """One filter's step. The level and the value are measured from the number just published.

    The errors of the level and of the rhythm are taken as independent, which keeps a step cheap.

    Returns:
        The number's likelihood, then what is now believed of the value, the level and the rhythm.
    """
    level, level_variance = of_level
    rhythm, rhythm_variance = of_rhythm
    # The published number is 0 on this scale, so this is the number less its forecast.
    miss = -(level + rhythm)
    miss_variance = level_variance + rhythm_variance + scatter + noise
    squared = miss**2 / miss_variance
    if_ordinary = (1 - surprise_chance) * math.exp(-squared / 2) / math.sqrt(2 * math.pi)
    if_surprise = surprise_chance * _SURPRISE_SIZE / math.pi / (_SURPRISE_SIZE**2 + squared)
    likelihood = (if_ordinary + if_surprise) / math.sqrt(miss_variance)
    surprise = if_surprise / (if_ordinary + if_surprise)
    ordinary = 1 - surprise

    # Ordinarily, the noise takes its share of the miss. After a surprise, it is taken as zero.
    noise_share = noise / miss_variance
    value = -ordinary * noise_share * miss
    value_variance = noise * (1 - ordinary * noise_share)
    value_variance += ordinary * surprise * (noise_share * miss) ** 2

    # The level's share of the miss is its Kalman gain, or after a surprise either all or nothing.
    gain = level_variance / miss_variance
    moved = ordinary * gain + surprise / 2
    moved_variance = ordinary * gain**2 + surprise / 2 - moved**2
    level += moved * miss
    level_variance = (
        level_variance * (ordinary * (1 - gain) + surprise / 2)
        + (scatter + noise) * surprise / 2
        + moved_variance * miss**2
    )

    rhythm_gain = ordinary * rhythm_variance / miss_variance
    rhythm += rhythm_gain * miss
    rhythm_variance *= 1 - rhythm_gain
    return likelihood, (value, value_variance), (level, level_variance), (rhythm, rhythm_variance)
