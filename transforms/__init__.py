"""Beam transforms that publish private running statistics.

The names below are the public interface. The modules behind them may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastgame_beam.core.steps import Steps
    from fastgame_beam.transforms.answer_rows import AnswersToRows
    from fastgame_beam.transforms.answers import Answer
    from fastgame_beam.transforms.composites import (
        PrivateCounts,
        PrivateDistinctCounts,
        PrivateJoinSize,
        PrivateMeans,
        PrivateRangeCounts,
        PrivateSums,
        PrivateVectorSum,
    )
    from fastgame_beam.transforms.outputs.output_folder import Output
    from fastgame_beam.transforms.planning.unit import Unit
    from fastgame_beam.transforms.read_events import ReadEvents
    from fastgame_beam.transforms.several_releases import PrivateReleases

__all__ = [
    "Answer",
    "AnswersToRows",
    "Output",
    "PrivateCounts",
    "PrivateDistinctCounts",
    "PrivateJoinSize",
    "PrivateMeans",
    "PrivateRangeCounts",
    "PrivateReleases",
    "PrivateSums",
    "PrivateVectorSum",
    "ReadEvents",
    "Steps",
    "Unit",
]

_HOMES = {
    "Answer": "transforms.answers",
    "AnswersToRows": "transforms.answer_rows",
    "Output": "transforms.outputs.output_folder",
    "PrivateReleases": "transforms.several_releases",
    "ReadEvents": "transforms.read_events",
    "Steps": "core.steps",
    "Unit": "transforms.planning.unit",
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that reading a job file or a release does not import Beam."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _HOMES.get(name, "transforms.composites")
    return getattr(importlib.import_module(f"fastgame_beam.{home}"), name)
