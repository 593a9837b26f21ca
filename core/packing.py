"""The byte layout of everything stored or sent: a tag, a version, then arrays of integers.

Each array is a type code, a length, and its little-endian values. A record needs no pickle, so it
can be read by any later version of the library, which a job needs to resume from its saved state.
"""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError

_HEAD = struct.Struct("<4sHI")  # tag, version, number of arrays
_ARRAY = struct.Struct("<BQ")  # type, length
_TYPES = tuple(map(np.dtype, ("u1", "i1", "<u2", "<i2", "<i4", "<i8")))
_LIMITS = tuple((np.iinfo(dtype).min, np.iinfo(dtype).max) for dtype in _TYPES)


@dataclass(frozen=True)
class Format:
    """One kind of record.

    Attributes:
        tag: four bytes that name it.
        version: what is written, and the highest that is read.
    """

    tag: bytes
    version: int = 1

    def pack(self, *arrays: ArrayLike | bytes) -> bytes:
        """Flattens each array, and stores it in the narrowest type that holds its values."""
        pieces: list[Any] = [_HEAD.pack(self.tag, self.version, len(arrays))]
        for given in arrays:
            if isinstance(given, bytes):
                pieces += [_ARRAY.pack(0, len(given)), given]
                continue
            array = np.asarray(given).ravel()
            code = _narrowest_type(array)
            pieces += [_ARRAY.pack(code, len(array)), array.astype(_TYPES[code], copy=False).data]
        return b"".join(pieces)

    def matches(self, data: bytes) -> bool:
        """Whether the data is a record of this kind."""
        return data[:4] == self.tag

    def view(self, data: bytes) -> list[NDArray[Any]]:
        """Returns the arrays in their stored types, read-only and not copied.

        For an item that was packed as `bytes`, call `.tobytes()` on its array.
        """
        if len(data) < _HEAD.size or not self.matches(data):
            raise FastGameError(f"A stored `{self.tag.decode()}` record is damaged.")
        _, version, count = _HEAD.unpack_from(data)
        if version > self.version:
            raise FastGameError(
                f"A stored `{self.tag.decode()}` record has format version {version}, and this "
                f"release reads up to {self.version}. Upgrade fastgame-beam."
            )
        arrays = []
        at = _HEAD.size
        try:
            for _ in range(count):
                code, length = _ARRAY.unpack_from(data, at)
                arrays.append(np.frombuffer(data, _TYPES[code], length, at + _ARRAY.size))
                at += _ARRAY.size + arrays[-1].nbytes
        except (struct.error, ValueError, IndexError):
            raise FastGameError(f"A stored `{self.tag.decode()}` record is cut short.") from None
        return arrays

    def unpack(self, data: bytes) -> list[Ints]:
        """Returns the arrays as 64-bit copies."""
        return [array.astype(np.int64) for array in self.view(data)]


def _narrowest_type(array: NDArray[Any]) -> int:
    """Returns the place in `_TYPES` of the first type that holds every value."""
    if not len(array):
        return 0
    low = int(array.min())
    high = int(array.max())
    return next(code for code, (least, most) in enumerate(_LIMITS) if least <= low and high <= most)
