"""Checks that `input.id` and `input.lookup` give a record no more weight than the noise allows for.

The main attack measures what a unit's own records add. These settings could do harm in other ways:
an id could make one person's record erase another's, and a lookup could make one record count
twice. Each check runs made-up records through the job's own extraction. The job's real tables are
never opened: made-up ones are written to a temporary folder.
"""

import json
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fastgame_beam.core.events import Events
from fastgame_beam.core.privacy.unit_limit import content_tags
from fastgame_beam.pipelines.job_file.job import Job, Source
from fastgame_beam.pipelines.tools.audit.worst_record import Record, candidates, worst_record
from fastgame_beam.transforms.inputs.events.extraction import Extraction, fields_of
from fastgame_beam.transforms.inputs.events.screening import SeenIds
from fastgame_beam.transforms.inputs.values.batch import Batch, given_times
from fastgame_beam.transforms.inputs.values.columns import Table
from fastgame_beam.transforms.inputs.values.lookup_spec import Lookup
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.planning.job_plan import Plan

_OTHER = "someone else"
_MOST_STEPS = 10_000  # that are searched for the start of the next protected term


@dataclass(frozen=True)
class RecordCheck:
    """A sentence that should be true of the job, and whether it is."""

    claim: str
    holds: bool


def check_other_records(job: Job) -> list[RecordCheck]:
    """Runs the checks that apply to a job. One with neither `id` nor `lookup` has none."""
    plan = job.plan
    checks: list[RecordCheck] = []
    for source in job.sources:
        if not (source.input.id or source.input.lookups):
            continue
        needed = source.input.own_fields((*fields_of(plan, source.feeds), *source.input.id))
        record = dict.fromkeys(needed, "made up") | worst_record(plan, [source])[0]
        if source.input.id:
            checks += _check_ids(plan, source, record)
        for lookup in source.input.lookups:
            if any(map(lookup.column_of, record)):
                checks += _check_lookup(plan, source, record, lookup)
    return checks


def _check_ids(plan: Plan, source: Source, record: Record) -> Iterator[RecordCheck]:
    """Checks which records can *displace* another, so that it is dropped as a repeat of their id.

    Each check sends a rival ahead of `record`, with the same id. An exact copy must displace it. In
    a job with no privacy unit, a rival with other content or another step must not. In a job with
    one, a rival of another person must not, nor one from another term (the run of periods that one
    budget covers).
    """
    # The edition is the version of the rules for reading values that the job began under.
    input = Input(id=source.input.id, time=source.input.time, edition=plan.edition)
    step = max(planned.first for planned in plan.releases)

    def event(of: Record, in_step: int = step) -> Events:
        return _events(plan, source, input, of, in_step)

    def displaces(rival: Events, victim: Events) -> bool:
        seen = SeenIds(plan)
        seen.repeats(rival)
        return bool(seen.repeats(victim).any())

    victim = event(record)
    yield RecordCheck("A record that is delivered twice counts once.", displaces(victim, victim))
    steps = np.arange(step, min(plan.steps.count, step + _MOST_STEPS) + 1)
    if plan.unit is None:
        options = candidates(plan, [source])
        rivals = [
            event(record | {field: value})
            for field, values in options.items()
            if not source.input.lookup_of(field)
            for value in (*values, _OTHER)
        ]
        tags = content_tags(victim)
        # Leave out rivals whose edit makes no difference to the event.
        rivals = [rival for rival in rivals if not np.array_equal(content_tags(rival), tags)]
        rivals += [event(record, later) for later in steps[1:2].tolist()]
        harmless = not any(displaces(rival, victim) for rival in rivals)
        yield RecordCheck("A record displaces none that differs from it.", harmless)
        return
    harmless = not displaces(event(record | {plan.unit: _OTHER}), victim)
    yield RecordCheck(f"One `{plan.unit}` displaces no record of another.", harmless)
    terms = plan.term_of(steps)
    if len(later := steps[terms != terms[0]]):
        harmless = not displaces(victim, event(record, int(later[0])))
        yield RecordCheck("A record displaces none that another budget protects.", harmless)


def _check_lookup(
    plan: Plan, source: Source, record: Record, lookup: Lookup
) -> Iterator[RecordCheck]:
    """Checks that a lookup never repeats a record, and that rows of other keys do not alter it.

    The fields that the lookup supplies are moved from `record` into a made-up table's `row`. What
    is left, `own`, is then joined with that row alone, doubled, and among other rows.
    """
    step = max(planned.first for planned in plan.releases)
    row = {column: value for field, value in record.items() if (column := lookup.column_of(field))}
    row |= dict(zip(lookup.table_key, map(record.get, lookup.key), strict=True))
    other_row = row | dict.fromkeys(lookup.table_key, _OTHER)
    own = {field: value for field, value in record.items() if not lookup.column_of(field)}

    def joined_with(rows: Sequence[Record]) -> Events:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "table.jsonl")
            path.write_text("".join(f"{json.dumps(each, default=str)}\n" for each in rows))
            made_up = replace(lookup, table=Input(paths=(str(path),)), checksum=None)
            return _events(plan, source, Input(lookups=(made_up,)), own, step)

    alone = joined_with([row])
    at_most_once = all(len(events) <= 1 for events in (alone, joined_with([row, row])))
    yield RecordCheck(f"The lookup `{lookup.name}` repeats no record.", at_most_once)
    unmoved = joined_with([other_row, row, other_row]).pack() == alone.pack()
    yield RecordCheck(f"A row of `{lookup.name}` changes no record with another key.", unmoved)


def _events(plan: Plan, source: Source, input: Input, record: Record, step: int) -> Events:
    """The events of one record, dated at the start of a step and read under `input`."""
    table = Table({field: [value] for field, value in record.items()}, np.arange(1), str)
    batch = Batch(table, input, "made-up records", times=given_times([plan.steps.end(step - 1)]))
    return Extraction(plan, source.feeds, batch).events
