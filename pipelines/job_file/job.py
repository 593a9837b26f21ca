"""A job file, read and checked."""

import functools
import json
import os
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from fastgame_beam.core.errors import FastGameError, finite_number
from fastgame_beam.core.local_calendar import CalendarLength
from fastgame_beam.core.noise.fastgame import CALIBRATIONS
from fastgame_beam.core.privacy.budget import MECHANISMS, Privacy
from fastgame_beam.core.settings import Setting
from fastgame_beam.core.steps import BEFORE_START, Steps, as_datetime, duration
from fastgame_beam.core.written_times import parse_instant, zone_named
from fastgame_beam.pipelines.job_file.input_settings import fitted_input, read_input, read_path
from fastgame_beam.pipelines.job_file.yaml_file import load_settings
from fastgame_beam.transforms.inputs.events.extraction import Feed
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.outputs.output_folder import Output
from fastgame_beam.transforms.outputs.release_files import FORMATS
from fastgame_beam.transforms.planning.changes import continued
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.unit import PROTECT, Unit, budget_for, periods_of
from fastgame_beam.transforms.settings.releases import check_size, read_release, read_shares
from fastgame_beam.transforms.storage import folder_path, is_url

SHARED_INPUTS = "the releases that share an input"
QUERIES = "(queries)"  # their label in saved state, which no release can have
_UNIT: dict[str, Any] = {
    "allowance": Setting.number,
    "per": Setting.text,
    "protect": lambda setting: setting.choice(PROTECT),
    "max_events": Setting.integer,
}


@dataclass(frozen=True)
class Source:
    """An input, and the releases that it feeds."""

    input: Input
    feeds: tuple[Feed, ...]
    name: str | None = None

    @property
    def label(self) -> str:
        """Names the source in saved state, whatever its path and the order of releases."""
        return self.name or min(feed.label for feed in self.feeds)


class Ledger(NamedTuple):
    """The jobs that name one folder share a total of rho."""

    path: str
    rho: float
    delta: float | None = None


@dataclass(frozen=True)
class Job:
    """`fixed` holds, by key, the settings that cannot change once a step is out."""

    plan: Plan
    output: Output
    state: str
    sources: tuple[Source, ...]
    queries: Input | None
    fixed: dict[str, Any]
    notes: tuple[str, ...]
    expected_events: dict[str, int]
    in_runs: bool = False
    ledger: Ledger | None = None
    reads_again: bool = False

    @property
    def live(self) -> bool:
        """Whether it is a streaming job. With `in_runs`, Kafka is read in bounded runs instead."""
        return self.sources[0].input.live and not self.in_runs

    @property
    def inputs(self) -> list[Input]:
        """Those of the sources, and of the ad hoc queries."""
        return [source.input for source in self.sources] + ([self.queries] if self.queries else [])

    def seeded(self, noise_key: bytes) -> "Job":
        """With hash seeds of its own."""
        return replace(self, plan=self.plan.seeded(noise_key))

    def as_begun(self, manifest: dict[str, Any], first: int = 1, released: int = 0) -> "Job":
        """On the noise and shapes of a manifest. What the file adds counts from step `first`."""
        plan = continued(self.plan, manifest, first, released)
        sources = tuple(
            replace(source, input=replace(source.input, edition=plan.edition))
            for source in self.sources
        )
        queries = self.queries and replace(self.queries, edition=plan.edition)
        return replace(self, plan=plan, sources=sources, queries=queries)

    def manifest(self, job_id: str) -> dict[str, Any]:
        manifest: dict[str, Any] = self.plan.manifest() | {"job_id": job_id}
        feeds = [feed for source in self.sources for feed in source.feeds]
        for feed in sorted(feeds, key=lambda feed: feed.side):
            manifest["releases"][feed.release].setdefault("reads", []).append(feed.describe())
        return dict(json.loads(json.dumps(manifest)))


