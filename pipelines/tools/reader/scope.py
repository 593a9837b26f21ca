"""Words the caveats that the reader, the export and the report attach to their numbers.

The main one is that intervals cover the events that a job kept, and not its whole input.
A job limits each unit (the person or thing that it protects) to a number of events, or to an
allowance, which is a bound for each period. It also clips values.

Without these caveats a reader would take an interval to hold the true value of all the data. A
manifest is the job's published settings, and a release is one statistic that it publishes.
"""

from typing import Any

from fastgame_beam.core.prose import counted, visible
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.sketches.profile import profile_of
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from fastgame_beam.transforms.planning.choices import too_few_notices


def interval_scope(manifest: dict[str, Any], sketch: LinearSketch) -> str | None:
    """A caveat for the reader, if the job limits units or clips values.

    How much that took away is private, so no interval can allow for it.
    """
    bounds = []
    if (unit := manifest["unit"]) != "event":
        bounds.append(f"the kept events ({limit_in_words(unit)})")
    bounds += filter(None, [profile_of(sketch).clipping])
    if not bounds:
        return None
    return (
        f"Estimates and intervals are for {', with '.join(bounds)}. The true value of the whole "
        "input can lie outside them."
    )


def data_warnings(
    folder: OutputFolder, release: str, since: int, step: int, *, rows_only: bool = False
) -> list[str]:
    """Warns of the known faults in a release's events after step `since`, up to `step`.

    There are two: a step that the operator has withdrawn as wrong, whose events later totals still
    include; and an automatic choice of allowance that had too few units to go on.

    `rows_only` says that the answers are single steps' rows. A withdrawn step then matters only if
    later rows include it, as those of a running total or of a longer window do.
    """
    steps_later = 1 if rows_only else 0
    withdrawals = [
        f"Step {note.step} was withdrawn ({visible(note.reason)}). Answers of `{release}` that "
        "reach back over it still include its events."
        for note in folder.withdrawn.values()
        if since < note.step <= step and note.affects(release, note.step + steps_later)
    ]
    made = [choice for choice in folder.choices.get(release, ()) if choice.step <= step]
    # Skip the choices that had been replaced by the first step of the period, `since + 1`.
    first_in_force = max(sum(choice.step <= since + 1 for choice in made) - 1, 0)
    return [*withdrawals, *too_few_notices({release: made[first_in_force:]})]


def limit_in_words(unit: dict[str, Any]) -> str:
    """Which events the contribution bounding of a manifest's `unit` keeps."""
    field = visible(unit["field"])
    if "max_events" in unit:
        return f"at most {counted(unit['max_events'], 'event')} of each `{field}`"
    return f"those within each `{field}`'s allowance"
