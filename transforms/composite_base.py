"""What every composite does with its plan: build the graph, and explain itself."""

import functools
import logging
import os
import weakref
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NotRequired, Self, TypedDict

import apache_beam as beam
from apache_beam.transforms import window
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core.editions import EDITION, FIRST_EDITION
from fastgame_beam.core.errors import FastGameError, one_of, whole_number
from fastgame_beam.core.privacy.budget import Privacy
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.answers import Answer
from fastgame_beam.transforms.forecast.explanation import describe
from fastgame_beam.transforms.forecast.summary import Subject, summarise
from fastgame_beam.transforms.inputs.elements import user_records
from fastgame_beam.transforms.inputs.elements.csv_origin import csv_origin
from fastgame_beam.transforms.inputs.elements.user_queries import pack_query
from fastgame_beam.transforms.inputs.elements.user_records import ACCOUNTS, REJECTS, Field
from fastgame_beam.transforms.inputs.events.extraction import Feed, fields_of
from fastgame_beam.transforms.outputs.output_folder import Output, check_no_releases, claim
from fastgame_beam.transforms.outputs.release_files import ReleasedStep
from fastgame_beam.transforms.planning.composite_launch import (
    check_unchanged,
    edition_notice,
    resolve_plan,
)
from fastgame_beam.transforms.planning.job_plan import Plan, Planned
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.planning.unit import Unit
from fastgame_beam.transforms.stages.graph import ReleaseSteps, typed
from fastgame_beam.transforms.stages.sink import bounded_sink, live_sink
from fastgame_beam.transforms.storage import folder_path

EVENTS, QUERIES = "events", "queries"

_LOG = logging.getLogger(__name__)
_KEYS_IN_USE: weakref.WeakKeyDictionary[Any, set[tuple[str, str]]] = weakref.WeakKeyDictionary()


class SharedOptions(TypedDict):
    """The arguments that every composite takes.

    Attributes:
        steps: when to release.
        privacy: this transform's whole budget. Two transforms spend two budgets.
        unit: protects a person in place of one event.
        sign: a field that holds +1 to insert or -1 to delete.
        time: a field that holds the event's time, in place of its Beam timestamp.
        time_unit: of a time that is a number; by default seconds.
        time_format: of a time that is text; by default ISO 8601.
        timezone: of a time that names none; by default UTC.
        output: also writes each step to a folder, once.
        key_file: a file with the noise key, which makes the noise repeatable. Never use one for
            two different streams. Without it, keys are drawn and kept in Beam state.
    """

    steps: Steps
    privacy: Privacy
    unit: NotRequired[Unit | None]
    sign: NotRequired[Field | None]
    time: NotRequired[Field | None]
    time_unit: NotRequired[str | None]
    time_format: NotRequired[str | None]
    timezone: NotRequired[str | None]
    output: NotRequired[Output | None]
    key_file: NotRequired[str | os.PathLike[str] | None]
    edition: NotRequired[int | None]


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


def _column_for(field: Field, label: str, fields: dict[str, Field]) -> str:
    """Adds a field under its own name, or a function under `label`, unless that is taken."""
    name = field if isinstance(field, str) else label
    while fields.setdefault(name, field) != field:
        name += "_"
    return name


def _stamped(reject: tuple[Any, str, int]) -> Any:
    return window.TimestampedValue(reject[:2], Timestamp(micros=reject[2]))


def _flattened(parts: list[Any], label: str) -> Any:
    return (parts | label >> beam.Flatten()) if len(parts) > 1 else parts[0]


