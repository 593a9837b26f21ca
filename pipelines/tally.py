"""The operator's account of what a run read. It is secret, and never reaches the output."""

from collections import Counter
from collections.abc import Mapping

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import format_instant
from fastgame_beam.pipelines.job import Job, Source
from fastgame_beam.transforms.usability import ENOUGH_TO_JUDGE

_ALWAYS = ("rejected", "late", "out of range")
_IF_ANY = (
    "with a key that is not listed",
    "before the start",
    "past the horizon",
    "held for a later step",
    "over the unit's limit",
)


def describe_tally(tally: Mapping[str, int]) -> str:
    shown = [*_ALWAYS, *(name for name in _IF_ANY if tally.get(name))]
    counts = ", ".join(f"{tally.get(name, 0):,} {name}" for name in shown)
    return f"{tally.get('records', 0):,} records: {counts}."


def reasons(tally: Mapping[str, int]) -> list[tuple[int, str]]:
    """How many records were rejected for each reason."""
    return [(count, key[9:]) for key, count in tally.items() if key.startswith("because: ")]


def check_usable(job: Job, source: Source, tally: Counter[str], *, first: bool) -> list[str]:
    """Refuses an input of which nothing is usable. Returns notices of releases left empty."""
    records, steps = tally["records"], job.plan.steps
    where = ", ".join(source.input.paths)
    if records >= (1 if first else ENOUGH_TO_JUDGE):
        if tally["rejected"] == records and not tally["usable"]:
            raise FastGameError(
                f"Nothing in {where} is usable: all {records:,} records were rejected, most for "
                f"this reason: {max(reasons(tally))[1]}. Check `time`, `time_unit`, `sign` and "
                "the unit."
            )
        if tally["usable"] == tally["long before the start"]:
            when = "long before" if tally["usable"] else "after"
            raise FastGameError(
                f"Nothing in {where} is usable: every event is {when} the steps, which start at "
                f"{format_instant(steps.start_micros)}. Check `input.time_unit` (seconds read as "
                "milliseconds land in 1970), `steps.start` and `steps.count`."
            )
    for feed in source.feeds:
        selected = tally[f"selected by {feed.label}"]
        if selected >= ENOUGH_TO_JUDGE and not tally[f"usable for {feed.label}"]:
            reason = max(pair for pair in reasons(tally) if pair[1].endswith(f" of {feed.label}"))[
                1
            ]
            raise FastGameError(f"Nothing in {where} is usable: every record has {reason}.")
    notices = [
        f"{tally[key]:,} keys of {key[12:]} are the text NA. If that means missing, set "
        '`input.missing: ["", NA]`.'
        for key in tally
        if key.startswith("NA as a key ") and tally[key]
    ]
    return notices + [
        f"No new event counts in {feed.label}. Check its `where`, `keys` and bounds."
        for feed in source.feeds
        if records and not tally[f"counted in {feed.label}"]
    ]
