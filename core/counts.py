"""Counts and sums by key: an exact cell for each listed key, or a CountSketch for any key."""

import functools
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgame_beam.core.budget import Budget
from fastgame_beam.core.compiled import Floats, Ints, Mask, Words
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.fixed_point import Bounds
from fastgame_beam.core.keys import fingerprints, key_text
from fastgame_beam.core.sizing import Sketch
from fastgame_beam.core.sketch import LinearSketch
from fastgame_beam.core.tables import EntrySums, Tables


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

    @property
    @abstractmethod
    def tables(self) -> Tables: ...

    @abstractmethod
    def _entries(self, keys: Words) -> tuple[Ints, Mask]:
        """Each fingerprint's entry, and whether it has one."""

    @property
    def kind(self) -> str:
        return "sums" if self.value else "counts"

    @property
    def cells(self) -> int:
        return self.tables.cells

    @property
    def squared_sensitivity(self) -> int:
        return self.tables.squared_norm * (self.value.reach**2 if self.value else 1)

    def most_touched(self, events: int) -> int:
        return self.tables.most_touched(events)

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

    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        return self.tables.touch(updates[:, :1], updates[:, 1:])

    def query(self, asked: Any) -> str:
        return _spelling(asked)

    def estimator(self, queries: Sequence[str]) -> EntrySums:
        entries, _ = self._entries(fingerprints(queries)[0])
        return EntrySums.single(self.tables, entries, self.grid)


@dataclass(frozen=True)
class ListedKeys(KeyedTotals):
    layout = "listed"
    keys: tuple[str, ...]

    @functools.cached_property
    def tables(self) -> Tables:
        return Tables([len(self.keys)])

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


@dataclass(frozen=True)
class SketchedKeys(KeyedTotals):
    """The paper's Private CountSketch."""

    layout = "countsketch"
    rows: int
    width: int
    seed: int

    @functools.cached_property
    def tables(self) -> Tables:
        return Tables([0], self.rows, self.width, self.seed)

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
