"""Lists, checks, splits and reads the files of an input, whatever their format."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs import avro_files
from fastgame_beam.transforms.inputs.batch import Batch
from fastgame_beam.transforms.inputs.selection import Selection
from fastgame_beam.transforms.inputs.spec import Input
from fastgame_beam.transforms.inputs.splits import Description, Split
from fastgame_beam.transforms.inputs.storage import (
    IncompleteFileError,
    InputFile,
    NoFilesError,
    list_files,
)

__all__ = [
    "Description",
    "IncompleteFileError",
    "InputFile",
    "NoFilesError",
    "Split",
    "describe_file",
    "list_files",
    "read_split",
    "split_file",
]

_READERS = {avro_files.AvroSplit: avro_files.read}


def describe_file(file: InputFile, input: Input) -> Description:
    """A file's format, codec and fields."""
    if not file.size:
        return Description(input.format or "empty", "none", {})
    with _blamed(file.path):
        return _format_of(file.path, input).describe(file, input)


def split_file(
    file: InputFile, input: Input, fields: tuple[str, ...], optional: tuple[str, ...] = ()
) -> list[Split]:
    """Checks a file's header and end, and cuts it into parts; an empty file has none.

    The file must have the input's time and sign, and `fields`. Absent `optional` fields are null.
    """
    if not file.size:
        return []
    with _blamed(file.path):
        selection = Selection(input, tuple(fields), tuple(optional))
        return list(_format_of(file.path, input).split(file, selection))


def read_split(split: Split) -> Iterator[Batch]:
    """The events of one part of a file."""
    selection = split.selection
    with _blamed(split.path):
        for records in _READERS[type(split)](split):
            yield Batch(selection.events(records), selection.event_input, split.path)


@contextmanager
def _blamed(path: str) -> Iterator[None]:
    """Puts the file's name in front of a reader's refusal."""
    try:
        yield
    except FastGameError as error:
        raise type(error)(f"{path} {error}") from None
    except OSError as error:
        raise FastGameError(f"Cannot read {path}: {error.strerror or error}.") from error


def _format_of(path: str, input: Input) -> ModuleType:
    return avro_files
