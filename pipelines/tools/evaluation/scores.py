"""How well estimates and their error bars match the truth."""

from typing import NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Floats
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
    def of(cls, errors: Floats, stddevs: Floats) -> "Score":
        """The first axis of each array is the run."""
        means = errors.reshape(len(errors), -1).mean(axis=1)
        return cls(
            root_mean_square(errors),
            root_mean_square(stddevs),
            float(means.mean()),
            float(means.std(ddof=1) / np.sqrt(len(means))),
            float(np.mean(np.abs(errors) <= half_width(errors, stddevs))),
        )


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
