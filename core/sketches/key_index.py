"""Finds each record's key in the public list of keys that a statistic publishes.

A key's *place*, its index in that list, decides which counters the record adds to. Keys are
compared by *fingerprint*, a hash held in two 64-bit words, so that a whole batch is looked up in
compiled code and not key by key in a Python dict.
"""

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask, Words, kernel


@kernel
def _slots(listed: Words, size: int) -> Ints:
    """Builds a table with linear probing. A slot holds a key's place in the list, or -1."""
    slots = np.full(size, -1, np.int64)
    for place in range(len(listed)):
        slot = np.int64(listed[place, 0]) & (size - 1)
        while slots[slot] >= 0:
            slot = (slot + 1) & (size - 1)
        slots[slot] = place
    return slots


@kernel
def _find(listed: Words, slots: Ints, keys: Words) -> tuple[Ints, Mask]:
    """Probes the table from `_slots` for each key. Returns what `KeyIndex.find` does."""
    places, found = np.zeros(len(keys), np.int64), np.zeros(len(keys), np.bool_)
    for i in range(len(keys)):
        slot = np.int64(keys[i, 0]) & (len(slots) - 1)
        while slots[slot] >= 0:
            place = slots[slot]
            if listed[place, 0] == keys[i, 0] and listed[place, 1] == keys[i, 1]:
                places[i], found[i] = place, True
                break
            slot = (slot + 1) & (len(slots) - 1)
    return places, found


class KeyIndex:
    """A hash table of the listed fingerprints. It is at most a quarter full."""

    def __init__(self, listed: Words) -> None:
        self._listed = listed
        # The size is a power of two, so that `& (size - 1)` takes a hash modulo the size.
        self._slots = _slots(listed, 4 << len(listed).bit_length())

    def find(self, keys: Words) -> tuple[Ints, Mask]:
        """Returns each key's place in the list, or 0 if it has none, and which keys have one."""
        return _find(self._listed, self._slots, np.ascontiguousarray(keys))
