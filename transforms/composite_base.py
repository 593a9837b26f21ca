"""The base class of the public transforms, such as `PrivateCounts` and `PrivateReleases`.

It turns their arguments into a plan, explains the plan, and builds the Beam graph that runs it.
The plan depends on the *edition*, the set of rules that a pipeline keeps for life (see
`core/editions.py`), which may be known only once the transform is applied to its input.

A plan holds every public parameter: the steps (such as days) at whose ends answers are published,
the releases (statistics), their noise, and the unit (the person or thing protected). A feed says
which fields of an input go into one release. A standing query is answered at every step, and an ad
hoc query once. "Accounts" here are counts of usable and unusable records.
"""

import functools
import logging
import weakref
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import apache_beam as beam
from apache_beam.transforms import window
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core.editions import EDITION, FIRST_EDITION
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.answers import Answer
from fastgame_beam.transforms.composite_arguments import SharedOptions, check_arguments
from fastgame_beam.transforms.forecast.explanation import describe
from fastgame_beam.transforms.forecast.summary import Subject, summarise
from fastgame_beam.transforms.inputs.elements import user_records
from fastgame_beam.transforms.inputs.elements.csv_origin import csv_origin
from fastgame_beam.transforms.inputs.elements.user_queries import pack_query
from fastgame_beam.transforms.inputs.elements.user_records import ACCOUNTS, REJECTS, Field
from fastgame_beam.transforms.inputs.events.extraction import fields_of
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.events.lookups import check_lookups
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.outputs.output_folder import check_no_releases, claim, latest_step
from fastgame_beam.transforms.outputs.release_files import ReleasedStep
from fastgame_beam.transforms.planning.composite_launch import (
    check_unchanged,
    choose_edition,
    edition_notice,
    resolve_plan,
)
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.settings.build_plan import BuiltPlan, build_plan
from fastgame_beam.transforms.settings.job_settings import (
    JobSettings,
    PrivacySettings,
    ReleaseSettings,
)
from fastgame_beam.transforms.settings.lookups import fitted_lookups, lookup_option
from fastgame_beam.transforms.settings.python_values import as_setting
from fastgame_beam.transforms.stages.graph import ReleaseSteps, typed
from fastgame_beam.transforms.stages.sink import bounded_sink, live_sink

EVENTS, QUERIES = "events", "queries"  # names in a dict of input PCollections

