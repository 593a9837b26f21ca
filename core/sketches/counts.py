"""Counts and sums by key: an exact cell for each listed key, or a CountSketch for any key."""

import functools
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Mask, Words
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import fingerprints, key_text
from fastgame_beam.core.privacy.budget import Budget
from fastgame_beam.core.settings import Setting
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.cell_map import CellMap, EntrySums
from fastgame_beam.core.sketches.exact import Rows, Spans, key_totals
from fastgame_beam.core.sketches.kinds import KINDS, Design, Kind, Terms
from fastgame_beam.core.sketches.linear import LinearSketch, where_counted
from fastgame_beam.core.sketches.sizing import Sketch


def _spelling(key: object) -> str:
    if (text := key_text(key)) is None:
        raise FastGameError(f"{key!r} cannot be a key. Use text, a number, bytes or an enum.")
    return text


def distinct_keys(keys: Iterable[object]) -> tuple[str, ...]:
    """The spellings of a list of keys, refusing one that is there twice."""
    if isinstance(keys, str | bytes):
        raise FastGameError(f"`keys` must be a list of keys, such as [{keys!r}].")
    # A set's order differs between processes, and the order of keys decides their cells.
    ordered = sorted(keys, key=_spelling) if isinstance(keys, set | frozenset) else keys
    seen: dict[str, object] = {}
    for key in ordered:
        if (text := _spelling(key)) in seen:
            raise FastGameError(f"{seen[text]!r} and {key!r} are the same key. Remove one.")
        seen[text] = key
    return tuple(seen)


@dataclass(frozen=True)
class KeyedTotals(LinearSketch):
    """Adds 1 for each event, or with `value` its clipped value, to the total of its key."""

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
        return _spelling(asked)

    def estimator(self, queries: Sequence[str]) -> EntrySums:
        entries, _ = self._entries(fingerprints(queries)[0])
        return EntrySums.single(self.cell_map, entries, self.grid)

    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        prints = fingerprints(queries)[0]
        if kept:
            return self.grid * key_totals(rows, self._entries(prints)[0], spans)
        return key_totals(rows, prints[:, 0].astype(np.int64), spans)

    def extremes(self) -> tuple[Sequence[str], list[list[float]]]:
        return (), [[v.max, v.min, v.max + 10 * v.magnitude]] if (v := self.value) else []

    @property
    def clipping(self) -> str | None:
        if not (value := self.value):
            return None
        return f"values clipped to between {value.min:.10g} and {value.max:.10g}"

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
    def _index(self) -> tuple[Ints, Words, Words, frozenset[str]]:
        prints = fingerprints(self.keys)[0]
        order = np.argsort(prints[:, 0])
        return order, prints[order, 0], prints[order, 1], frozenset(self.keys)

    def _entries(self, keys: Words) -> tuple[Ints, Mask]:
        order, first, second, _ = self._index
        at = np.minimum(np.searchsorted(first, keys[:, 0]), len(order) - 1)
        return order[at], (first[at] == keys[:, 0]) & (second[at] == keys[:, 1])

    def query(self, asked: Any) -> str:
        if (key := super().query(asked)) not in self._index[3]:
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
            raise FastGameError(
                "List the `keys` to count, or give a `sketch` to count any key. Keys are public, "
                "so they are never taken from the data."
            )
        return ListedKeys(value, keys)
    rows = sketch.rows or 5
    width = sketch.width or sketch.balanced_width(rows, budget.deviation(rows))
    return SketchedKeys(value, rows, width, sketch.seed)


def totals(
    terms: Terms, key: str, keys: Iterable[object] = (), value: tuple[str, Bounds] | None = None
) -> Design:
    listed, bounds = distinct_keys(keys), value[1] if value else None
    fixed = {"keys": None if terms.sketch else sorted(listed), "value": bounds and asdict(bounds)}
    sketch = keyed_totals(terms.budget, listed, terms.sketch, bounds)
    return Design(sketch, [(k, k) for k in listed], [(key, value[:1] if value else ())], fixed)


def sums(terms: Terms, key: str, value: tuple[str, Bounds], keys: Iterable[object] = ()) -> Design:
    return totals(terms, key, keys, value)


def _read_keys(setting: Setting) -> tuple[str, ...]:
    return distinct_keys([key.text() for key in setting.items()])


def _read_value(setting: Setting) -> tuple[str, Bounds]:
    bounds = Bounds(setting.allow("field", "min", "max")["min"].number(), setting["max"].number())
    return setting["field"].text(), bounds


KINDS["counts"] = Kind(totals, {"key": Setting.text, "keys": _read_keys})
KINDS["sums"] = Kind(sums, KINDS["counts"].readers | {"value": _read_value})
