"""One bounded run: reads the new input, releases the steps that are due, and saves its state."""

import json
import logging
from collections import Counter, defaultdict
from dataclasses import replace

from apache_beam.options.pipeline_options import GoogleCloudOptions, PipelineOptions, TestOptions

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.bounded_graph import build
from fastgame_beam.pipelines.bounded.new_input import Found, batches_of, find_input, record_inputs
from fastgame_beam.pipelines.bounded.read_again import tasks_to_read_again
from fastgame_beam.pipelines.bounded.read_tasks import tasks_of
from fastgame_beam.pipelines.console import PROGRESS
from fastgame_beam.pipelines.job_file.job import QUERIES, Job
from fastgame_beam.pipelines.runs import run_files
from fastgame_beam.pipelines.runs.input_summary import check_keys, check_usable, describe_tally
from fastgame_beam.pipelines.runs.job_changes import looks_back
from fastgame_beam.pipelines.runs.resume import finish, next_commit, rejects_file
from fastgame_beam.pipelines.runs.runner import is_embedded, new_pipeline
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.events import ad_hoc_queries
from fastgame_beam.transforms.inputs.events.extraction import as_lines
from fastgame_beam.transforms.inputs.formats.messages.debezium import Load
from fastgame_beam.transforms.planning.ad_hoc_query import AdHocQuery
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.planning.timing import horizon_notice

_LOG = logging.getLogger(__name__)


def run_bounded(
    job: Job,
    before: Commit,
    last: int,
    options: PipelineOptions,
    *,
    following: bool = False,
    accept_gap: bool = False,
) -> Commit:
    """Releases the steps after `before` up to `last`. Nothing is published unless all is well."""
    state = StateFolder(job.state)
    found = find_input(job, before, following=following, accept_gap=accept_gap)
    splits = [own for source in job.sources for own in tasks_of(source, found[source.label])]
    saved = before.packs
    if job.reads_again and looks_back(job, before):
        splits += tasks_to_read_again(job, before)
        saved = [pack for pack in saved if pack["kind"] != "held"]
    queries, pieces = _read_queries(job, before, found)

    name = state.new_run(before)
    folder = f"{state.path}/{name}"
    spill = f"{folder}/spill" if is_embedded(options) and not storage.is_url(folder) else None
    run = Run(state.key_file(before), before.released, last, saves=True, spill=spill)
    due = [query for query in queries if query.step <= last]
    pipeline = new_pipeline(options)
    build(pipeline, job, run, splits, due, (saved, f"{state.path}/{before.run}"), folder)
    try:
        result = pipeline.run()  # the embedded engine returns when it is done
    finally:
        if spill:
            storage.remove(spill)
    if (
        options.view_as(TestOptions).dry_run
        or options.view_as(GoogleCloudOptions).template_location
    ):
        return before
    result.wait_until_finish()

    packs, tally, loads = _accept(job, folder, before, last)
    for each in found.values():
        each.check_unchanged()
    commit, files_of_manifest = next_commit(job, before)
    packs += [run_files.write_pack(folder, own) for own in (files_of_manifest, pieces) if own]
    commit = replace(
        record_inputs(commit, found),
        released=last,
        run=name,
        packs=packs,
        loads=loads,
        queries=[list(query) for query in queries if query.step > last],
        folder=state.place,
        key_spellings=check_keys(job, tally, before.key_spellings),
    )
    state.commit(commit)
    PROGRESS.info("Publishing")
    finish(job, commit)
    _report(job, before, commit, tally)
    return commit


def _read_queries(
    job: Job, before: Commit, found: Found
) -> tuple[list[AdHocQuery], list[run_files.Piece]]:
    """The waiting queries and the new ones, and the rejects among those."""
    queries, rejects = [AdHocQuery(*query) for query in before.queries], []
    for batch in batches_of(found[QUERIES]) if job.queries else ():
        for query in ad_hoc_queries.queries_in(job.plan, batch):
            if isinstance(query, AdHocQuery):
                queries.append(query)
            else:
                rejects.append(query)
    for reject in rejects[:5]:
        _LOG.warning("%(file)s, %(position)s: %(reason)s", reject)
    return queries, [("rejects/queries", as_lines(rejects))] if rejects else []


def _accept(
    job: Job, folder: str, before: Commit, last: int
) -> tuple[list[run_files.Pack], Counter[str], dict[str, list[int]]]:
    """The packs, the tally and the `loads` of a finished pipeline, unless its input was bad."""
    steps, first, loads = last - before.released, not before.number, dict(before.loads)
    if not storage.exists(f"{folder}/{run_files.INDEX}"):
        raise FastGameError(
            f"The pipeline left no result in {folder}, and nothing was published. Its workers "
            "must share that folder with this machine."
        )
    packs = json.loads(storage.read(f"{folder}/{run_files.INDEX}"))
    for _, problem in run_files.pieces_of(packs, folder, "problem"):
        raise FastGameError(problem.decode())
    tallies: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for label, counts in run_files.pieces_of(packs, folder, "tally"):
        tallies[label].update(json.loads(counts))
    for label, load in run_files.pieces_of(packs, folder, "load"):
        loads[label] = [*Load(*loads.get(label, ())).joined(Load(*json.loads(load)))]
    for source in job.sources:
        Load(*loads.get(source.label, ())).check(source.input)
        for notice in check_usable(job, source, tallies[source.label], first=first):
            _LOG.warning(notice)
    tally = sum(tallies.values(), Counter())
    if tally["steps"] != steps:
        raise FastGameError(
            f"The workers answered {tally['steps']} of {steps} steps, so nothing was published. "
            "Their clock may be behind this machine's: run again."
        )
    return run_files.of_kind(packs, "cells", "units", "held", "outbox", "rejects"), tally, loads


def _report(job: Job, before: Commit, commit: Commit, tally: Counter[str]) -> None:
    first, last, steps = before.released + 1, commit.released, job.plan.steps
    span = f"step {last:,}" if first == last else f"steps {first:,} to {last:,}"
    span += "" if steps.endless else f" of {steps.count:,}"
    _LOG.info("Released %s in %s.", span, job.output.path)
    _LOG.info("Input (keep this secret): %s", describe_tally(tally))
    if run_files.of_kind(commit.packs, "rejects"):
        _LOG.info("The rejects are listed in %s.", rejects_file(job, commit))
    if notice := horizon_notice(job.plan, before.released, last):
        _LOG.log(logging.INFO if last == steps.count else logging.WARNING, notice)
