"""Gathers all the evidence of a batch, and finds all the problems of an input.

A wrong setting, such as a time unit or a misspelt field, would otherwise publish pure noise and
spend privacy budget that cannot be had back.

An `Inspection` holds exact counts of what could and could not be read. Workers make one for each
batch, and the launching process adds them up and decides whether the run may publish. A feed is the
part of an input that goes into one release, or into one side of a join.

worker:    Batch -> Extraction -> inspect_batch -> Inspection
launcher:  Inspection.merged -> input_problems -> stop_rule
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fastgame_beam.core.compiled import Mask
from fastgame_beam.core.steps import format_instant
from fastgame_beam.transforms.inputs.events.extraction import Extraction
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.events.tally import Tally
from fastgame_beam.transforms.inputs.quality import doubts, key_spellings, losses
from fastgame_beam.transforms.inputs.quality.crowd import CROWD
from fastgame_beam.transforms.inputs.quality.evidence import Check, Evidence, Observer, Subject
from fastgame_beam.transforms.inputs.quality.stop_rule import NO_CROWD, Problem
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.planning.job_plan import Plan

_NEARLY_ALL = 0.9
_LONG_AGO = Subject(Check.LONG_AGO)


@dataclass(frozen=True)
class Inspection:
    """All that is known of some records of one input. It is secret."""

    tally: Tally = field(default_factory=Tally)
    evidence: Evidence = field(default_factory=Evidence)

    @classmethod
    def merged(cls, parts: Sequence["Inspection"]) -> "Inspection":
        tally = Tally()
        for part in parts:
            tally.add(part.tally)
        return cls(tally, Evidence.merged([part.evidence for part in parts]))


def inspect_batch(
    plan: Plan, feeds: Sequence[Feed], batch: Batch, extraction: Extraction
) -> Inspection:
    """Runs every check on one batch. `extraction` has the events that were taken from it."""
    observer = Observer(batch, plan.unit)
    rows = losses.observe_records(observer, plan.unit)
    observer.note_odd(_LONG_AGO, extraction.long_before_start)
    observer.note_sound(_LONG_AGO, rows & ~extraction.long_before_start)
    for feed in feeds:
        losses.observe_filter(observer, feed, rows)
        losses.observe_values(observer, feed, extraction)
        key_spellings.observe_spellings(observer, plan, feed)
    for name, read in _rows_read_as_numbers(feeds, batch, extraction).items():
        doubts.observe_currencies(observer, name, read)
    doubts.observe_ambiguous(observer)
    evidence = Evidence(observer.observations(), doubts.first_doubt(batch), batch.zone_notice or "")
    return Inspection(extraction.tally, evidence)


def _rows_read_as_numbers(
    feeds: Sequence[Feed], batch: Batch, extraction: Extraction
) -> dict[str, Mask]:
    """For each field, the rows in which any feed reads it as a number, so each is noted once."""
    rows: defaultdict[str, Mask] = defaultdict(lambda: np.zeros(len(batch), bool))
    for feed in feeds:
        for name, condition in feed.where.conditions:
            if condition.reads == "number":
                rows[name][:] = True
        for use in extraction.field_uses[feed.label]:
            if use.wanted == "number":
                rows[use.field] |= use.rows
    return rows


def input_problems(
    plan: Plan, input: Input, feeds: Sequence[Feed], inspection: Inspection, *, first: bool
) -> Iterator[Problem]:
    """The problems of one input, most telling first. `first` says that nothing is published yet."""
    tally, evidence = inspection.tally, inspection.evidence
    yield from doubts.ambiguity_problems(input, evidence)
    yield from losses.loss_problems(input, evidence, first=first)
    yield from doubts.currency_problems(evidence)
    yield from key_spellings.near_miss_problems(evidence, tally)
    yield from _time_problems(plan, input, inspection, first)
    for feed in feeds:
        yield from _feed_problems(input, feed, inspection, first)


def _time_problems(
    plan: Plan, input: Input, inspection: Inspection, first: bool
) -> Iterator[Problem]:
    """Yields a problem if events miss the job's time steps, as with a wrong `time_unit` or `start`.

    That is so if all events are long before the first step or after the last. A later run is also
    stopped if a crowd (about 100 privacy units), and nearly all units, are long before the first.
    """
    tally = inspection.tally
    # `in_time` includes the events long before the start, so equality means that there is no other.
    all_miss = tally.in_time == tally.long_before_start and tally.in_time + tally.past_horizon > 0
    excess = NO_CROWD
    # A first run may well bring years of history. Events past the last step are held, not lost.
    if tally.long_before_start and not first and not losses.accepts_any_loss(input):
        excess = inspection.evidence.observations[_LONG_AGO].excess(_NEARLY_ALL)
    if all_miss:
        when = "long before" if tally.in_time else "after"
        found = f"Nothing in {_name_of(input)} is usable: every event is {when} the steps"
    elif excess > NO_CROWD:
        found = f"{tally.long_before_start:,} events in {_name_of(input)} are long before the steps"
    else:
        return
    yield Problem(
        f"{found}, which start at {format_instant(plan.steps.start_micros)}. Check "
        "`input.time_unit` (seconds read as milliseconds land in 1970), `steps.start` and "
        "`steps.count`.",
        "If the times are right, set `max_rejected: 1` for this run." if excess > NO_CROWD else "",
        doubtful=all_miss and (first or tally.records >= CROWD),
        excess=excess,
    )


def _feed_problems(
    input: Input, feed: Feed, inspection: Inspection, first: bool
) -> Iterator[Problem]:
    """Yields a problem if no record counts in a feed.

    One usable record would remove such a problem, so it never stops a job that has published: the
    stop would reveal whether that record exists.

    It reports, in turn: that every selected record was rejected; on a first run, that no record has
    a field which `where` compares; that some keys are the text NA; and that no event was counted.
    """
    tally, counts = inspection.tally, inspection.tally.feed(feed.label)
    nothing = f"Nothing in {_name_of(input)} is usable"
    strict = not losses.accepts_any_loss(input)
    if counts.selected and not counts.usable:
        rejections = (each for each, _ in tally.rejections.most_common())
        rejection = next(each for each in rejections if each.feed == feed.label)
        doubtful = strict and (not input.live or counts.selected >= CROWD)
        yield Problem(f"{nothing}: every record has {rejection}.", losses.accept_loss(), doubtful)
    for name in feed.where.fields if first and tally.in_time else ():
        if Subject(Check.FILTERED_FIELD, field=name) not in inspection.evidence.observations:
            yield Problem(
                f"{nothing}: no record has a value in `{name}`, so none passes the `where` of "
                f"{feed.label}.",
                losses.accept_loss(),
                doubtful=strict,
            )
    if counts.keys_spelt_na:
        yield Problem(
            f"{counts.keys_spelt_na:,} keys of {feed.label} are the text NA. If that means "
            'missing, set `input.missing: ["", NA]`.'
        )
    if tally.records and not counts.counted:
        yield Problem(f"No new event counts in {feed.label}. Check its `where`, `keys` and bounds.")


def _name_of(input: Input) -> str:
    return f"the topic {input.kafka.topic}" if input.kafka else ", ".join(input.paths)
