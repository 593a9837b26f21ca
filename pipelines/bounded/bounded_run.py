"""One bounded run: reads the new input, releases the steps that are due, and saves its state.

`launch.py` calls `run_bounded` with the last commit. The Beam pipeline publishes nothing itself: it
leaves checksummed files, called packs, in a folder of this run. This module checks those, writes
the next commit, and only then copies the released steps to the public output.

That order matters. If a step were published first and the run crashed, a retry could publish it
again with other data or noise, and the two together would reveal more than the budget allows.

A *bounded run* is a batch run that ends. A *step* is a stretch of time that gets one set of
answers, and a *commit* is the record in the secret state folder from which the next run resumes. A
*unit* is whom the job protects, and a *piece* is one named item of a pack.
"""

import json
import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

from apache_beam.options.pipeline_options import GoogleCloudOptions, PipelineOptions, TestOptions

from fastgame_beam.core.errors import FastGameError, InputError, TemporaryError
from fastgame_beam.pipelines.bounded.bounded_graph import build
from fastgame_beam.pipelines.bounded.new_input.find import (
    Found,
    find_input,
    record_inputs,
    twins_among,
)
from fastgame_beam.pipelines.bounded.read_again import must_read_again, tasks_to_read_again
from fastgame_beam.pipelines.bounded.read_tasks import tasks_of
from fastgame_beam.pipelines.console import PROGRESS
from fastgame_beam.pipelines.job_file.job import QUERIES, Job
from fastgame_beam.pipelines.runs import run_files
from fastgame_beam.pipelines.runs.census import merge_censuses
from fastgame_beam.pipelines.runs.failures import blamed_on_input
from fastgame_beam.pipelines.runs.input_summary import describe_tally, find_problems, zone_notices
from fastgame_beam.pipelines.runs.mishaps import Ask, confirm, find_mishaps
from fastgame_beam.pipelines.runs.resume import finish, next_commit, rejects_file
from fastgame_beam.pipelines.runs.run_history import add_run
from fastgame_beam.pipelines.runs.runner import is_embedded, new_pipeline
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from fastgame_beam.pipelines.runs.waiting import Readiness, ready_by_files, ready_by_units
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.events import ad_hoc_queries
from fastgame_beam.transforms.inputs.events.extraction import as_lines
from fastgame_beam.transforms.inputs.events.tally import Tally
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError
from fastgame_beam.transforms.inputs.formats.messages.debezium_snapshots import Load
from fastgame_beam.transforms.inputs.quality.crowd import CrowdTest
from fastgame_beam.transforms.inputs.quality.inspection import Inspection
from fastgame_beam.transforms.inputs.quality.stop_rule import decide_privately, decide_strictly
from fastgame_beam.transforms.plain_data import from_json
from fastgame_beam.transforms.planning.ad_hoc_query import AdHocQuery
from fastgame_beam.transforms.planning.choices import has_auto, read_choices, too_few_notices
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.planning.timing import horizon_notice

_LOG = logging.getLogger(__name__)
_SHOWN_REJECTS = 5


@dataclass(frozen=True)
class _Work:
    """A finished pipeline, of which nothing is committed yet.

    Attributes:
        last: the last step that it answered.
        name: its folder's name within the state folder. `folder` is the whole path.
        packs: all that its workers left there.
        later_queries: the ad hoc queries whose step it did not reach.
        query_rejects: a piece that lists the ad hoc queries that were rejected, if any were.
    """

    last: int
    name: str
    folder: str
    packs: list[run_files.Pack]
    later_queries: list[AdHocQuery]
    query_rejects: list[run_files.Piece]

    def data_of(self, kind: str) -> Iterator[bytes]:
        return (data for _, data in run_files.pieces_of(self.packs, self.folder, kind))


@dataclass(frozen=True)
class _Outcome:
    """The parts of an accepted run that go into its commit.

    Attributes:
        packs: the packs to keep: the next state, the files to publish, and the rejected records.
        loads: by source, what Debezium's messages have shown of the database's initial snapshot.
        key_spellings: the forms in which keys that are numbers have come so far.
        tally: exact counts of what became of the run's records.
    """

    packs: list[run_files.Pack]
    loads: dict[str, list[int]]
    key_spellings: list[str]
    tally: Tally


@dataclass(frozen=True)
class RunResult:
    """How a run ended.

    Attributes:
        commit: the job's last commit, which is the one before the run if it released no step.
        wait: why the next step was held back, if it was due.
    """

    commit: Commit
    wait: Readiness | None = None

    @property
    def waiting_for(self) -> str | None:
        """What the step that was held back lacks, as a noun phrase."""
        return self.wait.waiting_for if self.wait else None


