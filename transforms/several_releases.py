"""`PrivateReleases`, the Beam transform that publishes several statistics under one budget.

It reads its `releases` as a job file's are read, and `Composite` builds the graph. A *feed* says
which fields and which filter of an input go into one release.

Separate transforms would each spend a whole privacy budget, and each read the input. A *release* is
one statistic, and a *step* is one round of publication, such as a day's.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import apache_beam as beam

from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.settings import Setting
from fastgame_beam.core.sketches.kinds import KINDS
from fastgame_beam.core.sketches.sizing import DEFAULT_EVENTS
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.composite_arguments import SharedOptions
from fastgame_beam.transforms.composite_base import EVENTS, QUERIES, Composite
from fastgame_beam.transforms.inputs.elements.user_queries import pack_named_query
from fastgame_beam.transforms.inputs.elements.user_records import Field
from fastgame_beam.transforms.inputs.events.extraction import fields_of
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.settings.build_plan import BuiltPlan
from fastgame_beam.transforms.settings.job_settings import ReleaseSettings
from fastgame_beam.transforms.settings.python_releases import VECTOR, releases_as_setting
from fastgame_beam.transforms.settings.releases import ReleaseContext, read_releases


@dataclass(frozen=True)
class _Collection(Input):
    """An input PCollection, by its name in the dict of them.

    Two PCollections may hold the same event with different fields, so that it passes the filters of
    both sides of a join. The name makes such inputs unequal, and the join then gets full noise.
    """

    name: str = EVENTS


def _collection_of(setting: Setting, inherited: Input | None) -> Input:
    """The PCollection that a release or a side names in `input`, or else the one it inherits."""
    assert isinstance(inherited, _Collection)
    name = setting.get("input", Setting.text)
    if name == QUERIES:
        setting["input"].refuse(f"`{QUERIES}` is the input of ad hoc queries. Choose another name.")
    return inherited if name is None else replace(inherited, name=name)


@dataclass(frozen=True)
class _PlanWithFeeds(Plan):
    """A plan whose manifest and Beam state also record what each release reads."""

    feeds: tuple[Feed, ...] = ()

    @property
    def may_be_format_1(self) -> bool:
        return False  # the library version that wrote format 1 had no `PrivateReleases`

    def manifest(self) -> dict[str, Any]:
        manifest = super().manifest()
        for feed in self.feeds:
            manifest["releases"][feed.release].setdefault("reads", []).append(feed.describe())
        return manifest

    def digest(self) -> bytes:
        reads = json.dumps([self.unit, [feed.describe() for feed in self.feeds]], sort_keys=True)
        return hashlib.sha256(super().digest() + reads.encode()).digest()


class PrivateReleases(Composite):
    """Publishes several private running statistics under one budget, and reads each record once.

    It takes a PCollection of records, bounded or not, and gives a PCollection of `Answer`s in the
    global window: one for each query of each release at each step. For ad hoc queries, pass a dict
    of `events` and timestamped `queries`. A query is a record with a `release`, and a `key` or a
    `range`.

    A field is a dotted name, or a function of the record. Input in fixed or session windows is
    merged into one stream under one budget. Other windows could repeat a record, and are refused.

    Args:
        releases: by name, a mapping with the keys that a release has in a job file, but no
            `from_reserve`. Its `kind` is `counts`, `sums`, `means`, `stddevs`, `quantiles`,
            `distinct`, `ranges`, `join`, or `vector` with the arguments of `PrivateVectorSum`. A
            `key`, a value's `field`, an `of`, a `vector` and a whole `where` may be functions of
            the record. An `input` names a PCollection in a dict of them, by default `events`.
        expected_events: a public guess at the number of events, which sizes sketches.
        lookup: by name, a table whose fields each record gets, as `input.lookup` in a job file.
        steps: required. The `Steps` at whose ends answers are released.
        privacy: required. The `Privacy` budget, all of which this transform spends.
        unit: a `Unit`, to protect all that one person does. Without it, one event is protected.
        sign: a field that holds +1 to insert an event, or -1 to delete one.
        time: a field that holds the event's time, in place of its Beam timestamp.
        time_unit: of a time that is a number; by default `"s"`.
        time_format: a `strptime` pattern, for a time that is text but not ISO 8601.
        timezone: of a time that names none; by default UTC.
        id: a field, or a list of them, that names a record, so that a repeat counts once.
        output: an `Output` folder, to which each step is also written, once.
        key_file: the path of a noise key, which makes the noise repeatable. Never use one key for
            two streams. Without it, keys are drawn on the workers and kept in Beam state.
        edition: 1 or 2: the version of the rules for reading input and for noise, which a running
            pipeline cannot change. Give a new pipeline 2, and 1 to one that began without it. The
            default is 2 only if it is surely new: no `key_file`, and bounded input or an empty
            `output`.

    Examples:
        This rho makes the noise negligible. Real data needs one such as 0.5.

        >>> import apache_beam as beam
        >>> from fastgame_beam.core import Privacy
        >>> from fastgame_beam.transforms import PrivateReleases, Steps, Unit
        >>> records = [
        ...     {"at": "2024-01-01", "user": "u1", "paid": 30},
        ...     {"at": "2024-01-02", "user": "u1", "paid": 50},
        ... ]
        >>> private = PrivateReleases(
        ...     {
        ...         "sales": {"kind": "sums", "value": {"field": "paid", "min": 0, "max": 99}},
        ...         "buyers": {"kind": "distinct"},
        ...     },
        ...     unit=Unit("user", max_events=5),
        ...     steps=Steps("2024-01-01", "1d", 2),
        ...     privacy=Privacy(rho=1e12),
        ...     time="at",
        ... )
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     answers = pipeline | beam.Create(records) | private
        ...     _ = answers | beam.Map(lambda a: print(a.step, a.release, round(a.estimate)))
        1 sales 30
        1 buyers 1
        2 sales 80
        2 buyers 1
    """

    def __init__(
        self,
        releases: Mapping[str, Mapping[str, Any]],
        *,
        expected_events: int = DEFAULT_EVENTS,
        lookup: Mapping[str, Mapping[str, Any]] | None = None,
        **options: Unpack[SharedOptions],
    ) -> None:
        self._setting, self._functions = releases_as_setting(releases)
        self._expected_events = whole_number("expected_events", expected_events, 1, 10**15)
        super().__init__(
            options, [*SharedOptions.__annotations__, "expected_events", "lookup"], lookup
        )

    def _releases(self, steps: Steps, input: Input) -> tuple[ReleaseSettings, ...]:
        events = _Collection(**vars(replace(input, expected_events=self._expected_events)))
        context = ReleaseContext(steps, events, _collection_of, kinds=KINDS | {"vector": VECTOR})
        return read_releases(self._setting, context)

    def _columns(self, built: BuiltPlan) -> dict[str, Field]:
        """Maps each field that the releases read to its function, or else to its own name."""
        without_unit = Plan(built.plan.steps, built.plan.privacy, ())
        names = fields_of(without_unit, [feed for _, feed in built.feeds])
        return {name: self._functions.get(name, name) for name in names}

    def _with_feeds(self, plan: Plan, feeds: Sequence[Feed]) -> Plan:
        return _PlanWithFeeds(**vars(plan), feeds=tuple(feeds))

    def _feeds_by_input(self, built: BuiltPlan, names: set[str]) -> Mapping[str, Sequence[Feed]]:
        """Groups the feeds by PCollection. Raises if `names` are not the inputs they need."""
        needed: dict[str, list[Feed]] = defaultdict(list)
        for input, feed in built.feeds:
            assert isinstance(input, _Collection)
            needed[input.name].append(feed)
        if names == {EVENTS} and len(needed) == 1:  # a lone PCollection needs no name
            return {EVENTS: [feed for _, feed in built.feeds]}
        if names != set(needed):
            raise FastGameError(
                f"The releases read these inputs: {', '.join(sorted(needed))}. It was given: "
                f"{', '.join(sorted(names)) or 'none'}. Pass a dict with a PCollection for each, "
                "or correct the releases' `input`."
            )
        return needed

    def _pack_queries(self, plan: Plan, reading: Input) -> Any:
        return beam.FlatMap(pack_named_query, plan, reading)

    def _seeded(self, plan: Plan) -> Plan:
        """Derives the sketches' hash seeds from `key_file`. Without one, they are always 0."""
        key_file = self._arguments.key_file
        hashes = any(hasattr(each.release.sketch, "seed") for each in plan.releases)
        if key_file is None or not hashes:
            return plan
        try:
            key = storage.read(key_file)
        except Exception as error:  # each store's client has errors of its own
            raise FastGameError(
                f"Cannot read the `key_file` ({type(error).__name__}). The hash seeds of sketches "
                "come from it, so the launcher needs it as well as the workers."
            ) from None
        return plan.seeded(key)
