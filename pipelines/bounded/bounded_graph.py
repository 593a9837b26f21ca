"""Builds the Beam pipeline of a *bounded run*: one batch run of a job, which resumes the last.

It reads the new input and the last run's saved state, computes the noisy answers of the time steps
that are due, and saves the next state. That state is the exact counters (*cells*), what each person
has contributed (*units*), the record *ids* seen, and the *held* events of steps not yet due.

    Work -> Read -> ReleaseSteps -> rendered steps, cells, units, ids -> WritePacks -> the index
              `---> held events, rejects, inspections ----------------------^

`bounded_run.py` builds and runs it. Workers publish nothing. Each result is a *piece*, a name with
some bytes, and they write pieces to checksummed files called *packs* (see `run_files`). The
launcher reads the packs afterwards, and decides whether to commit and publish them.

So a worker that fails or is retried can never publish a partial or second answer.
"""

import json
import logging
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.events import Events
from fastgame_beam.pipelines.bounded.read_tasks import Bundle, ReadTask, bundled, extractions
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs import run_files
from fastgame_beam.pipelines.runs.census import take_census
from fastgame_beam.pipelines.runs.runner import has_one_worker
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.events.extraction import as_lines
from fastgame_beam.transforms.inputs.events.screening import (
    SeenIds,
    are_late,
    drops_late,
    without_late,
)
from fastgame_beam.transforms.inputs.events.tally import Tally
from fastgame_beam.transforms.inputs.formats.messages.debezium_snapshots import Load
from fastgame_beam.transforms.inputs.kafka.batches import TopicReaders
from fastgame_beam.transforms.inputs.quality.inspection import Inspection
from fastgame_beam.transforms.metrics import count_events, counter
from fastgame_beam.transforms.outputs.output_folder import Output, files_of
from fastgame_beam.transforms.outputs.release_files import ReleasedStep
from fastgame_beam.transforms.plain_data import to_json
from fastgame_beam.transforms.planning.ad_hoc_query import AdHocQuery
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.progress import Progress
from fastgame_beam.transforms.settings.wait_for import WaitFor
from fastgame_beam.transforms.stages.graph import ReleaseSteps, typed
from fastgame_beam.transforms.stages.screen_events import as_counted

_LOG = logging.getLogger(__name__)
_PACK_BYTES = 2**23
_WRITING = 2  # packs at a time
_PIECES, _CELLS, _UNITS, _IDS = "pieces", "cells", "units", "ids"


def _piece(name: str, data: bytes) -> Any:
    return beam.pvalue.TaggedOutput(_PIECES, (name, data))


class Read(beam.DoFn):
    """Reads new input and saved state, and emits the events of the steps that this run releases.

    Events of later steps are held for a later run. Saved state goes on under the tag of its kind.
    """

    def __init__(self, plan: Plan, run: Run, progress: Progress, wait_for: WaitFor | None) -> None:
        self._plan = plan
        self._wait_for = wait_for
        self._released = run.released
        self._cutoff = plan.steps.end(run.last or plan.steps.count)
        self._progress = progress
        self._topics = TopicReaders()

    def finish_bundle(self) -> None:
        self._topics.close()

    def teardown(self) -> None:
        self._topics.close()

    def process(self, numbered: tuple[int, Any]) -> Iterator[Any]:
        """Takes a serial number with a `Bundle` of new input, or with a saved (pack, folder)."""
        number, work = numbered
        if isinstance(work, Bundle):
            try:
                yield from self._read(number, work.tasks)
            except FastGameError as error:
                yield _piece(f"problem/{number:09d}", str(error).encode("utf-8", "replace"))
            return
        pack, folder = work
        for name, data in run_files.read_pack(pack, folder):
            if pack["kind"] == "held":
                yield from self._release_or_hold(Events.unpack(data))
            else:
                yield beam.pvalue.TaggedOutput(pack["kind"], (name, data))

    def _read(self, number: int, tasks: list[ReadTask]) -> Iterator[Any]:
        """Reads one bundle of tasks. Yields its events, and pieces for the launcher to judge.

        The pieces are the `rejects` (unusable records), an `inspection` (exact counts of faults),
        and for Debezium input a `load` (what was seen of the database's initial snapshot). With
        `again`, an earlier run read these files already, so only the events of unreleased steps are
        taken.
        """
        label, again = tasks[0].label, tasks[0].again
        # For the progress bar: the bundle's bytes, and the fraction of them that is read.
        size, share_done = sum(task.size for task in tasks), 0.0
        inspections = []
        self._progress.advance(0)
        for index, found in enumerate(extractions(self._plan, tasks, self._topics)):
            batch, extraction, inspection = found
            self._progress.advance(size * max(batch.share - share_done, 0))
            share_done = max(batch.share, share_done)
            events = extraction.events
            if again:
                yield from self._remember_ids(events)
                unreleased = events.time >= self._plan.steps.end(self._released)
                events = events.take(np.flatnonzero(unreleased))
            else:
                self._count(inspection.tally, extraction.times)
                events = without_late(self._plan, events, self._released, inspection.tally)
                inspections.append(inspection)
                if batch.input.envelope:
                    yield _piece(f"load/{label}", json.dumps(Load.of(batch)).encode())
                if rejects := extraction.rejects():
                    yield _piece(f"rejects/{number:09d}-{index:06d}", as_lines(rejects))
            yield from self._release_or_hold(events)
        self._progress.advance(size * (1 - share_done))
        yield _piece(f"inspection/{number:09d}/{label}", to_json(Inspection.merged(inspections)))

    def _remember_ids(self, events: Events) -> Iterator[Any]:
        """Saves the ids of published events that are read again, since `id` may be new."""
        if events.ids is None or drops_late(self._plan):
            return
        published = events.take(np.flatnonzero(are_late(self._plan, events.time, self._released)))
        for message in as_counted(published, self._plan):
            yield beam.pvalue.TaggedOutput(_IDS, message)

    def _count(self, tally: Tally, times: Ints) -> None:
        """Completes a batch's tally with what depends on this run's steps, and updates metrics."""
        count_events(tally.records, tally.rejected)
        tally.held = int(np.count_nonzero(times >= self._cutoff))
        if self._released:
            tally.late = int(np.count_nonzero(are_late(self._plan, times, self._released)))
            counter("late_events").inc(tally.late)

    def _release_or_hold(self, events: Events) -> Iterator[Any]:
        """Saves the events of later steps. Yields the rest, and their counts by step (a census)."""
        if (later := events.time >= self._cutoff).any():
            yield _piece("held/", events.take(np.flatnonzero(later)).pack())
            events = events.take(np.flatnonzero(~later))
        if len(events):
            yield _piece("census/", take_census(self._plan, events, self._wait_for))
            yield events


