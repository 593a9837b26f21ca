"""A private running sum of real vectors, where each event brings one vector.

Each vector is scaled down to an L2 norm of at most `max_norm`. Otherwise one event could move the
sum by more than the noise hides. An *entry* is one coordinate, and its *cell* is the integer
counter that sums it. In a cell, 1 stands for a value of `grid`, and `reach` is `max_norm` in those
units.
"""

import contextlib
import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Mask, Words
from fastgame_beam.core.errors import FastGameError, finite_number, whole_number
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.cell_map import MAX_CELLS, CellMap, EntrySums
from fastgame_beam.core.sketches.exact import Rows, Spans, key_totals
from fastgame_beam.core.sketches.kinds import Design, Terms
from fastgame_beam.core.sketches.linear import LinearSketch, Records
from fastgame_beam.core.sketches.profile import Profile


@dataclass(frozen=True)
class Vector(LinearSketch):
    """The counters for a sum of vectors: one cell for each of `size` entries.

    An event becomes one *update*, a row of (entry, integer amount), for each nonzero entry.
    `LinearSketch` documents the methods.
    """

    layout = "vector"
    kind = "vector"
    value_noun = "finite vector of the right size"
    size: int
    max_norm: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", whole_number("size", self.size, 1, MAX_CELLS))
        object.__setattr__(
            self, "max_norm", finite_number("max_norm", self.max_norm, positive=True)
        )

    @functools.cached_property
    def _bounds(self) -> Bounds:
        return Bounds(-self.max_norm, self.max_norm)

    @functools.cached_property
    def cell_map(self) -> CellMap:
        return CellMap([self.size])

    @property
    def reach(self) -> int:
        return self._bounds.reach

    def most_touched(self, events: int) -> int:
        return self.size

    @property
    def grid(self) -> float:
        return self._bounds.grid

    def updates(self, vector: Any) -> Ints:
        """Clips one event's vector, and returns its updates.

        The vector is `size` numbers, or a mapping from entry to number.
        """
        sparse = isinstance(vector, Mapping)
        try:
            values = np.array(list(vector.values()) if sparse else vector, float)
            entries = np.array([*map(self._entry, vector)], int) if sparse else np.arange(self.size)
        except FastGameError:
            raise
        except (TypeError, ValueError, OverflowError):
            raise FastGameError("A vector must hold numbers only.") from None
        if values.shape != entries.shape:
            raise FastGameError(
                f"A vector must be {self.size} numbers, or a mapping from entry to number."
            )
        if not np.isfinite(values).all():
            raise FastGameError("A vector must not hold a NaN or an infinity.")
        amounts = self._bounds.vector_to_grid(values)
        return np.column_stack([entries, amounts])[amounts != 0]

    def read_value(self, records: Records, field: str) -> tuple[NDArray[Any], Mask]:
        """The column holds each record's updates, or None if its vector is unusable."""
        vectors = records.values(field)
        column = np.full(len(vectors), None)
        for row, vector in enumerate(vectors):
            with contextlib.suppress(FastGameError):
                column[row] = self.updates(vector)
        return column, np.array([updates is not None for updates in column], bool)

    def extract(self, keys: Words, values: list[NDArray[Any]], side: int) -> tuple[Ints, Ints]:
        """Returns the number of the record that each update comes from, and all the updates."""
        (updates_by_record,) = values
        lengths = np.array([len(updates) for updates in updates_by_record], np.int64)
        owners = np.repeat(np.arange(len(lengths)), lengths)
        return owners, np.concatenate([np.empty((0, 2), np.int64), *updates_by_record])

    def query(self, asked: Any) -> int:
        return self._entry(int(asked) if isinstance(asked, str) and asked.isdecimal() else asked)

    def _entry(self, asked: Any) -> int:
        return whole_number("entry", asked, 0, self.size - 1)

    def estimator(self, queries: Sequence[int]) -> EntrySums:
        return EntrySums.single(self.cell_map, np.array(queries, np.int64), self.grid)


class VectorProfile(Profile[Vector], of=Vector):
    """Gives the tools a vector's true sums and its description. Nothing published uses it."""

    title = "Sums of a vector's entries"

    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        return key_totals(rows, np.array(queries), spans) * (self.sketch.grid if kept else 1)

    @property
    def clipping(self) -> str:
        return f"vectors clipped to a norm of {self.sketch.max_norm:.10g}"


def vector_sum(
    _: Terms, field: str, size: int, max_norm: float, entries: Iterable[int] | None
) -> Design:
    """Designs a sum of the vectors in `field`, which publishes `entries`, by default all."""
    sketch = Vector(size, max_norm)
    # One query too many is enough for the caller to refuse a vector that is too long to list.
    asked = range(min(size, sketch.max_queries + 1)) if entries is None else entries
    return Design(sketch, [(str(entry), entry) for entry in asked], [(None, (field,))], {})
