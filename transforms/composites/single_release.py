"""Base classes of the Beam transforms that publish one statistic, such as `PrivateCounts`.

They turn a transform's arguments into one `ReleaseSettings`, and `Composite` builds the graph. The
user's fields are read into columns with fixed names, such as `key` and `value`. An *edition* is the
version of the rules that a pipeline keeps for life (`core/editions.py`).

A release is one published statistic, and its kind is counts, sums and so on. A `design` function
lays out its counters, given the job's `Terms`. A feed says which fields go into the release, or
into one side of a join.
"""

import csv
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any, NotRequired

from fastgame_beam.core.editions import FIRST_EDITION
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.sketches.key_lists import Key
from fastgame_beam.core.sketches.kinds import Design, Terms
from fastgame_beam.core.sketches.sizing import DEFAULT_EVENTS, Sketch
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.composite_arguments import SharedOptions
from fastgame_beam.transforms.composite_base import EVENTS, Composite
from fastgame_beam.transforms.inputs.elements.user_records import Field
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.settings.build_plan import BuiltPlan
from fastgame_beam.transforms.settings.job_settings import ReleaseSettings, Side
from fastgame_beam.transforms.settings.key_files import keys_in_file

KeyFields = Field | list[Field] | list[str] | tuple[Field, ...] | None


class Options(SharedOptions):
    """The types of a composite's keyword arguments. Each composite's docstring explains them."""

    name: NotRequired[str]
    allowance: NotRequired[float | str | None]
    window: NotRequired[str | timedelta | None]
    cells_per_key: NotRequired[int | None]


def reusable(values: Any) -> Any:
    """Copies a collection, or drains an iterator, so that it can be read more than once.

    A release's design is built again if the edition turns out to differ from the one first tried.
    """
    if isinstance(values, Iterator):
        return tuple(values)
    return values.copy() if isinstance(values, list | set | dict) else values


class SingleRelease(Composite):
    """One release, which spends the whole budget.

    Args:
        design: the kind's function. It names columns, such as `key` and `value`.
        fields: the field of the user's records that each of those columns stands for.
        sides: for a join, the columns of its keys. Each may also name a PCollection of its own.
    """

    def __init__(
        self,
        kind: str,
        design: Callable[..., Design],
        fields: Mapping[str, Field],
        options: Options,
        *,
        sketch: Sketch | None = None,
        per: str | timedelta | None = None,
        sides: tuple[str, ...] = (),
        disjoint: bool = False,
    ) -> None:
        self._design, self._fields, self._sides = design, fields, sides
        self._make_settings = functools.partial(
            ReleaseSettings,
            name=options.get("name", kind),
            kind=kind,
            sketch=sketch,
            expected_events=sketch.expected_events if sketch else DEFAULT_EVENTS,
            disjoint=disjoint,
            window=options.get("window"),
            allowance=options.get("allowance"),
            per=per,
            cells_per_key=options.get("cells_per_key"),
        )
        super().__init__(options, Options.__annotations__)

    def _releases(self, steps: Steps, input: Input) -> tuple[ReleaseSettings, ...]:
        sides = tuple(Side(input, name=name) for name in self._sides) or (Side(input),)
        return (self._make_settings(design=self._design_for(input), sides=sides),)

    def _design_for(self, input: Input) -> Callable[[Terms], Design]:
        return self._design

    def _columns(self, built: BuiltPlan) -> dict[str, Field]:
        return dict(self._fields)

    def _feeds_by_input(self, built: BuiltPlan, names: set[str]) -> Mapping[str, Sequence[Feed]]:
        feeds = [feed for _, feed in built.feeds]
        if names == {EVENTS}:
            return {EVENTS: feeds}
        if not names or names != set(self._sides):
            sides = " (or `left` and `right`)" if self._sides else ""
            raise FastGameError(f"Give a PCollection, or a dict of `events`{sides} and `queries`.")
        return {name: [feed] for name, feed in zip(self._sides, feeds, strict=True)}


class ByKey(SingleRelease):
    """One release of a kind that has a `key` and `keys`, which its `design` takes by those names.

    `values` maps the design's other columns to fields.
    """

    def __init__(
        self,
        kind: str,
        design: Callable[..., Design],
        key: KeyFields,
        keys: Any,
        options: Options,
        values: Mapping[str, Field] | None = None,
        *,
        sketch: Sketch | None = None,
        per: str | timedelta | None = None,
    ) -> None:
        columns = self._key_columns = _key_columns(key)
        self._key: Key = next(iter(columns), None)
        self._keys = reusable(keys)
        # With several key fields, `keys` may map each field to its list. Rename those entries after
        # the internal columns, as `_key_columns` names them.
        if len(columns) > 1:
            self._key = tuple(columns)
            if isinstance(keys, Mapping):
                self._keys = {f"key {name}": reusable(listed) for name, listed in keys.items()}
        super().__init__(
            kind, design, {**columns, **(values or {})}, options, sketch=sketch, per=per
        )

    def _design_for(self, input: Input) -> Callable[[Terms], Design]:
        keys = self._keys
        if self._key_columns and isinstance(keys, os.PathLike):
            names = _names_in_key_file(keys, self._key_columns, input.edition)
            keys = keys_in_file(keys, names, input.edition)
        return functools.partial(self._design, key=self._key, keys=keys)


def _names_in_key_file(
    path: os.PathLike[str], columns: Mapping[str, Field], edition: int
) -> tuple[str, ...]:
    """Returns the names to look for in the header of a file of keys.

    Edition 1 knows only the columns' names, such as `key`. A header that has those still works.
    """
    if edition == FIRST_EDITION or set(columns) <= set(_first_row(path)):
        return tuple(columns)
    return tuple(field if isinstance(field, str) else name for name, field in columns.items())


def _first_row(path: os.PathLike[str]) -> list[str]:
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            return next(filter(any, csv.reader(file)), [])
    except (OSError, UnicodeError, csv.Error):
        return []  # `keys_in_file` reads more kinds of file, and words the refusals


def _key_columns(key: KeyFields) -> dict[str, Field]:
    """Maps an internal column name to each field of the key.

    A single field is `key`. Several are `key <name>`, or `key <position>` for a function.
    """
    if key is None:
        return {}
    if not isinstance(key, list | tuple):
        return {"key": key}
    columns: dict[str, Field] = {
        f"key {field if isinstance(field, str) else position}": field
        for position, field in enumerate(key)
    }
    if len(columns) < max(len(key), 2):
        raise FastGameError("A list for `key` must have two or more different fields.")
    return columns