def read_job(
    path: str | os.PathLike[str],
    *,
    input: list[str] | None = None,
    output: str | None = None,
    state: str | None = None,
) -> Job:
    """Reads a job file. The other arguments replace its paths, and are relative to here."""
    root = load_settings(Path(path))
    root.allow("input", "steps", "privacy", "releases", "queries", "output", "state")
    folder = Path(path).absolute().parent
    base = _base_input(root, folder, input)
    steps = read_steps(root["steps"], base)
    privacy, unit, fixed = read_privacy(root["privacy"], steps)
    fixed |= {f"steps.{key}": value for key, value in steps.describe().items()}

    def input_of(setting: Setting, inherited: Input | None) -> Input:
        if "input" in setting:
            return read_input(setting["input"], folder, inherited)
        return inherited or read_input(root["input"], folder)

    shares = read_shares(root["releases"], fixed["privacy.reserve"] or 0)
    planned, notes, expected, feeds = [], [], {}, defaultdict(list)
    for name, setting in root["releases"].entries().items():
        spend = functools.partial(budget_for, privacy, steps, shares[name], unit)
        release = read_release(name, setting, steps, spend, unit, input_of, base)
        planned.append(release.planned)
        notes += release.notes
        expected[name] = release.expected_events
        reserved = setting.get("from_reserve", Setting.number)
        share = None if reserved else float(f"{shares[name]:.12g}")
        own = release.fixed | {"share": share, "from_reserve": reserved}
        fixed |= {f"releases.{name}.{key}": value for key, value in own.items()}
        for source, feed in release.feeds:
            with root.entries().get("input", setting).blamed():
                source = fitted_input(source, steps, str(unit.field) if unit else None)
            feeds[replace(source, expected_events=None)].append(feed)
    sources = tuple(Source(source, tuple(own)) for source, own in feeds.items())
    if len({source.input.live for source in sources}) > 1:
        root["releases"].refuse("mixes files with Kafka or Pub/Sub. Use one or the other.")
    check_size(root["releases"], planned)

    target = read_output(root, folder, output)
    signed = any(source.input.signed for source in sources)
    with root["privacy"].blamed():
        plan = Plan(steps, privacy, tuple(planned), unit, signed, target).fitted()
    queries = root.get("queries", lambda setting: _queries(setting, folder))
    if queries and queries.live != sources[0].input.live:
        root["queries"].refuse("must be files if the events are, and messages if they are.")
    for each in planned:
        if not (each.publishes or queries or plan.snapshot_every):
            root["releases"][each.release.name].refuse(
                "would spend budget and publish nothing. Give it `keys` or `queries`, or set "
                "`output.snapshot_every`."
            )
    fixed |= {"output.format": target.format, "input.sign": signed}
    fixed[SHARED_INPUTS] = sorted(sorted(feed.label for feed in source.feeds) for source in sources)
    return Job(
        plan,
        target,
        _state(root, folder, state, target),
        sources,
        queries,
        json.loads(json.dumps(fixed)),
        tuple(notes),
        expected,
        ledger=root["privacy"].get("ledger", lambda setting: _ledger(setting, folder)),
    )


def _base_input(root: Setting, folder: Path, paths: list[str] | None) -> Input | None:
    if not paths:
        return root.get("input", lambda setting: read_input(setting, folder))
    given = [Setting(folder_path(path), "--input", "the command line") for path in paths]
    entries = root["input"].entries()
    if "kafka" in entries or "pubsub" in entries:
        for key in ("kafka", "pubsub", "framing", "schemas", "registry"):
            entries.pop(key, None)
    entries["path"] = Setting(given, "--input", "the command line")
    return read_input(root["input"], folder)