class Composite(beam.PTransform):
    """Takes records, or a dict of them as `events` and ad hoc `queries`.

    Gives `Answer`s in the global window. Input in fixed or session windows is merged into one
    stream under one budget; other windows are refused.
    """

    _notes: Sequence[str] = ()

    def __init__(self, options: SharedOptions, known: Collection[str]) -> None:
        super().__init__()
        for name in options:
            one_of("argument", name, known)
        kinds = {"steps": Steps, "privacy": Privacy, "unit": Unit | None, "output": Output | None}
        for name, kind in kinds.items():
            if not isinstance(options.get(name), kind):
                raise FastGameError(f"Give `{name}={name.title()}(...)`.")
        key_file = options.get("key_file")
        if not isinstance(key_file, str | os.PathLike | None):
            raise FastGameError(
                "`key_file` is the path of a file that holds the key. The key itself would be "
                "copied into the job graph."
            )
        edition = options.get("edition")
        if edition is not None:
            edition = whole_number("edition", edition, FIRST_EDITION, EDITION)
        self._edition = edition
        self._options = options
        self._key_file = None if key_file is None else folder_path(key_file)
        self._reading = user_records.reading(
            options.get("time_unit"), options.get("time_format"), options.get("timezone")
        )
        self._rejects = False
        self._applied: Subject | None = None

    def _make_plan(
        self, planned: Sequence[Planned], fields: dict[str, Field], expected_events: dict[str, int]
    ) -> None:
        """`fields` says what each name in the feeds stands for."""
        options, unit = self._options, self._options.get("unit")
        optional = {"sign": options.get("sign"), "time": options.get("time")}
        given = {label: field for label, field in optional.items() if field is not None}
        given = ({"unit": unit.field} if unit else {}) | given
        for label, field in (*fields.items(), *given.items()):
            if not (isinstance(field, str) or callable(field)):
                raise FastGameError(f"`{label}` must be a field's name or a function of a record.")
        names = {label: _column_for(own, label, fields) for label, own in given.items()}
        self._reading = replace(self._reading, time=names.get("time"), sign=names.get("sign"))
        self._fields, self._expected_events = fields, expected_events
        self._plan = Plan(
            options["steps"],
            options["privacy"],
            tuple(planned),
            unit and replace(unit, field=names["unit"]),
            "sign" in names,
            options.get("output"),
            edition=self._edition or FIRST_EDITION,
        )

    def _feeds_by_input(self, names: set[str]) -> Mapping[str, Sequence[Feed]]:
        """What each input feeds. Refuses names other than those that it needs."""
        raise NotImplementedError

    def _settled(self, *, bounded: bool) -> Plan:
        """The plan with its final edition, budget and noise."""
        keyed = self._key_file is not None
        return resolve_plan(self._plan, bounded=bounded, keyed=keyed, edition=self._edition)

    def _pack_queries(self, plan: Plan) -> Any:
        return beam.FlatMap(pack_query, plan)

    def _seeded(self, plan: Plan) -> Plan:
        return plan

    def with_secret_rejects(self) -> Self:
        """Makes the result a dict of `answers` and `secret_rejects`.

        A reject is a pair of a record and why it was left out of one release or more. It is raw
        input with no noise: keep it where the input is kept, and publish not even its count.
        """
        self._rejects = True
        return self

    def explain(self) -> str:
        """The guarantee and the expected errors, as `fastgame plan` words them. Reads no data."""
        return describe(summarise(self._subject(), None), command=False)

    def _subject(self) -> Subject:
        if self._applied:
            return self._applied
        plan, notes = self._settled(bounded=False), [*self._notes]
        if not plan.output and plan.releases != self._settled(bounded=True).releases:
            notes.append("These figures are for a stream. Once applied, it explains its own input.")
        return Subject(plan, self._expected_events, notes, False)

    def display_data(self) -> dict[str, Any]:
        """Public parameters only: a runner shows these to all who can see the job."""
        plan = self._subject().plan
        stated = plan.statement()
        shown = {key: stated[key] for key in ("guarantee", "rho", "epsilon", "delta")}
        shown |= {"mechanism": plan.privacy.mechanism, "output": plan.output and plan.output.path}
        parts = {
            "steps": plan.steps.describe(),
            "unit": plan.limit.describe(plan.steps) if plan.limit else {},
        }
        for release in (each.release for each in plan.releases):
            parts[f"releases.{release.name}"] = {
                "kind": release.sketch.kind,
                "rho": release.budget.rho,
                "window_steps": release.window or None,
            }
        shown |= {f"{part}.{key}": own[key] for part, own in parts.items() for key in own}
        return {key: value for key, value in shown.items() if value is not None}

    def expand(self, records: Any) -> Any:
        given = records if isinstance(records, Mapping) else {EVENTS: records}
        feeds = self._feeds_by_input(set(given) - {QUERIES})
        self._check_asked(QUERIES in given)
        bounded = all(collection.is_bounded for collection in given.values())
        plan = self._seeded(self._settled(bounded=bounded))
        if not bounded:
            check_unchanged(plan)
        notices = [plan.precision_note(), edition_notice(plan, self._edition)]
        for note in filter(None, [*self._notes, *notices]):
            _LOG.warning(note)
        self._applied = Subject(plan, self._expected_events, self._notes, QUERIES in given)

        parts = [
            self._read(plan, name, given[name], feeds[name], bounded) for name in sorted(feeds)
        ]
        inputs = {
            name: _flattened([typed(part[name], bytes) for part in parts], name.title())
            for name in (EVENTS, ACCOUNTS)
        }
        if QUERIES in given:
            asked = _in_one_window(given[QUERIES], "Unwindow queries")
            inputs[QUERIES] = asked | "Check queries" >> self._pack_queries(plan)
        run = self._run(inputs[EVENTS].pipeline)
        if plan.output and run.on_start and not bounded:  # a bounded input is judged first
            run = replace(run, on_start=functools.partial(claim, plan.output, plan.manifest()))
        steps = (inputs | "Release" >> ReleaseSteps(plan, run))["steps"]
        released = bounded_sink(steps, plan) if bounded else live_sink(steps, plan, plan.manifest())
        # A live answer keeps the time of its release, or it could be late for the next stage.
        answers = released | "Answers" >> beam.FlatMap(_answers, bounded).with_output_types(Answer)
        if not self._rejects:
            return answers
        rejects = _flattened([typed(part[REJECTS], Any) for part in parts], "Secret rejects")
        stamp = beam.Map(_stamped).with_output_types(tuple[Any, str])
        return {"answers": answers, REJECTS: rejects | "Stamp secret rejects" >> stamp}

    def _check_asked(self, ad_hoc: bool) -> None:
        plan = self._plan
        releases = [each.release for each in plan.releases]
        if ad_hoc and all(each.subtracts or each.sketch.discovers for each in releases):
            raise FastGameError(
                "A `window`, a `per` or discovered keys allow only standing queries."
            )
        for each in plan.releases:
            if not (each.publishes or ad_hoc or plan.snapshot_every):
                raise FastGameError(
                    f"Nothing is asked of `{each.release.name}`. Give standing or ad hoc queries, "
                    "or snapshots."
                )

    def _read(
        self, plan: Plan, name: str, records: Any, feeds: Sequence[Feed], bounded: bool
    ) -> Any:
        reading = replace(self._reading, edition=plan.edition)
        origin = csv_origin(records, bounded=bounded)
        needed = (*fields_of(plan, feeds), reading.sign, reading.time)
        fields = {label: field for label, field in self._fields.items() if label in needed}
        for field in fields.values():
            user_records.check_field(records.element_type, field)
        batched = user_records.RecordsToEvents(
            name, plan, feeds, fields, reading, self._rejects, origin
        )
        tags = [ACCOUNTS, REJECTS] if self._rejects else [ACCOUNTS]
        merged = _in_one_window(records, f"Unwindow {name}")
        return merged | f"Batch {name}" >> beam.ParDo(batched).with_outputs(*tags, main=EVENTS)

    def _run(self, pipeline: Any) -> Run:
        plan, key_file = self._plan, self._key_file
        claims = {("output", plan.output.path)} if plan.output else set()
        claims |= {(each.release.name, key_file) for each in plan.releases} if key_file else set()
        if claims & (in_use := _KEYS_IN_USE.setdefault(pipeline, set())):
            raise FastGameError(
                "Two transforms share an `output`, or share a `key_file` and a `name` and so "
                "their noise. Give each its own."
            )
        in_use |= claims
        on_start = functools.partial(check_no_releases, plan.output.path) if plan.output else None
        return Run(key_file, on_start=on_start)
