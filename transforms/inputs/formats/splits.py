"""The values that the readers of all file formats share: a part to read, and a description.

A file is cut into `Split`s so that several workers can read it at once. A `Description` tells what
a file holds in the same words for every format, so that its fields can be checked and shown.
"""

from dataclasses import dataclass

from fastgame_beam.transforms.inputs.formats.selection import Selection


@dataclass(frozen=True)
class Split:
    """A part of a file that one worker reads. Each format adds what it needs to find it.

    `path` is the file's path, and `selection` says which fields to decode from it.
    """

    path: str
    selection: Selection


@dataclass(frozen=True)
class Description:
    """A file's format, its compression, and each dotted field's type in words.

    The types are `text`, `integer`, `number`, `boolean`, `bytes`, `timestamp`, `local timestamp`,
    `date`, `list`, `map` and `null`, joined by ` or `.
    """

    format: str
    codec: str
    fields: dict[str, str]
