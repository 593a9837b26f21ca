"""The composite that has several releases under one budget."""

import functools
import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import apache_beam as beam

from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.settings import Setting
from fastgame_beam.core.sketches.kinds import KINDS, Design, Kind, Terms
from fastgame_beam.core.sketches.sizing import DEFAULT_EVENTS
from fastgame_beam.core.sketches.vector import vector_sum
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.composite_base import EVENTS, QUERIES, Composite, SharedOptions
from fastgame_beam.transforms.inputs.elements.user_queries import pack_named_query
from fastgame_beam.transforms.inputs.elements.user_records import Field
from fastgame_beam.transforms.inputs.events.extraction import Feed, fields_of
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.unit import budget_for
from fastgame_beam.transforms.settings.python_values import as_setting
from fastgame_beam.transforms.settings.releases import check_size, read_release, read_shares


@dataclass(frozen=True)
class _Collection(Input):
    """Two of them may hold one event in two forms, so no filter makes their sides disjoint."""

    name: str = EVENTS


@dataclass(frozen=True)
class _PlanWithFeeds(Plan):
    """Its manifest and its Beam state also know what each release reads."""

    feeds: tuple[Feed, ...] = ()

    @property
    def may_be_format_1(self) -> bool:
        return False  # that release had no `PrivateReleases`

    def manifest(self) -> dict[str, Any]:
        manifest = super().manifest()
        for feed in self.feeds:
            manifest["releases"][feed.release].setdefault("reads", []).append(feed.describe())
        return manifest

    def digest(self) -> bytes:
        reads = json.dumps([self.unit, [feed.describe() for feed in self.feeds]], sort_keys=True)
        return hashlib.sha256(super().digest() + reads.encode()).digest()


def _vector(
    terms: Terms, vector: str, size: int, max_norm: float, entries: Iterable[int] | None = None
) -> Design:
    return vector_sum(terms, vector, size, max_norm, entries)


_VECTOR = Kind(
    _vector,
    {
        "vector": Setting.text,
        "size": Setting.integer,
        "max_norm": Setting.number,
        "entries": lambda setting: [entry.integer() for entry in setting.items()],
    },
)


def _holds(test: Callable[[Any], Any], record: Any) -> bool:
    return bool(test(record))


def _as_stated(value: Any, name: str, functions: dict[str, Field]) -> Any:
    """A part of a release as a job file has it. Each function becomes a field, named by place."""
    if not isinstance(value, Mapping):
        return value
    stated: dict[Any, Any] = {}
    for key, inner in value.items():
        place = f"{name}.{key}"
        if key == "where" and callable(inner):
            functions[place], inner = functools.partial(_holds, inner), {place: True}
        elif key in ("key", "field", "vector") and callable(inner):
            functions[place], inner = inner, place
        elif key == "key" and isinstance(inner, list | tuple):
            named = {f"{place}.{n}" if callable(own) else own: own for n, own in enumerate(inner)}
            functions |= {label: own for label, own in named.items() if callable(own)}
            inner = [*named] if len(named) == len(inner) else inner
        elif key == "keys" and isinstance(inner, os.PathLike):
            inner = {"file": inner}
        elif key in ("value", "left", "right"):
            inner = _as_stated(inner, place, functions)
        if inner is not None:
            stated[key] = inner
    return stated


def _input_of(setting: Setting, inherited: Input | None) -> Input:
    assert isinstance(inherited, _Collection)
    name = setting.get("input", Setting.text)
    if name == QUERIES:
        setting["input"].refuse(f"`{QUERIES}` is the input of ad hoc queries. Choose another name.")
    return inherited if name is None else replace(inherited, name=name)


class PrivateReleases(Composite):
    """Several named `releases` under one budget and one unit, which read each record once.

    Each release is a mapping with the keys that it has in a job file. A `key`, a value's `field`,
    a `vector` and a `where` may also be functions of the record. An `input` names a PCollection in
    a dict of them, and is by default `events`. An ad hoc query is a record with a `release`, and a
    `key` or a `range`. `expected_events` is a public guess that sizes sketches. See `SharedOptions`
    for the other arguments.
    """

    def __init__(
        self,
        releases: Mapping[str, Mapping[str, Any]],
        *,
        expected_events: int = DEFAULT_EVENTS,
        **options: Unpack[SharedOptions],
    ) -> None:
        super().__init__(options, [*SharedOptions.__annotations__, "expected_events"])
        functions: dict[str, Field] = {}
        if isinstance(releases, Mapping):
            releases = {
                k: _as_stated(own, f"releases.{k}", functions) for k, own in releases.items()
            }
        setting = as_setting(releases, "releases", "PrivateReleases")
        for release in setting.entries().values():
            if "from_reserve" in release:
                release["from_reserve"].refuse("is for job files, which alone can gain a release.")
        events = whole_number("expected_events", expected_events, 1, 10**15)
        base = _Collection(**vars(replace(self._reading, expected_events=events)))
        steps, unit, kinds = options["steps"], options.get("unit"), KINDS | {"vector": _VECTOR}
        read = []
        for name, share in read_shares(setting, 0).items():
            spend = functools.partial(budget_for, options["privacy"], steps, share, unit)
            read.append(
                read_release(name, setting[name], steps, spend, unit, _input_of, base, kinds)
            )
        check_size(setting, planned := [each.planned for each in read])

        self._notes = [note for each in read for note in each.notes]
        self._feeds = [feed for each in read for _, feed in each.feeds]
        self._inputs: dict[str, list[Feed]] = defaultdict(list)
        for input, feed in (pair for each in read for pair in each.feeds):
            assert isinstance(input, _Collection)
            self._inputs[input.name].append(feed)
        names = fields_of(Plan(steps, options["privacy"], ()), self._feeds)
        fields = {name: functions.get(name, name) for name in names}
        self._make_plan(planned, fields, dict.fromkeys(setting.entries(), events))
        self._plan = _PlanWithFeeds(**vars(self._plan), feeds=tuple(self._feeds))

    def _feeds_by_input(self, names: set[str]) -> Mapping[str, Sequence[Feed]]:
        if names == {EVENTS} and len(self._inputs) == 1:
            return {EVENTS: self._feeds}
        if names != set(self._inputs):
            needed, given = (", ".join(sorted(each)) or "none" for each in (self._inputs, names))
            raise FastGameError(
                f"The releases read these inputs: {needed}. It was given: {given}. Pass a dict "
                "with a PCollection for each, or correct the releases' `input`."
            )
        return self._inputs

    def _pack_queries(self, plan: Plan) -> Any:
        return beam.FlatMap(pack_named_query, plan, replace(self._reading, edition=plan.edition))

    def _seeded(self, plan: Plan) -> Plan:
        """A job's hash seeds come from its key. With no key, they stay 0 from launch to launch."""
        hashes = any(hasattr(each.release.sketch, "seed") for each in plan.releases)
        if self._key_file is None or not hashes:
            return plan
        try:
            key = storage.read(self._key_file)
        except Exception as error:  # each store's client has errors of its own
            raise FastGameError(
                f"Cannot read the `key_file` ({type(error).__name__}). The hash seeds of sketches "
                "come from it, so the launcher needs it as well as the workers."
            ) from None
        return plan.seeded(key)
