"""What counts, sums, vectors, ranges and joins have in common: each is a linear sketch.

A linear sketch is an array of integer cells, to which each event adds a bounded vector. Noise is
added to the cells, and every answer is estimated from the noisy cells alone. So privacy rests on
one fact about each kind: `extract` and `touch` never move the cells further than
`squared_sensitivity` says.

A job calls `extract` as it reads records, `touch` on the updates that contribution bounding kept,
and `estimator` on the noisy cells. A *block* is a run of adjacent cells that one worker holds. An
*allowance* is the bound on one privacy unit's events in each period.

A *release* is one published statistic, and a *step* is the stretch of time after which it is
published. A *unit* is whom the job protects, such as a customer, and a *term* is the run of periods
that one privacy budget covers. The *manifest* is the public file of a job's settings.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Mask, Words
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.privacy.budget import Budget
from fastgame_beam.core.sketches.cell_map import CellMap

Queries = tuple[tuple[str, Any], ...]  # pairs of a name and a query that its sketch has checked


class Estimator(Protocol):
    """Answers a fixed list of queries from noisy cells and public parameters alone."""

    cells: Ints  # the cells to read, sorted

    def estimate(self, summaries: Ints, variances: Floats) -> tuple[Floats, ...]:
        """Returns estimates and standard deviations, with a row a step and a column a query.

        Lower and upper ends follow, if the 95% intervals are not the normal ones.

        Args:
            summaries: a row a step, of what `LinearSketch.summarise` made of the noisy cells.
            variances: the variance of one cell's noise at each step.
        """


class Records(Protocol):
    """A batch of input records, from which a sketch reads the columns that it needs."""

    def numbers(self, field: str) -> Floats:
        """Returns a field as numbers, with NaN where a record has no usable one."""

    def values(self, field: str) -> list[Any]:
        """Returns a field as Python values."""

    def keys(self, field: str) -> tuple[Words, Mask]:
        """Returns a field's fingerprints, and which records have one."""