def run_bounded(
    job: Job,
    before: Commit,
    due: int,
    options: PipelineOptions,
    *,
    following: bool = False,
    accept_gap: bool = False,
    ask: Ask | None = None,
) -> RunResult:
    """Releases the steps after the commit `before`, up to step `due` or the first that must wait.

    1. Checks which steps have the files that `steps.wait_for` names, and finds the unread input.
    2. Runs the pipeline. If a step has too few units, runs it again for the earlier steps alone.
    3. Checks the results, and warns of *mishaps*: signs of a scheduling mistake, like empty steps.
    4. Commits, and then publishes.

    A run that releases no step makes no commit, so the next one finds the same input again. `ask`
    is given if an operator is there to confirm a run that looks mistaken.

    `following` leaves files that are still being written for a later run. `accept_gap` goes on
    although a topic or a table has lost unread records.
    """
    ready = ready_by_files(job, before.released, due)
    if ready.last == before.released:
        return _result(before, ready)
    with blamed_on_input():
        found = _find_awaited_input(job, before, ready, following, accept_gap)

    # Only the workers can count units. If a step proves to have too few, their answers are thrown
    # away unseen, and the steps before it are answered again from the same input.
    work = _run_pipeline(job, before, ready.last, found, options)
    if work is None:
        return RunResult(before)
    # The census is the exact number of events, and if need be of units, in each step.
    census = merge_censuses(job.plan, work.data_of("census"), job.wait_for)
    ready = ready_by_units(job, before.released, ready, census)
    if ready.last < work.last:
        if ready.last == before.released == 0:  # A wrong setting must not pass for missing data.
            with blamed_on_input():
                _judge_input(job, before, _inspections(job, work.packs, work.folder))
        storage.remove(work.folder)
        if ready.last == before.released:
            return _result(before, ready)
        work = _run_pipeline(job, before, ready.last, found, options)
        assert work is not None

    with blamed_on_input():
        outcome = _accept(job, work, before)
        mishaps = find_mishaps(job, before, work.last, census, twins_among(job, found))
        confirm(mishaps.warnings, ask)
        for each in found.values():
            each.check_unchanged()
    commit = _publish(job, before, found, work, outcome, mishaps.busy_events)
    return _result(commit, ready)


def _result(commit: Commit, ready: Readiness) -> RunResult:
    return RunResult(commit, ready if ready.waiting_for else None)


def _find_awaited_input(
    job: Job, before: Commit, ready: Readiness, following: bool, accept_gap: bool
) -> Found:
    """Finds the new input. Raises if a file that a due step waited for is still being written."""
    waits_for_units = job.wait_for is not None and job.wait_for.units is not None
    found = find_input(
        job, before, following=following, accept_gap=accept_gap, may_be_empty=waits_for_units
    )
    for source in job.sources:
        if awaited := ready.files.intersection(found[source.label].unfinished):
            raise IncompleteFileError(f"{min(awaited)} is still being written.")
    return found


def _run_pipeline(
    job: Job, before: Commit, last: int, found: Found, options: PipelineOptions
) -> _Work | None:
    """Answers the steps up to `last`, in a new folder. Returns None after a dry run of Beam."""
    state = StateFolder(job.state)
    tasks = [task for source in job.sources for task in tasks_of(source, found[source.label])]
    saved = before.packs
    if must_read_again(job, before):
        tasks += tasks_to_read_again(job, before)
        # The events that were held for later steps come from the files again, so drop the saved
        # ones.
        saved = [pack for pack in saved if pack["kind"] != "held"]
    queries, query_rejects = _read_queries(job, before, found)

    name = state.new_run(before)
    folder = f"{state.path}/{name}"
    spill = f"{folder}/spill" if is_embedded(options) and not storage.is_url(folder) else None
    run_key = state.create_run_key(before, name)
    run = Run(run_key, before.released, last, saves=True, spill=spill)
    due = [query for query in queries if query.step <= last]
    pipeline = new_pipeline(options)
    build(pipeline, job, run, tasks, due, (saved, f"{state.path}/{before.run}"), folder)
    try:
        result = pipeline.run()  # the embedded engine returns when it is done
    finally:
        if spill:
            storage.remove(spill)
    if (
        options.view_as(TestOptions).dry_run
        or options.view_as(GoogleCloudOptions).template_location
    ):
        return None
    result.wait_until_finish()
    later_queries = [query for query in queries if query.step > last]
    return _Work(last, name, folder, _read_index(folder), later_queries, query_rejects)


def _read_index(folder: str) -> list[run_files.Pack]:
    """Lists the packs that the workers left. Passes on a reader's refusal, if there is one."""
    if not storage.exists(f"{folder}/{run_files.INDEX}"):
        raise FastGameError(
            f"The pipeline left no result in {folder}, and nothing was published. Its workers "
            "must share that folder with this machine."
        )
    packs = list(json.loads(storage.read(f"{folder}/{run_files.INDEX}")))
    for _, problem in run_files.pieces_of(packs, folder, "problem"):
        raise InputError(problem.decode())
    return packs


