"""Each kind of release as a small class, for use without Beam.

Every class protects one event, which is one entry of a list given to `add`. Steps count from 1.
Events may be added in any order of steps until their step is read, and steps are read in order.
Nothing is changed by a call that raises.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgame_beam.core.cells.block import Block
from fastgame_beam.core.cells.deltas import spread
from fastgame_beam.core.compiled import Floats, Ints, Mask, Words
from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.guarantee import Guarantee, fitted, guarantee, precision_note
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.noise.randomness import new_noise_key
from fastgame_beam.core.privacy.budget import Privacy
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.counts import distinct_keys, keyed_totals
from fastgame_beam.core.sketches.dimension import Dimension
from fastgame_beam.core.sketches.intervals import Estimate, with_intervals
from fastgame_beam.core.sketches.join import join
from fastgame_beam.core.sketches.linear import Estimator, LinearSketch
from fastgame_beam.core.sketches.ranges import ranges
from fastgame_beam.core.sketches.sizing import Sketch
from fastgame_beam.core.sketches.vector import Vector

_LOG = logging.getLogger(__name__)


class LocalRelease:
    """A whole release in one block."""

    def __init__(self, release: Release, noise_key: bytes | None) -> None:
        self._release = release
        key = new_noise_key() if noise_key is None else noise_key
        self._block = Block(release, key, 0, release.sketch.cells)

    def add(self, steps: Ints, updates: Ints) -> None:
        for _, deltas in spread(self._release.sketch, steps, updates, self._block.size):
            self._block.store.add(deltas)

    def add_at(
        self, step: int, updates: Ints, signs: ArrayLike = 1, counted: Mask | None = None
    ) -> None:
        """Checks a user's step and signs, then adds."""
        step = whole_number("step", step, 1, self._release.budget.mechanism.horizon)
        if step <= self._block.store.step:
            raise FastGameError(
                f"Step {step} cannot be updated, since step {self._block.store.step} has been "
                f"read. Add late events to step {self._block.store.step + 1}."
            )
        signs = np.asarray(signs)
        if signs.shape not in ((), (len(updates),)) or not np.all((signs == 1) | (signs == -1)):
            raise FastGameError("`signs` must be +1 or -1: one for all events, or one for each.")
        updates[:, -1] *= signs.astype(np.int64)
        if counted is not None and not counted.all():
            updates = updates[counted]
        self.add(np.full(len(updates), step), updates)

    def estimate(self, step: int, estimator: Estimator) -> tuple[Floats, Floats]:
        step = whole_number("step", step, 1, self._release.budget.mechanism.horizon)
        # A lagging join shows what its schedule read at the steps that were skipped.
        lagging = max(self._block.store.step, step - self._release.refresh_every) + 1
        for each in (*range(lagging, step), step):
            summary = self._block.read(each, estimator.cells)
        estimates, stddevs = estimator.estimate(summary[None], self._release.variance([step]))
        return estimates[0], stddevs[0]

    def read(self, step: int, asked: Iterable[Any]) -> list[Estimate]:
        sketch = self._release.sketch
        estimates, stddevs = self.estimate(step, sketch.estimator([*map(sketch.query, asked)]))
        return [*map(Estimate, *with_intervals(estimates, stddevs))]


class _Private:
    def _start(
        self, sketch: LinearSketch, privacy: Privacy, horizon: int, key: bytes | None
    ) -> None:
        releases = [Release(sketch.kind, sketch, privacy.budget(horizon))]
        if key is None:  # a key may be repeating an earlier run, and another rho is other noise
            privacy, releases = fitted(privacy, releases)
        if note := precision_note(privacy, releases):
            _LOG.warning(note)
        self._privacy, self._releases = privacy, releases
        self._local = LocalRelease(releases[0], key)

    @property
    def guarantee(self) -> Guarantee:
        """The `epsilon` and `delta` of all reads together, with finite precision counted."""
        return guarantee(self._privacy, self._releases)


def _fingerprints(keys: Iterable[object]) -> Words:
    if isinstance(keys, str | bytes):
        raise FastGameError(f"Give a list of keys, one an event, such as [{keys!r}].")
    listed = keys if isinstance(keys, list | tuple | np.ndarray) else list(keys)
    prints, valid = fingerprints(listed)
    if not valid.all():
        raise FastGameError(f"Key number {valid.argmin()} is null, NaN or no single value.")
    return prints


