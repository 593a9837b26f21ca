"""What counts, sums, vectors, ranges and joins have in common: each is a linear sketch."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints

MAX_CELLS = 2**26
Z_95 = 1.959963984540054


def half_width(estimates: Floats, stddevs: Floats) -> Floats:
    """How far a 95% interval reaches on each side.

    A whole number's error is whole too, so under small noise an interval that stopped just short
    of one would cover as little as 87%. It is taken out to that number.
    """
    reach = Z_95 * stddevs
    whole = (estimates == np.rint(estimates)) & (reach < 6)
    return np.where(whole, np.maximum(reach, np.rint(reach)), reach)


class Estimate(NamedTuple):
    """A private answer, its standard deviation, and a 95% interval."""

    estimate: float
    stddev: float
    low: float
    high: float


def with_intervals(estimates: Floats, stddevs: Floats) -> list[list[float]]:
    """The fields of `Estimate`, as columns."""
    estimates, reach = estimates + 0.0, half_width(estimates, stddevs)  # -0.0 + 0.0 is 0.0
    return [part.tolist() for part in (estimates, stddevs, estimates - reach, estimates + reach)]


class Estimator(Protocol):
    """Answers a fixed list of queries from noisy cells and public parameters alone."""

    cells: Ints  # the cells to read, sorted

    def estimate(self, summaries: Ints, variances: Floats) -> tuple[Floats, Floats]:
        """Estimates and deviations, a row a step, given each step's summary and cell variance."""


@dataclasses.dataclass(frozen=True)
class LinearSketch(ABC):
    """The public shape of a sketch. Its fields are all that a reader needs to rebuild it.

    An update is a row of integers: the item, in columns of the sketch's choosing, then an amount.
    """

    layout: ClassVar[str]

    @property
    @abstractmethod
    def kind(self) -> str:
        """The job file's name for this sketch."""

    @property
    @abstractmethod
    def cells(self) -> int: ...

    @property
    @abstractmethod
    def squared_sensitivity(self) -> int:
        """The most that one event adds to the squared L2 norm of the cells."""

    @abstractmethod
    def most_touched(self, events: int) -> int:
        """The most cells that so many events can change."""

    @property
    def lightest(self) -> float:
        """The least share of `squared_sensitivity` that is allowed for one cell of an event."""
        return 1 / self.most_touched(1)

    @property
    def grid(self) -> float:
        """What one unit of a counter is worth."""
        return 1.0

    @property
    def columns(self) -> int:
        """How many integers an update has."""
        return 2

    @property
    def max_queries(self) -> int:
        """How many queries one estimator may have."""
        return 1_000_000

    @property
    def adjacent(self) -> int:
        """How many neighbouring cells a summary needs together."""
        return 1

    @abstractmethod
    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        """The cells that each update changes, and by how much: a row an update."""

    @abstractmethod
    def query(self, asked: Any) -> Any:
        """Checks a query, and returns it in a form that JSON can hold."""

    @abstractmethod
    def estimator(self, queries: Sequence[Any]) -> Estimator: ...

    def summarise(self, cells: Ints, noisy: Ints) -> Ints:
        """What one block of cells passes on to the estimator."""
        return noisy

    def merge(self, summaries: Sequence[Ints]) -> Ints:
        """Joins the summaries of blocks, given in the order of their cells, a row a step."""
        return np.hstack(summaries)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves cached tables out of the job graph."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
