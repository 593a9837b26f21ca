"""Reads a YAML job file into a checked `Job`: what to publish, from which inputs, and where.

A mistake in the file is refused here, before any data is read or any privacy budget is spent. A
*release* is one published statistic, and a *step* is the stretch of time after which it appears.

Every command starts with `read_job`. The *plan* holds the public parameters, which the output's
*manifest* stores. An *edition* is the set of rules under which a job began and must go on (see
`core/editions.py`). A *feed* names the fields that one release takes from an input.
"""

import contextlib
import json
import os
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fastgame_beam.core.editions import EDITION, edition_of
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.settings import Setting
from fastgame_beam.pipelines.job_file.folders import Ledger, read_ledger, read_output, read_state
from fastgame_beam.pipelines.job_file.input_settings import fitted_input, input_defaults, read_input
from fastgame_beam.pipelines.job_file.recorded_settings import Record, record_settings
from fastgame_beam.pipelines.job_file.yaml_file import load_settings
from fastgame_beam.transforms.inputs.events.extraction import fields_of
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.events.lookups import check_lookups
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.outputs.output_folder import Output, read_manifest
from fastgame_beam.transforms.planning.changes import apply_changes
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.settings.build_plan import BuiltPlan, build_plan
from fastgame_beam.transforms.settings.job_settings import JobSettings
from fastgame_beam.transforms.settings.privacy import read_privacy
from fastgame_beam.transforms.settings.releases import ReleaseContext, read_releases
from fastgame_beam.transforms.settings.steps import read_steps
from fastgame_beam.transforms.settings.wait_for import WaitFor, read_wait_for
from fastgame_beam.transforms.storage import folder_path, is_url

SECTIONS = ("input", "steps", "privacy", "releases", "queries", "output", "state")
QUERIES = "(queries)"  # the label of ad hoc queries in saved state, which no release can have
IDS = "input.id"  # among the recorded settings
_BROKER_KEYS = ("kafka", "pubsub", "framing", "schemas", "registry")


@dataclass(frozen=True)
class Source:
    """An input, and the releases that it feeds. `name` is the label that saved state gave it."""

    input: Input
    feeds: tuple[Feed, ...]
    name: str | None = None

    @property
    def label(self) -> str:
        """Names the source in saved state, whatever its path and the order of releases."""
        return self.name or min(feed.label for feed in self.feeds)


@dataclass(frozen=True)
class JobFile:
    """A parsed job file, with the folders that it and the command line name."""

    root: Setting
    output: Output
    state: str


