"""The stage that adds noise. It is keyed by block: a run of adjacent cells of one release.

Each cell's exact counter and noise state live in the block's Beam state. A block gets four kinds
of message:

- *Deltas* (changes to counters) or *sightings* (events on discovered keys), from `route_deltas`.
- The same wrapped as `ShardDeltas`, in a stream with privacy units. Units are split over shards,
  and each shard sends its *share* of a request's changes even if that is empty.
- A `ReadRequest` from the clock, which names the steps that have ended and the cells to read.
- In a resumed run on files, the dump of the block that the previous run saved.

It answers each request with `NoisyPart`s for the assembler. Everything that reaches this stage is
exact, and all that it sends to the assembler is noisy.

A *cell* is one counter, and a *release* is one published statistic. A *privacy unit* is whoever is
protected. *Standing* cells are those read at every step. The *journal* keeps the block in Beam
state. *Format 1* is the state that library 0.1.0 wrote.
"""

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
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.planned_release import PlannedRelease
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.stages import messages
from fastgame_beam.transforms.stages.clock import due_at
from fastgame_beam.transforms.stages.journal import Journal
from fastgame_beam.transforms.stages.key_state import SAVED, KeyState, Message
from fastgame_beam.transforms.stages.messages import NoisyPart, ReadRequest, ShardDeltas
from fastgame_beam.transforms.stages.noise_keys import NoiseKeys

_NO_CELLS = np.empty(0, np.int64)
_Shares = defaultdict[int, list[ShardDeltas]]  # by the last step of the request that they are for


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
        self._plan = plan
        self._run = run
        self._bounded = bounded
        self._keys = NoiseKeys(plan, run)

    def process(
        self,
        element: Message,
        at: Any = beam.DoFn.TimestampParam,
        inbox: Any = beam.DoFn.StateParam(INBOX),
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        head: Any = beam.DoFn.StateParam(HEAD),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> None:
        """Stores a message without loading the block, which is costly and waits for `wake`."""
        key, message = element
        state = KeyState(key, inbox, journal, head, timer)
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
        """Loads the block, applies what has come, answers the requests that are due, and saves."""
        state = KeyState(key, inbox, journal, head, timer)
        release, index = messages.parse_block_key(key)
        planned = self._plan.releases[release]
        stored = Journal(
            state, lambda secret: _new_block(planned, self._keys.for_new_steps(secret), index)
        )
        block = stored.value
        requests, shares = _take_in(state.drain(at), block)

        for request in requests:
            if not self._is_ready(request, block, shares):
                state.inbox.add(request.pack())
                continue
            if request.chosen:  # under `allowance: auto`, the noise follows each period's choice
                block.use(planned.release.with_chosen(request.chosen))
            for share in shares.pop(request.last, ()):
                if share.deltas:
                    block.take(share.deltas)
            if request.parts and isinstance(block, Candidates):
                yield from _discover(block, request, release, index)
            elif request.parts and isinstance(block, Block):
                yield from self._read(block, request, release, index, stored.secret)
            block.advance(request.last)
        for share in itertools.chain(*shares.values()):
            state.inbox.add(share.pack())

        if not self._bounded:
            stored.save()
        elif self._run.saves:
            block.advance(self._run.last or 0)
            yield beam.pvalue.TaggedOutput(SAVED, (f"cells/{key}", block.dump(whole=True)))

    def _is_ready(self, request: ReadRequest, block: Block | Candidates, shares: _Shares) -> bool:
        """Whether the previous request is answered, and every shard's changes have arrived."""
        if request.after > block.step:
            return False
        waits_for_units = self._plan.unit is not None and not self._bounded
        return not waits_for_units or messages.all_shares(shares[request.last])

    def _read(
        self, block: Block, request: ReadRequest, release: int, index: int, secret: bytes
    ) -> Iterator[Message]:
        """Yields a `NoisyPart` for each span, a group of steps that is assembled in one piece.

        Standing cells are read at every step, and the cells of ad hoc queries at one step each.
        """
        standing = np.arange(block.size) if request.standing is None else request.standing
        asked_at: defaultdict[int, list[tuple[int, Ints]]] = defaultdict(list)
        for batch, step, cells in request.asked:
            asked_at[step].append((batch, cells))

        for steps in request.spans():
            reads_before = block.store.reads
            rows = []
            answered: dict[int, Ints] = {}
            snapshot = _NO_CELLS
            for step in steps:
                # A job restored from Beam state of format 1 may redo steps that are published. It
                # drew those under one lasting key, so that key is swapped in to get the same noise
                # again. The sink compares such a step with its file, and never publishes another.
                repeats = request.may_repeat and self._keys.is_published(step)
                if repeats:
                    block.store.change_key(self._keys.for_repeated_steps(secret))
                rows.append(block.read(step, standing) if len(standing) else _NO_CELLS)
                for batch, cells in asked_at.get(step, ()):
                    answered[batch] = block.read(step, cells)
                if request.is_snapshot(step):
                    snapshot = block.snapshot(step)
                if repeats:
                    block.store.change_key(self._keys.for_new_steps(secret))
            counter("cells_read").inc(block.store.reads - reads_before)
            part = NoisyPart(release, index, np.stack(rows), snapshot, answered)
            yield messages.span_key(steps[0]), part.pack(request.parts)


def _new_block(planned: PlannedRelease, key: bytes, index: int) -> Block | Candidates:
    sketch = planned.release.sketch
    if isinstance(sketch, Discovered):
        return Candidates(planned.release, sketch, key)
    return Block(planned.release, key, index, planned.block_size)


def _take_in(inbox: list[bytes], block: Block | Candidates) -> tuple[list[ReadRequest], _Shares]:
    """Applies saved state and changes. Returns the requests in order, and the shards' shares."""
    requests = []
    shares: _Shares = defaultdict(list)
    # Changes go last, since they belong on top of the state that an earlier run saved.
    for message in sorted(inbox, key=_is_change):
        if messages.READ_REQUEST.matches(message):
            requests.append(ReadRequest.unpack(message))
        elif messages.SHARD_DELTAS.matches(message):
            share = ShardDeltas.unpack(message)
            shares[share.last].append(share)
        else:
            block.take(message)
    return sorted(requests, key=lambda request: request.first), shares


def _is_change(message: bytes) -> bool:
    return DELTAS.matches(message) or SIGHTINGS.matches(message)


def _discover(
    block: Candidates, request: ReadRequest, release: int, index: int
) -> Iterator[Message]:
    """Yields a `NoisyPart` for each span, with the keys that have passed the threshold."""
    for steps in request.spans():
        reads_before = block.reads
        found, cells = block.read(steps)
        counter("cells_read").inc(block.reads - reads_before)
        part = NoisyPart(release, index, cells, _NO_CELLS, {}, found)
        yield messages.span_key(steps[0]), part.pack(request.parts)
