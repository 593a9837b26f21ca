"""The kinds of release by name, and how each is designed from what a user states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fastgame_beam.core.privacy.budget import Budget
from fastgame_beam.core.settings import Setting
from fastgame_beam.core.sketches.key_lists import Key
from fastgame_beam.core.sketches.linear import LinearSketch
from fastgame_beam.core.sketches.sizing import DEFAULT_EVENTS, Sketch


@dataclass(frozen=True)
class Terms:
    """What every kind is designed with. `sketch` is the shape that was asked for, if any."""

    budget: Budget
    sketch: Sketch | None = None
    expected_events: int = DEFAULT_EVENTS
    disjoint: bool = False

    @property
    def shape(self) -> Sketch:
        return self.sketch or Sketch(expected_events=self.expected_events)


@dataclass(frozen=True)
class Design:
    """A sketch, its standing queries as they were asked, and each side's key and value fields.

    `fixed` holds what else a job cannot change once a step is out.
    """

    sketch: LinearSketch
    queries: Sequence[tuple[str, Any]]
    fields: Sequence[tuple[Key, tuple[str, ...]]]
    fixed: dict[str, Any]


class Kind(NamedTuple):
    """`design` takes `Terms` and the kind's own arguments, which `readers` get from a job file.

    Each of `sides` is a key field that may have a filter and an input of its own.
    """

    design: Callable[..., Design]
    readers: dict[str, Callable[[Setting], Any]]
    sides: tuple[str, ...] = ()


KINDS: dict[str, Kind] = {}
