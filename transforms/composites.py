"""The transforms that users put into their own pipelines."""

import functools
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, ClassVar, NotRequired, TypedDict, Unpack

import apache_beam as beam
from apache_beam.transforms import window
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core.errors import FastGameError, one_of
from fastgame_beam.core.privacy.budget import Privacy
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
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.answers import Answer
from fastgame_beam.transforms.inputs import user_records
from fastgame_beam.transforms.inputs.extraction import Feed
from fastgame_beam.transforms.inputs.user_records import Field
from fastgame_beam.transforms.outputs.output_folder import Output, check_no_releases, claim
from fastgame_beam.transforms.outputs.release_files import ReleasedStep
from fastgame_beam.transforms.planning.begun import settled
from fastgame_beam.transforms.planning.job_plan import Plan, Planned, Run
from fastgame_beam.transforms.planning.unit import Unit, budget_for, resets_for, with_own_allowance
from fastgame_beam.transforms.stages.graph import ReleaseSteps, typed
from fastgame_beam.transforms.stages.sink import bounded_sink, live_sink
from fastgame_beam.transforms.storage import folder_path

KeyFields = Field | list[Field] | list[str] | tuple[Field, ...] | None

_KEYS_IN_USE: weakref.WeakKeyDictionary[Any, set[tuple[str, str]]] = weakref.WeakKeyDictionary()


class Options(TypedDict):
    """The arguments that every composite takes.

    Attributes:
        steps: when to release.
        privacy: this transform's whole budget. Two transforms spend two budgets.
        name: the `release` of its answers; by default its kind.
        sign: a field that holds +1 to insert or -1 to delete.
        unit: protects a person in place of one event.
        allowance: in place of the unit's; for a sum, in its value's units.
        window: publishes totals over this long, in place of running ones.
        output: also writes each step to a folder, once.
        key_file: a file with the noise key, which makes the noise repeatable. Never use one for
            two different streams. Without it, keys are drawn and kept in Beam state.
        cells_per_key: how many adjacent cells share a Beam key. It changes no answer.
    """

    steps: Steps
    privacy: Privacy
    name: NotRequired[str]
    sign: NotRequired[Field | None]
    unit: NotRequired[Unit | None]
    allowance: NotRequired[float | None]
    window: NotRequired[str | timedelta | None]
    output: NotRequired[Output | None]
    key_file: NotRequired[str | os.PathLike[str] | None]
    cells_per_key: NotRequired[int | None]


def _answers(released: ReleasedStep, stamp: bool) -> Iterator[Any]:
    at = Timestamp(micros=released.end - 1)
    return (window.TimestampedValue(row, at) if stamp else row for row in released.rows())


def _in_one_window(collection: Any, label: str) -> Any:
    """One budget covers the whole stream, so windows are dropped, never released one by one."""
    if collection.windowing.is_default():
        return collection
    windows = collection.windowing.windowfn
    if type(windows) not in (window.GlobalWindows, window.FixedWindows, window.Sessions):
        raise FastGameError(
            f"{type(windows).__name__} can put one record in several windows, and it would count "
            "once for each. Apply this transform before the windowing; its `window` argument "
            "gives sliding totals."
        )
    return collection | label >> beam.WindowInto(window.GlobalWindows())


