"""A sum whose bounds were changed after its counters began.

Counters hold integers on a grid that the first bounds fixed, and the noise and the units' accounts
are stored in terms of the first bound. All of those must stay. That is possible under an allowance,
which charges a value by its size: privacy then rests on the account alone, and bounds only clip.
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
        """The amount of one whole event, in which the allowance is counted. A value may pass it."""
        return Bounds(0, self.first_magnitude).reach


def widened(old: Bounds, new: Bounds) -> Bounds:
    """Returns bounds that cover both, on the grid of `old`."""
    if old.min <= new.min and new.max <= old.max:
        return old
    first_magnitude = old.first_magnitude if isinstance(old, WidestBounds) else old.magnitude
    return WidestBounds(min(old.min, new.min), max(old.max, new.max), first_magnitude)


def sketch_from_fields(stored: dict[str, Any]) -> LinearSketch:
    """Rebuilds any sketch from its entry in a manifest."""
    fields = dict(stored)
    layout = LAYOUTS[fields.pop("layout")]
    value = fields.get("value")
    if not (isinstance(value, dict) and "first_magnitude" in value):
        return layout.from_fields(fields)
    sketch = layout.from_fields(fields | {"value": {"min": value["min"], "max": value["max"]}})
    return replace(sketch, value=WidestBounds(**value))  # type: ignore[call-arg]
