"""Counts and sums by key: an exact cell for each listed key, or a CountSketch for any key.

`totals` and `sums` design such a release from a job's settings. Other kinds that answer by key
build on `ListedKeys` and `by_key`. A key's *entry* is its place in the list, or its hash.

A *release* is one published statistic, a *cell* is one of its counters, and its *sketch* says which
cells an event changes. Listed keys are public, since a list taken from the data would reveal who is
in it. To *design* a release is to choose its sketch, queries and input fields.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Mask, Words
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.privacy.budget import Budget
from fastgame_beam.core.settings import Option, Setting, mapping_schema
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.cell_map import CellMap, EntrySums
from fastgame_beam.core.sketches.discovered import Discovered
from fastgame_beam.core.sketches.exact import Rows, Spans, key_totals, key_units
from fastgame_beam.core.sketches.key_index import KeyIndex
from fastgame_beam.core.sketches.key_lists import (
    DISCOVER,
    KEY_OPTIONS,
    Key,
    discovers,
    listed_for,
    spelling,
)
from fastgame_beam.core.sketches.kinds import KINDS, Design, Kind, Terms
from fastgame_beam.core.sketches.linear import LinearSketch, where_counted
from fastgame_beam.core.sketches.profile import Extremes, Profile
from fastgame_beam.core.sketches.sizing import Sketch

_NO_KEYS = (
    "List the `keys` to count, let `keys` be `discover`, or give a `sketch` to count any key. A "
    "list is public, so never take it from the data."
)


@dataclass(frozen=True)
class KeyedTotals(LinearSketch):
    """Adds 1 for each event, or with `value` its clipped value, to the total of its key.

    An update is the key's entry in the cell map, and an amount.
    """

    keyed = True
    value: Bounds | None

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        value = Bounds(**fields["value"]) if fields["value"] else None
        return super().from_fields(fields | {"value": value})

    @abstractmethod
    def entries_of(self, keys: Words) -> tuple[Ints, Mask]:
        """Returns the entry of each key's fingerprint, and whether the key has one."""

    @property
    def kind(self) -> str:
        return "sums" if self.value else "counts"

    @property
    def reach(self) -> int:
        return self.value.reach if self.value else 1

    @property
    def charged_by_amount(self) -> bool:
        return self.value is not None

    @property
    def grid(self) -> float:
        return self.value.grid if self.value else 1.0

    def updates(self, keys: Words, values: Floats | None = None) -> tuple[Ints, Mask]:
        """Returns an update for each event, and which events count. Values must be finite."""
        updates = np.ones((len(keys), 2), np.int64)
        updates[:, 0], counted = self.entries_of(keys)
        if self.value and values is not None:
            updates[:, 1] = self.value.to_grid(values)
        return updates, counted

    def extract(self, keys: Words, values: list[NDArray[Any]], side: int) -> tuple[Ints, Ints]:
        return where_counted(*self.updates(keys, *values))

    def query(self, asked: Any) -> str:
        if isinstance(asked, Mapping):
            raise FastGameError("This release has keys, not ranges. Ask for a key.")
        return spelling(asked)

    def estimator(self, queries: Sequence[str]) -> EntrySums:
        entries, _ = self.entries_of(fingerprints(queries, as_written=True)[0])
        return EntrySums.single(self.cell_map, entries, self.grid)


@dataclass(frozen=True)
class ListedKeys(KeyedTotals):
    """One exact cell for each of a public list of keys. Events with other keys are left out."""

    layout = "listed"
    keys_apart = True
    keys: tuple[str, ...]

    @functools.cached_property
    def cell_map(self) -> CellMap:
        return CellMap([len(self.keys)])

    @functools.cached_property
    def _index(self) -> KeyIndex:
        return KeyIndex(fingerprints(self.keys, as_written=True)[0])

    @functools.cached_property
    def _listed(self) -> frozenset[str]:
        return frozenset(self.keys)

    def entries_of(self, keys: Words) -> tuple[Ints, Mask]:
        return self._index.find(keys)

    def query(self, asked: Any) -> str:
        super().query(asked)  # refuses a range
        key = spelling(asked, self._listed)
        if key not in self._listed:
            raise FastGameError(
                f"`{key}` is not among the listed keys, and no other key is counted. A release "
                "with a `sketch` can be asked for any key."
            )
        return key


@dataclass(frozen=True)
class SketchedKeys(KeyedTotals):
    """The paper's Private CountSketch: any key is hashed to one cell in each of `rows` rows."""

    layout = "countsketch"
    rows: int
    width: int
    seed: int

    @functools.cached_property
    def cell_map(self) -> CellMap:
        return CellMap([0], self.rows, self.width, self.seed)

    def entries_of(self, keys: Words) -> tuple[Ints, Mask]:
        return keys[:, 0].astype(np.int64), np.ones(len(keys), bool)


