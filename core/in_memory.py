"""Private running counts, sums, means, vectors, ranges and joins, for use without Beam.

Each class is one *release*: a statistic that can be read at every step (such as a day) under one
privacy budget. They suit notebooks and tests, and use the same noise as a pipeline.

Every class protects one event, which is one entry of a list given to `add`. Steps count from 1.
Events may be added in any order of steps until their step is read, and steps are read in order.
A refused call raises `FastGameError` and changes nothing.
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
    """Holds one release with its noise, and states its guarantee."""

    def _start(
        self, sketch: LinearSketch, privacy: Privacy, horizon: int, key: bytes | None
    ) -> None:
        """Fits rho to the requested guarantee, and sets up the counters and their noise.

        `sketch` is the layout of the counters, and `key` is the user's noise key, if any.
        """
        releases = [Release(sketch.kind, sketch, privacy.budget(horizon))]
        # A given key may be repeating a run of an earlier version, and another rho is other noise.
        # So such a release gets the rho that the first version with its layout gave it. For the
        # oldest layouts, `FIRST_LAYOUTS`, that is the rho as given, with no fitting.
        if key is None:
            privacy, releases = fitted(privacy, releases)
        elif sketch.layout not in FIRST_LAYOUTS:
            privacy, releases = fitted(privacy, releases, FIRST_EDITION)
        if note := precision_note(privacy, releases):
            _LOG.warning(note)
        self._privacy = privacy
        self._releases = releases
        self._local: LocalRelease
        if isinstance(sketch, Discovered):
            self._local = LocalDiscovery(releases[0], sketch, key)
        else:
            self._local = LocalRelease(releases[0], key)

    @property
    def guarantee(self) -> Guarantee:
        """The `epsilon` and `delta` of all reads together, with finite precision counted."""
        return guarantee(self._privacy, self._releases)


def _fingerprints(keys: Iterable[object]) -> Words:
    """Returns the fingerprint of each event's key, and refuses what cannot be a key."""
    if isinstance(keys, str | bytes):
        raise FastGameError(f"Give a list of keys, one an event, such as [{keys!r}].")
    listed = keys if isinstance(keys, list | tuple | np.ndarray) else list(keys)
    prints, valid = fingerprints(listed)
    if not valid.all():
        raise FastGameError(f"Key number {valid.argmin()} is null, NaN or no single value.")
    return prints


