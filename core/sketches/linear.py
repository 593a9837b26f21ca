"""What counts, sums, vectors, ranges and joins have in common: each is a linear sketch."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Mask, Words
from fastgame_beam.core.sketches.cell_map import CellMap, EntrySums
from fastgame_beam.core.sketches.exact import Rows, Spans
from fastgame_beam.core.sketches.expected import Expected, error_parts

Queries = tuple[tuple[str, Any], ...]  # names, and queries as their sketch has checked them


class Estimator(Protocol):
    """Answers a fixed list of queries from noisy cells and public parameters alone."""

    cells: Ints  # the cells to read, sorted

    def estimate(self, summaries: Ints, variances: Floats) -> tuple[Floats, ...]:
        """Estimates and deviations, a row a step, given each step's summary and cell variance.

        Lows and highs follow, if the intervals are not normal ones.
        """


class Records(Protocol):
    """A batch of records. Each gives a field's column; an odd number is NaN."""

    def numbers(self, field: str) -> Floats: ...

    def values(self, field: str) -> list[Any]: ...


@dataclasses.dataclass(frozen=True)
class LinearSketch(ABC):
    """The public shape of a sketch, and all that the engine and the tools know of its kind.

    Its fields are all that a reader needs to rebuild it. An update is a row of integers: the item,
    in columns of the sketch's choosing, then an amount. The defaults suit totals by key.
    """

    layout: ClassVar[str]  # names the class in a manifest
    query_field: ClassVar[str | None] = "key"  # the field of an ad hoc query that says what to ask
    value_noun: ClassVar[str] = "finite number"
    left_out: ClassVar[str] = "with a key that is not listed"  # records that have no update
    noise_bits: ClassVar[int] = 56  # the noise has to fit a counter
    summed: ClassVar[bool] = False  # whether blocks' summaries add up, or else lie side by side
    discovers: ClassVar[bool] = False  # whether its cells are made as keys occur
    keyed: ClassVar[bool] = False  # whether a record with no `key` still has one: `total`
    keys_apart: ClassVar[bool] = False  # whether an update's first column is a cell of its own

    disjoint = False  # a promise that no record feeds two sides
    refresh_every = 1  # a step reads one in this many groups of `adjacent` cells

    def __init_subclass__(cls) -> None:
        if "layout" in vars(cls):
            LAYOUTS[cls.layout] = cls

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """From a manifest's JSON."""
        return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()})

    def __getstate__(self) -> dict[str, Any]:
        """Leaves cached tables out of the job graph."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    # Cells, and how far one event can move them.

    @property
    @abstractmethod
    def kind(self) -> str:
        """The job file's name for this sketch."""

    @property
    @abstractmethod
    def cell_map(self) -> CellMap: ...

    @property
    def cells(self) -> int:
        return self.cell_map.cells

    @property
    def reach(self) -> int:
        """The largest size of an event's amount."""
        return 1

    @property
    def charged_by_amount(self) -> bool:
        """Whether a smaller amount moves the cells less, so that an allowance may cut it to fit."""
        return False

    @property
    def once_per_unit(self) -> bool:
        """Whether only a unit's first event on a key counts."""
        return self.kind == "distinct"

    @property
    def additive(self) -> bool:
        """Whether answers can be added and subtracted without their cells."""
        return self.kind != "means"

    @property
    def whole_event(self) -> float:
        """What one event counts for, in the units of a release's own allowance."""
        return self.reach * self.grid if self.charged_by_amount else 1

    @property
    def squared_sensitivity(self) -> int:
        """The most that one event adds to the squared L2 norm of the cells."""
        return self.cell_map.squared_norm * self.reach**2

    def most_touched(self, events: int) -> int:
        """The most cells that so many events can change."""
        return self.cell_map.most_touched(events)

    @property
    def lightest(self) -> float:
        """The least share of `squared_sensitivity` that is allowed for one cell of an event."""
        return 1 / self.most_touched(1)

    @property
    def grid(self) -> float:
        """What one unit of a counter is worth."""
        return 1.0

    # From records to cells.

    @property
    def columns(self) -> int:
        """How many integers an update has."""
        return 2

    def read_value(self, records: Records, field: str) -> tuple[NDArray[Any], Mask]:
        """A field's column, and which of its values are usable."""
        return (numbers := records.numbers(field)), np.isfinite(numbers)

    @abstractmethod
    def extract(self, keys: Words, values: list[NDArray[Any]], side: int) -> tuple[Ints, Ints]:
        """The record that each update comes from, in order, and the updates."""

    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        """The cells that each update changes, and by how much: a row an update."""
        return self.cell_map.touch(updates[:, :1], updates[:, 1:])

    # From cells to answers.

    @property
    def max_queries(self) -> int:
        """How many queries one estimator may have."""
        return 1_000_000

    @property
    def adjacent(self) -> int:
        """How many neighbouring cells a summary needs together."""
        return 1

    @abstractmethod
    def query(self, asked: Any) -> Any:
        """Checks a query, and returns it in a form that JSON can hold."""

    def query_name(self, asked: Any) -> str:
        return str(self.query(asked))

    def query_notes(self, asked: Any) -> list[str]:
        """A sentence for each way in which the answer is not quite to what was asked."""
        return []

    @abstractmethod
    def estimator(self, queries: Sequence[Any]) -> Estimator: ...

    def summarise(self, cells: Ints, noisy: Ints) -> Ints:
        """What one block of cells passes on to the estimator."""
        return noisy

    def merge(self, summaries: Sequence[Ints]) -> Ints:
        """Joins the summaries of blocks, given in the order of their cells, a row a step."""
        return np.sum(summaries, axis=0) if self.summed else np.hstack(summaries)

    def change(self, before: Ints, after: Ints, noise: Floats) -> tuple[float, float] | None:
        """The answer's change and its deviation, unless that is the answer for `after - before`.

        `noise` is the covariance of a cell at the two steps.
        """
        return None

    # For `plan`, `evaluate`, the audit and the report.

    def expected_errors(self, queries: Queries, variance: float, events: int) -> list[Expected]:
        """For a stream of so many events, given the variance of a cell's noise."""
        one = EntrySums.single(self.cell_map, np.zeros(1, np.int64), self.grid)
        ((noise, collisions),) = error_parts(one, self.cell_map, variance, events * self.reach)
        return [Expected("each key", noise, math.sqrt(collisions))]

    @property
    def forecast_note(self) -> str | None:
        return None

    def typical_queries(self) -> list[Any]:
        """Stand-ins for standing queries, where the data need not suggest them."""
        return []

    @abstractmethod
    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        """A row a step, from the input's own keys and numbers, or else from the `kept` updates.

        An answer that does not exist, such as the mean of no events, is NaN.
        """

    def extremes(self) -> tuple[Sequence[str], list[list[float]]]:
        """The only keys that count, if any, and for each value those that move cells most."""
        return (), []

    @property
    def title(self) -> str:
        return self.kind.capitalize()

    @property
    def clipping(self) -> str | None:
        """In words, how records are changed before they count."""
        return None

    @property
    def mixes_signs(self) -> bool:
        """Whether insertions alone can move an entry both up and down."""
        return False

    def caption(self, query: Any) -> str | None:
        """What a checked query asks, where its name may not say."""
        return None


def where_counted(updates: Ints, counted: Mask) -> tuple[Ints, Ints]:
    """From an update for each record, what `extract` returns."""
    if counted.all():
        return np.arange(len(counted)), updates
    return np.flatnonzero(counted), updates.compress(counted, axis=0)


LAYOUTS: dict[str, type[LinearSketch]] = {}
FIRST_LAYOUTS = ("listed", "countsketch", "vector", "ranges", "join")  # of format 1
