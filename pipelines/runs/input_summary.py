"""The operator's account of what a run read. It is secret, and never reaches the output."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import format_instant
from fastgame_beam.pipelines.job_file.job import Job, Source
from fastgame_beam.transforms.inputs.extraction import Extraction
from fastgame_beam.transforms.inputs.formats.files import read_split
from fastgame_beam.transforms.inputs.formats.splits import Split
from fastgame_beam.transforms.inputs.usability import ENOUGH_TO_JUDGE, under
from fastgame_beam.transforms.inputs.values.batch import Batch

_ALWAYS = ("rejected", "late", "out of range")
_IF_ANY = (
    "with a key that is not listed",
    "before the start",
    "past the horizon",
    "held for a later step",
    "over the unit's limit",
)


def read_source(
    job: Job, source: Source, splits: Iterable[Split], tally: Counter[str]
) -> Iterator[tuple[Batch, Extraction]]:
    """Each batch and its events, as a run would read them. Adds to `tally`."""
    for batch in (batch for split in splits for batch in read_split(split)):
        tally.update((extraction := Extraction(job.plan, source.feeds, batch)).tally)
        yield batch, extraction


def describe_tally(tally: Mapping[str, int]) -> str:
    shown = [*_ALWAYS, *(name for name in _IF_ANY if tally.get(name))]
    counts = ", ".join(f"{tally.get(name, 0):,} {name}" for name in shown)
    offered = under("offered to ", tally)
    lost = {
        name: count / offered[name]
        for name, count in under("dropped from ", tally).items()
        if count
    }
    shares = ", ".join(f"{100 * share:.3g}% of {name}" for name, share in lost.items())
    return (
        f"{tally.get('records', 0):,} records: {counts}."
        + f" The limit dropped {shares}." * bool(lost)
    )


def reasons(tally: Mapping[str, int]) -> list[tuple[int, str]]:
    """How many records were rejected for each reason."""
    return [(count, reason) for reason, count in under("because: ", tally).items()]


def check_usable(job: Job, source: Source, tally: Counter[str], *, first: bool) -> list[str]:
    """Refuses an input of which nothing is usable. Returns notices of releases left empty."""
    records, steps = tally["records"], job.plan.steps
    kafka = source.input.kafka
    where = f"the topic {kafka.topic}" if kafka else ", ".join(source.input.paths)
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
            _, reason = max(p for p in reasons(tally) if p[1].endswith(f" of {feed.label}"))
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
