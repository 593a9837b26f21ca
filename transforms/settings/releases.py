"""Reads the `releases` section, for a job file and for `PrivateReleases`.

`read_releases` turns each entry into a `ReleaseSettings`, from which `build_plan` designs the
release. The keys that every release has are declared here. A kind's own keys come from its `Kind`.
A *side* is a stream of records that a release reads: a join has two, and any other release one.

A *release* is one published statistic, and its *kind* is what it measures, such as `counts`. Its
`share` is its weight in the privacy budget, rho. The *reserve* is the part of rho that is kept for
releases that are added later.
"""

import functools
import inspect
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from fastgame_beam.core.errors import FastGameError, finite_number, suggest
from fastgame_beam.core.settings import NUMBER, Option, Reader, Setting, mapping_schema
from fastgame_beam.core.sketches.key_lists import Key, key_fields, keys_as_written
from fastgame_beam.core.sketches.kinds import KINDS, Kind
from fastgame_beam.core.sketches.sizing import DEFAULT_EVENTS, Sketch
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.where import Where
from fastgame_beam.transforms.settings.filters import read_where
from fastgame_beam.transforms.settings.job_settings import ReleaseSettings, Side
from fastgame_beam.transforms.settings.key_files import keys_in_file
from fastgame_beam.transforms.settings.privacy import ALLOWANCE_SCHEMA, read_allowance

MAX_RELEASES = 100
INPUT_SCHEMA = {"allOf": [{"$ref": "#/definitions/input"}]}  # the job file's schema defines it
_MAX_EXPECTED_EVENTS = 10**15
_RESERVE_RULE = "must be a part of rho, such as 0.1, with no `share`."


def _read_share(setting: Setting) -> float:
    share = finite_number("share", setting.number(), positive=True)
    if not 1e-9 <= share <= 1e9:
        raise FastGameError("`share` must be from 1e-9 to 1e9.")
    return share


def _read_from_reserve(setting: Setting) -> float:
    if not 1e-9 <= setting.number() <= 1:
        setting.refuse(_RESERVE_RULE)
    return setting.number()


_RECORDS_OPTIONS = {
    "where": Option.deferred({"type": "object"}, "Which records count."),
    "input": Option.deferred(
        INPUT_SCHEMA, "Its own input. What this leaves out comes from the job's."
    ),
}
_SIDE_OPTIONS = {"key": Option.text("The field to join on.", required=True), **_RECORDS_OPTIONS}
_SIDE = Option.deferred(mapping_schema(_SIDE_OPTIONS), "One side of the join.")
_SKETCH_OPTIONS = {
    "rows": Option.integer("How many cells each key has."),
    "width": Option.integer("The cells in a row."),
}
# Each of these is the field of `ReleaseSettings` with the same name.
_PLAIN_OPTIONS = {
    "share": Option(_read_share, NUMBER, "Its weight in the budget. The default is 1."),
    "from_reserve": Option(_read_from_reserve, NUMBER, "The part of rho that it takes from there."),
    "window": Option.text("Such as 7d: a sliding total in place of the running one."),
    "cells_per_key": Option.integer("How many adjacent cells share a Beam key."),
    "allowance": Option(
        read_allowance, ALLOWANCE_SCHEMA, "Its own allowance or `auto`, in place of the unit's."
    ),
    "per": Option.text("Its own period, in place of the unit's."),
    "select": Option.choice(
        ("ever", "period"),
        "Whether a discovered key is judged by its count since the start, or in the period.",
    ),
    "min_count": Option.integer("A discovered key with a lower exact count is never published."),
}
_COMMON_OPTIONS = {
    "kind": Option.text("What is measured.", required=True),
    **_PLAIN_OPTIONS,
    **_RECORDS_OPTIONS,
    "sketch": Option.mapping(_SKETCH_OPTIONS, "A table of cells that keys share by hashing."),
}


def release_options(kind: Kind) -> dict[str, Reader]:
    """Every key that a release of this kind may have."""
    return {**_COMMON_OPTIONS, **dict.fromkeys(kind.sides, _SIDE), **kind.readers}


def required_keys(kind: Kind) -> list[str]:
    """The kind's own keys for which its design has no default."""
    _terms, *arguments = inspect.signature(kind.design).parameters.values()
    return [argument.name for argument in arguments if argument.default is argument.empty]


@dataclass(frozen=True)
class ReleaseContext:
    """The settings from the rest of the job that are needed to read a release.

    Attributes:
        input: what a release reads if it names no input of its own.
        input_of: gives the input that a release or a side names, or else the one that it inherits.
        reserve: the part of rho that releases may take with `from_reserve`.
    """

    steps: Steps
    input: Input | None
    input_of: Callable[[Setting, Input | None], Input]
    reserve: float = 0.0
    kinds: Mapping[str, Kind] = field(default_factory=lambda: KINDS)


