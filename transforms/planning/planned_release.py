"""One release of a plan: its queries, its blocks, and the steps in which it counts.

`core.release.Release` fixes a statistic's cells and noise. This adds what the Beam stages need to
run it. A *standing* query is answered at every step, and an ad hoc one only when it is asked. A
*block* is a run of adjacent cells that is stored under one Beam key.

A *cell* is one noisy counter, and a *sketch* says how keys map to cells. Releases and keys can be
added to a running job, so each records the step from which it *counts*, that is, includes events.
"""

import functools
import json
import re
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.privacy.budget import Budget
from fastgame_beam.core.release import COARSE_BITS, Release
from fastgame_beam.core.sketches.cell_map import MAX_CELLS
from fastgame_beam.core.sketches.kinds import Design
from fastgame_beam.core.sketches.linear import Estimator, LinearSketch, Queries
from fastgame_beam.core.steps import Steps

_MAX_DISCOVERED_WINDOW = 400
_DEFAULT_KEYS = 8
_SMALLEST_DEFAULT_BLOCK = 1024


def block_size(sketch: LinearSketch, cells_per_key: int | None) -> int:
    """Returns how many cells make a block.

    By default a release has a few Beam keys whatever its size, since each costs time every step.
    """
    if sketch.discovers:
        return 1
    if cells_per_key is None:
        cells_per_key = max(-(-sketch.cells // _DEFAULT_KEYS), _SMALLEST_DEFAULT_BLOCK)
    size = whole_number("cells_per_key", cells_per_key, 1, MAX_CELLS)
    # Round up, so that cells which must be read together never fall in two blocks.
    return -(-size // sketch.adjacent) * sketch.adjacent


@functools.lru_cache(maxsize=64)
def _estimator(sketch: LinearSketch, queries: str) -> Estimator:
    return sketch.estimator(json.loads(queries))


def standing_estimator(sketch: LinearSketch, queries: Queries) -> Estimator:
    """The estimator of queries that come back at every step, built once a process."""
    return _estimator(sketch, json.dumps([query for _, query in queries]))


@dataclass(frozen=True)
class PlannedRelease:
    """A release, its standing queries, and how many of its cells share a Beam key.

    Attributes:
        queries: the name of each standing query, and the query as its sketch has checked it.
        block_size: how many adjacent cells make a block, which is one Beam key.
        windowed: whether a window was asked for. One as long as the horizon is a running total to
            the release, but still leaves out events from before the start.
        first: the step from which it counts.
        last: its last step, if it was retired.
        added: for each batch of keys that was added, the place of its first key in the list, and
            the step from which it counts.
        key_fields: how many fields make a key that is asked for. It is not stored, since every
            launch states it.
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
    ) -> "PlannedRelease":
        """Pairs a design with its budget. `resets` applies only to counts of distinct units.

        It checks the queries, fits the allowance (a person's limit in each period) to the sketch,
        applies the window, and sizes the blocks. `resets` are the periods in which units are
        counted afresh.
        """
        sketch = design.sketch
        queries = tuple((label, sketch.query(asked)) for label, asked in design.queries)
        if budget.allowance:
            allowance = budget.allowance.with_head_start(cuts_events=sketch.charged_by_amount)
            budget = replace(budget, allowance=allowance)
        # A count of distinct units starts again in each period, unless it has a window.
        by_period = sketch.once_per_unit and window is None
        release = Release(name, sketch, budget, resets=resets if by_period else None)
        if budget.allowance and (budget.allowance.auto or budget.allowance.term > 1):
            # Long horizons and wide ranges of allowances cost more in finite precision: keep fewer
            # bits.
            release = replace(release, kept_bits=COARSE_BITS)
        release = release if window is None else release.windowed(steps, window)
        if sketch.once_per_unit and window is not None:
            recounting = sketch.over_window(release.window, budget)
            release = replace(release, sketch=recounting).with_fresh_noise()
        windowed = window is not None or release.resets is not None
        size = block_size(sketch, cells_per_key)
        key, _values = design.fields[0]
        # A query for a quantile has more parts than its key, and its sketch reads it.
        asks_for_keys = sketch.query_field == "key" and sketch.kind != "quantiles"
        key_fields = len(key) if isinstance(key, tuple) and asks_for_keys else 1
        return cls(release, queries, size, windowed, key_fields=key_fields)

    @classmethod
    def from_description(cls, name: str, stored: dict[str, Any]) -> "PlannedRelease":
        """Rebuilds a release from its entry in a manifest."""
        release = Release.from_description(name, stored)
        added = tuple((each["place"], each["from_step"]) for each in stored.get("keys_added", ()))
        return cls(
            release,
            queries=tuple(stored["queries"].items()),
            block_size=stored["cells_per_key"],
            windowed=release.subtracts,
            first=stored.get("from_step", 1),
            last=stored.get("last_step"),
            added=added,
        )

    def describe(self) -> dict[str, Any]:
        """Returns the release's entry in a manifest."""
        stored = self.release.describe()
        stored |= {"cells_per_key": self.block_size, "queries": dict(self.queries)}
        if self.first > 1:
            stored["from_step"] = self.first
        if self.last is not None:
            stored["last_step"] = self.last
        if self.added:
            stored["keys_added"] = [{"place": at, "from_step": step} for at, step in self.added]
        return stored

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
        first_steps = steps.counted_from(micros, self.windowed)
        if self.first == 1 and self.last is None:
            return first_steps
        return np.where(self.is_live(first_steps), first_steps, 0)

    def is_live(self, step: Any) -> Any:
        """Whether it counts in a step, or in each of an array of them."""
        return (self.first <= step) & (self.last is None or step <= self.last)

    def key_starts(self, places: Ints) -> Ints:
        """The step from which the listed key at each place counts."""
        starts = np.array([self.first, *(step for _, step in self.added)])
        return starts[np.searchsorted([place for place, _ in self.added], places, "right")]

    @functools.cached_property
    def query_starts(self) -> dict[str, int]:
        """For each query of a key that was added to the list, the step from which it counts."""
        if not self.added:
            return {}
        first_place, _ = self.added[0]
        keys = getattr(self.release.sketch, "keys", ())[first_place:]
        places = first_place + np.arange(len(keys))
        starts = dict(zip(keys, self.key_starts(places).tolist(), strict=True))
        key_of = self.release.sketch.key_of
        return {
            name: starts[key] for name, query in self.queries if (key := key_of(query)) in starts
        }

    @property
    def publishes(self) -> bool:
        """Whether the release publishes any row when no ad hoc query is asked."""
        return bool(self.queries) or self.release.sketch.discovers

    @property
    def blocks(self) -> int:
        return -(-self.release.sketch.cells // self.block_size)

    @property
    def estimator(self) -> Estimator:
        return standing_estimator(self.release.sketch, self.queries)
