"""The stage keyed by sketch cell: each cell's counter and noise state live in its Beam state."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders import BytesCoder
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain

from fastgame_beam.core.cells.block import Block
from fastgame_beam.core.cells.candidates import SIGHTINGS, Candidates
from fastgame_beam.core.cells.deltas import DELTAS
from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.sketches.discovered import Discovered
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.planning.job_plan import Plan, Planned
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.stages import messages
from fastgame_beam.transforms.stages.clock import due_at
from fastgame_beam.transforms.stages.journal import Journal
from fastgame_beam.transforms.stages.key_state import SAVED, KeyState, Message


class ReadCells(beam.DoFn):
    """Keyed by a block of cells. Appends deltas blindly, and reads when a request falls due.

    On the bundle-based runner, timers do not hold the watermark and bundles overtake each other.
    So a request also waits for the one before it, and for the deltas of every shard of the units.
    """

    INBOX = userstate.BagStateSpec("inbox", BytesCoder())  # deltas and requests not yet applied
    JOURNAL = userstate.BagStateSpec("journal", BytesCoder())  # each cell's counter and noise state
    HEAD = userstate.ReadModifyWriteStateSpec("head", BytesCoder())  # where the journal stands
    TIMER = userstate.TimerSpec("due", TimeDomain.WATERMARK)  # the end of a request's steps

    def __init__(self, plan: Plan, run: Run, bounded: bool) -> None:
        self._plan, self._run, self._bounded = plan, run, bounded
        self._job_key: bytes | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_job_key": None}

    def process(
        self,
        element: Message,
        at: Any = beam.DoFn.TimestampParam,
        inbox: Any = beam.DoFn.StateParam(INBOX),
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        head: Any = beam.DoFn.StateParam(HEAD),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> None:
        message, state = element[1], KeyState(element[0], inbox, journal, head, timer)
        if messages.READ_REQUEST.matches(message) or messages.SHARD_DELTAS.matches(message):
            state.hold(message, at)
        else:
            state.inbox.add(message)
            if self._run.saves:  # a block that no request reaches has to be saved too
                state.wake_at(due_at(self._plan.steps, self._run.last or 0))
        counter("state_bytes_written").inc(len(message))

    @userstate.on_timer(TIMER)
    def wake(
        self,
        key: Any = beam.DoFn.KeyParam,
        tag: Any = beam.DoFn.DynamicTimerTagParam,
        at: Any = beam.DoFn.TimestampParam,
        inbox: Any = beam.DoFn.StateParam(INBOX),
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        head: Any = beam.DoFn.StateParam(HEAD),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> Iterator[Any]:
        state = KeyState(key, inbox, journal, head, timer)
        release, index = map(int, state.key.split("/"))
        each = self._plan.releases[release]
        saved = Journal(state, lambda own: _block(each, self._key(own), index))
        block, requests = saved.value, []
        shares: defaultdict[int, list[messages.ShardDeltas]] = defaultdict(list)
        for message in sorted(
            state.drain(at), key=lambda m: DELTAS.matches(m) or SIGHTINGS.matches(m)
        ):
            if messages.READ_REQUEST.matches(message):
                requests.append(messages.ReadRequest.unpack(message))
            elif messages.SHARD_DELTAS.matches(message):
                share = messages.ShardDeltas.unpack(message)
                shares[share.last].append(share)
            else:
                block.take(message)
        shared = self._plan.unit is not None and not self._bounded
        for request in sorted(requests, key=lambda request: request.first):
            if request.after > block.step or (
                shared and not messages.all_shares(shares[request.last])
            ):
                state.inbox.add(request.pack())
                continue
            for share in shares.pop(request.last, ()):
                if share.deltas:
                    block.take(share.deltas)
            if request.parts and isinstance(block, Candidates):
                yield from _discover(block, request, release, index)
            elif request.parts and isinstance(block, Block):
                yield from _read(block, request, release, index)
            block.advance(request.last)
        for share in itertools.chain(*shares.values()):
            state.inbox.add(share.pack())
        if not self._bounded:
            saved.save()
        elif self._run.saves:
            block.advance(self._run.last or 0)
            yield beam.pvalue.TaggedOutput(SAVED, (f"cells/{state.key}", block.dump(True)))

    def _key(self, own: bytes) -> bytes:
        if self._run.key_file is None:
            return own
        if self._job_key is None:
            self._job_key = storage.read(self._run.key_file)
        return self._job_key


def _block(each: Planned, key: bytes, index: int) -> Block | Candidates:
    if isinstance(sketch := each.release.sketch, Discovered):
        return Candidates(each.release, sketch, key)
    return Block(each.release, key, index, each.block_size)


def _discover(
    block: Candidates, request: messages.ReadRequest, release: int, index: int
) -> Iterator[Message]:
    for steps in request.spans():
        before, (found, cells) = block.reads, block.read(steps)
        counter("cells_read").inc(block.reads - before)
        part = messages.NoisyPart(release, index, cells, np.empty(0, np.int64), {}, found)
        yield messages.span_key(steps[0]), part.pack(request.parts)


def _read(
    block: Block, request: messages.ReadRequest, release: int, index: int
) -> Iterator[Message]:
    standing = np.arange(block.size) if request.standing is None else request.standing
    asked: defaultdict[int, list[tuple[int, Ints]]] = defaultdict(list)
    for number, step, cells in request.asked:
        asked[step].append((number, cells))
    nothing = np.empty(0, np.int64)
    for steps in request.spans():
        rows, before = [], block.store.reads
        answered: dict[int, Ints] = {}
        for step in steps:
            rows.append(block.read(step, standing) if len(standing) else nothing)
            answered |= {number: block.read(step, cells) for number, cells in asked.get(step, ())}
        snapshot = block.snapshot(steps[-1]) if request.is_snapshot(steps[-1]) else nothing
        counter("cells_read").inc(block.store.reads - before)
        part = messages.NoisyPart(release, index, np.stack(rows), snapshot, answered)
        yield messages.span_key(steps[0]), part.pack(request.parts)
