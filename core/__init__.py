"""Differential privacy under continual observation, in plain Python and with no Beam.

The names below are the public interface. The modules behind them may change.
"""

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.in_memory import Counts, JoinSize, Means, RangeCounts, Sums, VectorSum
from fastgame_beam.core.noise.randomness import new_noise_key
from fastgame_beam.core.privacy.budget import Privacy
from fastgame_beam.core.privacy.curve import epsilon_for, rho_for
from fastgame_beam.core.sketches.dimension import Dimension
from fastgame_beam.core.sketches.intervals import Estimate
from fastgame_beam.core.sketches.sizing import Sketch

__all__ = [
    "Counts",
    "Dimension",
    "Estimate",
    "FastGameError",
    "JoinSize",
    "Means",
    "Privacy",
    "RangeCounts",
    "Sketch",
    "Sums",
    "VectorSum",
    "epsilon_for",
    "new_noise_key",
    "rho_for",
]
