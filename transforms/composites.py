"""The composites of one release each."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, ClassVar, NotRequired, Unpack

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.counts import sums, totals
from fastgame_beam.core.sketches.dimension import Dimension
from fastgame_beam.core.sketches.distinct import distinct
from fastgame_beam.core.sketches.join import join_size
from fastgame_beam.core.sketches.key_lists import Key
from fastgame_beam.core.sketches.kinds import Design, Terms
from fastgame_beam.core.sketches.means import means
from fastgame_beam.core.sketches.ranges import range_counts
from fastgame_beam.core.sketches.sizing import Sketch
from fastgame_beam.core.sketches.vector import vector_sum
from fastgame_beam.transforms.composite_base import EVENTS, Composite, SharedOptions
from fastgame_beam.transforms.inputs.elements.user_records import Field
from fastgame_beam.transforms.inputs.events.extraction import Feed
from fastgame_beam.transforms.planning.job_plan import Planned
from fastgame_beam.transforms.planning.unit import budget_for, resets_for, with_own_allowance

KeyFields = Field | list[Field] | list[str] | tuple[Field, ...] | None


class Options(SharedOptions):
    """The further arguments of a composite that has one release.

    Attributes:
        name: the `release` of its answers; by default its kind.
        allowance: in place of the unit's; for a sum, in its value's units.
        window: publishes totals over this long, in place of running ones.
        cells_per_key: how many adjacent cells share a Beam key. It changes no answer.
    """

    name: NotRequired[str]
    allowance: NotRequired[float | None]
    window: NotRequired[str | timedelta | None]
    cells_per_key: NotRequired[int | None]


class _Private(Composite):
    """One release, which spends the whole budget."""

    _sides: ClassVar[tuple[str, ...]] = ()
    _options: Options

    def __init__(
        self, options: Options, sketch: Sketch | None = None, per: str | timedelta | None = None
    ) -> None:
        super().__init__(options, Options.__annotations__)
        steps, unit = options["steps"], options.get("unit")
        self._terms = Terms(budget_for(options["privacy"], steps, 1.0, unit, per), sketch)
        self._resets = resets_for(steps, unit, per)

    def _prepare(self, design: Design, fields: dict[str, Field]) -> None:
        """`fields` says what each name in the design stands for."""
        options, name = self._options, self._options.get("name", design.sketch.kind)
        steps, window = options["steps"], options.get("window")
        budget, allowance = self._terms.budget, options.get("allowance")
        if allowance is not None:
            budget = with_own_allowance(budget, design.sketch, allowance)
        planned = Planned.of(
            name, design, budget, steps, window, options.get("cells_per_key"), self._resets
        )
        self._feeds = [Feed(name, *own, side=side) for side, own in enumerate(design.fields)]
        self._make_plan([planned], fields, {name: self._terms.shape.expected_events})

    def _feeds_by_input(self, names: set[str]) -> Mapping[str, Sequence[Feed]]:
        if names == {EVENTS}:
            return {EVENTS: self._feeds}
        if not names or names != set(self._sides[: len(self._feeds)]):
            sides = " (or `left` and `right`)" if self._sides else ""
            raise FastGameError(f"Give a PCollection, or a dict of `events`{sides} and `queries`.")
        return {name: [feed for feed in self._feeds if feed.key == name] for name in names}


class _ByKey(_Private):
    def _by_key(
        self, key: KeyFields, keys: Any, design: Callable[..., Design], **more: Field
    ) -> None:
        """Names the key's fields for `design`, which takes a key and the keys."""
        named: Key = None if key is None else "key"
        fields: dict[str, Any] = {} if key is None else {"key": key}
        if isinstance(key, list | tuple):
            own = [each if isinstance(each, str) else str(n) for n, each in enumerate(key)]
            fields = {f"key {name}": each for name, each in zip(own, key, strict=True)}
            if len(fields) < max(len(key), 2):
                raise FastGameError("A list for `key` must have two or more different fields.")
            named = (*fields,)
            if isinstance(keys, Mapping):
                keys = {f"key {name}": listed for name, listed in keys.items()}
        self._prepare(design(key=named, keys=keys), fields | more)


