"""Encodes and decodes a *snapshot*: all the noisy counters (cells) of one statistic at one step.

A job publishes snapshots so that readers can later ask queries that the job did not list.

The cells hold their privacy noise already, so such queries cost no further budget.
"""

import zlib

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.packing import Format

SNAPSHOT = Format(b"snap")


def pack_snapshot(step: int, noisy: Ints, dropped_bits: int) -> bytes:
    """Packs noisy cells, without the low bits that rounding left as zeros, and adds a checksum.

    Most cells hold little but noise, so the array gets a narrow type. The few values that do not
    fit are listed apart, with their places.

    `dropped_bits` is how many low bits are zero in every cell, since noisy values are rounded to a
    multiple of a power of two.
    """
    values = noisy >> dropped_bits
    sizes = np.abs(values)

    def bytes_needed(width: int) -> int:
        # A value that overflows `width` bytes costs about 12 more: 4 for its index, 8 for itself.
        return width * len(values) + 12 * int(np.sum(sizes >= 2 ** (8 * width - 1)))

    width = min((1, 2, 4), key=bytes_needed)
    large = np.flatnonzero(sizes >= 2 ** (8 * width - 1))
    listed = values[large]
    # With the outliers zeroed, `pack` can store this array in the narrow type.
    values[large] = 0
    data = SNAPSHOT.pack([step, dropped_bits], values, large, listed)
    return data + zlib.crc32(data).to_bytes(4, "little")


def unpack_snapshot(data: bytes) -> tuple[int, Ints]:
    """Returns the step and the noisy cells. Refuses a damaged snapshot."""
    arrays = SNAPSHOT.unpack(data)
    if zlib.crc32(data[:-4]).to_bytes(4, "little") != data[-4:]:
        raise FastGameError("The snapshot is damaged: its checksum does not match.")
    (step, dropped_bits), values, large, listed = arrays
    values[large] = listed
    return int(step), values << dropped_bits
