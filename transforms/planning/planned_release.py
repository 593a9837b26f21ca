"""One release of a plan: its queries, its blocks, and the steps in which it counts."""

import functools
import json
import re
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.privacy.budget import Budget
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.cell_map import MAX_CELLS
from fastgame_beam.core.sketches.kinds import Design
from fastgame_beam.core.sketches.linear import Estimator, LinearSketch, Queries
from fastgame_beam.core.steps import Steps

_MAX_DISCOVERED_WINDOW = 400
_DEFAULT_KEYS = 8
_SMALLEST_DEFAULT_BLOCK = 1024


def block_size(sketch: LinearSketch, cells_per_key: int | None) -> int:
    """By default a release has a few keys whatever its size, since each costs time every step."""
    if sketch.discovers:
        return 1
    if cells_per_key is None:
        cells_per_key = max(-(-sketch.cells // _DEFAULT_KEYS), _SMALLEST_DEFAULT_BLOCK)
    size = whole_number("cells_per_key", cells_per_key, 1, MAX_CELLS)
    return -(-size // sketch.adjacent) * sketch.adjacent


@functools.lru_cache(maxsize=64)
def _estimator(sketch: LinearSketch, queries: str) -> Estimator:
    return sketch.estimator(json.loads(queries))


def standing_estimator(sketch: LinearSketch, queries: Queries) -> Estimator:
    """The estimator of queries that come back at every step, built once a process."""
    return _estimator(sketch, json.dumps([query for _, query in queries]))


@dataclass(frozen=True)
class Planned:
    """A release, its standing queries, and how many of its cells share a Beam key.

    `windowed` says that a window was asked for. One as long as the horizon is a running total to
    the release, but still leaves out events from before the start. It counts from step
    `first`, and if it was retired, to step `last`. Each of `added` says that the listed keys from a
    place on count from a step. `key_fields` is how many fields make a key that is asked for. It is
    not stored, since every launch states it.
    """

    release: Release
    queries: Queries
    block_size: int
    windowed: bool = False
    first: int = 1
    last: int | None = None
    added: tuple[tuple[int, int], ...] = ()
    key_fields: int = 1

    @classmethod
    def of(
        cls,
        name: str,
        design: Design,
        budget: Budget,
        steps: Steps,
        window: str | timedelta | None,
        cells_per_key: int | None,
        resets: Periods | None = None,
    ) -> "Planned":
        """How job files and composites alike come by a release."""
        sketch = design.sketch
        queries = tuple((label, sketch.query(asked)) for label, asked in design.queries)
        if sketch.once_per_unit and window is not None:
            raise FastGameError("Distinct units take no `window`. Use `per`, such as `per: 1d`.")
        release = Release(name, sketch, budget, resets=resets if sketch.once_per_unit else None)
        release = release if window is None else release.windowed(steps, window)
        windowed = window is not None or release.resets is not None
        key, size = design.fields[0][0], block_size(sketch, cells_per_key)
        key_fields = len(key) if isinstance(key, tuple) and sketch.query_field == "key" else 1
        return cls(release, queries, size, windowed, key_fields=key_fields)

    @classmethod
    def from_description(cls, name: str, stored: dict[str, Any]) -> "Planned":
        release, queries = Release.from_description(name, stored), (*stored["queries"].items(),)
        life = stored.get("from_step", 1), stored.get("last_step")
        added = tuple((each["place"], each["from_step"]) for each in stored.get("keys_added", ()))
        return cls(release, queries, stored["cells_per_key"], release.subtracts, *life, added)

    def describe(self) -> dict[str, Any]:
        stored = self.release.describe()
        stored |= {"cells_per_key": self.block_size, "queries": dict(self.queries)}
        stored |= {"from_step": self.first} if self.first > 1 else {}
        stored |= {"last_step": self.last} if self.last is not None else {}
        added = [{"place": place, "from_step": step} for place, step in self.added]
        return stored | ({"keys_added": added} if added else {})

    def __post_init__(self) -> None:
        release = self.release
        if not re.fullmatch(r"\w[\w.-]{0,99}", release.name):
            raise FastGameError(
                f"`{release.name}` cannot name a release, since it also names a folder. Use up to "
                "100 letters, digits, `_`, `-` and `.`."
            )
        if len(self.queries) > release.sketch.max_queries:
            raise FastGameError(
                f"{len(self.queries):,} queries are too many: this release can answer "
                f"{release.sketch.max_queries:,} at every step. Ask the rest of its snapshots."
            )
        if release.sketch.discovers and release.window > _MAX_DISCOVERED_WINDOW:
            raise FastGameError(
                f"A `window` over discovered keys may have {_MAX_DISCOVERED_WINDOW} steps, since "
                "each key that occurs keeps a value for each. Shorten it, or use longer steps."
            )
        if release.window and release.window * len(self.estimator.cells) > MAX_CELLS:
            raise FastGameError(
                f"The `window` would keep {release.window:,} past values of each of "
                f"{len(self.estimator.cells):,} cells, and the limit is {MAX_CELLS:,} in all. "
                "Shorten it, or use longer steps."
            )

    def counted_from(self, steps: Steps, micros: Ints) -> Ints:
        """The first step whose answer holds each instant; 0 if none does."""
        own = steps.counted_from(micros, self.windowed)
        return own if self.first == 1 and self.last is None else own * self.is_live(own)

    def is_live(self, step: Any) -> Any:
        return (self.first <= step) & (self.last is None or step <= self.last)

    def key_starts(self, places: Ints) -> Ints:
        """The step from which the listed key at each place counts."""
        starts = np.array([self.first, *(step for _, step in self.added)])
        return starts[np.searchsorted([place for place, _ in self.added], places, "right")]

    @functools.cached_property
    def query_starts(self) -> dict[str, int]:
        """For each key that was added to the list, the step from which it counts."""
        keys = getattr(self.release.sketch, "keys", ())[self.added[0][0] :] if self.added else ()
        places = np.arange(len(keys)) + (self.added[0][0] if self.added else 0)
        return dict(zip(keys, self.key_starts(places).tolist(), strict=True))

    @property
    def publishes(self) -> bool:
        """Whether it has rows with no ad hoc query."""
        return bool(self.queries) or self.release.sketch.discovers

    @property
    def blocks(self) -> int:
        return -(-self.release.sketch.cells // self.block_size)

    @property
    def estimator(self) -> Estimator:
        return standing_estimator(self.release.sketch, self.queries)
