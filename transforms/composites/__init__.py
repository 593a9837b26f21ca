"""The composites of one release each: a thin class for each kind, on `single_release.py`."""

from fastgame_beam.transforms.composites.counts import PrivateCounts
from fastgame_beam.transforms.composites.distinct import PrivateDistinctCounts
from fastgame_beam.transforms.composites.join import PrivateJoinSize
from fastgame_beam.transforms.composites.means import PrivateMeans
from fastgame_beam.transforms.composites.ranges import PrivateRangeCounts
from fastgame_beam.transforms.composites.sums import PrivateSums
from fastgame_beam.transforms.composites.vector import PrivateVectorSum

__all__ = [
    "PrivateCounts",
    "PrivateDistinctCounts",
    "PrivateJoinSize",
    "PrivateMeans",
    "PrivateRangeCounts",
    "PrivateSums",
    "PrivateVectorSum",
]
