"""In words: which steps a release's answers cover, and when it and its keys count."""

import itertools
from collections.abc import Collection

from fastgame_beam.core.prose import counted, visible
from fastgame_beam.core.release import Release
from fastgame_beam.core.steps import Steps, format_duration, format_instant
from fastgame_beam.transforms.planning.planned_release import Planned

_NAMED_KEYS = 3


def window_length(release: Release, steps: Steps) -> str:
    if release.calendar:
        return str(release.calendar[1])
    if steps.calendar:
        return f"{counted(release.window, 'step')} of {steps.calendar}"
    return format_duration(release.window * steps.every_micros)


def from_step(step: int, steps: Steps) -> str:
    return f"from step {step:,}, which begins at {format_instant(steps.end(step - 1))}"


def life(planned: Planned, steps: Steps, keys: Collection[str] | None = None) -> list[str]:
    """A sentence for a late start, for each batch of added keys among `keys`, and for the end."""
    name, words = planned.release.name, []
    if planned.first > 1:
        words.append(f"`{name}` counts {from_step(planned.first, steps)}.")
    for step, batch in itertools.groupby(planned.query_starts, planned.query_starts.__getitem__):
        if own := [f"`{visible(key)}`" for key in batch if keys is None or key in keys]:
            more = f" and {len(own) - _NAMED_KEYS:,} more" * (len(own) > _NAMED_KEYS)
            verb = "count" if len(own) > 1 else "counts"
            words.append(f"{', '.join(own[:_NAMED_KEYS])}{more} {verb} {from_step(step, steps)}.")
    if planned.last is not None:
        words.append(f"`{name}` was retired after step {planned.last:,}.")
    return words