@dataclass(frozen=True)
class Job:
    """All that a run needs to know before it opens its input.

    Attributes:
        state: the secret state folder.
        queries: the input of ad hoc queries, if there is one.
        fixed: the settings that a later run is compared with, from `record_settings`.
        notes: remarks on the settings, to show to the operator.
        expected_events: for each release, the public guess that sized its sketch.
        file: the parsed job file, kept so that it can be read again under another edition.
        in_runs: whether Kafka is read in bounded runs, and not by a stream.
        ledger: the privacy budget that this job shares with others, if any.
        reads_again: whether this run reads earlier runs' files once more, for new keys or releases.
        wait_for: what must have arrived before a run releases a step.
    """

    plan: Plan
    output: Output
    state: str
    sources: tuple[Source, ...]
    queries: Input | None
    fixed: Record
    notes: tuple[str, ...]
    expected_events: dict[str, int]
    file: JobFile
    in_runs: bool = False
    ledger: Ledger | None = None
    reads_again: bool = False
    wait_for: WaitFor | None = None

    @property
    def live(self) -> bool:
        """Whether it is a streaming job."""
        return self.sources[0].input.live and not self.in_runs

    @property
    def runs_on(self) -> str:
        """`files`, `kafka` in bounded runs, or a `stream`. A job cannot move between them."""
        if self.live:
            return "stream"
        return "kafka" if self.in_runs else "files"

    @property
    def inputs(self) -> list[Input]:
        """The input of each source, and that of the ad hoc queries if there is one."""
        return [source.input for source in self.sources] + ([self.queries] if self.queries else [])

    def check_lookups(self, *, published: bool) -> list[str]:
        """Reads the lookups' tables and refuses their flaws, or returns warnings of them."""
        return [
            warning
            for source in self.sources
            for warning in check_lookups(
                source.input, fields_of(self.plan, source.feeds), published=published
            )
        ]

    def with_notes(self, *notes: str) -> "Job":
        return replace(self, notes=(*self.notes, *notes))

    def reading_kafka_in_runs(self) -> "Job":
        """Switches the job from a stream to bounded runs, if all its inputs are on Kafka."""
        return replace(self, in_runs=all(input.kafka for input in self.inputs))

    def seeded(self, noise_key: bytes) -> "Job":
        """Derives the hash seeds of the job's sketches from its noise key."""
        return replace(self, plan=self.plan.seeded(noise_key))

    def in_edition(self, edition: int) -> "Job":
        """The same file, read under an edition's rules for steps, keys and filters."""
        if edition == self.plan.edition:
            return self
        return replace(_build_job(self.file, edition), in_runs=self.in_runs)

    def continue_from(self, manifest: dict[str, Any], first: int = 1, released: int = 0) -> "Job":
        """Applies the file's edits to the job of a manifest, and keeps that job's noise.

        What the file adds counts from step `first`, and what it lacks ends at step `released`.
        Whether the edits are allowed is for `change_rules.check_changes` to say beforehand.
        """
        job = self.in_edition(edition_of(manifest))
        return replace(job, plan=apply_changes(job.plan, manifest, first, released))

    def manifest(self, job_id: str) -> dict[str, Any]:
        """The plan's manifest, with what each release reads and what the file stated."""
        manifest: dict[str, Any] = self.plan.manifest() | {"job_id": job_id}
        feeds = [feed for source in self.sources for feed in source.feeds]
        for feed in sorted(feeds, key=lambda feed: feed.side):
            manifest["releases"][feed.release].setdefault("reads", []).append(feed.describe())
        # A list of exact keys can be long, and its release's sketch has it already.
        settings = {key: value for key, value in self.fixed.items() if not lists_keys(key, value)}
        manifest["job_file"] = {"runs_on": self.runs_on, "settings": settings}
        return dict(json.loads(json.dumps(manifest)))


def lists_keys(key: str, value: Any) -> bool:
    """Whether a recorded setting is a release's list of exact keys."""
    return key.endswith(".keys") and isinstance(value, list)


def read_job(
    path: str | os.PathLike[str],
    *,
    input: list[str] | None = None,
    output: str | None = None,
    state: str | None = None,
) -> Job:
    """Reads a job file. The other arguments replace its paths, and are relative to here."""
    root = load_settings(Path(path)).allow(*SECTIONS)
    if input:
        _replace_input_paths(root["input"], input)
    public = read_output(root, root.folder, output)
    file = JobFile(root, public, read_state(root, root.folder, state, public))
    return _build_job(file, _likely_edition(public))


def _replace_input_paths(setting: Setting, paths: list[str]) -> None:
    entries = setting.entries()
    if "kafka" in entries or "pubsub" in entries:
        for key in _BROKER_KEYS:
            entries.pop(key, None)
    given = [Setting(folder_path(path), "--input", "the command line") for path in paths]
    entries["path"] = Setting(given, "--input", "the command line")


def _likely_edition(output: Output) -> int:
    """Guesses the edition from a local output, so newer rules do not refuse a running job's file.

    A run later takes the true edition from its state, and reports an output that cannot be read.
    """
    with contextlib.suppress(FastGameError, OSError):
        if not is_url(output.path) and (manifest := read_manifest(output.path)):
            return edition_of(manifest)
    return EDITION


