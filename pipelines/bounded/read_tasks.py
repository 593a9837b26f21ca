"""Groups a batch run's input into tasks for workers, and turns each task's records into events.

A *source* is one input of the job, a *split* is a part of a file or a range of Kafka offsets, and a
*feed* names the fields that one release takes. `bounded_graph.Read` gets the tasks in bundles.

A large file's batches are extracted in threads. Small files are joined into one batch first, since
each batch has a fixed cost that would otherwise outweigh that of its records.
"""

import itertools
import pickle
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from fastgame_beam.core.threads import in_threads
from fastgame_beam.pipelines.bounded.new_input.interface import NewInput
from fastgame_beam.pipelines.job_file.job import Source
from fastgame_beam.transforms.inputs.events.extraction import Extraction
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.formats.files import read_split, read_together
from fastgame_beam.transforms.inputs.formats.limits import SPLIT_BYTES
from fastgame_beam.transforms.inputs.formats.splits import Split
from fastgame_beam.transforms.inputs.kafka.batches import TopicReaders, TopicSplit
from fastgame_beam.transforms.inputs.quality.inspection import Inspection, inspect_batch
from fastgame_beam.transforms.inputs.quality.losses import has_losses
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.planning.job_plan import Plan

SMALL_BYTES = 2**16  # files under this size are bundled
_BUNDLE_FILES = 256
_JOINED_ROWS = 2**14


class Extracted(NamedTuple):
    """A batch of records, the events made from it, and the evidence of faults in it.

    `inspection`, the evidence, is empty when an earlier run has read and judged the file already.
    """

    batch: Batch
    extraction: Extraction
    inspection: Inspection


class ReadTask(NamedTuple):
    """One split to read, with the `label` and the `feeds` of its source.

    `again` marks a file that an earlier run has read, from which only the events of unpublished
    steps are wanted. `size` is the split's part of its file's bytes, where that is known.
    """

    split: Split | TopicSplit
    label: str
    feeds: tuple[Feed, ...]
    again: bool = False
    size: float = SPLIT_BYTES


class Bundle(NamedTuple):
    """The tasks that one worker reads together, compressed since a large job graph is slow."""

    packed: bytes

    @classmethod
    def of(cls, tasks: list[ReadTask]) -> "Bundle":
        return cls(zlib.compress(pickle.dumps(tasks), 1))

    @property
    def tasks(self) -> list[ReadTask]:
        return list(pickle.loads(zlib.decompress(self.packed)))


def tasks_of(source: Source, found: NewInput) -> list[ReadTask]:
    return [
        ReadTask(split, source.label, source.feeds, size=size)
        for split, size in zip(found.splits, found.split_sizes(), strict=True)
    ]


def bundled(tasks: Sequence[ReadTask]) -> Iterator[Bundle]:
    """A bundle for each task, except that neighbouring small whole files of a source share one."""
    splits_of_file = Counter((task.label, getattr(task.split, "path", "")) for task in tasks)

    def shared_by(task: ReadTask) -> str | None:
        """The source whose small files this task can join, if any."""
        if not isinstance(task.split, Split) or task.split.selection.input.envelope or task.again:
            return None
        is_whole = splits_of_file[task.label, task.split.path] == 1
        return task.label if is_whole and task.size < SMALL_BYTES else None

    for source, neighbours in itertools.groupby(tasks, shared_by):
        while some := list(itertools.islice(neighbours, 1 if source is None else _BUNDLE_FILES)):
            yield Bundle.of(some)


def extractions(plan: Plan, bundle: list[ReadTask], topics: TopicReaders) -> Iterator[Extracted]:
    """Each batch of a bundle, in order, with its events and its inspection.

    Kafka offsets are read in turn, and a single split of a file in threads. Several small files are
    tried in three ways, fastest first: decoded as one, decoded apart and then joined, and one by
    one. Only the last can say in which file and line a faulty record is.
    """
    task = bundle[0]

    def extract(batch: Batch) -> Extracted:
        extraction = Extraction(plan, task.feeds, batch, task.label)
        if task.again:
            return Extracted(batch, extraction, Inspection())
        return Extracted(batch, extraction, inspect_batch(plan, task.feeds, batch, extraction))

    def if_flawless(joined: Batch) -> Extracted | None:
        """Returns None if a record has a flaw: a joined batch cannot name its file and line."""
        found = extract(joined)
        rejections, evidence = found.extraction.tally.rejections, found.inspection.evidence
        return None if joined.doubts or rejections or has_losses(evidence) else found

    if isinstance(task.split, TopicSplit):
        yield from map(extract, topics.read(task.split))
    elif len(bundle) == 1:
        yield from in_threads(extract, read_split(task.split))
    else:
        small_files = [each.split for each in bundle if isinstance(each.split, Split)]
        for splits, decoded in _decoded_together(small_files):
            if decoded is not None and (found := if_flawless(decoded)):
                yield found
                continue
            for batches in _joinable_batches(splits):
                if len(batches) > 1 and (found := if_flawless(Batch.joined(batches))):
                    yield found
                else:
                    yield from map(extract, batches)


def _decoded_together(splits: list[Split]) -> Iterator[tuple[Sequence[Split], Batch | None]]:
    """Groups of files, each with one batch of all their records if their format can give that.

    Partitions often hold one file each. Such files differ in their selection, so they cannot share
    a decoding, but they stay in one group so that their batches can be joined.

    A *selection* is how a file is decoded: its input's settings and the fields that are taken.
    """
    runs = (list(run) for _, run in itertools.groupby(splits, lambda split: split.selection))
    for each_alone, some_runs in itertools.groupby(runs, lambda run: len(run) == 1):
        files = list(itertools.chain.from_iterable(some_runs))
        if each_alone:
            yield files, None
        else:
            yield from read_together(files)


def _joinable_batches(splits: Iterable[Split]) -> Iterator[list[Batch]]:
    """All the batches in order. Those in one list are whole files of one shape."""
    group: list[Batch] = []
    rows = 0
    for split in splits:
        batches = read_split(split)
        # Taking two batches shows whether the file has only one, without reading all of a long
        # file.
        first_two = list(itertools.islice(batches, 2))
        joinable = len(first_two) == 1 and not first_two[0].faults
        if group and (not joinable or rows > _JOINED_ROWS or first_two[0].shape != group[0].shape):
            yield group
            group, rows = [], 0
        if joinable:
            group += first_two
            rows += len(first_two[0])
        else:
            yield from ([batch] for batch in itertools.chain(first_two, batches))
    yield group
