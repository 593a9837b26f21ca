"""Says what an interval is an interval for, where that is not the total of the input."""

from typing import Any

from fastgame_beam.core.counts import KeyedTotals
from fastgame_beam.core.sketch import LinearSketch
from fastgame_beam.core.vector import Vector
from fastgame_beam.pipelines.analysis.text import counted, visible


def interval_scope(manifest: dict[str, Any], sketch: LinearSketch) -> str | None:
    """How much a limit or a clip took away is private, so no interval can allow for it."""
    bounds = []
    if (unit := manifest["unit"]) != "event":
        most = counted(unit["max_events"], "event")
        bounds.append(f"the kept events (at most {most} of each `{visible(unit['field'])}`)")
    if isinstance(sketch, KeyedTotals) and (value := sketch.value):
        bounds.append(f"values clipped to between {value.min:.10g} and {value.max:.10g}")
    if isinstance(sketch, Vector):
        bounds.append(f"vectors clipped to a norm of {sketch.max_norm:.10g}")
    if not bounds:
        return None
    return (
        f"Estimates and intervals are for {', with '.join(bounds)}. The true value of the whole "
        "input can lie outside them."
    )
