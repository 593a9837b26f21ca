"""Reads `releases`, for a job file and for `PrivateReleases`."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fastgame_beam.core.errors import FastGameError, finite_number, suggest
from fastgame_beam.core.privacy.budget import Budget
from fastgame_beam.core.settings import Setting
from fastgame_beam.core.sketches.kinds import KINDS, Kind, Terms
from fastgame_beam.core.sketches.sizing import DEFAULT_EVENTS, Sketch
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.inputs.events.extraction import Feed
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.where import Where
from fastgame_beam.transforms.planning.job_plan import Planned
from fastgame_beam.transforms.planning.unit import Unit, resets_for, with_own_allowance
from fastgame_beam.transforms.settings.filters import read_where

MAX_RELEASES = 100
MAX_JOB_CELLS = 2**27
_COMMON = (
    "kind",
    "share",
    "from_reserve",
    "where",
    "input",
    "sketch",
    "window",
    "cells_per_key",
    "allowance",
    "per",
)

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


def read_shares(releases: Setting, reserve: float) -> dict[str, float]:
    if not 1 <= len(releases.entries()) <= MAX_RELEASES:
        releases.refuse(f"must name from 1 to {MAX_RELEASES} releases.")
    if len({name.casefold() for name in releases.entries()}) < len(releases.entries()):
        releases.refuse("has names that differ only in case. Rename one.")
    weights, reserved = {}, {}
    for name, release in releases.entries().items():
        if "from_reserve" in release:
            reserved[name] = release["from_reserve"].number()
            if "share" in release or not 1e-9 <= reserved[name] <= 1:
                release["from_reserve"].refuse(
                    "must be a part of rho, such as 0.1, with no `share`."
                )
            if math.fsum(reserved.values()) > reserve * (1 + 1e-12):
                release["from_reserve"].refuse(
                    f"takes more than is left of a `privacy.reserve` of {reserve:g}. A reserve is "
                    "set when a job begins."
                )
            continue
        weights[name] = release["share"].number() if "share" in release else 1.0
        with release.blamed():
            if not 1e-9 <= finite_number("share", weights[name], positive=True) <= 1e9:
                raise FastGameError("`share` must be from 1e-9 to 1e9.")
    total = math.fsum(weights.values())
    return {name: weight / total * (1 - reserve) for name, weight in weights.items()} | reserved


def check_size(releases: Setting, planned: Sequence[Planned]) -> None:
    if (cells := sum(each.release.sketch.cells for each in planned)) > MAX_JOB_CELLS:
        releases.refuse(f"need {cells:,} cells; the limit is {MAX_JOB_CELLS:,}.")


def read_release(
    name: str,
    setting: Setting,
    steps: Steps,
    spend: Callable[..., Budget],
    unit: Unit | None,
    input_of: InputOf,
    base: Input | None,
    kinds: Mapping[str, Kind] = KINDS,
) -> ReleaseSettings:
    known = {name: (*kind.sides, *kind.readers) for name, kind in kinds.items()}
    setting.allow(*_COMMON, *dict.fromkeys(key for keys in known.values() for key in keys))
    kind = kinds[kind_name := setting["kind"].choice(tuple(kinds))]
    for key, value in setting.entries().items():
        if key not in (*_COMMON, *known[kind_name]):
            value.refuse(f"does not apply to `kind: {kind_name}`. {suggest(key, known[kind_name])}")
    for key, argument in [*inspect.signature(kind.design).parameters.items()][1:]:
        if argument.default is argument.empty and key not in setting:
            setting.refuse(f"`{key}` is missing. Add it.")
    sides = {
        key: setting[key].allow("key", "where", "input") for key in kind.sides if key in setting
    }
    own = {key: setting.get(key, read) for key, read in kind.readers.items() if key in setting}
    own |= {key: side["key"].text() for key, side in sides.items()}
    levels = [[setting, side] for side in sides.values()] or [[setting]]
    sources = [_source(each, input_of, base, steps) for each in levels]
    events = min(max(input.expected_events or DEFAULT_EVENTS for input, _ in sources), 10**15)
    shape = setting.get("sketch", lambda s: s.allow("rows", "width").each(Setting.integer))
    sketch = setting.get("sketch", lambda _: Sketch(**shape or {}, expected_events=events))
    window = setting.get("window", Setting.text)
    setting.get("window", lambda _: steps.length_of("window", str(window)))
    per_key, notes = setting.get("cells_per_key", Setting.integer), []
    budget = setting.get("per", lambda per: spend(per.text())) or spend()
    with setting.blamed():
        design = kind.design(Terms(budget, sketch, events, _disjoint(sources)), **own)
        for label, asked in design.queries if "queries" in setting else ():
            with (query := setting["queries"][label]).blamed():
                notes += [f"{query.name}: {note}" for note in design.sketch.query_notes(asked)]
        if (allowance := setting.get("allowance", Setting.number)) is not None:
            budget = with_own_allowance(budget, design.sketch, allowance)
        if "per" in setting and not (budget.allowance or design.sketch.once_per_unit):
            setting["per"].refuse("needs `privacy.unit` to have an `allowance`.")
        resets = resets_for(steps, unit, setting.get("per", Setting.text))
        planned = Planned.of(name, design, budget, steps, window, per_key, resets)

    calendar = planned.release.calendar
    fixed = {
        "kind": kind_name,
        "window": str(calendar[1]) if calendar else planned.release.window,
        "cells_per_key": per_key,
        **design.fixed,
    }
    fixed["sketch"] = shape or ({} if hasattr(design.sketch, "seed") else None)
    fixed |= {
        "allowance": allowance,
        "per": setting.get("per", lambda per: per.checked(steps.name_of)),
    }
    # A window remembers the past of its standing queries only. Listed keys are compared above.
    if planned.release.subtracts and not design.sketch.keys_apart:
        fixed["queries of a window"] = dict(planned.queries)
    feeds = []
    for side, ((input, where), fields) in enumerate(zip(sources, design.fields, strict=True)):
        feeds.append((input, feed := Feed(name, *fields, where, side)))
        prefix = f"{kind.sides[side]}." if sides else ""
        fixed |= {prefix + key: value for key, value in feed.describe().items()}
    return ReleaseSettings(planned, feeds, fixed, notes, events)


def _source(
    levels: list[Setting], input_of: InputOf, input: Input | None, steps: Steps
) -> tuple[Input, Where]:
    """A side takes the release's `input` and `where`, and adds its own."""
    for level in levels:
        if "input" in level or level is levels[-1]:
            input = input_of(level, input)
    assert input is not None
    where, zones = Where(), {input.timezone, steps.timezone or input.timezone}
    for level in levels:
        if "where" in level:
            more = read_where(level["where"], zones)
            if both := set(more.fields) & set(where.fields):
                level["where"].refuse(f"`{both.pop()}` is in the release's `where` too.")
            where = Where.of(dict(where.conditions + more.conditions))
    return input, where


def _disjoint(sources: list[tuple[Input, Where]]) -> bool:
    """Two inputs may be the same files. So only filters part two sides, and only if read alike."""
    (left_input, left), (right_input, right) = sources[0], sources[-1]
    alike = _shared_settings(left_input) == _shared_settings(right_input)
    return len(sources) == 2 and alike and left.excludes(right)


def _shared_settings(input: Input) -> Input:
    """What disjoint sides must have in common. The rest is checked on each file that both read."""
    schemas = input.schemas if input.live else ()
    return replace(input, paths=(), quoting=None, schemas=schemas, same_bytes=None)
