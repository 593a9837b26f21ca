"""The rows that `Published` returns: a release's fields, and the start of their period."""

from collections import namedtuple
from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING, Any, Self, TypeVar

from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.transforms.answers import Answer

_Row = TypeVar("_Row", bound=Answer)


class Dated:
    """The period starts after step `since_step`, at `since_time`. Step 0 is the job's start.

    They are attributes beside the tuple, which thus keeps the length and order of a release's row.
    """

    since_step: int
    since_time: datetime

    def starting(self, step: int, time: datetime) -> Self:
        self.since_step, self.since_time = step, time
        return self

    def _replace(self, /, **fields: Any) -> Self:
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
    """The fields of an `Answer`, and the edges of its cell in each dimension that was named."""


def ranked(rows: Iterable[_Row], sketch: LinearSketch) -> list[_Row]:
    """The largest first. A mean of few events can be anything, so means go by their `low`."""
    return sorted(rows, key=lambda row: -(row.estimate if sketch.additive else row.low))
