"""Scores how well estimates and their error bars match the truth, for `fastgame evaluate`.

A small error is not enough: readers rely on the published standard deviations and intervals, so
those are checked against the errors that really occurred.
"""

from typing import NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Floats, Mask
from fastgame_beam.core.sketches.intervals import half_width


class Score(NamedTuple):
    """The errors of a set of answers, over several runs.

    `rmse` is their root mean square, and `bias` their mean. `stated` is the root mean square of the
    published standard deviations, which should be near `rmse`. `coverage` is the share of 95%
    intervals that held the truth.

    The answers of one run share their noise, so `bias_stderr` comes from the spread between runs.
    """

    rmse: float
    stated: float
    bias: float
    bias_stderr: float
    coverage: float

    @classmethod
    def of(cls, errors: Floats, stddevs: Floats, covered: Mask | None = None) -> "Score":
        """Scores arrays whose first axis is the run. An error of NaN stands for no answer.

        Intervals are normal ones, unless `covered` says which held the truth.
        """
        if covered is None:
            covered = np.abs(errors) <= half_width(errors, stddevs)
        known = ~np.isnan(errors)
        means = np.array([mean(run) for run, own in zip(errors, known, strict=True) if own.any()])
        return cls(
            root_mean_square(errors),
            root_mean_square(stddevs[known]),
            mean(means),
            float(means.std(ddof=1) / np.sqrt(len(means))) if len(means) > 1 else np.nan,
            mean(covered[known].astype(float)),
        )


def mean(values: Floats) -> float:
    """Returns the mean of the values that are not NaN, or NaN if all are."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else np.nan


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt(mean(values**2)))
