"""Counts distinct units (protected people) by key, such as customers by city.

With the setting `of`, it counts each unit's distinct values of a field, such as its baskets.

The cells are those of ordinary counts. The work is done by contribution bounding, in
`privacy/unit_limit.py`. It sees that the sketch is `once_per_unit`, and lets through only a unit's
first event on each key, or with each value. With a window it counts afresh at every step, as
`privacy/presence.py` describes.

Each such fresh count of a unit is a *recount*, and uses up some of the unit's limit: `max_events`,
or an *allowance* for each period. A *term* is the run of periods that the budget covers together.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Mask, Words
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.privacy.allowance_schedule import LATE_PERIODS
from fastgame_beam.core.privacy.budget import Budget
from fastgame_beam.core.settings import Option
from fastgame_beam.core.sketches import counts, discovered
from fastgame_beam.core.sketches.exact import UNIT, Rows, Spans
from fastgame_beam.core.sketches.key_lists import Key
from fastgame_beam.core.sketches.kinds import KINDS, Design, Kind, Terms
from fastgame_beam.core.sketches.linear import LinearSketch, Records
from fastgame_beam.core.sketches.profile import Extremes, Profile

_EXACT_BITS = 52  # of a hash, that a float holds exactly


@dataclass(frozen=True)
class _Distinct(counts.KeyedTotals):
    """Distinct units with no `of` and no window, in listed keys' cells or in a CountSketch."""

    kind = "distinct"

    def extended(self) -> "_Extended":
        """Returns the same cells, in the class that can have `of` or a window."""
        extended_class = ListedExtended if self.keys_apart else SketchedExtended
        return extended_class(**self.__getstate__())

    def over_window(self, window: int, budget: Budget) -> LinearSketch:
        """Returns the sketch for a window of so many steps, with the price of its recounts set.

        `steps_paid` is how many recounts one event of the unit's limit buys. `overlap` is how many
        terms' recounts of one unit can add up in a cell at one step.
        """
        sketch = self.extended()
        allowance = budget.allowance
        if allowance is None:  # each kept event is recounted for as long as it is in the window
            return replace(sketch, recounts=True, steps_paid=window)
        period = allowance.periods.longest
        if not allowance.term:  # one budget covers all time
            return replace(sketch, recounts=True, steps_paid=period)

        # A unit that is seen at a term's last step stays in the window for `window - 1` more steps.
        # Those recounts are charged to that term, spread over its `allowance.term` periods.
        shortest = min(length for length, _ in allowance.periods.runs)
        periods_after = math.ceil((window - 1) / shortest)
        if periods_after > LATE_PERIODS:
            raise FastGameError(
                f"Unless `protect` is `all`, a `window` of distinct units may reach over "
                f"{LATE_PERIODS} periods, since an account is kept for so long. Shorten the "
                "window, or lengthen `per`."
            )
        steps_paid = period + (window - 1) / allowance.term
        # Where each key has its own cell, a unit adds at most 1 to it at a step, whichever term
        # pays. Otherwise recounts that several terms paid for can meet in one cell.
        adds_at_most_one = self.keys_apart and not sketch.of_values
        overlap = 1 if adds_at_most_one else 1 + math.ceil(periods_after / allowance.term)
        return replace(sketch, recounts=True, steps_paid=steps_paid, overlap=overlap)


@dataclass(frozen=True)
class ListedDistinct(_Distinct, counts.ListedKeys):
    layout = "distinct"


@dataclass(frozen=True)
class SketchedDistinct(_Distinct, counts.SketchedKeys):
    layout = "distinct countsketch"


def _read_hashes(records: Records, field: str) -> tuple[Ints, Mask]:
    """Reads an `of` field as keys are read. Only one unit's values are compared, so 64 bits do."""
    prints, usable = records.keys(field)
    return prints[:, 0].astype(np.int64), usable


