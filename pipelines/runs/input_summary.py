"""The operator's account of what a run read. It is secret, and never reaches the output."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.prose import counted
from fastgame_beam.core.steps import format_instant
from fastgame_beam.pipelines.job_file.job import Job, Source
from fastgame_beam.transforms.inputs.events.extraction import Extraction, Feed
from fastgame_beam.transforms.inputs.formats.files import read_split
from fastgame_beam.transforms.inputs.formats.splits import Split
from fastgame_beam.transforms.inputs.quality.key_spellings import (
    check_forms,
    check_near_misses,
    count_spellings,
)
from fastgame_beam.transforms.inputs.quality.losses import (
    SEEN,
    accept_loss,
    check_losses,
    count_losses,
)
from fastgame_beam.transforms.inputs.quality.usability import ENOUGH_TO_JUDGE, under
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.planning.job_plan import Plan

_ALWAYS = ("rejected", "late", "out of range")
_IF_ANY = (
    "with a key that is not listed",
    "before the start",
    "past the horizon",
    "held for a later step",
    "over the unit's limit",
)


def account(
    plan: Plan, feeds: Sequence[Feed], batch: Batch, extraction: Extraction
) -> Counter[str]:
    """All that the checks below need to know of one batch of a file."""
    tally = count_losses(plan, feeds, batch, clean=not extraction.tally["rejected"])
    tally.update(count_spellings(plan, feeds, batch))
    tally.update(extraction.tally)
    return tally


def read_source(
    job: Job, source: Source, splits: Iterable[Split], tally: Counter[str]
) -> Iterator[tuple[Batch, Extraction]]:
    """Each batch and its events, as a run would read them. Adds to `tally`."""
    for batch in (batch for split in splits for batch in read_split(split)):
        extraction = Extraction(job.plan, source.feeds, batch)
        tally.update(account(job.plan, source.feeds, batch, extraction))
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
        f"{counted(tally.get('records', 0), 'record')}: {counts}."
        + f" The limit dropped {shares}." * bool(lost)
    )


def reasons(tally: Mapping[str, int]) -> list[tuple[int, str]]:
    """How many records were rejected for each reason."""
    return [(count, reason) for reason, count in under("because: ", tally).items()]


def check_keys(job: Job, tally: Counter[str], earlier: Sequence[str] = ()) -> list[str]:
    """`check_forms`, on the tally of all a job's sources."""
    return check_forms(((source.input, source.feeds) for source in job.sources), tally, earlier)


def check_usable(job: Job, source: Source, tally: Counter[str], *, first: bool) -> list[str]:
    """Refuses an input of which too little is usable. Returns notices of smaller losses."""
    records, steps = tally["records"], job.plan.steps
    kafka = source.input.kafka
    where = f"the topic {kafka.topic}" if kafka else ", ".join(source.input.paths)
    strict = source.input.max_rejected < 1
    losses = check_losses(source.input, tally, first=first) + check_near_misses(tally)
    timed = tally["usable"] + tally["past the horizon"]
    judged = timed and records >= (1 if first else ENOUGH_TO_JUDGE)
    if judged and tally["usable"] == tally["long before the start"]:
        when = "long before" if tally["usable"] else "after"
        raise FastGameError(
            f"Nothing in {where} is usable: every event is {when} the steps, which start at "
            f"{format_instant(steps.start_micros)}. Check `input.time_unit` (seconds read as "
            "milliseconds land in 1970), `steps.start` and `steps.count`."
        )
    for feed in source.feeds if strict else ():
        enough = tally[f"selected by {feed.label}"] >= (ENOUGH_TO_JUDGE if source.input.live else 1)
        if enough and not tally[f"usable for {feed.label}"]:
            _, reason = max(p for p in reasons(tally) if p[1].endswith(f" of {feed.label}"))
            raise FastGameError(
                f"Nothing in {where} is usable: every record has {reason}. {accept_loss()}"
            )
        for name in feed.where.fields if first and tally["usable"] else ():
            if not tally.get(SEEN + name, 1):
                raise FastGameError(
                    f"Nothing in {where} is usable: no record has a value in `{name}`, so none "
                    f"passes the `where` of {feed.label}. {accept_loss()}"
                )
    notices = losses + [
        f"{count:,} keys of {label} are the text NA. If that means missing, set "
        '`input.missing: ["", NA]`.'
        for label, count in under("NA as a key ", tally).items()
        if count
    ]
    return notices + [
        f"No new event counts in {feed.label}. Check its `where`, `keys` and bounds."
        for feed in source.feeds
        if records and not tally[f"counted in {feed.label}"]
    ]
