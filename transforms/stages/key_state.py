"""What the stateful DoFns share: messages as keyed bytes, and a handle on one key's state.

Keys, messages and state are plain bytes in versioned formats, under Beam's standard coders.

So a job's saved state can still be read after the library is upgraded, which pickles would not
promise.
"""

from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core.packing import Format

Message = tuple[str, bytes]  # the key that it is for, and its content
SAVED = "saved"  # the output on which a stage hands over its state
HELD = Format(b"held")  # an instant in milliseconds, and the message that waits for it

# For the later stages: what waits, and a small record of where the stage stands.
INBOX = beam.DoFn.StateParam(userstate.BagStateSpec("inbox", BytesCoder()))
HEAD = beam.DoFn.StateParam(userstate.ReadModifyWriteStateSpec("head", BytesCoder()))


@dataclass(frozen=True)
class KeyState:
    """One key's Beam state. Messages wait in `inbox`; `journal` and `head` outlast them.

    Attributes:
        inbox: a bag of the messages that have arrived and are not yet processed.
        journal: a bag with the stage's lasting data, such as its counters.
        head: one small value that says where the stage stands.
        timer: the family of watermark timers that wake the stage.
    """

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
        messages = list(self.inbox.read())
        if messages:
            self.inbox.clear()
        due = []
        for message in messages:
            if not HELD.matches(message):
                due.append(message)
                continue
            (until_millis,), held = HELD.view(message)
            if int(until_millis) <= at.micros // 1000:
                due.append(held.tobytes())
            else:
                self.inbox.add(message)
        return due