@dataclass(frozen=True, kw_only=True)
class _Extended(_Distinct):
    """Distinct units with `of`, a window, or both.

    A manifest stores a sketch's fields. So these are in a class of their own, and a plain count of
    distinct units is stored as it always was.

    Attributes:
        of_values: whether it has `of`. An update then has three columns: the key's index in the
            sketch, the value's hash, and the amount 1. Without `of` it lacks the middle one.
        recounts: whether it has a window, and so counts its units afresh at every step.
        steps_paid: how many recounts one event of the unit's limit buys.
        overlap: how many terms' recounts of one unit can add up in a cell at one step. The stated
            cost of a stay of several terms is multiplied by it.
    """

    value_noun = "key"
    of_values: bool = False
    recounts: bool = False
    steps_paid: float = 1
    overlap: int = 1

    @property
    def value_column(self) -> int | None:
        return 1 if self.of_values else None

    @property
    def columns(self) -> int:
        return 3 if self.of_values else 2

    @property
    def squared_sensitivity(self) -> float:
        """Steps have independent noise, so the squared norms of an event's recounts add up."""
        return super().squared_sensitivity * self.steps_paid

    def most_touched(self, events: int) -> int:
        """Bounds the cells that a unit's recounts change. `events` may have been rounded down."""
        return super().most_touched(math.ceil((events + 1) * self.steps_paid))

    def read_value(self, records: Records, field: str) -> tuple[Ints, Mask]:
        return _read_hashes(records, field)

    def extract(self, keys: Words, values: list[NDArray[Any]], side: int) -> tuple[Ints, Ints]:
        owners, updates = super().extract(keys, [], side)
        if self.of_values:
            updates = np.insert(updates, 1, values[0][owners], axis=1)
        return owners, updates

    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        return super().touch(updates[:, [0, -1]])  # without the hash, which no cell holds


@dataclass(frozen=True)
class ListedExtended(_Extended, counts.ListedKeys):
    layout = "extended distinct"


@dataclass(frozen=True)
class SketchedExtended(_Extended, counts.SketchedKeys):
    layout = "extended distinct countsketch"


@dataclass(frozen=True)
class DiscoveredValues(discovered.Discovered):
    """With `of`, for discovered keys. The value's hash takes the column of a sum's amount."""

    layout = "discovered distinct values"
    value_noun = "key"

    @property
    def value_column(self) -> int:
        return discovered.VALUE

    def read_value(self, records: Records, field: str) -> tuple[Ints, Mask]:
        return _read_hashes(records, field)

    def extract(self, keys: Words, values: list[NDArray[Any]], side: int) -> tuple[Ints, Ints]:
        owners, updates = super().extract(keys, [], side)
        updates[:, discovered.VALUE] = values[0][owners]
        return owners, updates


def distinct(terms: Terms, key: Key = None, keys: Any = (), of: str | None = None) -> Design:
    """Designs the sketch that counts would have. A window is added later, by `over_window`.

    `terms` holds the release's budget and the sketch's shape. It is not the term of `protect`.
    """

    def sketch_of(listed: tuple[str, ...]) -> LinearSketch:
        totals = counts.keyed_totals(terms.budget, listed, terms.sketch)
        distinct_class = SketchedDistinct if terms.sketch else ListedDistinct
        return distinct_class(**totals.__getstate__())

    design = counts.by_key(terms, "distinct", key, keys, None, sketch_of)
    if of is None:
        return design
    sketch: LinearSketch
    if isinstance(design.sketch, _Distinct):
        sketch = replace(design.sketch.extended(), of_values=True)
    else:
        sketch = DiscoveredValues(**design.sketch.__getstate__())
    return replace(design, sketch=sketch, fields=[(key, (of,))])


class _OfValuesProfile(Profile[Any]):
    """Computes true answers under `of`, for evaluation, by treating (unit, value) as a unit."""

    def read_numbers(self, records: Records, field: str) -> Floats:
        hashes, usable = _read_hashes(records, field)
        return np.where(usable, hashes >> (64 - _EXACT_BITS), np.nan)

    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        if not kept and self.sketch.value_column:
            items = rows.items.copy()
            # `read_numbers` put the value's hash in the amounts.
            items[:, UNIT] ^= rows.amounts.astype(np.int64)
            rows = rows._replace(items=items)
        return super().exact(rows, queries, spans, kept=kept)  # type: ignore[safe-super]

    def extremes(self) -> Extremes:
        values = [[0.0]] if self.sketch.value_column else []
        return super().extremes()._replace(values=values)

    @property
    def title(self) -> str:
        title = super().title
        return title.replace("Distinct", "Distinct values") if self.sketch.value_column else title


class ExtendedProfile(_OfValuesProfile, counts.TotalsProfile, of=_Extended):
    """The profile of listed or sketched keys, with `of` or a window."""


class DiscoveredValuesProfile(_OfValuesProfile, discovered.DiscoveredProfile, of=DiscoveredValues):
    """The profile of discovered keys, with `of`."""


_OF = Option.text("A field, such as a basket's id, whose different values count for each unit.")
KINDS["distinct"] = Kind(distinct, counts.KEY_READERS | {"of": _OF})