def _numbers(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Returns the argument `name` as finite floats of the given shape, in which -1 is any size."""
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
    """What counts, sums and means share. A key of several fields is a tuple."""

    def _design(
        self,
        design: Callable[..., Design],
        keys: Iterable[object],
        sketch: Sketch | None,
        privacy: Privacy,
        horizon: int,
        noise_key: bytes | None,
    ) -> None:
        """Builds the counters with `design`, such as `totals` or `means`, and starts the noise."""
        keys = list(keys) if isinstance(keys, np.ndarray) else keys
        listed: Any = keys if discovers(keys) else distinct_keys(keys)
        # `read` returns its answers under the keys as the user wrote them.
        self._given = list(keys) if isinstance(keys, Sequence) else listed
        self._sketch = design(Terms(privacy.budget(horizon), sketch), key="key", keys=listed).sketch
        self._start(self._sketch, privacy, horizon, noise_key)

    def _add(
        self, step: int, keys: Iterable[object], values: ArrayLike | None, signs: ArrayLike
    ) -> None:
        """Checks and hashes the events' keys, and adds the events whose keys the release counts."""
        if not isinstance(keys, str | bytes | np.ndarray):
            keys = keys if isinstance(keys, list) else list(keys)
            keys = [*map(spelling, keys)] if keys and isinstance(keys[0], tuple) else keys
        prints = _fingerprints(keys)
        if self._sketch.discovers:
            prints, short = spelt([*map(one_spelling, keys)])
            if not short.all():
                raise FastGameError(f"Key number {short.argmin()} has over {MAX_KEY_BYTES} bytes.")
        numbers = [] if values is None else [_numbers("values", values, (len(prints),))]
        # `owners` gives each update's event. An event with an unlisted key has no update.
        owners, updates = self._sketch.extract(prints, numbers, 0)
        if np.ndim(signs):
            signs = checked_signs(signs, len(prints))[owners]
        self._local.add_at(step, updates, signs)

    def read(self, step: int, keys: Iterable[object] | None = None) -> dict[Any, Estimate]:
        """Returns the answers for all events up to a step, by key.

        Reading the latest step again gives the same answers, and costs nothing.

        Args:
            step: from the last step that was read, up to `horizon`.
            keys: the keys to answer; by default the listed ones, or all those discovered so far.
                A key that has not been discovered is left out of the result.
        """
        if isinstance(keys, str | bytes):
            raise FastGameError(f"Give a list of keys, such as [{keys!r}].")
        if isinstance(self._local, LocalDiscovery):
            found = self._local.published(step)
            if keys is None:
                return found
            return {key: found[spelling(key)] for key in keys if spelling(key) in found}
        asked = self._given if keys is None else list(keys)
        return dict(zip(asked, self._local.read(step, asked), strict=True))


class Counts(_ByKey):
    """Private running counts by key.

    Give a public list of `keys`, or a `sketch` to count any key. With `keys="discover"`, a key is
    answered once its noisy count passes a threshold, which is known as partition selection.
    `read` returns an `Estimate` for each key, and `guarantee` states the privacy of all reads.

    Args:
        keys: the public list of keys, or `"discover"`. Events with other keys are left out.
        privacy: the budget of all reads together.
        horizon: the last step that can be read. A longer horizon has more noise.
        sketch: a CountSketch shape, to count any key. Then `keys` only says what `read` answers.
        noise_key: makes the noise repeatable, as from `new_noise_key`. By default it is fresh.
            Never use one key for two different streams: that reveals their difference exactly.

    Example:
        >>> from fastgame_beam.core import Counts, Privacy
        >>> votes = Counts(["yes", "no"], privacy=Privacy(epsilon=1, delta=1e-6), horizon=30)
        >>> votes.add(1, ["yes"] * 900 + ["no"] * 100)
        >>> answers = votes.read(1)
        >>> round(answers["yes"].stddev)
        12
        >>> abs(answers["yes"].estimate - 900) < 100
        True
        >>> votes.guarantee
        Guarantee(epsilon=1.0, delta=1e-06)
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
        """Adds one event for each key.

        Args:
            step: the step that the events belong to. It must not have been read yet.
            keys: each event's key: text, a number, or a tuple for a key of several fields.
            signs: +1 inserts and -1 deletes. Give one for all events, or one for each.
        """
        self._add(step, keys, None, signs)


class _OfValues(_ByKey):
    def add(
        self, step: int, keys: Iterable[object], values: ArrayLike, signs: ArrayLike = 1
    ) -> None:
        """Adds one event for each key.

        Args:
            step: the step that the events belong to. It must not have been read yet.
            keys: each event's key: text, a number, or a tuple for a key of several fields.
            values: each event's finite value, which is clipped to the bounds.
            signs: +1 inserts and -1 deletes. Give one for all events, or one for each.
        """
        # To `_add`, None means a plain count. NaN gets missing values refused instead.
        self._add(step, keys, np.nan if values is None else values, signs)


class Sums(_OfValues):
    """Private running sums by key, of values that are clipped to public bounds.

    The noise grows with the larger bound. `read` returns an `Estimate` for each key.

    Args:
        keys: the public list of keys, or `"discover"`. Events with other keys are left out.
        bounds: the least and the greatest value. Never take them from the private data.
        privacy: the budget of all reads together.
        horizon: the last step that can be read. A longer horizon has more noise.
        sketch: a CountSketch shape, to count any key. Then `keys` only says what `read` answers.
        noise_key: makes the noise repeatable, as from `new_noise_key`. By default it is fresh.
            Never use one key for two different streams: that reveals their difference exactly.

    Example:
        >>> from fastgame_beam.core import Privacy, Sums
        >>> sales = Sums(["tea"], bounds=(0, 10), privacy=Privacy(rho=0.5), horizon=30)
        >>> sales.add(1, ["tea"] * 1001, [4.0] * 1000 + [5000.0])  # the last counts as 10
        >>> abs(sales.read(1)["tea"].estimate - 4010) < 250
        True
    """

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
    """Private running means by key, of values that are clipped to public bounds.

    `read` returns an `Estimate` for each key. Its interval narrows as the key's events grow in
    number, and is as wide as the bounds while they are few.

    Args:
        keys: the public list of keys, or `"discover"`. Events with other keys are left out.
        bounds: the least and the greatest value. Never take them from the private data.
        privacy: the budget of all reads together.
        horizon: the last step that can be read. A longer horizon has more noise.
        noise_key: makes the noise repeatable, as from `new_noise_key`. By default it is fresh.
            Never use one key for two different streams: that reveals their difference exactly.

    Example:
        >>> from fastgame_beam.core import Means, Privacy
        >>> stars = Means(["film"], bounds=(1, 5), privacy=Privacy(rho=0.5), horizon=30)
        >>> stars.add(1, ["film"] * 10_000, [3, 5] * 5000)
        >>> round(stars.read(1)["film"].estimate, 1)
        4.0
    """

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
    """A private running sum of vectors, each clipped in L2 norm.

    `read` returns an `Estimate` for each entry. Noise is drawn only for the entries that are read,
    so a long, sparse vector is cheap.

    Args:
        size: the number of entries.
        max_norm: a vector with a larger L2 norm is scaled down to this.
        privacy: the budget of all reads together.
        horizon: the last step that can be read. A longer horizon has more noise.
        noise_key: makes the noise repeatable, as from `new_noise_key`. By default it is fresh.
            Never use one key for two different streams: that reveals their difference exactly.

    Example:
        >>> from fastgame_beam.core import Privacy, VectorSum
        >>> total = VectorSum(3, max_norm=1, privacy=Privacy(rho=0.5), horizon=30)
        >>> for _ in range(100):
        ...     total.add(1, [3, 0, 4])  # counts as [0.6, 0, 0.8]
        >>> abs(total.read(1, entries=[2])[2].estimate - 80) < 25
        True
    """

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
        """Adds one event.

        Args:
            step: the step that the event belongs to. It must not have been read yet.
            vector: `size` numbers, or a mapping from entry to number.
        """
        self._local.add_at(step, self._sketch.updates(vector))

    def read(self, step: int, entries: Iterable[int] | None = None) -> dict[int, Estimate]:
        """Returns the running totals at a step, by entry.

        Args:
            step: from the last step that was read, up to `horizon`.
            entries: the entries to answer, counted from 0; by default all.
        """
        asked = range(self._sketch.size) if entries is None else list(entries)
        return dict(zip(asked, self._local.read(step, asked), strict=True))


class RangeCounts(_Private):
    """Private running counts of points in rectangles of one to three dimensions.

    `read` returns an `Estimate` for any rectangle, and further rectangles cost no more privacy.
    With `horizon=1`, it is a structure for a data set that does not change.

    Args:
        dimensions: the name of each dimension, with its public bounds and bins.
        privacy: the budget of all reads together.
        horizon: the last step that can be read. A longer horizon has more noise.
        basis: `"haar"`, or `"dyadic"` for the paper's basis, which has more error.
        sketch: the shape of the parts that are too large to hold exactly; by default chosen.
        noise_key: makes the noise repeatable, as from `new_noise_key`. By default it is fresh.
            Never use one key for two different streams: that reveals their difference exactly.

    Example:
        >>> from fastgame_beam.core import Dimension, Privacy, RangeCounts
        >>> axes = {"age": Dimension(0, 100, 20), "hours": Dimension(0, 80, 16)}
        >>> people = RangeCounts(axes, privacy=Privacy(rho=0.5), horizon=30)
        >>> people.add(1, [(25, 40)] * 2000 + [(70, 0)] * 1000)
        >>> working = people.read(1, {"age": [20, 65], "hours": [20, None]})
        >>> abs(working.estimate - 2000) < 8 * working.stddev < 400
        True
    """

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
        """Adds one event for each point. A point outside the bounds is left out.

        Args:
            step: the step that the events belong to. It must not have been read yet.
            points: a row for each event, with a number for each dimension, in their order.
            signs: +1 inserts and -1 deletes. Give one for all events, or one for each.
        """
        columns = _numbers("points", points, (-1, len(self._sketch.dimensions))).T
        updates, counted = self._sketch.updates(list(columns))
        self._local.add_at(step, updates, signs, counted)

    def read(self, step: int, rectangle: Mapping[str, Sequence[float | None]]) -> Estimate:
        """Returns the number of points in a rectangle, of all events up to a step.

        Args:
            step: from the last step that was read, up to `horizon`.
            rectangle: by dimension, a half-open `[low, high]` in the data's units. Each end moves
                to the nearest bin edge. None leaves an end open, and a dimension that is not named
                is taken whole.
        """
        return self._local.read(step, [rectangle])[0]


class JoinSize(_Private):
    """The private running size of the join of two relations on their keys.

    That is the number of pairs of a left and a right event with the same key. `read` returns one
    `Estimate`, whose error covers both the noise and the sketch's hash collisions.

    Args:
        privacy: the budget of all reads together.
        horizon: the last step that can be read. A longer horizon has more noise.
        self_join: join the left side with itself, which gives the sum of its keys' squared counts.
        disjoint: a promise that no event is added to both sides, which halves the noise's variance.
        refresh_every: read only one bucket in this many at each step. That is faster, and answers
            lag by fewer than so many steps.
        sketch: the CountSketch's shape; by default chosen.
        noise_key: makes the noise repeatable, as from `new_noise_key`. By default it is fresh.
            Never use one key for two different streams: that reveals their difference exactly.

    Example:
        >>> from fastgame_beam.core import JoinSize, Privacy
        >>> pairs = JoinSize(privacy=Privacy(rho=0.5), horizon=30)
        >>> pairs.add(1, left=["a"] * 2000, right=["a"] * 1000)
        >>> abs(pairs.read(1).estimate - 2_000_000) < 200_000
        True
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
        """Adds one event for each key of each side.

        Args:
            step: the step that the events belong to. It must not have been read yet.
            left: the keys of the left relation's events.
            right: those of the right relation's. A self-join has none.
            signs: +1 inserts and -1 deletes. Give one for all events, or one for each: first the
                left ones, then the right.
        """
        sides = [
            self._sketch.updates(_fingerprints(keys), i) for i, keys in enumerate((left, right))
        ]
        if self._sketch.sides == 1 and len(sides[1]):
            raise FastGameError("A self-join has only a left side.")
        self._local.add_at(step, np.concatenate(sides), signs)

    def read(self, step: int) -> Estimate:
        """Returns the join's size at a step, from the last that was read up to `horizon`."""
        return self._local.read(step, [None])[0]
