"""Reads Delta Lake's deletion vectors, which list the rows of a data file that no longer count.

`deltalake` gives only those of a table's current files, and a run also reads superseded ones. The
layout is that of "Deletion Vector Format" in the Delta Transaction Log Protocol.
"""

import base64
import string
import struct
import uuid
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.formats.tables.locations import path_of_location
from fastgame_beam.transforms.inputs.formats.tables.table_log import import_library

_MAGIC = struct.pack("<I", 1681511377)  # before a 64-bit Roaring bitmap in its portable form
_UUID_LETTERS = 20
# Z85 is the Base85 that Python knows, with another alphabet.
_Z85_TO_BASE85 = str.maketrans(
    string.digits + string.ascii_lowercase + string.ascii_uppercase + ".-:+=^!/*?&<>()[]{}@%$#",
    string.digits + string.ascii_uppercase + string.ascii_lowercase + "!#$%&()*+-;<=>?@^_`{|}~",
)


@dataclass(frozen=True)
class DeletionVector:
    """A vector as the log of the table at `root` describes it.

    `storage_type` says what `place` is: `i` the vector itself, `p` the URI of its file, and `u` a
    folder below the root followed by the file's UUID. `size` is in bytes, `cardinality` in rows.
    """

    root: str
    storage_type: str
    place: str
    offset: int | None
    size: int
    cardinality: int

    @classmethod
    def from_log(cls, root: str, entry: Mapping[str, Any]) -> "DeletionVector":
        return cls(
            root,
            storage_type=entry["storageType"],
            place=entry["pathOrInlineDv"],
            offset=entry.get("offset"),
            size=entry["sizeInBytes"],
            cardinality=entry["cardinality"],
        )

    @property
    def id(self) -> str:
        """What the protocol calls its `uniqueId`."""
        offset = "" if self.offset is None else f"@{self.offset}"
        return f"{self.storage_type}{self.place}{offset}"

    def rows(self) -> Ints:
        """The positions of the deleted rows. Errors complete a sentence about the data file."""
        roaring = import_library("pyroaring", "Delta Lake", self.root)
        try:
            data = _from_z85(self.place)[: self.size] if self.storage_type == "i" else self._read()
            if not data.startswith(_MAGIC):
                raise ValueError("it is in an unknown format")
            bitmap = roaring.BitMap64.deserialize(data[len(_MAGIC) :])
            if len(bitmap) != self.cardinality:
                raise ValueError("it has another number of rows than the log says")
            return np.fromiter(bitmap, np.int64, len(bitmap))
        except (OSError, ValueError, IndexError, OverflowError) as error:
            raise FastGameError(
                f"has a deletion vector that cannot be read: {error}. Restore the vector's file, "
                "and keep superseded files until a run has passed."
            ) from None

    def _read(self) -> bytes:
        """In its file, a vector stands between its size and its CRC-32."""
        with storage.open_file(self._path()) as stream:
            stream.seek(self.offset or 1)  # The file's first byte is its version.
            framed = stream.read(4 + self.size + 4)
        data = framed[4:-4]
        if framed != struct.pack(">I", self.size) + data + struct.pack(">I", zlib.crc32(data)):
            raise ValueError(f"{self._path()} does not match its checksum")
        return data

    def _path(self) -> str:
        if self.storage_type == "p":
            return path_of_location(unquote(self.place))
        folder = f"{self.root}/{self.place[:-_UUID_LETTERS]}".rstrip("/")
        name = uuid.UUID(bytes=_from_z85(self.place[-_UUID_LETTERS:]))
        return f"{folder}/deletion_vector_{name}.bin"


def _from_z85(text: str) -> bytes:
    return base64.b85decode(text.translate(_Z85_TO_BASE85))
