"""Each kind of release as a small class, for use without Beam.

Every class protects one event, which is one entry of a list given to `add`. Steps count from 1.
Events may be added in any order of steps until their step is read, and steps are read in order.
Nothing is changed by a call that raises.
"""

import functools
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgame_beam.core.cells.local_release import LocalDiscovery, LocalRelease, checked_signs
from fastgame_beam.core.compiled import Floats, Words
from fastgame_beam.core.editions import FIRST_EDITION
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.guarantee import fitted, guarantee, precision_note
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.privacy.accounting import Guarantee
from fastgame_beam.core.privacy.budget import Privacy
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.counts import sums, totals
from fastgame_beam.core.sketches.dimension import Dimension
from fastgame_beam.core.sketches.discovered import MAX_KEY_BYTES, Discovered, one_spelling, spelt
from fastgame_beam.core.sketches.intervals import Estimate
from fastgame_beam.core.sketches.join import join
from fastgame_beam.core.sketches.key_lists import discovers, distinct_keys, spelling
from fastgame_beam.core.sketches.kinds import Design, Terms
from fastgame_beam.core.sketches.linear import FIRST_LAYOUTS, LinearSketch
from fastgame_beam.core.sketches.means import means
from fastgame_beam.core.sketches.ranges import ranges
from fastgame_beam.core.sketches.sizing import Sketch
from fastgame_beam.core.sketches.vector import Vector

_LOG = logging.getLogger(__name__)


class _Private:
    def _start(
        self, sketch: LinearSketch, privacy: Privacy, horizon: int, key: bytes | None
    ) -> None:
        releases = [Release(sketch.kind, sketch, privacy.budget(horizon))]
        # A key may be repeating a run of an earlier version, and another rho is other noise.
        if key is None:
            privacy, releases = fitted(privacy, releases)
        elif sketch.layout not in FIRST_LAYOUTS:
            privacy, releases = fitted(privacy, releases, FIRST_EDITION)
        if note := precision_note(privacy, releases):
            _LOG.warning(note)
        self._privacy, self._releases = privacy, releases
        self._local = (
            LocalDiscovery(releases[0], sketch, key)
            if isinstance(sketch, Discovered)
            else LocalRelease(releases[0], key)
        )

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
    """A key of several fields is a tuple."""

    def _design(
        self,
        design: Callable[..., Design],
        keys: Iterable[object],
        sketch: Sketch | None,
        privacy: Privacy,
        horizon: int,
        noise_key: bytes | None,
    ) -> None:
        keys = list(keys) if isinstance(keys, np.ndarray) else keys
        listed: Any = keys if discovers(keys) else distinct_keys(keys)
        self._given = list(keys) if isinstance(keys, Sequence) else listed
        self._sketch = design(Terms(privacy.budget(horizon), sketch), key="key", keys=listed).sketch
        self._start(self._sketch, privacy, horizon, noise_key)

    def _add(
        self, step: int, keys: Iterable[object], values: ArrayLike | None, signs: ArrayLike
    ) -> None:
        if not isinstance(keys, str | bytes | np.ndarray):
            keys = keys if isinstance(keys, list) else list(keys)
            keys = [*map(spelling, keys)] if keys and isinstance(keys[0], tuple) else keys
        prints = _fingerprints(keys)
        if self._sketch.discovers:
            prints, short = spelt([*map(one_spelling, keys)])
            if not short.all():
                raise FastGameError(f"Key number {short.argmin()} has over {MAX_KEY_BYTES} bytes.")
        numbers = [] if values is None else [_numbers("values", values, (len(prints),))]
        owners, updates = self._sketch.extract(prints, numbers, 0)
        if np.ndim(signs):
            signs = checked_signs(signs, len(prints))[owners]
        self._local.add_at(step, updates, signs)

    def read(self, step: int, keys: Iterable[object] | None = None) -> dict[Any, Estimate]:
        """The answers for `keys`; by default for the listed ones, or those discovered so far."""
        if isinstance(keys, str | bytes):
            raise FastGameError(f"Give a list of keys, such as [{keys!r}].")
        if isinstance(self._local, LocalDiscovery):
            found = self._local.published(step)
            return (
                found
                if keys is None
                else {k: found[spelling(k)] for k in keys if spelling(k) in found}
            )
        asked = self._given if keys is None else list(keys)
        return dict(zip(asked, self._local.read(step, asked), strict=True))


class Counts(_ByKey):
    """Private running counts of the listed `keys`, or with a `sketch` of any key.

    With `keys="discover"`, a key is answered once its count is clear of the noise. A `noise_key`
    makes the noise repeatable. Never use one for two different streams.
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
        self._design(totals, keys, sketch, privacy, horizon, noise_key)

    def add(self, step: int, keys: Iterable[object], signs: ArrayLike = 1) -> None:
        """Adds one event for each key; a sign of -1 deletes."""
        self._add(step, keys, None, signs)


class _OfValues(_ByKey):
    def add(
        self, step: int, keys: Iterable[object], values: ArrayLike, signs: ArrayLike = 1
    ) -> None:
        self._add(step, keys, np.nan if values is None else values, signs)


class Sums(_OfValues):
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
        design = functools.partial(sums, value=("value", Bounds(*bounds)))
        self._design(design, keys, sketch, privacy, horizon, noise_key)


class Means(_OfValues):
    """Like `Sums`, giving the mean. Its interval widens to the bounds for a small count."""

    def __init__(
        self,
        keys: Iterable[object],
        *,
        bounds: tuple[float, float],
        privacy: Privacy,
        horizon: int,
        noise_key: bytes | None = None,
    ) -> None:
        design = functools.partial(means, value=("value", Bounds(*bounds)))
        self._design(design, keys, None, privacy, horizon, noise_key)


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
