"""The paper's base problem: a running sum of real vectors, each clipped in L2 norm."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError, finite_number, whole_number
from fastgame_beam.core.fixed_point import Bounds
from fastgame_beam.core.sketch import MAX_CELLS, LinearSketch
from fastgame_beam.core.tables import EntrySums, Tables


@dataclass(frozen=True)
class Vector(LinearSketch):
    layout = "vector"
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
    def tables(self) -> Tables:
        return Tables([self.size])

    @property
    def kind(self) -> str:
        return "vector"

    @property
    def cells(self) -> int:
        return self.size

    @property
    def squared_sensitivity(self) -> int:
        return self._bounds.reach**2

    def most_touched(self, events: int) -> int:
        return self.size

    @property
    def grid(self) -> float:
        return self._bounds.grid

    def updates(self, vector: Any) -> Ints:
        """The updates of one event: `size` numbers, or a mapping from entry to number."""
        sparse = isinstance(vector, Mapping)
        try:
            values = np.array(list(vector.values()) if sparse else vector, float)
            entries = np.array([*map(self.query, vector)], int) if sparse else np.arange(self.size)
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

    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        return self.tables.touch(updates[:, :1], updates[:, 1:])

    def query(self, asked: Any) -> int:
        return whole_number("entry", asked, 0, self.size - 1)

    def estimator(self, queries: Sequence[int]) -> EntrySums:
        return EntrySums.single(self.tables, np.array(queries, np.int64), self.grid)
