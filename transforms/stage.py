"""What the stateful DoFns share: their state cells, a timer, and messages as keyed bytes.

Keys, messages and state are plain bytes in versioned formats, under Beam's standard coders.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from fastgame_beam.core.packing import Format

Message = tuple[str, bytes]
SAVED = "saved"  # the output on which a stage hands over its state
HELD = Format(b"held")

INBOX = BagStateSpec("inbox", BytesCoder())
JOURNAL = BagStateSpec("journal", BytesCoder())
HEAD = ReadModifyWriteStateSpec("head", BytesCoder())


def counter(name: str) -> Any:
    return beam.metrics.Metrics.counter("fastgame", name)


@dataclass(frozen=True)
class KeyState:
    """One key's Beam state. Messages wait in `inbox`; `journal` and `head` outlast them."""

    key: str
    inbox: Any
    journal: Any
    head: Any
    timer: Any

    def wake_at(self, at: Timestamp, tag: str | None = None) -> None:
        """Sets a timer. Unless a tag is given, each instant has its own."""
        self.timer.set(at, dynamic_timer_tag=tag or str(at.micros // 1000))

    def hold(self, message: bytes, until: Timestamp) -> None:
        """Keeps a message from `drain` until the watermark passes an instant, and wakes then."""
        self.wake_at(until)
        self.inbox.add(HELD.pack([until.micros // 1000], message))

    def drain(self, at: Timestamp) -> list[bytes]:
        """Takes the messages out of the inbox, but for those held past `at`."""
        messages, due = list(self.inbox.read()), []
        if messages:
            self.inbox.clear()
        for message in messages:
            if not HELD.matches(message):
                due.append(message)
            elif int((held := HELD.view(message))[0][0]) <= at.micros // 1000:
                due.append(held[1].tobytes())
            else:
                self.inbox.add(message)
        return due


class Stage(Protocol):
    def receive(self, message: bytes, at: Timestamp, state: KeyState) -> None: ...

    def wake(self, tag: str, at: Timestamp, state: KeyState) -> Iterator[Any]: ...


def stateful(stage: Stage, timer_name: str) -> beam.DoFn:
    """The DoFn of a stage.

    Beam finds timers on the class, and the embedded runner mixes up two that share a name. So
    each DoFn of a pipeline needs a class of its own.
    """
    spec = TimerSpec(timer_name, TimeDomain.WATERMARK)
    param = beam.DoFn.StateParam
    inbox_of, journal_of, head_of = param(INBOX), param(JOURNAL), param(HEAD)
    timer_of = beam.DoFn.TimerParam(spec)

    class StatefulDoFn(beam.DoFn):
        def __init__(self, stage: Stage) -> None:
            self.stage = stage

        def process(
            self,
            element: Message,
            at: Any = beam.DoFn.TimestampParam,
            inbox: Any = inbox_of,
            journal: Any = journal_of,
            head: Any = head_of,
            timer: Any = timer_of,
        ) -> Iterator[Message]:
            self.stage.receive(element[1], at, KeyState(element[0], inbox, journal, head, timer))
            return iter(())

        @on_timer(spec)
        def wake(
            self,
            key: Any = beam.DoFn.KeyParam,
            tag: Any = beam.DoFn.DynamicTimerTagParam,
            at: Any = beam.DoFn.TimestampParam,
            inbox: Any = inbox_of,
            journal: Any = journal_of,
            head: Any = head_of,
            timer: Any = timer_of,
        ) -> Iterator[Any]:
            return self.stage.wake(tag, at, KeyState(key, inbox, journal, head, timer))

    return StatefulDoFn(stage)


class _Cell(list[Any]):
    """Stands in for a bag, and for a timer."""

    def add(self, value: Any) -> None:
        self.append(value)

    def set(self, at: Timestamp, dynamic_timer_tag: str) -> None:
        self.append(at)

    def read(self) -> list[Any]:
        return self


class _Value:
    value = None

    def write(self, value: Any) -> None:
        self.value = value

    def read(self) -> Any:
        return self.value


def all_at_once(grouped: tuple[str, Iterable[bytes]], stage: Any) -> Iterator[Any]:
    """Runs a `Stage` on all of a key's messages, in a bounded pipeline.

    There a timer would not do. Records may be stamped behind the watermark, and Prism fires a timer
    while messages of the same instant are on their way. A grouping waits for everything.
    """
    key, messages = grouped
    state = KeyState(key, _Cell(), _Cell(), _Value(), _Cell())
    for message in messages:
        stage.receive(message, MAX_TIMESTAMP, state)
    return stage.wake("", MAX_TIMESTAMP, state) if state.timer else iter(())