_LOG = logging.getLogger(__name__)
# For each pipeline, the outputs, and the pairs of a release's name and a key file, that it uses.
_IN_USE: weakref.WeakKeyDictionary[Any, set[tuple[str, str]]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class _Blueprint:
    """The plan and the reading settings that a composite's arguments give under one edition.

    Attributes:
        plan: that of `built`, with the unit under the name of its column.
        columns: the field of the user's records that each column stands for.
        reading: which columns hold the time, the sign and the id, how times are read, and the
            lookups.
    """

    built: BuiltPlan
    plan: Plan
    columns: dict[str, Field]
    reading: Input


class Composite(beam.PTransform):
    """Takes records, or a dict of them as `events` and ad hoc `queries`, and gives `Answer`s.

    A subclass states its releases in `_releases`, and their fields in `_columns`. Both are called
    by this constructor, so that wrong arguments are refused where they were written.
    """

    def __init__(
        self,
        options: SharedOptions,
        known: Collection[str],
        lookup: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        super().__init__()
        self._arguments = check_arguments(options, known)
        self._lookups = ()
        if lookup is not None:
            self._lookups = lookup_option(Path())(as_setting(lookup, "lookup", type(self).__name__))
        self._gives_rejects = False
        self._applied: Subject | None = None
        self._blueprints: dict[int, _Blueprint] = {}
        stated = self._provisional_blueprint()
        self._plan = stated.plan
        self._feeds = [feed for _, feed in stated.built.feeds]

    def _releases(self, steps: Steps, input: Input) -> tuple[ReleaseSettings, ...]:
        """The settings of its releases. `input` says how records are read."""
        raise NotImplementedError

    def _columns(self, built: BuiltPlan) -> dict[str, Field]:
        """The field that each column of the releases stands for."""
        raise NotImplementedError

    def _feeds_by_input(self, built: BuiltPlan, names: set[str]) -> Mapping[str, Sequence[Feed]]:
        """Maps each input PCollection's name to the releases that read it. Refuses other names."""
        raise NotImplementedError

    def _with_feeds(self, plan: Plan, feeds: Sequence[Feed]) -> Plan:
        """Lets a subclass record in the plan what its releases read."""
        return plan

    def _seeded(self, plan: Plan) -> Plan:
        """Lets a subclass derive the plan's hash seeds."""
        return plan

    def _pack_queries(self, plan: Plan, reading: Input) -> Any:
        """Returns the transform that checks ad hoc queries and serialises them to bytes."""
        return beam.FlatMap(pack_query, plan)

    def _blueprint(self, edition: int) -> _Blueprint:
        if edition not in self._blueprints:
            self._blueprints[edition] = self._draw_blueprint(edition)
        return self._blueprints[edition]

    def _provisional_blueprint(self) -> _Blueprint:
        """Checks the arguments before the edition is known, refusing only if none accepts them."""
        try:
            return self._blueprint(self._arguments.edition or FIRST_EDITION)
        except FastGameError:
            return self._blueprint(self._arguments.edition or EDITION)

    def _draw_blueprint(self, edition: int) -> _Blueprint:
        """Builds the plan under one edition, and names a column for every field that is read.

        The releases' own columns come first, then those of the unit, the sign, the time, the id and
        the keys of lookup tables.
        """
        given = self._arguments
        steps = given.steps.in_edition(edition)
        reading = replace(given.reading_in(edition), lookups=self._lookups)
        privacy = PrivacySettings(given.privacy, given.unit)
        releases = self._releases(steps, reading)
        built = build_plan(JobSettings(steps, privacy, releases, given.output, edition))

        columns = self._columns(built)
        for label, field in columns.items():
            _check_is_field(label, field)
        unit = given.unit and replace(
            given.unit, field=_add_column(columns, "unit", given.unit.field)
        )
        sign = None if given.sign is None else _add_column(columns, "sign", given.sign)
        time = None if given.time is None else _add_column(columns, "time", given.time)
        id = tuple(_add_column(columns, "id", field) for field in given.id)
        reading = replace(reading, time=time, sign=sign, id=id)
        unit_column = str(unit.field) if unit else None
        reading = replace(reading, lookups=fitted_lookups(reading, unit_column))
        for lookup in reading.lookups:
            columns |= {field: field for field in lookup.key if field not in columns}
        plan = replace(built.plan, limit=unit, signed=sign is not None, has_ids=bool(id))
        plan = self._with_feeds(plan, [feed for _, feed in built.feeds])
        return _Blueprint(built, plan, columns, reading)

    def _settled(self, *, bounded: bool) -> Plan:
        """Returns the plan with its final edition, budget and noise.

        These depend on whether the input is bounded, which is known only once it is applied.
        """
        given = self._arguments
        keyed = given.key_file is not None
        edition = choose_edition(given.edition, given.output, bounded=bounded, keyed=keyed)
        return resolve_plan(self._blueprint(edition).plan, bounded=bounded, keyed=keyed)

    def with_secret_rejects(self) -> Self:
        """Makes the result a dict of `answers` and `secret_rejects`.

        A reject is a pair of a record and why it was left out of one release or more. It is raw
        input with no noise: keep it where the input is kept, and publish not even its count.
        """
        self._gives_rejects = True
        return self

    def explain(self) -> str:
        """The guarantee and the expected errors, as `fastgame plan` words them. Reads no data."""
        return describe(summarise(self._subject(), None), command=False)

    def _subject(self) -> Subject:
        """What `explain` describes: the plan that was applied, or else that of a stream."""
        if self._applied:
            return self._applied
        plan = self._settled(bounded=False)
        built = self._blueprint(plan.edition).built
        notes = [*built.notes]
        if not plan.output and plan.releases != self._settled(bounded=True).releases:
            notes.append("These figures are for a stream. Once applied, it explains its own input.")
        return Subject(plan, built.expected_events, notes, False)

    def display_data(self) -> dict[str, Any]:
        """Public parameters only: a runner shows these to all who can see the job."""
        plan = self._subject().plan
        stated = plan.statement()
        shown = {key: stated[key] for key in ("guarantee", "rho", "epsilon", "delta")}
        shown |= {"mechanism": plan.privacy.mechanism, "output": plan.output and plan.output.path}
        sections = {
            "steps": plan.steps.describe(),
            "unit": plan.limit.describe(plan.steps) if plan.limit else {},
        }
        for release in (each.release for each in plan.releases):
            sections[f"releases.{release.name}"] = {
                "kind": release.sketch.kind,
                "rho": release.budget.rho,
                "window_steps": release.window or None,
            }
        for name, section in sections.items():
            shown |= {f"{name}.{key}": value for key, value in section.items()}
        return {key: value for key, value in shown.items() if value is not None}

    def expand(self, records: Any) -> Any:
        """Settles and checks the plan, then builds the graph from records to `Answer`s."""
        given = records if isinstance(records, Mapping) else {EVENTS: records}
        bounded = all(collection.is_bounded for collection in given.values())
        plan = self._settled(bounded=bounded)
        blueprint = self._blueprint(plan.edition)
        feeds = self._feeds_by_input(blueprint.built, set(given) - {QUERIES})
        _check_queries(plan, ad_hoc=QUERIES in given)
        plan = self._seeded(plan)
        if not bounded:
            check_unchanged(plan)
        self._announce(plan, blueprint.built, ad_hoc=QUERIES in given)

        # Records become packed events, and tallies of how usable they were.
        parts = [
            self._to_events(plan, name, given[name], feeds[name], bounded) for name in sorted(feeds)
        ]
        inputs = {
            name: _flattened([typed(part[name], bytes) for part in parts], name.title())
            for name in (EVENTS, ACCOUNTS)
        }
        if QUERIES in given:
            asked = _in_one_window(given[QUERIES], "Unwindow queries")
            inputs[QUERIES] = asked | "Check queries" >> self._pack_queries(plan, blueprint.reading)

        # Events become a `ReleasedStep` for each step, which the sink lets out in order.
        run = self._run(inputs[EVENTS].pipeline)
        if plan.output and run.on_start and not bounded:  # a bounded input is judged first
            run = replace(run, on_start=functools.partial(claim, plan.output, plan.manifest()))
        steps = (inputs | "Release" >> ReleaseSteps(plan, run))["steps"]
        released = bounded_sink(steps, plan) if bounded else live_sink(steps, plan, plan.manifest())

        # A live answer keeps the time of its release, or it could be late for the next stage.
        answers = released | "Answers" >> beam.FlatMap(_answers, bounded).with_output_types(Answer)
        if not self._gives_rejects:
            return answers
        rejects = _flattened([typed(part[REJECTS], Any) for part in parts], "Secret rejects")
        stamp = beam.Map(_stamped).with_output_types(tuple[Any, str])
        return {"answers": answers, REJECTS: rejects | "Stamp secret rejects" >> stamp}

    def _announce(self, plan: Plan, built: BuiltPlan, *, ad_hoc: bool) -> None:
        """Logs what the user should know of the plan, and keeps it for `explain`."""
        notices = [plan.precision_note(), edition_notice(plan, self._arguments.edition)]
        for note in filter(None, [*built.notes, *notices]):
            _LOG.warning(note)
        self._applied = Subject(plan, built.expected_events, built.notes, ad_hoc)

    def _to_events(
        self, plan: Plan, name: str, records: Any, feeds: Sequence[Feed], bounded: bool
    ) -> Any:
        """Converts one input PCollection. The result has `events`, `accounts` and any rejects."""
        blueprint = self._blueprint(plan.edition)
        reading = blueprint.reading
        fields = fields_of(plan, feeds)
        if reading.lookups:
            # A stream with no output may be a restored one, which has published.
            published = not bounded and (plan.output is None or latest_step(plan.output.path) > 0)
            for warning in check_lookups(reading, fields, published=published):
                _LOG.warning(warning)
        needed = (*reading.own_fields(fields), reading.sign, reading.time, *reading.id)
        columns = {label: field for label, field in blueprint.columns.items() if label in needed}
        for field in columns.values():
            user_records.check_field(records.element_type, field)
        origin = csv_origin(records, bounded=bounded)
        convert = user_records.RecordsToEvents(
            name, plan, feeds, columns, reading, self._gives_rejects, origin
        )
        tags = [ACCOUNTS, REJECTS] if self._gives_rejects else [ACCOUNTS]
        merged = _in_one_window(records, f"Unwindow {name}")
        return merged | f"Batch {name}" >> beam.ParDo(convert).with_outputs(*tags, main=EVENTS)

    def _run(self, pipeline: Any) -> Run:
        """Returns the `Run`, which holds the noise key's path and the check to make at the start.

        It refuses an output or noise that another transform in this pipeline uses. If two
        statistics had the same noise, subtracting one from the other would cancel it and reveal
        exact data.
        """
        output, key_file = self._arguments.output, self._arguments.key_file
        claims = {("output", output.path)} if output else set()
        if key_file:
            claims |= {(each.release.name, key_file) for each in self._plan.releases}
        in_use = _IN_USE.setdefault(pipeline, set())
        if claims & in_use:
            raise FastGameError(
                "Two transforms share an `output`, or share a `key_file` and a `name` and so "
                "their noise. Give each its own."
            )
        in_use |= claims
        on_start = functools.partial(check_no_releases, output.path) if output else None
        return Run(key_file, on_start=on_start)


def _check_is_field(label: str, field: object) -> None:
    if not (isinstance(field, str) or callable(field)):
        raise FastGameError(f"`{label}` must be a field's name or a function of a record.")


def _add_column(columns: dict[str, Field], label: str, field: Field) -> str:
    """Adds a field under its own name, or a function under `label`, and returns the name.

    A name that another field has taken gets underscores after it.
    """
    _check_is_field(label, field)
    name = field if isinstance(field, str) else label
    while columns.setdefault(name, field) != field:
        name += "_"
    return name


def _check_queries(plan: Plan, *, ad_hoc: bool) -> None:
    """Refuses ad hoc queries that no release can answer, and a release that is never asked."""
    releases = [each.release for each in plan.releases]
    if ad_hoc and all(each.subtracts or each.sketch.discovers for each in releases):
        raise FastGameError("A `window`, a `per` or discovered keys allow only standing queries.")
    for each in plan.releases:
        if not (each.publishes or ad_hoc or plan.snapshot_every):
            raise FastGameError(
                f"Nothing is asked of `{each.release.name}`. Give standing or ad hoc queries, "
                "or snapshots."
            )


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


def _flattened(parts: list[Any], label: str) -> Any:
    return (parts | label >> beam.Flatten()) if len(parts) > 1 else parts[0]


def _answers(released: ReleasedStep, stamp: bool) -> Iterator[Any]:
    """A step's answers. With `stamp`, their timestamp is the step's last instant."""
    at = Timestamp(micros=released.end - 1)
    return (window.TimestampedValue(row, at) if stamp else row for row in released.rows())


def _stamped(reject: tuple[Any, str, int]) -> Any:
    record, reason, micros = reject
    return window.TimestampedValue((record, reason), Timestamp(micros=micros))
