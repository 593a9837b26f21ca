"""Hands many packed events over a stretch of time at a time, so that few are unpacked at once."""

from collections.abc import Callable, Iterator

import numpy as np

from fastgame_beam.core.cells.deltas import stable_order
from fastgame_beam.core.events import Events

SLICE = 2**16  # events
_MOST_SLICES = 32


def in_time_order(packed: list[bytes], end: int, add: Callable[[Events], None]) -> Iterator[int]:
    """Empties `packed` into `add`, and stops at some instants on the way, the last being `end`.

    At each, all the events before it have been added. At `end`, so have the later ones.
    """
    times = [*map(Events.times_in, packed)]
    count = min(sum(map(len, times)) // SLICE, _MOST_SLICES)
    cuts: list[int] = []
    if count > 1:
        sample = np.sort(np.concatenate([own[::64] for own in times]))
        cuts = sorted({int(sample[len(sample) * i // count]) for i in range(1, count)})
        cuts = [cut for cut in cuts if cut < end]
    times.clear()
    slices: list[list[bytes]] = [[] for _ in range(len(cuts) + 1)]
    packed.reverse()
    while packed:
        if not cuts:
            slices[0].append(packed.pop())
            continue
        events = Events.unpack(packed.pop())
        places = np.searchsorted(cuts, events.time, "right")
        ends = np.cumsum(np.bincount(places, minlength=len(slices)))
        for own, rows in zip(slices, np.split(stable_order(places), ends), strict=False):
            if len(rows):
                own.append(events.take(rows).pack())
    for until in (*cuts, end):
        for message in slices.pop(0):
            add(Events.unpack(message))
        yield until
