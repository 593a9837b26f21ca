"""Reads old input files once more, after an edit to the job asks for data that was not saved.

A *counted* file is one that an earlier run has read. It may hold events of time steps that are not
published yet. The run saved, or *held*, only what the job's statistics then needed of those events.
So a statistic or a key that is added later would miss them, unless they are read again.

The same is done when the job gains an `input.id`, to learn the ids of the records already published
and so recognise their repeats. A file's header and dialect do not depend on the fields that are
asked for, so it is cut into the same records as the first time.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.disjoint_sides import check_disjoint_sides
from fastgame_beam.pipelines.bounded.read_tasks import ReadTask
from fastgame_beam.pipelines.job_file.job import IDS, Job
from fastgame_beam.pipelines.runs import run_files
from fastgame_beam.pipelines.runs.job_changes import counted_files, needs_dropped_events
from fastgame_beam.pipelines.runs.state_folder import Commit
from fastgame_beam.transforms.inputs.events.extraction import fields_of
from fastgame_beam.transforms.inputs.formats.files import split_file
from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.formats.selection import MissingFieldError
from fastgame_beam.transforms.inputs.formats.splits import Split
from fastgame_beam.transforms.inputs.values.spec import Input

_LOG = logging.getLogger(__name__)


def must_read_again(job: Job, before: Commit) -> bool:
    """Whether this run reads the files that the commit `before` counted."""
    if job.reads_again and needs_dropped_events(job, before):
        return True
    if not (job.plan.has_ids and before.number):
        return False
    # `fixed`, the recorded settings, keeps `input.id` even after its removal. So only the saved
    # state files (packs) say whether the last run kept ids.
    if job.fixed[IDS] == before.fixed.get(IDS) and run_files.of_kind(before.packs, "ids"):
        return False
    # The id is new or changed. `counted_files` gives None if the old files cannot all be read
    # again.
    if counted_files(job, before) is not None:
        return True
    _LOG.warning(
        "`input.id` is new, and the input that was counted cannot be read again. Only repeats of "
        "the records that are read from now on will be recognised."
    )
    return False


def tasks_to_read_again(job: Job, before: Commit) -> Iterator[ReadTask]:
    """Tasks for all files that the commit `before` counted. Their events replace the held ones."""
    files = counted_files(job, before)
    if files is None:
        raise FastGameError(
            "A counted file has just left the input. Nothing was published: run again."
        )
    splits = {
        source.label: [
            split
            for file in files[source.label]
            for split in _split_old_file(file, source.input, fields_of(job.plan, source.feeds))
        ]
        for source in job.sources
    }
    paths = {label: {file.path for file in counted} for label, counted in files.items()}
    all_files = [file for counted in files.values() for file in counted]
    check_disjoint_sides(job, splits, all_files, paths)
    for source in job.sources:
        for split in splits[source.label]:
            yield ReadTask(split, source.label, source.feeds, again=True)


def _split_old_file(file: InputFile, input: Input, fields: tuple[str, ...]) -> list[Split]:
    """Splits a file that may lack the fields of a new release, which are then null.

    The fields that it can give are still asked for as required, since only a required field takes
    an Avro default or alias. If it is older than the id's field, its records have no id.
    """
    without_id = replace(input, id=())

    def can_give(field: str) -> bool:
        try:
            split_file(file, without_id, (field,))
        except MissingFieldError:
            return False
        return True

    if not all(map(can_give, input.id)):
        input = without_id
    return split_file(file, input, tuple(filter(can_give, fields)), optional=fields)