class WritePacks(beam.DoFn):
    """Writes pieces to packs, and emits each pack's index entry, all under one key."""

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def start_bundle(self) -> None:
        self._pieces: defaultdict[str, list[run_files.Piece]] = defaultdict(list)
        self._bytes = 0
        self._writing: deque[Future[run_files.Pack]] = deque()
        self._writer = ThreadPoolExecutor(_WRITING)

    def process(self, piece: run_files.Piece) -> Iterator[Any]:
        # A pack holds pieces of one kind, which is the first part of their names.
        self._pieces[piece[0].partition("/")[0]].append(piece)
        self._bytes += len(piece[1])
        if self._bytes > _PACK_BYTES:
            yield from self._flush(leave=_WRITING)

    def finish_bundle(self) -> Iterator[Any]:
        with self._writer:
            yield from map(GlobalWindows.windowed_value, self._flush(leave=0))

    def _flush(self, leave: int) -> Iterator[tuple[str, str]]:
        """Starts to write the gathered pieces, and waits until only `leave` writes are pending."""
        for pieces in self._pieces.values():
            self._writing.append(self._writer.submit(run_files.write_pack, self._folder, pieces))
        self._pieces, self._bytes = defaultdict(list), 0
        while len(self._writing) > leave:
            yield run_files.INDEX, json.dumps(self._writing.popleft().result())


def _to_outbox(released: ReleasedStep, output: Output, progress: Progress) -> Iterator[Any]:
    """Renders a step's files, named to sort in publishing order, and marks the step answered."""
    for order, (name, data) in enumerate(files_of(released, output)):
        yield f"outbox/{released.step:013d}-{order:03d}/{name}", data
    yield f"answered/{released.step}", b""
    progress.advance()


def _write_index(grouped: tuple[str, Iterable[str]], folder: str) -> None:
    name, packs = grouped
    storage.create_once(f"{folder}/{name}", f"[{','.join(packs)}]".encode(), secret=True)


def build(
    pipeline: Any,
    job: Job,
    run: Run,
    tasks: Sequence[ReadTask],
    queries: Sequence[AdHocQuery],
    saved: tuple[list[run_files.Pack], str],
    folder: str,
) -> None:
    """Adds a run's stages to `pipeline`. They write packs to `folder`, and then an index of them.

    `saved` is the last run's packs, and the folder that holds them.
    """
    for warning in job.check_lookups(published=run.released > 0):
        _LOG.warning(warning)
    saved_packs, saved_folder = saved
    state_packs = run_files.of_kind(saved_packs, "held", _CELLS, _UNITS)
    if job.plan.has_ids:
        state_packs += run_files.of_kind(saved_packs, _IDS)
    work = [*bundled(tasks), *((pack, saved_folder) for pack in state_packs)]
    reading = Progress("Reading", sum(task.size for task in tasks))
    answering = Progress("Answering", (run.last or 0) - run.released)
    shared = not has_one_worker(pipeline.options)
    read = (
        pipeline
        | "Work"
        >> beam.Create([*enumerate(work)], reshuffle=shared).with_output_types(tuple[int, Any])
        | "Read"
        >> beam.ParDo(Read(job.plan, run, reading, job.wait_for)).with_outputs(
            _PIECES, _CELLS, _UNITS, _IDS, main="events"
        )
    )
    inputs = {"events": typed(read.events, Events), _CELLS: typed(read[_CELLS], run_files.Piece)}
    if job.plan.unit is not None:
        inputs[_UNITS] = typed(read[_UNITS], run_files.Piece)
    if job.plan.has_ids:
        # An empty set of ids is always saved. A run that finds none takes the `id` setting for new,
        # and reads old files again, and that must not depend on whether any event came.
        empty = pipeline | "No ids" >> beam.Create([("0", SeenIds(job.plan).dump(whole=True))])
        ids = [typed(read[_IDS], run_files.Piece), empty] | "Saved ids" >> beam.Flatten()
        inputs[_IDS] = typed(ids, run_files.Piece)
    if queries:
        inputs["queries"] = pipeline | "Asked" >> beam.Create([query.pack() for query in queries])
    outputs = inputs | "Release" >> ReleaseSteps(job.plan, run)
    outputs["steps"] = outputs["steps"] | "Render" >> beam.FlatMap(
        _to_outbox, job.output, answering
    )
    outputs["input"] = typed(read[_PIECES], run_files.Piece)
    packs = [
        pieces | f"Save {name}" >> beam.ParDo(WritePacks(folder)).with_output_types(tuple[str, str])
        for name, pieces in outputs.items()
    ]
    _ = (
        packs
        | "Packs" >> beam.Flatten()
        | "Gather" >> beam.GroupByKey()
        | "Index" >> beam.Map(_write_index, folder)
    )
