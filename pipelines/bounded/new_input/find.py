"""Finds what a run has to read of each source, and records in its commit that it was read.

A source is one input of the job, and its cursor says how far earlier runs have read it. A bounded
run and `check` call `find_input`, which hands each source to the module for files, tables or Kafka.
"""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

from fastgame_beam.core.prose import counted
from fastgame_beam.pipelines.bounded.disjoint_sides import check_disjoint_sides
from fastgame_beam.pipelines.bounded.new_input.files import new_files
from fastgame_beam.pipelines.bounded.new_input.interface import NewInput, Search
from fastgame_beam.pipelines.bounded.new_input.messages import count_unread_offsets, new_messages
from fastgame_beam.pipelines.bounded.new_input.table_files import new_table_files
from fastgame_beam.pipelines.console import PROGRESS
from fastgame_beam.pipelines.job_file.job import IDS, QUERIES, Job, Source
from fastgame_beam.pipelines.runs.cursors import Cursor, load_cursor, store_cursor
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.events.ad_hoc_queries import OPTIONAL_FIELDS, REQUIRED_FIELDS
from fastgame_beam.transforms.inputs.events.extraction import fields_of
from fastgame_beam.transforms.inputs.formats.listing import InputFile, NoFilesError, list_files
from fastgame_beam.transforms.inputs.formats.tables.iceberg_metadata import UnknownFileError
from fastgame_beam.transforms.inputs.quality.crowd import CrowdTest

_LOG = logging.getLogger(__name__)
_PAUSES_FOR_A_COMMIT = (1, 2, 4, 8, 15, 30)  # seconds

Found = dict[str, NewInput]  # by each source's label, and under QUERIES


def find_input(
    job: Job, before: Commit, *, following: bool, accept_gap: bool, may_be_empty: bool = False
) -> Found:
    """Finds the events and ad hoc queries that have come since the commit `before`.

    The other arguments are those of `Search`.
    """
    found = {}
    for source in job.sources:
        search = replace(
            _search(job, source, before),
            following=following,
            accept_gap=accept_gap,
            may_be_empty=may_be_empty,
        )
        found[source.label] = resume(search, load_cursor(before, source.label))

    if not any(source.input.kafka for source in job.sources):
        files = [file for new in found.values() for file in new.files]
        splits = {label: new.splits for label, new in found.items()}
        check_disjoint_sides(job, splits, files, {k: _paths_read(v) for k, v in found.items()})
        megabytes = sum(file.size for file in files) / 1e6
        PROGRESS.info("Reading %s, %.1f MB", counted(len(files), "new file"), megabytes)

    if job.queries:
        search = Search(
            job.queries,
            REQUIRED_FIELDS,
            OPTIONAL_FIELDS,
            is_crowd=_crowd_test(job, before, QUERIES),
            following=following,
            may_be_empty=True,
            moved_to=StateFolder(job.state).moved_since(before),
            accept_gap=accept_gap,
        )
        found[QUERIES] = resume(search, load_cursor(before, QUERIES))
    return found


def resume(search: Search, cursor: Cursor) -> NewInput:
    """Finds the input of one source that lies beyond its cursor."""
    if search.input.kafka:
        return new_messages(search, cursor)
    listed = _list_between_commits(search)
    tables = new_table_files(search, cursor, listed)
    plain = new_files(search, tables.cursor, listed)
    return replace(plain, files=tables.files + plain.files, splits=tables.splits + plain.splits)


def twins_among(job: Job, found: Found) -> dict[str, str]:
    """Maps each new file of events that would count a second time to the file that it equals."""
    twins: dict[str, str] = {}
    for source in job.sources:
        if not source.input.id:
            twins |= found[source.label].twins
    return twins


def record_inputs(commit: Commit, found: Found) -> Commit:
    """The commit with every cursor moved past what was found."""
    for label, new in found.items():
        commit = store_cursor(commit, label, new.cursor)
    return commit


def count_unread(job: Job, commit: Commit) -> str | None:
    """How much input waits, in words. It also shows a wrong input while no step is due."""
    files = offsets = 0
    for source in job.sources:
        cursor = load_cursor(commit, source.label)
        if source.input.kafka:
            offsets += count_unread_offsets(source.input.kafka, cursor)
        else:
            has_read = bool(cursor.files.counted or cursor.tables)
            search = replace(
                _search(job, source, commit), may_be_empty=has_read or bool(job.wait_for)
            )
            files += len(resume(search, cursor).files)
    if files:
        return counted(files, "new input file")
    return counted(offsets, "offset") if offsets else None


def _search(job: Job, source: Source, before: Commit) -> Search:
    return Search(
        source.input,
        fields_of(job.plan, source.feeds),
        unit=job.plan.unit,
        is_crowd=_crowd_test(job, before, source.label),
        moved_to=StateFolder(job.state).moved_since(before),
        drops_repeats=_drops_repeats(job, source, before),
        term_at=lambda times: job.plan.term_of(job.plan.steps.containing(times).clip(min=1)),
    )


def _drops_repeats(job: Job, source: Source, before: Commit) -> bool:
    """Whether ids catch repeats in the steps to come, and `late: drop` those in released steps."""
    had_ids = not before.number or job.fixed.get(IDS) == before.fixed.get(IDS)
    return bool(source.input.id) and had_ids and job.plan.steps.late == "drop"


def _crowd_test(job: Job, before: Commit, label: str) -> Callable[[float], bool] | None:
    """Returns the noisy test of whether repeated files hold enough units to stop the run.

    A first run has none: nobody is watching its output yet, so it may refuse any doubt.
    """

    def passes(excess: float) -> bool:
        key = storage.read(StateFolder(job.state).key_file(before))
        return CrowdTest(key, f"repeats in {label}, run {before.number + 1}").passes(excess)

    return passes if before.released else None


def _list_between_commits(search: Search) -> list[InputFile]:
    """Under `--follow`, gives an Iceberg commit time to finish, since nobody would run again."""
    for pause in _PAUSES_FOR_A_COMMIT if search.following else ():
        try:
            return _list_files(search)
        except UnknownFileError:
            time.sleep(pause)
    return _list_files(search)


def _list_files(search: Search) -> list[InputFile]:
    try:
        return list_files(search.input, superseded=True)
    except NoFilesError as error:
        if not (search.following or search.may_be_empty):
            raise
        _LOG.warning(error)
        return list_files(search.input, optional=True, superseded=True)


def _paths_read(new: NewInput) -> set[str]:
    """The plain files that this run or an earlier one has counted."""
    return set(new.cursor.files.counted)
