"""The parts of a run's input, and how they become events: in threads, and small files together."""

import itertools
import pickle
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from fastgame_beam.core.threads import in_threads
from fastgame_beam.pipelines.bounded.new_files import NewFiles
from fastgame_beam.pipelines.bounded.new_messages import NewMessages
from fastgame_beam.pipelines.job_file.job import Source
from fastgame_beam.pipelines.runs.input_summary import account
from fastgame_beam.transforms.inputs.events.extraction import Extraction, Feed
from fastgame_beam.transforms.inputs.formats.files import read_split, read_together
from fastgame_beam.transforms.inputs.formats.limits import SPLIT_BYTES
from fastgame_beam.transforms.inputs.formats.splits import Split
from fastgame_beam.transforms.inputs.kafka.batches import TopicReaders, TopicSplit
from fastgame_beam.transforms.inputs.quality.losses import has_losses
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.planning.job_plan import Plan

SMALL_BYTES = 2**16
_BUNDLE_FILES = 256
_JOINED_ROWS = 2**14

Extracted = tuple[Batch, Extraction, Counter[str]]


class ReadTask(NamedTuple):
    """A split of a source. One that is read `again` gives only the events of unreleased steps.

    `size` is its share of its file's bytes, where that is known.
    """

    split: Split | TopicSplit
    label: str
    feeds: tuple[Feed, ...]
    again: bool = False
    size: float = SPLIT_BYTES


class Bundle(NamedTuple):
    """What one worker reads at a time. It is packed, since Beam is slow on a large job graph."""

    packed: bytes

    @classmethod
    def of(cls, readings: list[ReadTask]) -> "Bundle":
        return cls(zlib.compress(pickle.dumps(readings), 1))

    @property
    def readings(self) -> list[ReadTask]:
        return list(pickle.loads(zlib.decompress(self.packed)))


def tasks_of(source: Source, found: NewFiles | NewMessages) -> list[ReadTask]:
    if isinstance(found, NewMessages):
        return [ReadTask(split, source.label, source.feeds) for split in found.splits]
    sizes, parts = {f.path: f.size for f in found.files}, Counter(s.path for s in found.splits)
    return [
        ReadTask(split, source.label, source.feeds, size=sizes[split.path] / parts[split.path])
        for split in found.splits
    ]


def bundled(readings: Sequence[ReadTask]) -> Iterator[Bundle]:
    """Each alone, but for runs of small whole files of one source."""
    parts = Counter((own.label, getattr(own.split, "path", "")) for own in readings)

    def bundle(own: ReadTask) -> str | None:
        if not isinstance(own.split, Split) or own.split.selection.input.envelope or own.again:
            return None
        return (
            own.label if own.size < SMALL_BYTES and parts[own.label, own.split.path] == 1 else None
        )

    for label, alike in itertools.groupby(readings, bundle):
        while some := [*itertools.islice(alike, 1 if label is None else _BUNDLE_FILES)]:
            yield Bundle.of(some)


def extractions(plan: Plan, bundle: list[ReadTask], topics: TopicReaders) -> Iterator[Extracted]:
    """Each batch of a bundle, in order, with its events and its account."""
    split, _, feeds, again, _ = bundle[0]

    def extract(batch: Batch) -> Extracted:
        extraction = Extraction(plan, feeds, batch)
        return batch, extraction, Counter() if again else account(plan, feeds, batch, extraction)

    def flawless(joined: Batch) -> Extracted | None:
        """Losses and ambiguity are judged for each file, so only flawless files stay joined."""
        _, extraction, tally = found = extract(joined)
        flawed = joined.doubted or extraction.tally["rejected"] or has_losses(tally)
        return None if flawed else found

    if isinstance(split, TopicSplit):
        yield from map(extract, topics.read(split))
    elif len(bundle) == 1:
        yield from in_threads(extract, read_split(split))
    else:
        small = [own.split for own in bundle if isinstance(own.split, Split)]
        for splits, decoded in _together(small):
            if decoded is not None and (found := flawless(decoded)):
                yield found
                continue
            for batches in _alike(splits):
                if len(batches) > 1 and (found := flawless(Batch.joined(batches))):
                    yield found
                else:
                    yield from map(extract, batches)


def _together(splits: list[Split]) -> Iterator[tuple[Sequence[Split], Batch | None]]:
    """`read_together`, but files that have a selection to themselves stay in one group.

    Partitions often hold one file each. Those cannot share a decoding, but `_alike` can join them.
    """
    runs = ([*run] for _, run in itertools.groupby(splits, lambda own: own.selection))
    for alone, some in itertools.groupby(runs, lambda run: len(run) == 1):
        own = [*itertools.chain(*some)]
        yield from [(own, None)] if alone else read_together(own)


def _alike(splits: Iterable[Split]) -> Iterator[list[Batch]]:
    """All the batches in order. Those in one list are whole files, and can be joined."""
    held: list[Batch] = []
    rows = 0
    for split in splits:
        batches = read_split(split)
        first = [*itertools.islice(batches, 2)]
        whole = len(first) == 1 and not first[0].faults
        if held and (not whole or rows > _JOINED_ROWS or first[0].shape != held[0].shape):
            yield held
            held, rows = [], 0
        if whole:
            held += first
            rows += len(first[0])
        else:
            yield from ([batch] for batch in itertools.chain(first, batches))
    yield held
