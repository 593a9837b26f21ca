"""Tells the operator what a run, or `fastgame check`, found in its input.

It merges what was seen of each source (an input, with the releases that read it) into a list of
problems and a summary of counts. All of this is exact, so it is secret and never published.

Noise makes wrong output look plausible, so this is where an operator learns that records were
rejected, late or dropped. A `Tally` holds the counts, and an `Inspection` adds the evidence of
misread fields. *The limit* is the cap on what one unit (person) may contribute, and *the bounds*
are a release's `min` and `max`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from fastgame_beam.core.prose import counted, number
from fastgame_beam.pipelines.job_file.job import Job, Source
from fastgame_beam.pipelines.runs.losses import ReleaseLosses, losses_by_release
from fastgame_beam.transforms.inputs.events.extraction import Extraction
from fastgame_beam.transforms.inputs.events.tally import Tally
from fastgame_beam.transforms.inputs.quality.evidence import Evidence
from fastgame_beam.transforms.inputs.quality.inspection import (
    Inspection,
    input_problems,
    inspect_batch,
)
from fastgame_beam.transforms.inputs.quality.key_spellings import KeyForms
from fastgame_beam.transforms.inputs.quality.stop_rule import Problem
from fastgame_beam.transforms.inputs.values.batch import Batch


def inspect_batches(
    job: Job, source: Source, batches: Iterable[Batch]
) -> Iterator[tuple[Batch, Extraction, Inspection]]:
    """Does in this process what a run's workers do with each batch of a source."""
    for batch in batches:
        extraction = Extraction(job.plan, source.feeds, batch, source.label)
        yield batch, extraction, inspect_batch(job.plan, source.feeds, batch, extraction)


def find_problems(
    job: Job, inspections: Mapping[str, Inspection], stored_forms: Sequence[str], *, first: bool
) -> tuple[list[Problem], list[str]]:
    """Returns the problems of a run's whole input, and the spellings of keys seen so far.

    The commit stores those spellings, such as `7` and `7.0`, and the next run passes them as
    `stored_forms` to notice a change. `inspections` is by the label of the source. `first` says
    that the job has published nothing.
    """
    problems: list[Problem] = []
    for source in job.sources:
        inspection = inspections[source.label]
        problems += input_problems(job.plan, source.input, source.feeds, inspection, first=first)
    evidence = Evidence.merged([each.evidence for each in inspections.values()])
    forms = KeyForms(evidence, stored_forms)
    problems += forms.problems([(source.input, source.feeds) for source in job.sources])
    return problems, forms.stored()


def zone_notices(inspections: Iterable[Inspection]) -> list[str]:
    """Returns sentences that say which time zone was assumed for times written without one."""
    return list(dict.fromkeys(filter(None, (each.evidence.zone_notice for each in inspections))))


def describe_tally(tally: Tally) -> str:
    """Returns a sentence on the records, and one on each kind of loss that some release had."""
    always = [
        (tally.rejected, "rejected"),
        (tally.late, "late"),
        (tally.out_of_range, "out of range"),
    ]
    if_any = [
        (tally.repeated, "repeated"),
        (tally.without_id, "with no id"),
        (tally.unlisted, "with a key that is not listed"),
        (tally.partly_rejected, "left out of some releases but counted in others"),
        (tally.before_start, "before the start"),
        (tally.past_horizon, "past the horizon"),
        (tally.held, "held for a later step"),
        (tally.over_limit, "over the unit's limit"),
    ]
    shown = always + [(count, words) for count, words in if_any if count]
    counts = ", ".join(f"{count:,} {words}" for count, words in shown)
    return " ".join([f"{counted(tally.records, 'record')}: {counts}.", *describe_losses(tally)])


def describe_losses(tally: Tally) -> Iterator[str]:
    """Yields sentences on what was clipped, dropped for being late, and dropped by the limit."""
    releases = losses_by_release(tally).items()
    if clipped := [_clipped(name, losses) for name, losses in releases if losses.clipped]:
        yield f"The bounds clipped {', '.join(clipped)}."
    if late := [_late(name, losses) for name, losses in releases if losses.late_dropped]:
        yield f"Dropped for being late: {', '.join(late)}."
    if dropped := describe_dropped(tally):
        yield f"The limit dropped {dropped}."


def describe_dropped(tally: Tally) -> str:
    """Lists the share of each release that contribution bounding removed. It may be empty."""
    releases = losses_by_release(tally).items()
    return ", ".join(_dropped(name, each) for name, each in releases if each.dropped or each.cut)


def _clipped(name: str, losses: ReleaseLosses) -> str:
    share = f" ({_percent(losses.value.clipped_share)} of its value)" if losses.value else ""
    return f"{counted(losses.clipped, 'event')} of {name}{share}"


def _late(name: str, losses: ReleaseLosses) -> str:
    worth = f" (worth {number(losses.value.late)})" if losses.value and losses.value.late else ""
    return f"{counted(losses.late_dropped, 'event')} of {name}{worth}"


def _dropped(name: str, losses: ReleaseLosses) -> str:
    events = _percent(losses.dropped_share)
    if losses.value and losses.value.dropped_share:
        value = _percent(losses.value.dropped_share)
        return f"{events} of the events of {name} ({value} of its value)"
    return f"{events} of {name}"


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
