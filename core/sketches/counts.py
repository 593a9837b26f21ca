"""Counts and sums by key: an exact cell for each listed key, or a CountSketch for any key."""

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
from fastgame_beam.core.settings import Setting
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.cell_map import CellMap, EntrySums
from fastgame_beam.core.sketches.discovered import Discovered
from fastgame_beam.core.sketches.exact import Rows, Spans, key_totals, key_units
from fastgame_beam.core.sketches.key_index import KeyIndex
from fastgame_beam.core.sketches.key_lists import (
    DISCOVER,
    Key,
    discovers,
    listed_for,
    read_key,
    read_keys,
    spelling,
)
from fastgame_beam.core.sketches.kinds import KINDS, Design, Kind, Terms
from fastgame_beam.core.sketches.linear import LinearSketch, where_counted
from fastgame_beam.core.sketches.sizing import Sketch

_NO_KEYS = (
    "List the `keys` to count, let `keys` be `discover`, or give a `sketch` to count any key. A "
    "list is public, so never take it from the data."
)


@dataclass(frozen=True)
class KeyedTotals(LinearSketch):
    """Adds 1 for each event, or with `value` its clipped value, to the total of its key."""

    keyed = True
    value: Bounds | None

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        return super().from_fields(
            fields | {"value": fields["value"] and Bounds(**fields["value"])}
        )

    @abstractmethod
    def _entries(self, keys: Words) -> tuple[Ints, Mask]:
        """Each fingerprint's entry, and whether it has one."""

    @property
    def kind(self) -> str:
        return "sums" if self.value else "counts"

    @property
    def title(self) -> str:
        return f"{self.kind.title()} by key"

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
        """An update for each event, and which events count. Values must be finite."""
        updates = np.ones((len(keys), 2), np.int64)
        updates[:, 0], counted = self._entries(keys)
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
        entries, _ = self._entries(fingerprints(queries)[0])
        return EntrySums.single(self.cell_map, entries, self.grid)

    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        prints = fingerprints(queries)[0]
        if kept:
            return self.grid * key_totals(rows, self._entries(prints)[0], spans)
        totals = key_units if self.once_per_unit else key_totals
        return totals(rows, prints[:, 0].astype(np.int64), spans)

    def extremes(self) -> tuple[Sequence[str], list[list[float]]]:
        return (), [self.value.extremes] if self.value else []

    @property
    def clipping(self) -> str | None:
        return self.value.clipping if self.value else None

    @property
    def mixes_signs(self) -> bool:
        return self.value is not None and self.value.min < 0


@dataclass(frozen=True)
class ListedKeys(KeyedTotals):
    layout = "listed"
    keys_apart = True
    keys: tuple[str, ...]

    @functools.cached_property
    def cell_map(self) -> CellMap:
        return CellMap([len(self.keys)])

    @functools.cached_property
    def _index(self) -> KeyIndex:
        return KeyIndex(fingerprints(self.keys)[0])

    @functools.cached_property
    def _listed(self) -> frozenset[str]:
        return frozenset(self.keys)

    def _entries(self, keys: Words) -> tuple[Ints, Mask]:
        return self._index.find(keys)

    def query(self, asked: Any) -> str:
        if (key := super().query(asked)) not in self._listed:
            raise FastGameError(
                f"`{key}` is not among the listed keys, and no other key is counted. A release "
                "with a `sketch` can be asked for any key."
            )
        return key

    def extremes(self) -> tuple[Sequence[str], list[list[float]]]:
        return self.keys, super().extremes()[1]


@dataclass(frozen=True)
class SketchedKeys(KeyedTotals):
    """The paper's Private CountSketch."""

    layout = "countsketch"
    rows: int
    width: int
    seed: int

    @functools.cached_property
    def cell_map(self) -> CellMap:
        return CellMap([0], self.rows, self.width, self.seed)

    def _entries(self, keys: Words) -> tuple[Ints, Mask]:
        return keys[:, 0].astype(np.int64), np.ones(len(keys), bool)


def keyed_totals(
    budget: Budget, keys: tuple[str, ...], sketch: Sketch | None, value: Bounds | None = None
) -> KeyedTotals:
    """Exact cells for `keys`, unless a `sketch` is asked for."""
    if sketch is None:
        if not keys:
            raise FastGameError(_NO_KEYS)
        return ListedKeys(value, keys)
    rows = sketch.rows or 5
    width = sketch.width or sketch.balanced_width(rows, budget.deviation(rows))
    return SketchedKeys(value, rows, width, sketch.seed)


def read_value(setting: Setting) -> tuple[str, Bounds]:
    bounds = Bounds(setting.allow("field", "min", "max")["min"].number(), setting["max"].number())
    return setting["field"].text(), bounds


def by_key(
    terms: Terms,
    kind: str,
    key: Key,
    keys: Any,
    value: tuple[str, Bounds] | None,
    sketch_of: Callable[[tuple[str, ...]], LinearSketch],
) -> Design:
    """The design of any kind that has keys: none, listed ones, or those that are discovered."""
    fields, bounds = [(key, value[:1] if value else ())], value[1] if value else None
    fixed = {"value": bounds and asdict(bounds)}
    if terms.sketch and (key is None or discovers(keys)):
        raise FastGameError("A `sketch` is for listed or ad hoc keys. Remove it.")
    if key is not None and discovers(keys):
        return Design(Discovered(kind, bounds), [], fields, fixed | {"keys": DISCOVER})
    listed = listed_for(key, keys)
    if not listed and not terms.sketch:
        raise FastGameError(_NO_KEYS)
    stated = {"keys": None if terms.sketch else sorted(listed)}
    return Design(sketch_of(listed), [(k, k) for k in listed], fields, fixed | stated)


def totals(
    terms: Terms, key: Key = None, keys: Any = (), value: tuple[str, Bounds] | None = None
) -> Design:
    def sketch(listed: tuple[str, ...]) -> LinearSketch:
        return keyed_totals(terms.budget, listed, terms.sketch, value[1] if value else None)

    return by_key(terms, "sums" if value else "counts", key, keys, value, sketch)


def sums(terms: Terms, value: tuple[str, Bounds], key: Key = None, keys: Any = ()) -> Design:
    return totals(terms, key, keys, value)


KEY_READERS: dict[str, Callable[[Setting], Any]] = {"key": read_key, "keys": read_keys}
KINDS["counts"] = Kind(totals, KEY_READERS)
KINDS["sums"] = Kind(sums, KEY_READERS | {"value": read_value})
