"""The rows that `Published` returns, which also say where the period that they cover starts.

A reader may get an earlier start than was asked for, since not every step (a job's stretch of time,
such as a day) has a file that can answer. An `Answer` gives only the end of its period, so without
the start a total could be taken for that of the wrong period.
"""

from collections import namedtuple
from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING, Any, Self, TypeVar

from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.transforms.answers import Answer

_Row = TypeVar("_Row", bound=Answer)


class Dated:
    """A mixin for named tuples, whose period starts after step `since_step`, at `since_time`.

    Step 0 is the job's start.

    They are attributes beside the tuple, which thus keeps the length and order of a release's row.
    """

    since_step: int
    since_time: datetime

    def starting(self, step: int, time: datetime) -> Self:
        """Sets the start of the period in place, and returns this row."""
        self.since_step, self.since_time = step, time
        return self

    def _replace(self, /, **fields: Any) -> Self:
        """As a named tuple's `_replace`, but keeps the attributes, which that would drop."""
        changed: Self = super()._replace(**fields)  # type: ignore[misc]
        vars(changed).update(vars(self))
        return changed

    def __repr__(self) -> str:
        beside = "".join(f", {name}={value!r}" for name, value in vars(self).items())
        return f"{super().__repr__()[:-1]}{beside})"


class DatedAnswer(Dated, Answer):
    """An `Answer` that knows where its period starts."""


if TYPE_CHECKING:

    class _CellFields(Answer):
        rectangle: dict[str, tuple[float, float]]

        def __new__(cls, *fields: Any) -> Self: ...

else:  # a named tuple cannot be extended
    _CellFields = namedtuple("_CellFields", [*Answer._fields, "rectangle"])


class Cell(Dated, _CellFields):
    """One cell of a histogram: an `Answer`'s fields, and then `rectangle`.

    `rectangle` maps each dimension that the question named to the cell's low and high edge.
    """


def ranked(rows: Iterable[_Row], sketch: LinearSketch) -> list[_Row]:
    """Sorts answers with the largest first.

    Answers that cannot be added up, such as means, sort by the low end of their interval. Noise can
    make a mean of few events take any value, and it would otherwise come top.
    """
    return sorted(rows, key=lambda row: -(row.estimate if sketch.additive else row.low))
