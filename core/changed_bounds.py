"""Lets an operator change the `min` and `max` of a sum in a job that has already begun.

Counters hold integers, and the *grid*, the value of one integer, follows from the first bounds. The
stored noise and each person's stored spending are in the same terms. Working the grid out from new
bounds would misread them all, so `WidestBounds` keeps the first grid under wider bounds.

That is private only under an *allowance*, a limit for each person that charges a value by its size.
The allowance then caps what a person adds, whatever the bounds are, and bounds only clip.
"""

from dataclasses import dataclass, replace
from typing import Any

from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.linear import LAYOUTS, LinearSketch


@dataclass(frozen=True)
class WidestBounds(Bounds):
    """The widest bounds that a sum has had, on the grid of its first.

    Records are read under these. `Allowance.clips` then narrows them to each period's own bounds.

    Attributes:
        first_magnitude: the largest absolute value within the first bounds.
    """

    first_magnitude: float

    @property
    def grid(self) -> float:
        return Bounds(0, self.first_magnitude).grid

    @property
    def reach(self) -> int:
        """The first bound in grid units. An allowance counts this amount as one event.

        A value within the wider bounds may be larger.
        """
        return Bounds(0, self.first_magnitude).reach


def widened(old: Bounds, new: Bounds) -> Bounds:
    """Returns bounds that cover both, on the grid of `old`."""
    if old.min <= new.min and new.max <= old.max:
        return old
    first_magnitude = old.first_magnitude if isinstance(old, WidestBounds) else old.magnitude
    return WidestBounds(min(old.min, new.min), max(old.max, new.max), first_magnitude)


def sketch_from_fields(stored: dict[str, Any]) -> LinearSketch:
    """Rebuilds a sketch (a statistic's layout of counters) from the job's stored settings.

    Sketch classes know only plain `Bounds`, so widened ones are put back afterwards.
    """
    fields = dict(stored)
    layout = LAYOUTS[fields.pop("layout")]
    value = fields.get("value")
    if not (isinstance(value, dict) and "first_magnitude" in value):
        return layout.from_fields(fields)
    sketch = layout.from_fields(fields | {"value": {"min": value["min"], "max": value["max"]}})
    return replace(sketch, value=WidestBounds(**value))  # type: ignore[call-arg]