def read_releases(setting: Setting, context: ReleaseContext) -> tuple[ReleaseSettings, ...]:
    """Reads each release, and checks their number, their names and their use of the reserve."""
    written = setting.entries()
    if not 1 <= len(written) <= MAX_RELEASES:
        setting.refuse(f"must name from 1 to {MAX_RELEASES} releases.")
    if len({name.casefold() for name in written}) < len(written):
        setting.refuse("has names that differ only in case. Rename one.")
    releases: list[ReleaseSettings] = []
    for name, release in written.items():
        releases.append(_read_release(name, release, context))
        taken = math.fsum(each.from_reserve or 0 for each in releases)
        if taken > context.reserve * (1 + 1e-12):
            release["from_reserve"].refuse(
                f"takes more than is left of a `privacy.reserve` of {context.reserve:g}. A reserve "
                "is set when a job begins."
            )
    return tuple(releases)


def _read_release(name: str, setting: Setting, context: ReleaseContext) -> ReleaseSettings:
    """Reads one release: its kind, that kind's arguments, its sides, its keys and its sketch."""
    kind_name = _read_kind(setting, context.kinds)
    kind = context.kinds[kind_name]
    given = setting.read(release_options(kind))
    if "from_reserve" in given and "share" in given:
        setting["from_reserve"].refuse(_RESERVE_RULE)
    if "window" in given:
        setting["window"].checked(functools.partial(context.steps.length_of, "window"))

    arguments = {key: given[key] for key in kind.readers if key in given}
    side_names = [key for key in kind.sides if key in given]
    for key in side_names:
        # The kind's design needs only the field on which each side joins.
        arguments[key] = setting[key].read(_SIDE_OPTIONS)["key"]
    sides = [_read_side(setting, key, context) for key in side_names]
    if not sides:
        sides = [_read_side(setting, None, context)]
    if "keys" in arguments:
        with setting["keys"].blamed():
            arguments["keys"] = _listed_keys(
                arguments.get("key"), arguments["keys"], sides[0].input
            )

    guess = max(side.input.expected_events or DEFAULT_EVENTS for side in sides)
    expected_events = min(guess, _MAX_EXPECTED_EVENTS)
    sketch = None
    if "sketch" in given:
        with setting["sketch"].blamed():
            sketch = Sketch(**given["sketch"], expected_events=expected_events)
    plain: dict[str, Any] = {key: given[key] for key in _PLAIN_OPTIONS if key in given}
    return ReleaseSettings(
        name=name,
        kind=kind_name,
        design=functools.partial(kind.design, **arguments),
        sides=tuple(sides),
        sketch=sketch,
        expected_events=expected_events,
        disjoint=_are_disjoint(sides),
        origin=setting,
        **plain,
    )


def _read_kind(setting: Setting, kinds: Mapping[str, Kind]) -> str:
    """Returns the kind's name. Refuses an unknown key, a key of another kind, and a missing key."""
    setting.allow(*dict.fromkeys(key for kind in kinds.values() for key in release_options(kind)))
    name = setting["kind"].choice(tuple(kinds))
    kind = kinds[name]
    for key, value in setting.entries().items():
        if key not in release_options(kind):
            hint = suggest(key, (*kind.sides, *kind.readers))
            value.refuse(f"does not apply to `kind: {name}`. {hint}")
    for key in required_keys(kind):
        if key not in setting:
            setting.refuse(f"`{key}` is missing. Add it.")
    return name


def _listed_keys(key: Key, keys: Any, input: Input) -> Any:
    """A release's `keys`, with any file read, and spelt as the input spells those of records."""
    if key is not None and isinstance(keys, os.PathLike):
        keys = keys_in_file(keys, key_fields(key), input.edition)
    return keys_as_written(key, keys, input.text_fields)


def _read_side(release: Setting, name: str | None, context: ReleaseContext) -> Side:
    """Reads a release's input and filter. A join's side, by `name`, adds its own to those."""
    levels = [release] if name is None else [release, release[name]]
    inherited = context.input
    if name is not None and "input" in release:
        inherited = context.input_of(release, inherited)
    input = context.input_of(levels[-1], inherited)

    zones = {input.timezone, context.steps.timezone or input.timezone}
    where = Where()
    for level in levels:
        if "where" in level:
            more = read_where(level["where"], zones, input)
            if both := set(more.fields) & set(where.fields):
                level["where"].refuse(f"`{both.pop()}` is in the release's `where` too.")
            where = Where.of(dict(where.conditions + more.conditions))
    return Side(input, where, name)


def _are_disjoint(sides: Sequence[Side]) -> bool:
    """Whether no event can be on both sides of a join, which then needs less noise.

    Different paths prove nothing, since they may lead to the same files. Filters that exclude each
    other do, unless the sides parse a record differently, so that it could pass both.
    """
    if len(sides) != 2:
        return False
    left, right = sides
    read_alike = _shared_settings(left.input) == _shared_settings(right.input)
    if left.input != right.input:
        # Two inputs can read one record at different times, under two versions of a lookup table.
        return read_alike and left.where.on_own_fields(left.input).excludes(right.where)
    return read_alike and left.where.excludes(right.where)


def _shared_settings(input: Input) -> Input:
    """Returns an input without the settings in which a join's disjoint sides may differ.

    Each run checks, file by file, that those differences do not change how a record is read.
    """
    schemas = input.schemas if input.live else ()
    return replace(input, paths=(), quoting=None, schemas=schemas, same_bytes=None)