class _Private(beam.PTransform):
    """Takes timestamped records, or a dict of them as `events` and ad hoc `queries`.

    Gives `Answer`s in the global window. Input in fixed or session windows is merged into one
    stream under one budget; other windows are refused.
    """

    _sides: ClassVar[tuple[str, ...]] = ()

    def __init__(self, options: Options, per: str | timedelta | None = None) -> None:
        super().__init__()
        for name in options:
            one_of("argument", name, Options.__annotations__)
        for name, kind in (("steps", Steps), ("privacy", Privacy)):
            if not isinstance(options.get(name), kind):
                raise FastGameError(f"Give `{name}={kind.__name__}(...)`.")
        self._options = options
        self._budget = budget_for(
            options["privacy"], options["steps"], 1.0, options.get("unit"), per
        )
        self._resets = resets_for(options["steps"], options.get("unit"), per)

    def _prepare(self, design: Design, fields: dict[str, Field]) -> None:
        """`fields` says what each name in the design stands for."""
        options, name = self._options, self._options.get("name", design.sketch.kind)
        steps, unit, sign = options["steps"], options.get("unit"), options.get("sign")
        window = options.get("window")
        budget, allowance = self._budget, options.get("allowance")
        if allowance is not None:
            budget = with_own_allowance(budget, design.sketch, allowance)
        planned = Planned.of(
            name, design, budget, steps, window, options.get("cells_per_key"), self._resets
        )
        unit_name = None
        if unit:
            unit_name = unit.field if isinstance(unit.field, str) else "unit"
            unit_name += "_" * (unit_name in (*fields, user_records.SIGN))
            fields[unit_name] = unit.field
        if sign is not None:
            fields[user_records.SIGN] = sign
        for label, field in fields.items():
            if not (isinstance(field, str) or callable(field)):
                raise FastGameError(f"`{label}` must be a field's name or a function of a record.")
        self._plan = Plan(
            steps,
            options["privacy"],
            (planned,),
            unit and replace(unit, field=str(unit_name)),
            sign is not None,
            options.get("output"),
        )
        self._fields = fields
        self._feeds = [Feed(name, *own, side=side) for side, own in enumerate(design.fields)]

    def expand(self, records: Any) -> Any:
        given = records if isinstance(records, Mapping) else {"events": records}
        sources = set(given) - {"queries"}
        if sources != {"events"} and (
            not sources or sources != set(self._sides[: len(self._feeds)])
        ):
            sides = " (or `left` and `right`)" if self._sides else ""
            raise FastGameError(f"Give a PCollection, or a dict of `events`{sides} and `queries`.")
        plan, parts = self._plan, []
        for side in sorted(sources):
            feeds, fields = self._feeds, self._fields
            if side != "events":
                feeds = [feed for feed in feeds if feed.key == side]
                fields = {k: v for k, v in fields.items() if k == side or k not in self._sides}
            for field in fields.values():
                user_records.check_field(given[side].element_type, field)
            merged = _in_one_window(given[side], f"Unwindow {side}")
            batched = beam.ParDo(user_records.RecordsToEvents(side, plan, feeds, fields))
            parts.append(
                merged
                | f"Batch {side}" >> batched.with_outputs(user_records.ACCOUNTS, main="events")
            )
        inputs = {}
        for name in ("events", user_records.ACCOUNTS):
            own = [typed(part[name], bytes) for part in parts]
            inputs[name] = (own | name.title() >> beam.Flatten()) if len(own) > 1 else own[0]
        if "queries" in given:
            if (release := plan.releases[0].release).subtracts or release.sketch.discovers:
                raise FastGameError(
                    "A `window`, a `per` or discovered keys allow only standing queries."
                )
            asked = _in_one_window(given["queries"], "Unwindow queries")
            inputs["queries"] = asked | "Check queries" >> beam.FlatMap(
                user_records.pack_query, plan
            )
        elif not plan.releases[0].publishes and not plan.snapshot_every:
            raise FastGameError("Nothing is asked. Give standing or ad hoc queries, or snapshots.")

        bounded = all(collection.is_bounded for collection in given.values())
        plan = settled(plan, bounded=bounded, keyed=self._options.get("key_file") is not None)
        run = self._run(inputs["events"].pipeline)
        if plan.output and run.on_start and not bounded:  # a bounded input is judged first
            run = replace(run, on_start=functools.partial(claim, plan.output, plan.manifest()))
        steps = (inputs | "Release" >> ReleaseSteps(plan, run))["steps"]
        released = bounded_sink(steps, plan) if bounded else live_sink(steps, plan, plan.manifest())
        # A live answer keeps the time of its release, or it could be late for the next stage.
        return released | "Answers" >> beam.FlatMap(_answers, bounded).with_output_types(Answer)

    def _run(self, pipeline: Any) -> Run:
        plan, given = self._plan, self._options.get("key_file")
        key_file = None if given is None else folder_path(given)
        claims = {("output", plan.output.path)} if plan.output else set()
        claims |= {(plan.releases[0].release.name, key_file)} if key_file else set()
        if claims & (in_use := _KEYS_IN_USE.setdefault(pipeline, set())):
            raise FastGameError(
                "Two transforms share an `output`, or share a `key_file` and a `name` and so "
                "their noise. Give each its own."
            )
        in_use |= claims
        on_start = functools.partial(check_no_releases, plan.output.path) if plan.output else None
        return Run(key_file, on_start=on_start)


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
        super().__init__(options)
        self._by_key(key, keys, functools.partial(totals, Terms(self._budget, sketch)))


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
        super().__init__(options)
        design = functools.partial(sums, Terms(self._budget, sketch), ("value", Bounds(*bounds)))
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
        design = functools.partial(means, Terms(self._budget), ("value", Bounds(*bounds)))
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
        super().__init__(options, per)
        self._by_key(key, keys, functools.partial(distinct, Terms(self._budget, sketch)))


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
        design = vector_sum(Terms(self._budget), "vector", size, max_norm, entries)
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
        super().__init__(options)
        design = range_counts(Terms(self._budget, sketch), dimensions, queries, basis)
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
        super().__init__(options)
        fields = {"left": left} if right is None else {"left": left, "right": right}
        terms = Terms(self._budget, sketch, disjoint=disjoint)
        self._prepare(
            join_size(terms, "left", None if right is None else "right", refresh_every), fields
        )
