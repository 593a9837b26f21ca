"""Feeds a shard's packed events to its unit limit in slices of time, to bound the memory used.

A *shard* is a group of the protected people, and the *unit limit* keeps each one's earliest events
and drops the rest. It must see events in order of time, but unpacking and sorting all of a large
run's events at once could exhaust a worker's memory.
"""

from collections.abc import Callable, Iterator

import numpy as np

from fastgame_beam.core.cells.deltas import stable_order
from fastgame_beam.core.events import Events

SLICE = 2**16  # events
_MOST_SLICES = 32


def in_time_order(packed: list[bytes], end: int, add: Callable[[Events], None]) -> Iterator[int]:
    """Empties `packed` into `add`, and yields rising instants on the way, the last being `end`.

    When an instant is yielded, all events before it have been added, so the caller can process
    them. When `end` is yielded, the events after it have been added too.
    """
    cuts = _cuts(packed, end)
    slices: list[list[bytes]] = [[] for _ in range(len(cuts) + 1)]
    packed.reverse()  # messages are popped, in order, so that each is freed once it is cut up
    while packed:
        if not cuts:
            slices[0].append(packed.pop())
            continue
        events = Events.unpack(packed.pop())
        # Divide the batch's rows among the slices, and pack each part again.
        slice_of_event = np.searchsorted(cuts, events.time, "right")
        ends = np.cumsum(np.bincount(slice_of_event, minlength=len(slices)))
        rows_by_slice = np.split(stable_order(slice_of_event), ends[:-1])
        for messages, rows in zip(slices, rows_by_slice, strict=True):
            if len(rows):
                messages.append(events.take(rows).pack())
    for until in (*cuts, end):
        for message in slices.pop(0):
            add(Events.unpack(message))
        yield until


def _cuts(packed: list[bytes], end: int) -> list[int]:
    """Instants before `end` that cut the events into about equal slices, by a sample of them."""
    times = [Events.times_in(message) for message in packed]
    count = min(sum(map(len, times)) // SLICE, _MOST_SLICES)
    if count <= 1:
        return []
    # Every 64th time is enough to place the cuts.
    sample = np.sort(np.concatenate([of_message[::64] for of_message in times]))
    quantiles = {int(sample[len(sample) * i // count]) for i in range(1, count)}
    return sorted(cut for cut in quantiles if cut < end)
