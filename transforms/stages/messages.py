"""The messages between stages, besides `Events`, `Deltas` and ad hoc queries.

When steps are due, the clock sends `StepsDue` to the units, a `ReadRequest` to each block of cells
and an `AnswerRequest` to the assembler. Units send blocks their `ShardDeltas`, and blocks send the
assembler a `NoisyPart`. Requests say all that is asked, so standing queries can change between a
savepoint and its restore while some are under way.

Under `allowance: auto`, the shards first send their `ShardDemand` to the key that chooses. That key
sends them `ChoicesMade`, and adds the choices to both kinds of request on their way.

A block is a run of a release's cells under one Beam key, a shard is a group of privacy units, and
a span is a run of steps that is answered in one piece. Standing queries are those of the job file,
which are answered at every step; ad hoc queries are answered once.

Messages wait in Beam state, so their byte layouts are versioned, and older ones must stay readable.
A *cell* is one counter, and *deltas* are exact changes to cells. A *look* chooses an allowance (a
unit's limit in a period) from counts of units by *demand*, the allowance that each would need.
*Format 1* is the state that library 0.1.0 wrote.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.packing import Format
from fastgame_beam.core.privacy.allowance_schedule import Schedule
from fastgame_beam.transforms.planning.ad_hoc_query import AdHocQuery
from fastgame_beam.transforms.planning.choices import Choices, choices_from

READ_REQUEST = Format(b"tick", 2)
ANSWER_REQUEST = Format(b"ordr", 2)
NOISY_PART = Format(b"part", 2)
STEPS_DUE = Format(b"admt")
SHARD_DELTAS = Format(b"shar")
SHARD_DEMAND = Format(b"dmnd")
CHOICES_MADE = Format(b"chcs")

SHARDS = 16  # of the privacy units; part of the format of their state
# The saved state of `allowance: auto` lies among that of the units, under these keys.
CHOOSER = "chooser"
DEMAND = "demand/"  # followed by a shard
_NONE_FOUND = np.empty((0, 2), np.int64)


def block_key(release: int, block: int) -> str:
    """The key of a block of cells, from its release's index in the plan and its own."""
    return f"{release}/{block}"


def parse_block_key(key: str) -> tuple[int, int]:
    release, block = key.split("/")
    return int(release), int(block)


def span_key(first: int) -> str:
    """The key under which a span of steps is assembled, from its first step."""
    return str(first)