def _numbers(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    try:
        numbers = np.asarray(values, float)
        if numbers.size == 0 or (numbers.ndim == 1 and shape[-1] == 1):
            numbers = numbers.reshape(shape)
    except (TypeError, ValueError, OverflowError):
        raise FastGameError(
            f"`{name}` must hold numbers, the same amount for each event."
        ) from None
    if numbers.ndim != len(shape) or numbers.shape[-1] != shape[-1]:
        raise FastGameError(
            f"`{name}` has shape {numbers.shape}; its last axis must be {shape[-1]}."
        )
    if not np.isfinite(numbers).all():
        raise FastGameError(f"`{name}` holds a NaN or an infinity. Leave those events out.")
    return numbers


class _ByKey(_Private):
    def __init__(
        self,
        keys: Iterable[object],
        value: Bounds | None,
        privacy: Privacy,
        horizon: int,
        sketch: Sketch | None,
        noise_key: bytes | None,
    ) -> None:
        self._keys = distinct_keys(keys := list(keys) if isinstance(keys, np.ndarray) else keys)
        self._given = list(keys) if isinstance(keys, Sequence) else self._keys
        self._sketch = keyed_totals(privacy.budget(horizon), self._keys, sketch, value)
        self._start(self._sketch, privacy, horizon, noise_key)

    def read(self, step: int, keys: Iterable[object] | None = None) -> dict[Any, Estimate]:
        """The running totals of `keys`; by default, of the listed ones."""
        if isinstance(keys, str | bytes):
            raise FastGameError(f"Give a list of keys, such as [{keys!r}].")
        asked = self._given if keys is None else list(keys)
        return dict(zip(asked, self._local.read(step, asked), strict=True))


class Counts(_ByKey):
    """Private running counts of the listed `keys`, or with a `sketch` of any key.

    A `noise_key` makes the noise repeatable. Never use one for two different streams.
    """

    def __init__(
        self,
        keys: Iterable[object] = (),
        *,
        privacy: Privacy,
        horizon: int,
        sketch: Sketch | None = None,
        noise_key: bytes | None = None,
    ) -> None:
        super().__init__(keys, None, privacy, horizon, sketch, noise_key)

    def add(self, step: int, keys: Iterable[object], signs: ArrayLike = 1) -> None:
        """Adds one event for each key; a sign of -1 deletes."""
        updates, counted = self._sketch.updates(_fingerprints(keys))
        self._local.add_at(step, updates, signs, counted)


class Sums(_ByKey):
    """Like `Counts`, adding each event's value clipped to `bounds`."""

    def __init__(
        self,
        keys: Iterable[object] = (),
        *,
        bounds: tuple[float, float],
        privacy: Privacy,
        horizon: int,
        sketch: Sketch | None = None,
        noise_key: bytes | None = None,
    ) -> None:
        super().__init__(keys, Bounds(*bounds), privacy, horizon, sketch, noise_key)

    def add(
        self, step: int, keys: Iterable[object], values: ArrayLike, signs: ArrayLike = 1
    ) -> None:
        prints = _fingerprints(keys)
        updates, counted = self._sketch.updates(prints, _numbers("values", values, (len(prints),)))
        self._local.add_at(step, updates, signs, counted)


class VectorSum(_Private):
    """A private running sum of vectors of `size` entries, each clipped to L2 norm `max_norm`."""

    def __init__(
        self,
        size: int,
        *,
        max_norm: float,
        privacy: Privacy,
        horizon: int,
        noise_key: bytes | None = None,
    ) -> None:
        self._sketch = Vector(size, max_norm)
        self._start(self._sketch, privacy, horizon, noise_key)

    def add(self, step: int, vector: ArrayLike | Mapping[int, float]) -> None:
        """Adds one event: `size` numbers, or a mapping from entry to number."""
        self._local.add_at(step, self._sketch.updates(vector))

    def read(self, step: int, entries: Iterable[int] | None = None) -> dict[int, Estimate]:
        """The running totals of `entries`, by default all. Noise is drawn for those alone."""
        asked = range(self._sketch.size) if entries is None else list(entries)
        return dict(zip(asked, self._local.read(step, asked), strict=True))


class RangeCounts(_Private):
    """Private running counts of points in rectangles. With `horizon=1`, the static structure."""

    def __init__(
        self,
        dimensions: Mapping[str, Dimension],
        *,
        privacy: Privacy,
        horizon: int,
        basis: str = "haar",
        sketch: Sketch | None = None,
        noise_key: bytes | None = None,
    ) -> None:
        budget = privacy.budget(horizon)
        self._sketch = ranges(budget, dimensions, basis, sketch or Sketch())
        self._start(self._sketch, privacy, horizon, noise_key)

    def add(self, step: int, points: ArrayLike, signs: ArrayLike = 1) -> None:
        """Adds one event for each point: a row with a number for each dimension, in order."""
        columns = _numbers("points", points, (-1, len(self._sketch.dimensions))).T
        updates, counted = self._sketch.updates(list(columns))
        self._local.add_at(step, updates, signs, counted)

    def read(self, step: int, rectangle: Mapping[str, Sequence[float | None]]) -> Estimate:
        """The count in half-open ranges, in the data's units. A dimension not named is whole."""
        return self._local.read(step, [rectangle])[0]


class JoinSize(_Private):
    """The private running size of the join of two relations, or with `self_join` of one.

    Args:
        disjoint: a promise that no event is added to both sides, which saves half the variance.
        refresh_every: read only one bucket in this many at each step, for a lag below as many.
    """

    def __init__(
        self,
        *,
        privacy: Privacy,
        horizon: int,
        self_join: bool = False,
        disjoint: bool = False,
        refresh_every: int = 1,
        sketch: Sketch | None = None,
        noise_key: bytes | None = None,
    ) -> None:
        budget = privacy.budget(horizon)
        sides = 1 if self_join else 2
        self._sketch = join(budget, sketch or Sketch(), sides, disjoint, refresh_every)
        self._start(self._sketch, privacy, horizon, noise_key)

    def add(
        self,
        step: int,
        left: Iterable[object] = (),
        right: Iterable[object] = (),
        signs: ArrayLike = 1,
    ) -> None:
        """Adds the keys of each side. A list of signs covers the left keys, then the right."""
        sides = [
            self._sketch.updates(_fingerprints(keys), i) for i, keys in enumerate((left, right))
        ]
        if self._sketch.sides == 1 and len(sides[1]):
            raise FastGameError("A self-join has only a left side.")
        self._local.add_at(step, np.concatenate(sides), signs)

    def read(self, step: int) -> Estimate:
        return self._local.read(step, [None])[0]
