"""Holds messages in Beam state until a Flink checkpoint has them, so that no restore undoes them.

The messages are a stream's noisy answers, on their way to be published. After a failure, Flink
replays from its last checkpoint. Answers published before a checkpoint held them would then be
computed again, perhaps with other noise or other events. Readers would get two versions of one
step, which spends the privacy budget twice.

Python sees checkpoints only through bundle finalisation, a callback that Flink runs when a
checkpoint completes. But Flink also finalises bundles that ran after that checkpoint's barrier, and
their state is not in the checkpoint. So one callback proves nothing, and a message waits for two in
a row. The second checkpoint began after the first had ended, so it does hold the message. That
needs checkpoints to come one at a time, which `runner_options.py` enforces. Java's
`@RequiresStableInput` would need only one, but in a portable pipeline it never lets a drain end.

`_Hold` stores each bundle's messages under a *ticket*, a random id. On a timer it emits a *probe*,
an element that carries only a ticket. For a probe, `_CountCheckpoints` registers the callback,
which raises that ticket's count in `_waits`. At a count of two, `_Hold` emits the messages.
"""

import itertools
import secrets
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import TimerSpec, on_timer
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core.packing import Format
from fastgame_beam.core.steps import now_micros
from fastgame_beam.transforms.stages.key_state import HEAD, INBOX, Message

WAITING = Format(b"wait")  # a ticket, and a message
TICKETS = Format(b"tckt")  # the tickets whose messages are still held, oldest first
_PROBE = "probe"  # the key of a probe, whose content is a ticket
_CHECKPOINTS_NEEDED = 2
_POLL_MICROS = 50_000
_PATIENCE_SECONDS = 30  # before a callback is registered again, since Beam may lose one

_POLL = TimerSpec("poll", TimeDomain.REAL_TIME)
_END = TimerSpec("end", TimeDomain.WATERMARK)
_KEY = beam.DoFn.KeyParam
_POLL_TIMER = beam.DoFn.TimerParam(_POLL)
_END_TIMER = beam.DoFn.TimerParam(_END)
_NOT_ASKED = -float("inf")


@dataclass
class _Wait:
    """What this process has seen of a ticket. If that is lost, the wait only starts again."""

    checkpoints: int = 0
    asked_at: float = _NOT_ASKED  # `time.monotonic()` when the pending callback was registered


_waits: dict[bytes, _Wait] = {}


class _Hold(beam.DoFn):
    """Stores each bundle's messages under one ticket, and emits them after two checkpoints.

    `inbox` holds the messages, and `head` the list of tickets. A timer's callback cannot register
    for finalisation, so it emits probes, for which the next DoFn registers.
    """

    def start_bundle(self) -> None:
        self._ticket = secrets.token_bytes(16)

    def process(
        self,
        element: Message,
        inbox: Any = INBOX,
        head: Any = HEAD,
        poll: Any = _POLL_TIMER,
        end: Any = _END_TIMER,
    ) -> Iterator[Message]:
        _, message = element
        inbox.add(WAITING.pack(self._ticket, message))
        tickets = _tickets(head)
        if self._ticket not in tickets:
            head.write(TICKETS.pack(*tickets, self._ticket))
            end.set(GlobalWindow().max_timestamp() - 1)
            poll.set(_soon())
            yield _PROBE, self._ticket

    @on_timer(_POLL)
    def poll(
        self, key: Any = _KEY, inbox: Any = INBOX, head: Any = HEAD, poll: Any = _POLL_TIMER
    ) -> Iterator[Message]:
        """Emits the messages that a checkpoint now holds, and probes again for the rest."""
        tickets = _tickets(head)
        ripe = list(itertools.takewhile(_is_durable, tickets))
        if ripe:
            yield from _let_go(key, ripe, inbox, head)
        if len(ripe) < len(tickets):
            poll.set(_soon())
            yield from ((_PROBE, ticket) for ticket in tickets[len(ripe) :])

    @on_timer(_END)
    def end(
        self, key: Any = _KEY, inbox: Any = INBOX, head: Any = HEAD, poll: Any = _POLL_TIMER
    ) -> Iterator[Message]:
        """Emits all that is held when the input ends, as in a drain: no checkpoint will come."""
        poll.clear()
        yield from _let_go(key, _tickets(head), inbox, head)


def _is_durable(ticket: bytes) -> bool:
    return ticket in _waits and _waits[ticket].checkpoints >= _CHECKPOINTS_NEEDED


def _soon() -> Timestamp:
    """Returns the next poll's time, on a fixed grid so that resetting the timer never delays it."""
    return Timestamp(micros=(now_micros() // _POLL_MICROS + 1) * _POLL_MICROS)


def _tickets(head: Any) -> list[bytes]:
    return [ticket.tobytes() for ticket in TICKETS.view(head.read() or TICKETS.pack())]


def _let_go(key: str, ripe: list[bytes], inbox: Any, head: Any) -> Iterator[Message]:
    """Takes the oldest tickets, which are `ripe`, out of the state, and gives their messages."""
    held = list(inbox.read())
    inbox.clear()
    head.write(TICKETS.pack(*_tickets(head)[len(ripe) :]))
    for waiting in held:
        ticket, message = (part.tobytes() for part in WAITING.view(waiting))
        if ticket in ripe:
            yield key, message
        else:
            inbox.add(waiting)
    for ticket in ripe:
        _waits.pop(ticket, None)


class _CountCheckpoints(beam.DoFn):
    """Passes messages on, and counts the checkpoints that follow each ticket's probes.

    Runners fuse it with `_Hold`, so the two share a bundle and a process.
    """

    def process(
        self, element: Message, bundle: Any = beam.DoFn.BundleFinalizerParam
    ) -> Iterator[Message]:
        key, ticket = element
        if key != _PROBE:
            yield element
            return
        wait = _waits.setdefault(ticket, _Wait())
        if time.monotonic() - wait.asked_at > _PATIENCE_SECONDS:
            wait.asked_at = time.monotonic()
            seen = wait.checkpoints

            def finalised() -> None:
                # Not `+= 1`: two callbacks that were registered at one count must count once.
                wait.checkpoints = max(wait.checkpoints, seen + 1)
                wait.asked_at = _NOT_ASKED

            bundle.register(finalised)


class Durable(beam.PTransform):
    """Messages under one key in; the same messages out, once they are in a checkpoint."""

    def expand(self, messages: Any) -> Any:
        return (
            messages
            | "Hold" >> beam.ParDo(_Hold())
            | "CountCheckpoints" >> beam.ParDo(_CountCheckpoints()).with_output_types(Message)
        )
