"""How well estimates and their error bars match the truth."""

from typing import NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Floats, Mask
from fastgame_beam.core.sketches.intervals import half_width


class Score(NamedTuple):
    """`stated` is the root mean square of the `stddev`s, and `coverage` that of 95% intervals.

    The answers of one run share their noise, so `bias_stderr` comes from the spread between runs.
    """

    rmse: float
    stated: float
    bias: float
    bias_stderr: float
    coverage: float

    @classmethod
    def of(cls, errors: Floats, stddevs: Floats, covered: Mask | None = None) -> "Score":
        """The first axis of each array is the run. An error of NaN stands for no answer.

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
