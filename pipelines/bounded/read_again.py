"""Reads counted files once more, for a job that can now count what it had to leave out."""

from collections.abc import Iterator

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded.disjoint_sides import check_disjoint_sides
from fastgame_beam.pipelines.bounded.read_tasks import ReadTask
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.job_changes import counted_files
from fastgame_beam.pipelines.runs.state_folder import Commit
from fastgame_beam.transforms.inputs.events.extraction import fields_of
from fastgame_beam.transforms.inputs.formats.files import split_file
from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.formats.selection import MissingFieldError
from fastgame_beam.transforms.inputs.formats.splits import Split
from fastgame_beam.transforms.inputs.values.spec import Input


def tasks_to_read_again(job: Job, before: Commit) -> Iterator[ReadTask]:
    """They take the place of all held events. An old file may lack a new release's fields."""
    if (files := counted_files(job, before)) is None:
        raise FastGameError(
            "A counted file has just left the input. Nothing was published: run again."
        )
    splits = {
        source.label: [
            split
            for file in files[source.label]
            for split in _splits(file, source.input, fields_of(job.plan, source.feeds))
        ]
        for source in job.sources
    }
    paths = {label: {file.path for file in own} for label, own in files.items()}
    check_disjoint_sides(job, splits, [file for own in files.values() for file in own], paths)
    for source in job.sources:
        yield from (ReadTask(own, source.label, source.feeds, True) for own in splits[source.label])


def _splits(file: InputFile, input: Input, fields: tuple[str, ...]) -> list[Split]:
    """Only a required field takes its Avro default or alias, so each is one if it can be."""

    def has(field: str) -> bool:
        try:
            split_file(file, input, (field,))
        except MissingFieldError:
            return False
        return True

    return split_file(file, input, tuple(filter(has, fields)), fields)
