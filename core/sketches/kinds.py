"""The registry of the kinds of statistic that a job can publish: counts, means, joins and so on.

It lets the job file's reader and the planner handle every kind without code for any one of them. A
*release* is one published statistic, and its *sketch* is the layout of its counters, or *cells*.

To design a release is to choose its sketch from the user's arguments and its budget. Each kind's
module adds its own entry to `KINDS`. The job file's reader looks a release's `kind` up there, and
`build_plan` calls its design function.
"""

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
    """The arguments that the design of every kind gets.

    Attributes:
        budget: the release's part of the privacy budget.
        sketch: the CountSketch shape that the user asked for, if any.
        expected_events: a public guess at the length of the stream, for choosing a width.
        disjoint: whether no record can feed both sides of a join.
    """

    budget: Budget
    sketch: Sketch | None = None
    expected_events: int = DEFAULT_EVENTS
    disjoint: bool = False

    @property
    def shape(self) -> Sketch:
        """The shape that was asked for, or one that leaves every choice open."""
        return self.sketch or Sketch(expected_events=self.expected_events)


@dataclass(frozen=True)
class Design:
    """A designed release.

    Attributes:
        sketch: the layout of its counters, and how events change them.
        queries: the standing queries, which are answered at every step, as (name, query) pairs.
        fields: the record fields that it reads, as (key field or fields, value fields). The list
            has one such pair, or for a join one for each side.
        fixed: further settings, by name, that a job cannot change once it has published.
    """

    sketch: LinearSketch
    queries: Sequence[tuple[str, Any]]
    fields: Sequence[tuple[Key, tuple[str, ...]]]
    fixed: dict[str, Any]


class Kind(NamedTuple):
    """How a job file's release of one kind is read and designed.

    Attributes:
        design: takes `Terms`, and the kind's own arguments by name.
        readers: for each of those arguments, how to read it from the job file.
        sides: for a join, the names of the arguments that describe its sides, `left` and `right`.
            Each has a key field, and may have a filter and an input of its own.
    """

    design: Callable[..., Design]
    readers: dict[str, Callable[[Setting], Any]]
    sides: tuple[str, ...] = ()


KINDS: dict[str, Kind] = {}