@dataclasses.dataclass(frozen=True)
class LinearSketch(ABC):
    """The public shape of a release: its cells, how events move them, and how they are read.

    A subclass's dataclass fields go into the manifest, and must be all that a reader needs to
    rebuild it. Forecasts, true answers and descriptions for the tools are in its `Profile`.

    An *update* is what one event does, as a row of integers: first the item, in columns of the
    sketch's choosing, and last an amount. The defaults here suit totals by key.

    Attributes:
        layout: names the class in a manifest. Setting it registers the class in `LAYOUTS`.
        keys_apart: whether an update's first column names cells that no other item shares. An
            allowance then charges each key separately.
        discovers: whether cells are made as keys occur, so that partition selection is needed.
        noise_bits: the noise's standard deviation must be under 2 to this power, to fit a counter.
        disjoint: a promise that no record feeds both sides of a join.
        refresh_every: a step reads only one in this many groups of `adjacent` cells.
        recounts: whether units are counted afresh at every step, as in a window of distinct units.
            A step's answer is then what that step alone adds to the cells.
        steps_paid: how many recounts cost as much of a unit's limit as one event does.
        overlap: from how many protected terms one unit's recounts can add up in one step's cell.
        summed: whether the summaries of blocks of cells add up. Otherwise they lie side by side.
        keyed: whether a release with no `key` field counts every record under the key `total`.
        query_field: the field of an ad hoc query that says what to ask.
        value_noun: what a usable value is, for the reason given when a record is rejected.
    """

    layout: ClassVar[str]
    keys_apart: ClassVar[bool] = False
    discovers: ClassVar[bool] = False
    noise_bits: ClassVar[int] = 56
    disjoint = False
    refresh_every = 1
    recounts = False
    steps_paid = 1.0
    overlap = 1
    summed: ClassVar[bool] = False
    keyed: ClassVar[bool] = False
    query_field: ClassVar[str | None] = "key"
    value_noun: ClassVar[str] = "finite number"

    def __init_subclass__(cls) -> None:
        if "layout" in vars(cls):
            LAYOUTS[cls.layout] = cls

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """Rebuilds a sketch from a manifest's JSON, in which tuples have become lists."""
        arguments = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in fields.items()
        }
        return cls(**arguments)

    def __getstate__(self) -> dict[str, Any]:
        """Pickles the fields alone, so that cached tables stay out of the job graph."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    @abstractmethod
    def kind(self) -> str:
        """The job file's name for this sketch."""

    # Sensitivity: the cells, and how far one event can move them.

    @property
    @abstractmethod
    def cell_map(self) -> CellMap:
        """Where each entry's cells lie."""

    @property
    def cells(self) -> int:
        """The number of cells."""
        return self.cell_map.cells

    @property
    def grid(self) -> float:
        """The amount, in the data's units, that adding 1 to a counter stands for."""
        return 1.0

    @property
    def reach(self) -> int:
        """The largest absolute amount of an event, in a counter's units."""
        return 1

    @property
    def squared_sensitivity(self) -> float:
        """The largest squared L2 norm of one event's change to the cells: D2 in docs/proof.md."""
        return self.cell_map.squared_norm * self.reach**2

    def most_touched(self, events: int) -> int:
        """Returns the most cells that so many events can change."""
        return self.cell_map.most_touched(events)

    @property
    def lightest(self) -> float:
        """The smallest fraction of `squared_sensitivity` that any one cell of an event takes.

        The bound on finite precision uses it to limit how many cells a unit can spread over.
        """
        return 1 / self.most_touched(1)

    # Contribution bounding: how a unit is charged for an event.

    @property
    def charged_by_amount(self) -> bool:
        """Whether a smaller amount moves the cells less, so that an allowance may cut it to fit."""
        return False

    @property
    def once_per_unit(self) -> bool:
        """Whether only a unit's first event on a key counts."""
        return self.kind == "distinct"

    @property
    def value_column(self) -> int | None:
        """The column of an update that holds the `of` field of a distinct count, if it has one.

        Each different value in that column counts once for a unit.
        """
        return None

    def over_window(self, window: int, budget: Budget) -> "LinearSketch":
        """Returns a sketch that is `once_per_unit`, changed to count over so many steps."""
        raise FastGameError(
            "Distinct units take a `window` only with listed keys, a `sketch`, or no key. List the "
            "`keys`, or use `per`, such as `per: 7d`, in place of the window."
        )

    @property
    def noise_per_loss(self) -> float:
        """Weighs an answer's noise against the harm of a dropped event, with 1 for a count.

        `allowance: auto` picks a bound that only a few units exceed. A value of 10 lets ten times
        as many exceed it, for less noise. It bears only on accuracy, and not on privacy.
        """
        return 1.0

    @property
    def whole_event(self) -> float:
        """The largest event's size as an allowance states it: a sum's bound, or else 1."""
        return self.reach * self.grid if self.charged_by_amount else 1

    # From records to cells. This is the side that sees exact data.

    @property
    def columns(self) -> int:
        """How many integers an update has."""
        return 2

    def read_value(self, records: Records, field: str) -> tuple[NDArray[Any], Mask]:
        """Returns a field's column, and which of its values are usable."""
        numbers = records.numbers(field)
        return numbers, np.isfinite(numbers)

    @abstractmethod
    def extract(self, keys: Words, values: list[NDArray[Any]], side: int) -> tuple[Ints, Ints]:
        """Turns usable records into updates, with their values clipped.

        Args:
            keys: the fingerprint of each record's key.
            values: a column for each value field, as `read_value` gave it.
            side: which side of a join the records feed; otherwise 0.

        Returns:
            The number of the record that each update comes from, in rising order, and the updates.
        """

    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        """Returns the cells that each update changes, and by how much, with a row an update."""
        entries, amounts = np.hsplit(updates, [1])
        return self.cell_map.touch(entries, amounts)

    # From noisy cells to answers. All of this is post-processing.

    @property
    def max_queries(self) -> int:
        """How many queries one estimator may have."""
        return 1_000_000

    @property
    def adjacent(self) -> int:
        """How many neighbouring cells a summary needs together, and so must share a block."""
        return 1

    @property
    def additive(self) -> bool:
        """Whether answers can be added and subtracted without their cells."""
        return self.kind != "means" and not self.recounts

    @abstractmethod
    def query(self, asked: Any) -> Any:
        """Checks a query, and returns it in a form that JSON can hold."""

    def query_name(self, asked: Any) -> str:
        """Returns the name under which an unnamed query's answers are published."""
        return str(self.query(asked))

    def key_of(self, query: Any) -> Any:
        """Returns the key that a checked query is about, in a release that answers by key."""
        return query

    def query_notes(self, asked: Any) -> list[str]:
        """Returns a sentence for each way in which a query is changed before it is answered."""
        return []

    @abstractmethod
    def estimator(self, queries: Sequence[Any]) -> Estimator:
        """Prepares to answer queries that `query` has checked."""

    def summarise(self, cells: Ints, noisy: Ints) -> Ints:
        """Reduces one block's noisy cells to the summary that the estimator needs of them."""
        return noisy

    def merge(self, summaries: Sequence[Ints]) -> Ints:
        """Joins the summaries of blocks, given in the order of their cells, with a row a step."""
        return np.sum(summaries, axis=0) if self.summed else np.hstack(summaries)

    def change(self, before: Ints, after: Ints, noise: Floats) -> tuple[float, float] | None:
        """Returns how the answer changed between two snapshots, and that change's deviation.

        None means that the answer is linear in the cells, so `after - before` can be asked as it
        is. `noise` is the 2 x 2 covariance of one cell's noise at the two steps.
        """
        return None


def where_counted(updates: Ints, counted: Mask) -> tuple[Ints, Ints]:
    """Builds the result of `extract` from one update a record, and which of the records count."""
    if counted.all():
        return np.arange(len(counted)), updates
    return np.flatnonzero(counted), updates.compress(counted, axis=0)


LAYOUTS: dict[str, type[LinearSketch]] = {}
# The layouts that a manifest of format 1 can name.
FIRST_LAYOUTS = ("listed", "countsketch", "vector", "ranges", "join")