@dataclass(frozen=True)
class ReadRequest:
    """Tells a block of cells what to read at steps `first` to `last`.

    Attributes:
        span: the most steps that are answered in one message.
        snapshot_every: how many steps apart all cells are read, or 0 for never.
        horizon: the job's last step, which has a snapshot if any has.
        parts: how many messages the assembler gets for each span. It is 0 for a block that is not
            read, and should only apply its changes.
        after: the last step of the block's previous request.
        standing: the cells that standing queries read, or None for all of the block's.
        asked: batches of ad hoc queries, each as its number, its step and its cells.
        may_repeat: whether the job began with Beam state of format 1, whose output could run ahead
            of its checkpoints. Steps that were published must then get the noise that they had.
        chosen: the allowances that `allowance: auto` has chosen for the block's release.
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
    may_repeat: bool = False
    chosen: Schedule = ()

    def is_snapshot(self, step: int) -> bool:
        return self.snapshot_every > 0 and (step % self.snapshot_every == 0 or step == self.horizon)

    def spans(self) -> Iterator[range]:
        """The steps, cut so that only a span's last step can have a snapshot."""
        every = self.snapshot_every or self.last
        start = self.first
        while start <= self.last:
            next_snapshot = -(-start // every) * every
            end = min(start + self.span - 1, next_snapshot, self.last)
            yield range(start, end + 1)
            start = end + 1

    def pack(self) -> bytes:
        numbers = [self.first, self.last, self.span, self.snapshot_every, self.horizon, self.parts]
        chosen = [json.dumps(self.chosen).encode()] if self.chosen else []
        return READ_REQUEST.pack(
            [*numbers, self.after, self.standing is None, self.may_repeat],
            [] if self.standing is None else self.standing,
            [batch[:2] for batch in self.asked],
            *(cells for _, _, cells in self.asked),
            *chosen,
        )

    @classmethod
    def unpack(cls, data: bytes) -> "ReadRequest":
        numbers, standing, batches, *cells = READ_REQUEST.unpack(data)
        first, last, span, every, horizon, parts, after, reads_all, *since_version_2 = (
            numbers.tolist()
        )
        chosen = []
        # `batches` has two numbers for each array of cells. One array more is the JSON of `chosen`.
        if len(cells) > len(batches) // 2:
            chosen = json.loads(cells.pop().astype(np.uint8).tobytes())
        asked = tuple(zip(batches[0::2].tolist(), batches[1::2].tolist(), cells, strict=True))
        return cls(
            first,
            last,
            span,
            every,
            horizon,
            parts,
            after,
            standing=None if reads_all else standing,
            asked=asked,
            may_repeat=bool(since_version_2[0]) if since_version_2 else True,
            chosen=tuple((period, events) for period, events in chosen),
        )


class StepsDue(NamedTuple):
    """Tells a shard of the units that steps are due, and which blocks wait for its deltas."""

    first: int
    last: int
    waiting: frozenset[str]

    def pack(self) -> bytes:
        return STEPS_DUE.pack([self.first, self.last], " ".join(sorted(self.waiting)).encode())

    @classmethod
    def unpack(cls, data: bytes) -> "StepsDue":
        (first, last), waiting = STEPS_DUE.view(data)
        return cls(int(first), int(last), frozenset(waiting.tobytes().decode().split()))


class ShardDemand(NamedTuple):
    """One shard's exact counts of units by demand, for the looks in steps `first` to `last`.

    `units_by_bin` has them by a release's place in the plan and a look's last step.
    """

    first: int
    last: int
    units_by_bin: dict[tuple[int, int], Ints]

    def pack(self) -> bytes:
        looks = [*self.units_by_bin]
        return SHARD_DEMAND.pack([self.first, self.last], looks, *self.units_by_bin.values())

    @classmethod
    def unpack(cls, data: bytes) -> "ShardDemand":
        (first, last), looks, *counts = SHARD_DEMAND.unpack(data)
        names = zip(looks[0::2].tolist(), looks[1::2].tolist(), strict=True)
        return cls(int(first), int(last), dict(zip(names, counts, strict=True)))


class ChoicesMade(NamedTuple):
    """Tells a shard of the units all the allowances that were chosen up to step `last`."""

    last: int
    choices: Choices

    def pack(self) -> bytes:
        return CHOICES_MADE.pack([self.last], json.dumps(self.choices).encode())

    @classmethod
    def unpack(cls, data: bytes) -> "ChoicesMade":
        (last,), choices = CHOICES_MADE.view(data)
        return cls(int(last), choices_from(json.loads(choices.tobytes())))


class ShardDeltas(NamedTuple):
    """One of the `messages` of deltas that a shard sends a block for a request's steps.

    Attributes:
        last: the last step of the request that they belong to.
        messages: how many such messages this shard sends the block for that request.
        deltas: the packed changes, or no bytes if the shard has none.
    """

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
    """Whether every shard has sent all its messages for one request."""
    expected = {share.shard: share.messages for share in shares}
    return len(expected) == SHARDS and len(shares) == sum(expected.values())


class NoisyPart(NamedTuple):
    """The noisy values that one block sends the assembler for one span of steps.

    A block that discovers keys lists those that are published in `found`: a first step, and text.

    Attributes:
        release: the index of the block's release in the plan.
        standing: the noisy values for the standing queries, with a row for each step.
        snapshot: all the block's noisy cells at the span's last step, or empty if none is due.
        asked: the noisy values for each batch of ad hoc queries, by the batch's number.
    """

    release: int
    block: int
    standing: Ints
    snapshot: Ints
    asked: dict[int, Ints]
    found: Ints = _NONE_FOUND

    def pack(self, parts: int) -> bytes:
        numbers = [parts, self.release, self.block, len(self.standing), self.found.shape[1]]
        asked: list[Any] = [[*self.asked], *self.asked.values()]
        return NOISY_PART.pack(numbers, self.standing, self.snapshot, *asked, self.found)

    @classmethod
    def unpack(cls, data: bytes) -> "NoisyPart":
        numbers, standing, snapshot, batches, *rest = NOISY_PART.unpack(data)
        _, release, block, steps, *since_version_2 = numbers.tolist()
        found = rest.pop().reshape(-1, since_version_2[0]) if since_version_2 else _NONE_FOUND
        asked = dict(zip(batches.tolist(), rest, strict=True))
        return cls(release, block, standing.reshape(steps, -1), snapshot, asked, found)


class AnswerRequest(NamedTuple):
    """A span's standing queries by release, and its batches of ad hoc queries by number.

    If the job began with Beam state of format 1, `taken_over` is the first step requested since, or
    -1 in a request from before. Otherwise it is 0. `choices` are those of `allowance: auto`.
    """

    first: int
    last: int
    snapshot: bool
    standing: list[Any]
    asked: list[tuple[int, list[AdHocQuery]]]
    taken_over: int = -1
    choices: Choices | None = None

    def pack(self, parts: int) -> bytes:
        return ANSWER_REQUEST.pack([parts], json.dumps(self).encode())

    @classmethod
    def unpack(cls, data: bytes) -> "AnswerRequest":
        first, last, snapshot, standing, asked, *rest = json.loads(
            ANSWER_REQUEST.view(data)[1].tobytes()
        )
        batches = [(number, [AdHocQuery(*query) for query in batch]) for number, batch in asked]
        request = cls(first, last, snapshot, standing, batches, *rest)
        return request._replace(choices=choices_from(request.choices or {}))


def expected_parts(message: bytes) -> int:
    """How many messages make up the span of a part or a request."""
    layout = NOISY_PART if NOISY_PART.matches(message) else ANSWER_REQUEST
    numbers = layout.view(message)[0]
    return int(numbers[0])
