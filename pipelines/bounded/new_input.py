"""What a run has to read, of files or of Kafka, and how its commit notes that."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from fastgame_beam.core.prose import counted
from fastgame_beam.pipelines.bounded.disjoint_sides import check_disjoint_sides
from fastgame_beam.pipelines.bounded.new_files import NewFiles, new_files
from fastgame_beam.pipelines.bounded.new_messages import NewMessages, list_topic, new_messages
from fastgame_beam.pipelines.console import PROGRESS
from fastgame_beam.pipelines.job_file.job import QUERIES, Job
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from fastgame_beam.transforms.inputs.events.ad_hoc_queries import OPTIONAL_FIELDS, REQUIRED_FIELDS
from fastgame_beam.transforms.inputs.events.extraction import fields_of
from fastgame_beam.transforms.inputs.formats.files import read_split
from fastgame_beam.transforms.inputs.kafka.batches import TopicReaders
from fastgame_beam.transforms.inputs.kafka.offsets import Bookmark
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.spec import Input

Found = dict[str, NewFiles | NewMessages]  # by each source's label, and under QUERIES


def find_input(job: Job, before: Commit, *, following: bool, accept_gap: bool) -> Found:
    def find(
        label: str, input: Input, fields: tuple[str, ...], optional: tuple[str, ...] = ()
    ) -> NewFiles | NewMessages:
        if input.kafka:
            bookmark = _bookmark(before, label)
            return new_messages(input, bookmark, fields, optional, accept_gap=accept_gap)
        return new_files(
            input,
            before.consumed.get(label, {}),
            fields,
            optional,
            following=following,
            may_be_empty=label == QUERIES,
            moved_to=StateFolder(job.state).moved_since(before),
        )

    found = {s.label: find(s.label, s.input, fields_of(job.plan, s.feeds)) for s in job.sources}
    if on_files := {label: each for label, each in found.items() if isinstance(each, NewFiles)}:
        files = [file for each in on_files.values() for file in each.files]
        check_disjoint_sides(
            job,
            {label: each.splits for label, each in on_files.items()},
            files,
            {label: each.consumed for label, each in on_files.items()},
        )
        size = sum(file.size for file in files) / 1e6
        PROGRESS.info("Reading %s, %.1f MB", counted(len(files), "new file"), size)
    if job.queries:
        found[QUERIES] = find(QUERIES, job.queries, REQUIRED_FIELDS, OPTIONAL_FIELDS)
    return found


def batches_of(found: NewFiles | NewMessages) -> Iterator[Batch]:
    """Reads it in this process."""
    if isinstance(found, NewFiles):
        yield from (batch for split in found.splits for batch in read_split(split))
        return
    with contextlib.closing(TopicReaders()) as readers:
        yield from (batch for split in found.splits for batch in readers.read(split))


def record_inputs(before: Commit, found: Found) -> Commit:
    """The commit with all that was found as read."""
    consumed, bookmarks, empty = dict(before.consumed), dict(before.bookmarks), dict(before.empty)
    for label, each in found.items():
        if isinstance(each, NewFiles):
            empty[label] = each.other_names({*consumed.get(label, ()), *empty.get(label, ())})
            consumed[label] = each.consumed
        else:
            bookmarks[label] = each.bookmark.stored()
    return replace(before, consumed=consumed, bookmarks=bookmarks, empty=empty)


def count_unread(job: Job, commit: Commit) -> str | None:
    """How much input waits, in words. It also shows a wrong input while no step is due."""
    files = offsets = 0
    for source in job.sources:
        if kafka := source.input.kafka:
            listing = list_topic(kafka)
            read = (_bookmark(commit, source.label) or Bookmark("", "")).past_gaps(listing).offsets
            offsets += sum(extent.end - read[number] for number, extent in listing.extents.items())
            continue
        consumed, fields = commit.consumed.get(source.label, {}), fields_of(job.plan, source.feeds)
        moved = StateFolder(job.state).moved_since(commit)
        found = new_files(
            source.input, consumed, fields, may_be_empty=bool(consumed), moved_to=moved
        )
        files += len(found.files)
    if files:
        return counted(files, "new input file")
    return counted(offsets, "offset") if offsets else None


def _bookmark(commit: Commit, label: str) -> Bookmark | None:
    return Bookmark.from_stored(commit.bookmarks[label]) if label in commit.bookmarks else None
