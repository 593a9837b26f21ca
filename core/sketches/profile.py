"""Defines `Profile`: what the planning and testing tools need to know of a kind of statistic.

A *release* is one published statistic, and its *sketch* is the code that turns events into noisy
counters, or *cells*. Profiles keep all else out of sketches, on which privacy depends.

`plan` forecasts errors, `evaluate` needs true answers, the audit looks for the worst record, and
the report and the reader describe a release in words. None of that has a part in what a job
publishes, so a reviewer of privacy can skip every `Profile`.

A kind defines its profile beside its sketch, and `profile_of` finds it:

    class JoinProfile(Profile[Join], of=Join): ...
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.sketches.cell_map import EntrySums
from fastgame_beam.core.sketches.exact import Rows, Spans
from fastgame_beam.core.sketches.expected import Expected, error_parts
from fastgame_beam.core.sketches.linear import LinearSketch, Queries, Records

_Sketch = TypeVar("_Sketch", bound=LinearSketch)


class Extremes(NamedTuple):
    """The keys and values from which the audit builds the record that moves a release the most.

    Attributes:
        keys: the only keys that count, or none if any key does.
        values: for each value field, the numbers that move the cells most.
    """

    keys: Sequence[str]
    values: list[list[float]]


class Profile(ABC, Generic[_Sketch]):
    """One sketch as the tools see it. Only `exact` has no default."""

    def __init_subclass__(cls, of: type[LinearSketch] | None = None) -> None:
        """Registers the profile for the sketch class `of`, and for its subclasses."""
        super().__init_subclass__()
        if of is not None:
            _PROFILES[of] = cls

    def __init__(self, sketch: _Sketch) -> None:
        self.sketch = sketch

    # For `plan`.

    def expected_errors(self, queries: Queries, variance: float, events: int) -> list[Expected]:
        """Forecasts errors for a stream of so many events, given the variance of a cell's noise."""
        sketch = self.sketch
        # By default all keys have the same error, so the first stands for them all.
        any_key = EntrySums.single(sketch.cell_map, np.zeros(1, np.int64), sketch.grid)
        total = events * sketch.reach
        ((noise, collisions),) = error_parts(any_key, sketch.cell_map, variance, total)
        return [Expected("each key", noise, math.sqrt(collisions))]

    @property
    def forecast_note(self) -> str | None:
        """What a user must know to read the forecast."""
        return None

    # For `evaluate`.

    def typical_queries(self) -> list[Any]:
        """Returns queries to use in a release that has none, if any can be made without data."""
        return []

    def read_numbers(self, records: Records, field: str) -> Floats:
        """Returns a value field as `exact` needs it, with NaN where a record has no usable one."""
        return records.numbers(field)

    @abstractmethod
    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        """Returns the true answers, with a row for each span of rows and a column a query.

        An answer that does not exist, such as the mean of no events, is NaN.

        Args:
            rows: the events, sorted by the time step that they count from.
            queries: as the sketch has checked them.
            spans: for each answer, the first row that it covers and the row after its last.
            kept: whether `rows` holds the updates that contribution bounding kept. Otherwise it
                holds the input's own keys and numbers.
        """

    # For the audit.

    def extremes(self) -> Extremes:
        """Returns the keys and values of the most revealing record. The default names none."""
        return Extremes((), [])

    # For the report and the reader.

    @property
    def title(self) -> str:
        return self.sketch.kind.capitalize()

    @property
    def clipping(self) -> str | None:
        """In words, how records are changed before they count."""
        return None

    @property
    def mixes_signs(self) -> bool:
        """Whether insertions can lower a counter as well as raise it, as negative values do."""
        return False

    def caption(self, query: Any) -> str | None:
        """Says what a checked query asks, where its name may not."""
        return None


_PROFILES: dict[type, type[Profile[Any]]] = {}


def profile_of(sketch: LinearSketch) -> Profile[Any]:
    """Returns the profile that is registered for the sketch's class, or for its nearest base."""
    for sketch_class in type(sketch).__mro__:
        if sketch_class in _PROFILES:
            return _PROFILES[sketch_class](sketch)
    name = type(sketch).__name__
    raise TypeError(f"`{name}` has no profile. Define a subclass of `Profile` with `of={name}`.")
