"""The stage keyed by sketch cell: each cell's counter and noise state live in its Beam state."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core.block import BLOCK, Block
from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.deltas import DELTAS, Deltas
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.clock import due_at
from fastgame_beam.transforms.journal import Journal
from fastgame_beam.transforms.plan import Plan, Run
from fastgame_beam.transforms.stage import SAVED, KeyState, Message, counter
from fastgame_beam.transforms.ticks import SHARE, TICK, Part, Share, Tick, all_shares, span_key


class Cells:
    """Appends deltas blindly, and reads its block when the watermark passes a tick.

    On the bundle-based runner, timers do not hold the watermark and bundles overtake each other.
    So a tick also waits for the tick before it, and for every shard of the units to have sent its
    share of the deltas.
    """

    def __init__(self, plan: Plan, run: Run, bounded: bool) -> None:
        self._plan, self._run, self._bounded = plan, run, bounded
        self._job_key: bytes | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_job_key": None}

    def receive(self, message: bytes, at: Timestamp, state: KeyState) -> None:
        if TICK.matches(message) or SHARE.matches(message):
            state.hold(message, at)
        else:
            state.inbox.add(message)
            if self._run.saves:  # a block that no tick reaches has to be saved too
                state.wake_at(due_at(self._plan.steps, self._run.last or 0))
        counter("state_bytes_written").inc(len(message))

    def wake(self, tag: str, at: Timestamp, state: KeyState) -> Iterator[Any]:
        release, index = map(int, state.key.split("/"))
        each = self._plan.releases[release]
        journal = Journal(
            state, lambda own: Block(each.release, self._key(own), index, each.block_size)
        )
        block, ticks = journal.value, []
        shares: defaultdict[int, list[Share]] = defaultdict(list)
        for message in sorted(state.drain(at), key=DELTAS.matches):
            if BLOCK.matches(message):
                block.load(message)
            elif DELTAS.matches(message):
                block.store.add(Deltas.unpack(message))
            elif TICK.matches(message):
                ticks.append(Tick.unpack(message))
            else:
                share = Share.unpack(message)
                shares[share.last].append(share)
        shared = self._plan.unit is not None and not self._bounded
        for tick in sorted(ticks, key=lambda tick: tick.first):
            if tick.after > block.store.step or (shared and not all_shares(shares[tick.last])):
                state.inbox.add(tick.pack())
                continue
            for share in shares.pop(tick.last, ()):
                if share.deltas:
                    block.store.add(Deltas.unpack(share.deltas))
            if tick.parts:
                yield from _read(block, tick, release, index)
            block.store.advance(tick.last)
        for share in itertools.chain(*shares.values()):
            state.inbox.add(share.pack())
        if not self._bounded:
            journal.save()
        elif self._run.saves:
            block.store.advance(self._run.last or 0)
            yield beam.pvalue.TaggedOutput(SAVED, (f"cells/{state.key}", block.dump(True)))

    def _key(self, own: bytes) -> bytes:
        if self._run.key_file is None:
            return own
        if self._job_key is None:
            self._job_key = storage.read(self._run.key_file)
        return self._job_key


def _read(block: Block, tick: Tick, release: int, index: int) -> Iterator[Message]:
    standing = np.arange(block.size) if tick.standing is None else tick.standing
    asked: defaultdict[int, list[tuple[int, Ints]]] = defaultdict(list)
    for number, step, cells in tick.asked:
        asked[step].append((number, cells))
    nothing = np.empty(0, np.int64)
    for steps in tick.spans():
        rows, before = [], block.store.reads
        answered: dict[int, Ints] = {}
        for step in steps:
            rows.append(block.read(step, standing) if len(standing) else nothing)
            answered |= {number: block.read(step, cells) for number, cells in asked.get(step, ())}
        snapshot = block.snapshot(steps[-1]) if tick.is_snapshot(steps[-1]) else nothing
        counter("cells_read").inc(block.store.reads - before)
        part = Part(release, index, np.stack(rows), snapshot, answered)
        yield span_key(steps[0]), part.pack(tick.parts)