class PrivateCounts(_ByKey):
    """Running counts by `key`: of the listed `keys`, and with a `sketch` of any key asked.

    A field is a dotted name, or a function of the record. `key` is a field, a list of them, or None
    for one `total`. With `keys="discover"`, the keys that enough events share are published. See
    `Options` for the other arguments. An ad hoc query is a key, or a pair of a name and a key.
    """

    def __init__(
        self,
        key: KeyFields = None,
        keys: Iterable[object] = (),
        *,
        sketch: Sketch | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options, sketch)
        self._by_key(key, keys, functools.partial(totals, self._terms))


class PrivateSums(_ByKey):
    """Like `PrivateCounts`, adding each record's `value` clipped to `bounds`."""

    def __init__(
        self,
        key: KeyFields = None,
        keys: Iterable[object] = (),
        *,
        value: Field,
        bounds: tuple[float, float],
        sketch: Sketch | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options, sketch)
        design = functools.partial(sums, self._terms, ("value", Bounds(*bounds)))
        self._by_key(key, keys, design, value=value)


class PrivateMeans(_ByKey):
    """Like `PrivateSums`, giving the mean. Its interval widens to the bounds for a small count."""

    def __init__(
        self,
        key: KeyFields = None,
        keys: Iterable[object] = (),
        *,
        value: Field,
        bounds: tuple[float, float],
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options)
        design = functools.partial(means, self._terms, ("value", Bounds(*bounds)))
        self._by_key(key, keys, design, value=value)


class PrivateDistinctCounts(_ByKey):
    """Like `PrivateCounts`, counting each `unit` once on a key.

    With `per`, or else the unit's, it is the number seen so far in the current period.
    """

    def __init__(
        self,
        key: KeyFields = None,
        keys: Iterable[object] = (),
        *,
        per: str | timedelta | None = None,
        sketch: Sketch | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options, sketch, per)
        self._by_key(key, keys, functools.partial(distinct, self._terms))


class PrivateVectorSum(_Private):
    """The running sum of each record's `vector`, clipped to L2 norm `max_norm`.

    A vector is `size` numbers, or a mapping from entry to number. The `entries`, by default all,
    are released at every step. An ad hoc query is an entry.
    """

    def __init__(
        self,
        vector: Field,
        *,
        size: int,
        max_norm: float,
        entries: Iterable[int] | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options)
        design = vector_sum(self._terms, "vector", size, max_norm, entries)
        self._prepare(design, {"vector": vector})


class PrivateRangeCounts(_Private):
    """Running counts of records in rectangles, over one to three `dimensions` named by field.

    A rectangle maps dimensions to half-open `(low, high)`. The named `queries` are released at
    every step. An ad hoc query is a rectangle, or a pair of a name and a rectangle.
    """

    def __init__(
        self,
        dimensions: Mapping[str, Dimension],
        queries: Mapping[str, Mapping[str, Sequence[float | None]]] | None = None,
        *,
        basis: str = "haar",
        sketch: Sketch | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options, sketch)
        design = range_counts(self._terms, dimensions, queries, basis)
        fields: dict[str, Field] = {f"dimension {name}": name for name in dimensions}
        self._prepare(replace(design, fields=[(None, (*fields,))]), fields)


class PrivateJoinSize(_Private):
    """The running size of the join on the keys `left` and `right`; without `right`, the self-join.

    The input is a dict of `left` and `right` PCollections, or one PCollection whose records feed
    each side for which their key is not None; with `disjoint`, one that has both keys is left out.
    See `core.JoinSize` for the other arguments.
    """

    _sides = ("left", "right")

    def __init__(
        self,
        left: Field,
        right: Field | None = None,
        *,
        disjoint: bool = False,
        refresh_every: int = 1,
        sketch: Sketch | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(options, sketch)
        fields = {"left": left} if right is None else {"left": left, "right": right}
        terms = replace(self._terms, disjoint=disjoint)
        self._prepare(
            join_size(terms, "left", None if right is None else "right", refresh_every), fields
        )