def _build_job(file: JobFile, edition: int) -> Job:
    """Builds a `Job` from a parsed file, under the rules of `edition`.

    It reads the sections, sizes each release's counters and noise, and groups releases by input. It
    refuses a release that would publish nothing, and records the settings that later runs compare.
    """
    root = file.root
    settings = _read_settings(file, edition)
    with root["privacy"].blamed():
        built = build_plan(settings)
        plan = built.plan.fitted()
    sources = _group_sources(root, built)
    plan = replace(plan, has_ids=any(source.input.id for source in sources))
    queries = root.get("queries", lambda setting: _read_queries(setting, root["steps"], edition))
    if queries and queries.live != sources[0].input.live:
        root["queries"].refuse("must be files if the events are, and messages if they are.")
    for each in plan.releases:
        if not (each.publishes or queries or plan.snapshot_every):
            root["releases"][each.release.name].refuse(
                "would spend budget and publish nothing. Give it `keys` or `queries`, or set "
                "`output.snapshot_every`."
            )
    fixed = record_settings(settings, built, [source.feeds for source in sources])
    wait_for = read_wait_for(root["steps"], plan.steps)
    plan = replace(plan, waits_for_units=bool(wait_for and wait_for.units))
    return Job(
        plan=plan,
        output=file.output,
        state=file.state,
        sources=sources,
        queries=queries,
        fixed=fixed | _record_inputs(plan, sources),
        notes=built.notes,
        expected_events=built.expected_events,
        file=file,
        ledger=root["privacy"].get("ledger", read_ledger),
        wait_for=wait_for,
    )


def _record_inputs(plan: Plan, sources: tuple[Source, ...]) -> Record:
    """What later runs must know of ids, late events and lookups. It is empty for most jobs."""
    record: Record = {}
    if ids := {source.input.id for source in sources if source.input.id}:
        record[IDS] = sorted(map(list, ids))
    if sources[0].input.live and (ids or plan.steps.late == "drop"):
        # The stream has a stage that drops late or repeated events, and later launches must keep
        # it.
        record["input.screened"] = True
    for source in sources:
        for feed in source.feeds:
            for lookup in filter(None, map(source.input.lookup_of, feed.fields)):
                if lookup.checksum is not None:
                    key = f"releases.{feed.release}.lookup.{lookup.name}.checksum"
                    record[key] = lookup.checksum
    return record


def _read_settings(file: JobFile, edition: int) -> JobSettings:
    root = file.root
    defaults = input_defaults(root["steps"], edition)

    def input_of(setting: Setting, inherited: Input | None) -> Input:
        if "input" in setting:
            return read_input(setting["input"], root.folder, inherited or defaults)
        return inherited or read_input(root["input"], root.folder, defaults)

    input = root.get("input", lambda setting: read_input(setting, root.folder, defaults))
    steps = read_steps(root["steps"], input.timezone if input else None).in_edition(edition)
    privacy = read_privacy(root["privacy"], steps)
    context = ReleaseContext(steps, input, input_of, privacy.reserve)
    releases = read_releases(root["releases"], context)
    return JobSettings(steps, privacy, releases, file.output, edition)


def _group_sources(root: Setting, built: BuiltPlan) -> tuple[Source, ...]:
    """Releases whose inputs are equal share a source, which is then read once."""
    feeds = defaultdict(list)
    for input, feed in built.feeds:
        with root.entries().get("input", root["releases"][feed.release]).blamed():
            input = fitted_input(input, built.plan.steps, built.plan.unit)
        feeds[replace(input, expected_events=None)].append(feed)
    if len({input.live for input in feeds}) > 1:
        root["releases"].refuse("mixes files with Kafka or Pub/Sub. Use one or the other.")
    return tuple(Source(input, tuple(fed)) for input, fed in feeds.items())


def _read_queries(setting: Setting, steps: Setting, edition: int) -> Input:
    """Query files have their time in `time`; messages are due when they reach the broker."""
    defaults = replace(input_defaults(steps, edition), time="time")
    input = read_input(setting, setting.folder, defaults)
    if input.id or input.lookups:
        setting.refuse("cannot have an `id` or a `lookup`, which are for events. Remove it.")
    states_time = isinstance(setting.value, dict) and "time" in setting
    return replace(input, time=None) if input.live and not states_time else input