def _publish(
    job: Job, before: Commit, found: Found, work: _Work, outcome: _Outcome, busy_events: int
) -> Commit:
    """Commits a run, which is its point of no return, and then writes its steps to the output."""
    state = StateFolder(job.state)
    commit, files_of_manifest = next_commit(job, before)
    pieces = filter(None, (files_of_manifest, work.query_rejects))
    commit = replace(
        record_inputs(commit, found),
        released=work.last,
        run=work.name,
        packs=outcome.packs + [run_files.write_pack(work.folder, each) for each in pieces],
        loads=outcome.loads,
        queries=[list(query) for query in work.later_queries],
        folder=state.place,
        key_spellings=outcome.key_spellings,
        tallies=add_run(before, work.last, outcome.tally),
        busy_events=busy_events,
    )
    state.commit(commit)
    PROGRESS.info("Publishing")
    finish(job, commit)
    _report(job, before, commit, outcome.tally)
    return commit


def _read_queries(
    job: Job, before: Commit, found: Found
) -> tuple[list[AdHocQuery], list[run_files.Piece]]:
    """Returns the unanswered ad hoc queries, old and new, and a piece that lists rejected ones."""
    queries, rejects = [AdHocQuery(*query) for query in before.queries], []
    for batch in found[QUERIES].batches() if job.queries else ():
        for query in ad_hoc_queries.queries_in(job.plan, batch):
            if isinstance(query, AdHocQuery):
                queries.append(query)
            else:
                rejects.append(query)
    for reject in rejects[:_SHOWN_REJECTS]:
        _LOG.warning("%(file)s, %(position)s: %(reason)s", reject)
    return queries, [("rejects/queries", as_lines(rejects))] if rejects else []


def _accept(job: Job, work: _Work, before: Commit) -> _Outcome:
    """Reads what the workers left in a run's folder, and refuses it if it must not be published."""
    packs = work.packs
    folder = work.folder
    loads = dict(before.loads)
    for label, load in run_files.pieces_of(packs, folder, "load"):
        loads[label] = [*Load(*loads.get(label, ())).joined(Load(*json.loads(load)))]
    for source in job.sources:
        Load(*loads.get(source.label, ())).check(source.input)

    inspections = _inspections(job, packs, folder)
    key_spellings = _judge_input(job, before, inspections)

    due = work.last - before.released
    answered = sum(1 for _ in work.data_of("answered"))
    if answered != due:
        raise TemporaryError(
            f"The workers answered {answered} of {due} steps, so nothing was published. "
            "Their clock may be behind this machine's: run again."
        )

    tally = Tally()
    for inspection in inspections.values():
        tally.add(inspection.tally)
    for data in work.data_of("tally"):
        tally.add(from_json(Tally, data))
    kept = run_files.of_kind(packs, *run_files.STATE_KINDS, "outbox", "rejects")
    return _Outcome(kept, loads, key_spellings, tally)


def _inspections(job: Job, packs: list[run_files.Pack], folder: str) -> dict[str, Inspection]:
    """Merges the workers' tallies and evidence of faults, by the label of their source."""
    parts: defaultdict[str, list[Inspection]] = defaultdict(list)
    for name, data in run_files.pieces_of(packs, folder, "inspection"):
        parts[name.partition("/")[2]].append(from_json(Inspection, data))
    return {source.label: Inspection.merged(parts[source.label]) for source in job.sources}


def _judge_input(job: Job, before: Commit, inspections: dict[str, Inspection]) -> list[str]:
    """Stops the run if its input is too faulty, or else warns. Returns `key_spellings` to store.

    A first run stops at any doubt. Later, outsiders can see that a step failed to appear, so a
    fault stops a run only if it touches a crowd of about 100 units, counted under noise.
    """
    first = not before.number
    problems, key_spellings = find_problems(job, inspections, before.key_spellings, first=first)
    if first:
        notices = decide_strictly(problems) + zone_notices(inspections.values())
    else:
        # The job's key, and not the run's: a retry must meet the same threshold.
        job_key = storage.read(StateFolder(job.state).key_file(before))
        notices = decide_privately(problems, CrowdTest(job_key, f"stop run {before.number + 1}"))
    for notice in notices:
        _LOG.warning(notice)
    return key_spellings


def _report(job: Job, before: Commit, commit: Commit, tally: Tally) -> None:
    """Logs for the operator what the run released, and what became of its records."""
    first, last, steps = before.released + 1, commit.released, job.plan.steps
    span = f"step {last:,}" if first == last else f"steps {first:,} to {last:,}"
    if not steps.endless:
        span += f" of {steps.count:,}"
    _LOG.info("Released %s in %s.", span, job.output.path)
    _LOG.info("Input (keep this secret): %s", describe_tally(tally))
    if run_files.of_kind(commit.packs, "rejects"):
        _LOG.info("The rejects are listed in %s.", rejects_file(job, commit))
    if has_auto(job.plan):
        for too_few in too_few_notices(read_choices(job.output.path, after=before.released)):
            _LOG.warning(too_few)
    if notice := horizon_notice(job.plan, before.released, last):
        _LOG.log(logging.INFO if last == steps.count else logging.WARNING, notice)