def keyed_totals(
    budget: Budget, keys: tuple[str, ...], sketch: Sketch | None, value: Bounds | None = None
) -> KeyedTotals:
    """Returns exact cells for `keys`, or a CountSketch if a `sketch` is asked for."""
    if sketch is None:
        if not keys:
            raise FastGameError(_NO_KEYS)
        return ListedKeys(value, keys)
    rows = sketch.rows or 5
    width = sketch.width or sketch.balanced_width(rows, budget.deviation(rows))
    return SketchedKeys(value, rows, width, sketch.seed)


def by_key(
    terms: Terms,
    kind: str,
    key: Key,
    keys: Any,
    value: tuple[str, Bounds] | None,
    sketch_of: Callable[[tuple[str, ...]], LinearSketch],
) -> Design:
    """Designs a release of any kind that answers by key.

    Args:
        terms: its budget, and the CountSketch shape that was asked for, if any.
        kind: its name in a job file.
        key: the field or fields that hold the key, or None for one total.
        keys: the public list of keys, or `discover`.
        value: the field to add up and its bounds, if the kind has one.
        sketch_of: builds the kind's sketch for the spellings of listed keys.
    """
    bounds = value[1] if value else None
    # `fields` names what to read from a record. `fixed` has the settings that may not change once
    # the job has begun.
    fields = [(key, (value[0],) if value else ())]
    fixed = {"value": asdict(bounds) if bounds else None}
    if terms.sketch and (key is None or discovers(keys)):
        raise FastGameError("A `sketch` is for listed or ad hoc keys. Remove it.")
    if key is not None and discovers(keys):
        return Design(Discovered(kind, bounds), [], fields, fixed | {"keys": DISCOVER})
    listed = listed_for(key, keys)
    if not listed and not terms.sketch:
        raise FastGameError(_NO_KEYS)
    # In a sketch, listed keys are only queries, and may change freely.
    fixed_keys = {"keys": None if terms.sketch else sorted(listed)}
    queries = [(text, text) for text in listed]
    return Design(sketch_of(listed), queries, fields, fixed | fixed_keys)


def require_listed_keys(kind: str, terms: Terms, key: Key, keys: Any, bounds: Bounds) -> None:
    """Checks a release that describes how values are spread, and so has several cells a key."""
    if terms.sketch or (key is not None and (discovers(keys) or not keys)):
        raise FastGameError(
            f"`{kind}` needs a list of `keys`, or no `key`. It can neither discover keys nor use a "
            "`sketch`. A list is public, so never take it from the data."
        )
    if bounds.max - bounds.min < 2e-100:
        raise FastGameError(f"For `{kind}`, `min` must be below `max`.")


def totals(
    terms: Terms, key: Key = None, keys: Any = (), value: tuple[str, Bounds] | None = None
) -> Design:
    """Designs counts, or with a `value` sums."""

    def sketch(listed: tuple[str, ...]) -> LinearSketch:
        return keyed_totals(terms.budget, listed, terms.sketch, value[1] if value else None)

    return by_key(terms, "sums" if value else "counts", key, keys, value, sketch)


def sums(terms: Terms, value: tuple[str, Bounds], key: Key = None, keys: Any = ()) -> Design:
    """Designs sums. Unlike `totals`, its signature makes `value` a required key of a job file."""
    return totals(terms, key, keys, value)


class TotalsProfile(Profile[KeyedTotals], of=KeyedTotals):
    """What reports, `evaluate` and the audit need to know about counts and sums."""

    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        """Returns the true totals without noise, by span of rows and by queried key.

        With `kept`, the rows are the updates left after contribution bounding. Otherwise they are
        the input's own events, whose keys are still hashes.
        """
        prints, _ = fingerprints(queries, as_written=True)
        if kept:
            entries, _ = self.sketch.entries_of(prints)
            return self.sketch.grid * key_totals(rows, entries, spans)
        add_up = key_units if self.sketch.once_per_unit else key_totals
        return add_up(rows, prints[:, 0].astype(np.int64), spans)

    def extremes(self) -> Extremes:
        sketch = self.sketch
        keys = sketch.keys if isinstance(sketch, ListedKeys) else ()
        return Extremes(keys, [sketch.value.extremes] if sketch.value else [])

    @property
    def title(self) -> str:
        return f"{self.sketch.kind.title()} by key"

    @property
    def clipping(self) -> str | None:
        return self.sketch.value.clipping if self.sketch.value else None

    @property
    def mixes_signs(self) -> bool:
        return self.sketch.value is not None and self.sketch.value.min < 0


_VALUE_KEYS = {
    "field": Option.text("The numeric field.", required=True),
    "min": Option.number("The lower bound.", required=True),
    "max": Option.number("The upper bound.", required=True),
}


def _read_value(setting: Setting) -> tuple[str, Bounds]:
    given = setting.read(_VALUE_KEYS)
    return given["field"], Bounds(given["min"], given["max"])


VALUE = Option(
    _read_value, mapping_schema(_VALUE_KEYS), "The numeric field, and the bounds to clip it to."
)
KEY_READERS: dict[str, Callable[[Setting], Any]] = dict(KEY_OPTIONS)
KINDS["counts"] = Kind(totals, KEY_READERS)
KINDS["sums"] = Kind(sums, KEY_READERS | {"value": VALUE})
