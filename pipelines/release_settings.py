"""Reads one entry of a job file's `releases`."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from fastgame_beam.core.bases import BASES
from fastgame_beam.core.budget import Budget
from fastgame_beam.core.counts import distinct_keys, keyed_totals
from fastgame_beam.core.dimension import Dimension
from fastgame_beam.core.errors import suggest
from fastgame_beam.core.fixed_point import Bounds
from fastgame_beam.core.join import join
from fastgame_beam.core.ranges import ranges
from fastgame_beam.core.release import Release
from fastgame_beam.core.sizing import DEFAULT_EVENTS, Sketch
from fastgame_beam.core.sketch import LinearSketch
from fastgame_beam.core.steps import Steps
from fastgame_beam.pipelines.input_settings import read_where
from fastgame_beam.pipelines.settings import Setting
from fastgame_beam.transforms.events import Feed
from fastgame_beam.transforms.inputs.spec import Input
from fastgame_beam.transforms.inputs.where import Where
from fastgame_beam.transforms.plan import Planned, block_size, window_steps

_COMMON = ("kind", "share", "where", "input", "sketch", "window", "cells_per_key")
_OWN = {
    "counts": ("key", "keys"),
    "sums": ("key", "keys", "value"),
    "ranges": ("basis", "dimensions", "queries"),
    "join": ("left", "right", "refresh_every"),
}

# Gives the input that a release or a side names, or else the one that it inherits.
InputOf = Callable[[Setting, Input | None], Input]


@dataclass(frozen=True)
class ReleaseSettings:
    """`fixed` is what the user stated that cannot change once a step is out, by its key."""

    planned: Planned
    feeds: list[tuple[Input, Feed]]
    fixed: dict[str, Any]
    notes: list[str]
    expected_events: int


def read_release(
    name: str, setting: Setting, steps: Steps, budget: Budget, input_of: InputOf, base: Input | None
) -> ReleaseSettings:
    setting.allow(*_COMMON, *dict.fromkeys(key for keys in _OWN.values() for key in keys))
    kind = setting["kind"].choice(tuple(_OWN))
    for key, value in setting.entries().items():
        if key not in (*_COMMON, *_OWN[kind]):
            value.refuse(f"does not apply to `kind: {kind}`. {suggest(key, _OWN[kind])}")
    reader = _Reader(name, setting, budget, input_of, base)
    with setting.blamed():
        read = {"ranges": reader.ranges, "join": reader.join}.get(kind, reader.totals)
        sketch, queries = read()
        window = setting.get("window", lambda value: _window(value, steps)) or 0
        per_key = setting.get("cells_per_key", Setting.integer)
        release = Release(name, sketch, budget, window)
        planned = Planned(release, tuple(queries), block_size(sketch, per_key), "window" in setting)
    fixed = {"kind": kind, "window": window, "cells_per_key": per_key, **reader.fixed}
    for _, feed in reader.feeds:
        side = f"{('left', 'right')[feed.side]}." if kind == "join" else ""
        fixed |= {side + key: value for key, value in feed.describe().items()}
    if window:  # a window remembers the past of its standing queries only
        fixed["queries of a window"] = dict(queries)
    return ReleaseSettings(planned, reader.feeds, fixed, reader.notes, reader.expected_events)


def _window(setting: Setting, steps: Steps) -> int:
    with setting.blamed():
        return window_steps(setting.text(), steps)


def _end(setting: Setting) -> float | None:
    """One end of a range; null or an infinity leaves it open."""
    unbounded = ("null", "~", ".inf", "-.inf", "+.inf", "inf", "-inf")
    if setting.value is None or setting.text().lower() in unbounded:
        return None
    return setting.number()


def _shared_settings(input: Input) -> Input:
    """What disjoint sides must have in common. The rest is checked on each file that both read."""
    schemas = input.schemas if input.live else ()
    return replace(input, paths=(), quoting=None, schemas=schemas, same_bytes=None)


class _Reader:
    def __init__(
        self, name: str, setting: Setting, budget: Budget, input_of: InputOf, base: Input | None
    ) -> None:
        self._name, self._setting, self._budget = name, setting, budget
        self._input_of, self._base = input_of, base
        self.feeds: list[tuple[Input, Feed]] = []
        self.fixed: dict[str, Any] = {}
        self.notes: list[str] = []

    @property
    def expected_events(self) -> int:
        return min(max(input.expected_events or DEFAULT_EVENTS for input, _ in self.feeds), 10**15)

    def totals(self) -> tuple[LinearSketch, list[tuple[str, Any]]]:
        setting, bounds, values = self._setting, None, ()
        if setting["kind"].choice(tuple(_OWN)) == "sums":
            value = setting["value"].allow("field", "min", "max")
            with value.blamed():
                bounds = Bounds(value["min"].number(), value["max"].number())
            values = (value["field"].text(),)  # type: ignore[assignment]
            self.fixed["value"] = asdict(bounds)
        self._feed(key=setting["key"].text(), values=values)
        keys: tuple[str, ...] = ()
        if "keys" in setting:
            with setting["keys"].blamed():
                keys = distinct_keys([key.text() for key in setting["keys"].items()])
        sketch = self._sketch() if "sketch" in setting else None
        self.fixed["keys"] = None if sketch else sorted(keys)
        return keyed_totals(self._budget, keys, sketch, bounds), [(key, key) for key in keys]

    def ranges(self) -> tuple[LinearSketch, list[tuple[str, Any]]]:
        setting, dimensions = self._setting, {}
        for field, axis in setting["dimensions"].entries().items():
            axis.allow("min", "max", "bins")
            with axis.blamed():
                ends = axis["min"].number(), axis["max"].number()
                dimensions[field] = Dimension(*ends, axis["bins"].integer())
        basis = setting.get("basis", lambda value: value.choice(tuple(BASES))) or "haar"
        self._feed(values=tuple(dimensions))
        self.fixed |= {"basis": basis, "dimensions": [*map(asdict, dimensions.values())]}
        sketch = ranges(self._budget, dimensions, basis, self._sketch())
        queries = []
        for name, rectangle in (setting.get("queries", Setting.entries) or {}).items():
            asked = {
                field: [_end(end) for end in interval.items()]
                for field, interval in rectangle.allow(*dimensions).entries().items()
            }
            with rectangle.blamed():
                queries.append((name, sketch.query(asked)))
            self.notes += [f"{rectangle.name}: {note}" for note in sketch.moved_edges(asked)]
        return sketch, queries

    def join(self) -> tuple[LinearSketch, list[tuple[str, Any]]]:
        setting = self._setting
        sides = [setting["left"], *([setting["right"]] if "right" in setting else [])]
        for index, side in enumerate(sides):
            side.allow("key", "where", "input")
            self._feed(side, key=side["key"].text(), side=index)
        (left_input, left), (right_input, right) = self.feeds[0], self.feeds[-1]
        # Two inputs may be the same files, read in different ways. So sides are known to be
        # disjoint only by their filters, and only if they read alike.
        alike = _shared_settings(left_input) == _shared_settings(right_input)
        disjoint = len(sides) == 2 and alike and left.where.excludes(right.where)
        self.fixed["sides that no record shares"] = disjoint
        every = self.fixed["refresh_every"] = setting.get("refresh_every", Setting.integer)
        every = 1 if every is None else every
        return join(self._budget, self._sketch(), len(sides), disjoint, every), [("size", None)]

    def _feed(self, own: Setting | None = None, **fields: Any) -> None:
        """A side of a join takes the release's `input` and `where`, and adds its `own`."""
        levels = [self._setting, *([own] if own else [])]
        input, where = self._base, Where()
        for level in levels:
            if "input" in level or level is levels[-1]:
                input = self._input_of(level, input)
            if "where" in level:
                more = read_where(level["where"])
                if both := set(more.fields) & set(where.fields):
                    level["where"].refuse(f"`{both.pop()}` is in the release's `where` too.")
                where = Where.of(dict(where.conditions + more.conditions))
        assert input is not None
        self.feeds.append((input, Feed(self._name, where=where, **fields)))

    def _sketch(self) -> Sketch:
        setting, shape = self._setting, {}
        if "sketch" in setting:
            setting = setting["sketch"].allow("rows", "width")
            shape = {key: value.integer() for key, value in setting.entries().items()}
        self.fixed["sketch"] = shape
        with setting.blamed():
            return Sketch(**shape, expected_events=self.expected_events)
