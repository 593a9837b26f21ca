"""The interface through which a run resumes plain files, tables and Kafka topics alike.

Each of the three has a function that takes a `Search` and the source's `Cursor`, and returns a
`NewInput`: what no earlier run has read, and the cursor once that is read.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Protocol

from fastgame_beam.core.compiled import Ints
from fastgame_beam.pipelines.runs.cursors import Cursor
from fastgame_beam.transforms.inputs.formats.files import read_split, split_file
from fastgame_beam.transforms.inputs.formats.listing import InputFile
from fastgame_beam.transforms.inputs.formats.splits import Split
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.spec import Input


@dataclass(frozen=True)
class Search:
    """What a run wants of one source, and the circumstances of the run.

    Attributes:
        fields: those that the source must have. The `optional` ones are null where it has not.
        unit: the field that names the privacy unit, if the job has one.
        is_crowd: `CrowdTest.passes`, once the job has published. From then on, only the records
            of a crowd may stop a run.
        following: whether files that are being written wait for a later run.
        may_be_empty: whether a path may match no file.
        moved_to: where the state folder is, if it may have moved since the last run.
        accept_gap: whether to pass over unread offsets that a topic has lost, and under
            `rewritten: ignore` over unread rows that a table has lost.
        drops_repeats: whether the job's settings leave out every record that comes again, so that
            a repeated file does no harm.
        term_at: gives the term of each time. A term is the span for which the budget protects a
            unit. None means that the whole job is one term.
    """

    input: Input
    fields: tuple[str, ...]
    optional: tuple[str, ...] = ()
    unit: str | None = None
    is_crowd: Callable[[float], bool] | None = None
    following: bool = False
    may_be_empty: bool = False
    moved_to: str | None = None
    accept_gap: bool = False
    drops_repeats: bool = False
    term_at: Callable[[Ints], Ints] | None = None

    def split(self, file: InputFile) -> list[Split]:
        """Checks a file and cuts it into parts for workers. A file with no record has none."""
        return split_file(file, self.input, self.fields, self.optional)


class NewInput(Protocol):
    """The unread input among a source's plain files, in its tables, or in its topic."""

    @property
    def cursor(self) -> Cursor:
        """The source's cursor once this is read."""

    @property
    def files(self) -> Sequence[InputFile]:
        """The files to read. A topic has none."""

    @property
    def splits(self) -> Sequence[Any]:
        """The pieces that workers read: each a `Split` of a file, or a `TopicSplit`."""

    @property
    def twins(self) -> Mapping[str, str]:
        """The path of a counted file with the same bytes, for each new file that has one."""

    @property
    def unfinished(self) -> Sequence[str]:
        """The paths of new files that are left for a later run, since they are being written."""

    def split_sizes(self) -> list[float]:
        """About how many bytes each split has."""

    def batches(self) -> Iterator[Batch]:
        """Reads the splits in this process."""

    def check_unchanged(self) -> None:
        """Raises if the source changed while it was read, so that `cursor` would be untrue."""


@dataclass(frozen=True)
class FilesToRead:
    """A `NewInput` that consists of files which never change, as those of a table."""

    cursor: Cursor
    files: list[InputFile]
    splits: list[Split]
    _: KW_ONLY
    twins: Mapping[str, str] = field(default_factory=dict)
    unfinished: Sequence[str] = ()

    def split_sizes(self) -> list[float]:
        sizes = {file.path: file.size for file in self.files}
        parts = Counter(split.path for split in self.splits)
        return [sizes[split.path] / parts[split.path] for split in self.splits]

    def batches(self) -> Iterator[Batch]:
        for split in self.splits:
            yield from read_split(split)

    def check_unchanged(self) -> None:
        """There is nothing to check."""
