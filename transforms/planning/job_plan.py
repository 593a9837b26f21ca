"""Every public parameter of a job, settled before any data is read."""

import functools
import hashlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.guarantee import (
    at_rho,
    fitted,
    precision_note,
)
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.noise.stretches import Stretches
from fastgame_beam.core.privacy.budget import Budget, Privacy
from fastgame_beam.core.privacy.curve import rho_for
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.cell_map import MAX_CELLS
from fastgame_beam.core.sketches.kinds import Design
from fastgame_beam.core.sketches.linear import FIRST_LAYOUTS, Estimator, LinearSketch, Queries
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.outputs.output_folder import FORMAT_VERSION, Output
from fastgame_beam.transforms.planning.statement import statement
from fastgame_beam.transforms.planning.unit import Unit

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


def window_steps(window: Any, steps: Steps) -> int:
    """A window's length in steps; 0 for one as long as the horizon."""
    length = steps.length_of("window", window)
    return length if length < steps.count else 0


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
    the release, but still leaves out events from before the start.
    """

    release: Release
    queries: Queries
    block_size: int
    windowed: bool = False

    @classmethod
    def of(
        cls,
        name: str,
        design: Design,
        budget: Budget,
        window: int | None,
        cells_per_key: int | None,
        resets: Periods | None = None,
    ) -> "Planned":
        """How job files and composites alike come by a release. `window` is in steps."""
        sketch = design.sketch
        queries = tuple((label, sketch.query(asked)) for label, asked in design.queries)
        if sketch.once_per_unit and window is not None:
            raise FastGameError("Distinct units take no `window`. Use `per`, such as `per: 1d`.")
        release = Release(
            name, sketch, budget, window or 0, resets if sketch.once_per_unit else None
        )
        windowed = window is not None or release.resets is not None
        return cls(release, queries, block_size(sketch, cells_per_key), windowed)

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
        return steps.counted_from(micros, self.windowed)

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


@dataclass(frozen=True)
class Plan:
    """`limit` is the privacy unit, with a name for its field. `signed` events can be deletions."""

    steps: Steps
    privacy: Privacy
    releases: tuple[Planned, ...]
    limit: Unit | None = None
    signed: bool = False
    output: Output | None = None

    def __post_init__(self) -> None:
        if self.limit and self.signed and self.limit.allowance:
            raise FastGameError(
                "An `allowance` cannot be used with deletions: it could keep an insertion and drop "
                "its deletion, which would leave a total wrong for good. Use `max_events`."
            )
        for release in self._releases:
            if release.sketch.once_per_unit and (self.signed or not self.limit):
                raise FastGameError(
                    f"`{release.name}` counts distinct units, so it needs a `unit`, and no `sign`."
                )
            allowance = release.budget.allowance
            if allowance and not release.sketch.charged_by_amount and allowance.norm < 1:
                raise FastGameError(
                    f"The allowance of `{release.name}` is too small for even one event. Raise it."
                )
        if self.limit and self.signed and self.max_events < 2:
            raise FastGameError(
                "With deletions, `max_events` must be at least 2: an insertion is kept only if "
                "there is room for its deletion too."
            )

    @property
    def unit(self) -> str | None:
        """The name of the field that tells units apart."""
        return str(self.limit.field) if self.limit else None

    @property
    def max_events(self) -> int:
        return self.releases[0].release.budget.max_events

    @property
    def snapshot_every(self) -> int:
        return (self.output and self.output.snapshot_every) or 0

    @property
    def _releases(self) -> list[Release]:
        return [each.release for each in self.releases]

    def with_fresh_noise(self) -> "Plan":
        return self._spending(self.privacy, [each.with_fresh_noise() for each in self._releases])

    def fitted(self) -> "Plan":
        """For a new job: noise that suits what is published, and a rho that meets `epsilon`."""
        return self._spending(*fitted(self.privacy, self.with_fresh_noise()._releases))

    def at_rho(self, rho: float) -> "Plan":
        """With the same shapes and shares, and another rho."""
        releases = at_rho(self._releases, self.privacy.rho, rho)
        return self._spending(self.privacy.spending(rho), releases)

    def _spending(self, privacy: Privacy, releases: Sequence[Release]) -> "Plan":
        pairs = zip(self.releases, releases, strict=True)
        planned = tuple(replace(each, release=release) for each, release in pairs)
        return replace(self, privacy=privacy, releases=planned)

    def has_budget_of(self, manifest: Mapping[str, Any]) -> bool:
        """Whether a first manifest is of a job that asked for this budget, whatever rho it got."""
        privacy = self.privacy
        return manifest["rho"] == privacy.rho or (
            privacy.from_epsilon
            and (manifest["epsilon"], manifest["delta"]) == (privacy.epsilon, privacy.delta)
            and manifest["rho"] <= rho_for(privacy.epsilon, privacy.delta)
        )

    def precision_note(self) -> str | None:
        return precision_note(self.privacy, self._releases)

    def guarantee(self) -> str:
        """The guarantee in plain words. It counts finite precision."""
        return str(self.statement()["guarantee"])

    def statement(self) -> dict[str, Any]:
        """The part of the manifest that states the guarantee."""
        return statement(self.privacy, self._releases, self.unit)

    @property
    def _is_new(self) -> bool:
        """Whether it uses anything that a manifest of format 1 cannot say."""
        return bool(self.limit and self.limit.allowance) or any(
            isinstance(each.budget.mechanism, Stretches) or each.sketch.layout not in FIRST_LAYOUTS
            for each in self._releases
        )

    def manifest(self) -> dict[str, Any]:
        manifest = {
            "format_version": FORMAT_VERSION if self._is_new else 1,  # the least that will do
            **self.statement(),
            "unit": self.limit.describe() if self.limit else "event",
            "signed": self.signed,
            "steps": self.steps.describe(),
            "format": self.output and self.output.format,
            "snapshot_every": self.snapshot_every,
            "releases": {
                each.release.name: each.release.describe()
                | {"cells_per_key": each.block_size, "queries": dict(each.queries)}
                for each in self.releases
            },
        }
        return dict(json.loads(json.dumps(manifest)))

    def digest(self) -> bytes:
        """Of all that Beam state depends on. It is stored there, so its recipe must not change."""
        releases = [
            [release.name, release.budget.rho, release.budget.max_events, release.window, size]
            + [release.describe()[part] for part in ("mechanism", "sketch")]
            + [*filter(None, map(release.describe().get, ("allowance", "resets", "keys_delta")))]
            for release, size in ((each.release, each.block_size) for each in self.releases)
        ]
        fixed = [self.steps.describe(), self.unit is None, self.signed, releases]
        return hashlib.sha256(json.dumps(fixed, sort_keys=True).encode()).digest()


@dataclass(frozen=True)
class Run:
    """What one pipeline does with a plan.

    Attributes:
        key_file: where workers read the noise key. Without it, each block draws its own.
        released: how many steps earlier runs released.
        last: the last step to release, if not the horizon.
        saves: whether the stages hand over their state after step `last`.
        on_start: called on a worker when the pipeline starts with no Beam state; it may refuse.
    """

    key_file: str | None = None
    released: int = 0
    last: int | None = None
    saves: bool = False
    on_start: Callable[[], None] | None = None