def read_steps(setting: Setting, input: Input | None) -> Steps:
    setting.allow("start", "every", "count", "allowed_lateness", "before_start", "timezone")
    zone = setting.get("timezone", Setting.text)
    setting.get("timezone", lambda value: value.checked(zone_named))
    with (start := setting["start"]).blamed():
        micros = parse_instant(start.text(), zone or "UTC")
        if input and not zone and micros != parse_instant(start.text(), input.timezone):
            raise FastGameError(
                f"could be in UTC or in {input.timezone}. End it with Z or an offset, as in "
                "2013-01-01T00:00:00-05:00."
            )
    every = setting["every"].text()
    setting["every"].checked(lambda text: CalendarLength.parse(text, zone) or duration(text))
    lateness = setting.get("allowed_lateness", lambda value: value.checked(duration)) or 0
    before = setting.get("before_start", lambda value: value.choice(BEFORE_START)) or "count"
    with setting.blamed():
        count = setting.get("count", Setting.integer)
        return Steps(
            as_datetime(micros), every, count, timedelta(microseconds=lateness), before, zone
        )


def read_privacy(setting: Setting, steps: Steps) -> tuple[Privacy, Unit | None, dict[str, Any]]:
    setting.allow(
        "rho", "epsilon", "delta", "mechanism", "calibration", "unit", "reserve", "ledger"
    )
    stated: dict[str, Any] = {
        key: setting.get(key, Setting.number) for key in ("rho", "epsilon", "delta")
    }
    for key, options in (("mechanism", tuple(MECHANISMS)), ("calibration", tuple(CALIBRATIONS))):
        stated[key] = setting[key].choice(options) if key in setting else options[0]
    with setting.blamed():
        privacy, unit = Privacy(**stated), None
    stated["reserve"] = setting.get("reserve", Setting.number) or None
    if not 0 <= (stated["reserve"] or 0) < 1:
        setting["reserve"].refuse("must be a part of rho below 1, such as 0.25.")
    if "unit" in setting:
        given = setting["unit"].allow("field", *_UNIT)
        with given.blamed():
            own: Any = {key: given.get(key, read) for key, read in _UNIT.items() if key in given}
            unit = Unit(given["field"].text(), **own)
            periods_of(unit.per, steps)
        stated |= {f"unit.{key}": value for key, value in unit.describe(steps).items()}
    return privacy, unit, {f"privacy.{key}": value for key, value in stated.items()}


def _ledger(setting: Setting, folder: Path) -> Ledger:
    total = finite_number("rho", setting.allow("path", "rho", "delta")["rho"].number(), positive=True)
    delta = setting.get("delta", Setting.number)
    if delta is not None and not 0 < delta < 1:
        setting["delta"].refuse("must be above 0 and below 1, such as 1e-5.")
    return Ledger(folder_path(read_path(setting["path"], folder)), total, delta)


def read_output(root: Setting, folder: Path, path: str | None) -> Output:
    if path is not None and "output" not in root:
        return Output(path)
    setting = root["output"]
    if isinstance(setting.value, str):
        return Output(path or read_path(setting, folder))
    with setting.allow("path", "format", "snapshot_every").blamed():
        return Output(
            path or read_path(setting["path"], folder),
            setting.get("format", lambda value: value.choice(FORMATS)) or FORMATS[0],
            setting.get("snapshot_every", Setting.integer),
        )


def _state(root: Setting, folder: Path, path: str | None, output: Output) -> str:
    state = path or root.get("state", lambda setting: read_path(setting, folder))
    state = folder_path(state or f"{output.path}-state")
    secret, public = (f"{p if is_url(p) else os.path.realpath(p)}/" for p in (state, output.path))
    if secret.startswith(public) or public.startswith(secret):
        raise FastGameError(
            f"The state folder {state} is secret and the output {output.path} is public, so "
            "neither may lie inside the other. Set `state` to a folder of its own."
        )
    return state


def _queries(setting: Setting, folder: Path) -> Input:
    """Query files have their time in `time`; messages are due when they reach the broker."""
    source = read_input(setting, folder, Input(time="time"))
    stated = isinstance(setting.value, dict) and "time" in setting
    return replace(source, time=None) if source.live and not stated else source
