"""Two ways to run a stage's DoFn: on Beam's state and timers in a stream, or without them.

Such a DoFn has `process` and the timer callback `wake`. The last four parameters of both are its
inbox, journal, head and timer, in that order, as in `KeyState`.

A stream needs timers to learn that a step has ended. In a bounded pipeline they can fire before all
messages have come, so there the same DoFn runs after a GroupByKey, on in-memory imitations of
state.
"""

import copy
from collections.abc import Iterable, Iterator
from types import FunctionType
from typing import Any

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import TimerSpec, on_timer
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from fastgame_beam.transforms.progress import Progress
from fastgame_beam.transforms.stages.spill import restored


def with_own_timer(dofn: Any, name: str) -> Any:
    """The same DoFn with its timer renamed, since the embedded runner mixes up two of one name.

    Beam finds timers in the defaults of a class's methods, so that takes a class of its own.
    """
    spec = TimerSpec(name, TimeDomain.WATERMARK)

    def renamed(method: Any) -> Any:
        # Copy the method, with the new timer as the default of its last parameter.
        defaults = (*method.__defaults__[:-1], beam.DoFn.TimerParam(spec))
        twin = FunctionType(method.__code__, method.__globals__, method.__name__, defaults)
        twin.__annotations__ = method.__annotations__
        return twin

    given = type(dofn)
    methods = {"process": renamed(given.process), "wake": on_timer(spec)(renamed(given.wake))}
    twin = copy.copy(dofn)
    twin.__class__ = type("StatefulDoFn", (given,), methods)  # the name is in saved state's labels
    return twin


class _Timer:
    """Stands in for a timer, and notes only whether it was set."""

    is_set = False

    def set(self, at: Timestamp, dynamic_timer_tag: str) -> None:
        self.is_set = True


class _Bag(list[Any]):
    """Stands in for a bag of Beam state."""

    def add(self, value: Any) -> None:
        self.append(value)

    def read(self) -> list[Any]:
        return self


class _Value:
    """Stands in for a single value of Beam state."""

    value = None

    def write(self, value: Any) -> None:
        self.value = value

    def read(self) -> Any:
        return self.value


def all_at_once(
    grouped: tuple[str, Iterable[bytes]], dofn: Any, progress: Progress | None = None
) -> Iterator[Any]:
    """Runs a stateful DoFn on all of a key's messages, in a bounded pipeline.

    There a timer would not do. Records may be stamped behind the watermark, and Prism fires a timer
    while messages of the same instant are on their way. A grouping waits for everything.
    """
    key, messages = grouped
    timer = _Timer()
    state = _Bag(), _Bag(), _Value(), timer
    for message in messages:
        dofn.process((key, restored(message)), MAX_TIMESTAMP, *state)
    if timer.is_set:
        yield from dofn.wake(key, "", MAX_TIMESTAMP, *state)
    if progress:
        progress.advance()
