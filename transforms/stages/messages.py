"""The messages between stages, besides `Events`, `Deltas` and ad hoc queries.

When steps are due, the clock sends `StepsDue` to the units, a `ReadRequest` to each block of cells
and an `AnswerRequest` to the assembler. Units send blocks their `ShardDeltas`, and blocks send the
assembler a `NoisyPart`. Requests say all that is asked, so standing queries can change between a
savepoint and its restore while some are under way.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.packing import Format
from fastgame_beam.transforms.planning.ad_hoc_query import AdHocQuery

READ_REQUEST = Format(b"tick")
ANSWER_REQUEST = Format(b"ordr", 2)
NOISY_PART = Format(b"part", 2)
STEPS_DUE = Format(b"admt")
SHARD_DELTAS = Format(b"shar")

SHARDS = 16  # of the privacy units; part of the format of their state


def block_key(release: int, block: int) -> str:
    return f"{release}/{block}"


def span_key(first: int) -> str:
    return str(first)


@dataclass(frozen=True)
class ReadRequest:
    """Steps `first` to `last`, cut into spans that are each assembled from `parts` messages.

    `parts` is 0 for a block that is not read, and should only apply its changes. `after` is the
    last step of the block's previous request. `standing` is None where all of the block's cells are
    read. Each of `asked` is a batch of ad hoc queries: its number, its step and its cells.
    """

    first: int
    last: int
    span: int
    snapshot_every: int
    horizon: int
    parts: int = 0
    after: int = 0
    standing: Ints | None = None
    asked: tuple[tuple[int, int, Ints], ...] = ()

    def is_snapshot(self, step: int) -> bool:
        return self.snapshot_every > 0 and (step % self.snapshot_every == 0 or step == self.horizon)

    def spans(self) -> Iterator[range]:
        """Only a span's last step can have a snapshot."""
        start, every = self.first, self.snapshot_every or self.last
        while start <= self.last:
            end = min(start + self.span - 1, -(-start // every) * every, self.last)
            yield range(start, end + 1)
            start = end + 1

    def pack(self) -> bytes:
        numbers = [self.first, self.last, self.span, self.snapshot_every, self.horizon, self.parts]
        return READ_REQUEST.pack(
            [*numbers, self.after, self.standing is None],
            [] if self.standing is None else self.standing,
            [batch[:2] for batch in self.asked],
            *(cells for _, _, cells in self.asked),
        )

    @classmethod
    def unpack(cls, data: bytes) -> "ReadRequest":
        numbers, standing, batches, *cells = READ_REQUEST.unpack(data)
        *calendar, whole = numbers.tolist()
        asked = tuple(zip(batches[0::2].tolist(), batches[1::2].tolist(), cells, strict=True))
        return replace(cls(*calendar), standing=None if whole else standing, asked=asked)


class StepsDue(NamedTuple):
    """Tells a shard of the units that steps are due, and which blocks wait for its share."""

    first: int
    last: int
    waiting: frozenset[str]

    def pack(self) -> bytes:
        return STEPS_DUE.pack([self.first, self.last], " ".join(sorted(self.waiting)).encode())

    @classmethod
    def unpack(cls, data: bytes) -> "StepsDue":
        (first, last), waiting = STEPS_DUE.view(data)
        return cls(int(first), int(last), frozenset(waiting.tobytes().decode().split()))


class ShardDeltas(NamedTuple):
    """One of the `messages` of deltas that a shard sends a block for a request's steps."""

    last: int
    shard: str
    messages: int
    deltas: bytes

    def pack(self) -> bytes:
        return SHARD_DELTAS.pack([self.last, int(self.shard), self.messages], self.deltas)

    @classmethod
    def unpack(cls, data: bytes) -> "ShardDeltas":
        (last, shard, messages), deltas = SHARD_DELTAS.view(data)
        return cls(int(last), str(shard), int(messages), deltas.tobytes())


def all_shares(shares: Sequence[ShardDeltas]) -> bool:
    expected = {share.shard: share.messages for share in shares}
    return len(expected) == SHARDS and len(shares) == sum(expected.values())


class NoisyPart(NamedTuple):
    """One block's summaries for a span: standing ones a row a step, and ad hoc ones by batch.

    A block that discovers keys lists those that are published in `found`: a first step, and text.
    """

    release: int
    block: int
    standing: Ints
    snapshot: Ints
    asked: dict[int, Ints]
    found: Ints = np.empty((0, 2), np.int64)

    def pack(self, parts: int) -> bytes:
        numbers = [parts, self.release, self.block, len(self.standing), self.found.shape[1]]
        asked: list[Any] = [[*self.asked], *self.asked.values()]
        return NOISY_PART.pack(numbers, self.standing, self.snapshot, *asked, self.found)

    @classmethod
    def unpack(cls, data: bytes) -> "NoisyPart":
        numbers, standing, snapshot, batches, *rest = NOISY_PART.unpack(data)
        _, release, block, steps, *width = numbers.tolist()  # format 1 has no `found`
        found = [rest.pop().reshape(-1, columns) for columns in width]
        asked = dict(zip(batches.tolist(), rest, strict=True))
        return cls(release, block, standing.reshape(steps, -1), snapshot, asked, *found)


class AnswerRequest(NamedTuple):
    """A span's standing queries by release, and its batches of ad hoc queries by number.

    If the job began with Beam state of format 1, `taken_over` is the first step requested since, or
    -1 in a request from before. Otherwise it is 0.
    """

    first: int
    last: int
    snapshot: bool
    standing: list[Any]
    asked: list[tuple[int, list[AdHocQuery]]]
    taken_over: int = -1

    def pack(self, parts: int) -> bytes:
        return ANSWER_REQUEST.pack([parts], json.dumps(self).encode())

    @classmethod
    def unpack(cls, data: bytes) -> "AnswerRequest":
        first, last, snapshot, standing, asked, *rest = json.loads(
            ANSWER_REQUEST.view(data)[1].tobytes()
        )
        batches = [(number, [AdHocQuery(*query) for query in batch]) for number, batch in asked]
        return cls(first, last, snapshot, standing, batches, *rest)


def expected_parts(message: bytes) -> int:
    """How many messages make up the span of a part or a request."""
    return int((NOISY_PART if NOISY_PART.matches(message) else ANSWER_REQUEST).view(message)[0][0])
