"""The flights with a plane protected: an allowance, `max_events` and PipelineDP, at their best."""

import functools
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml

from benchmarks.accuracy import batch_peer
from benchmarks.accuracy.measure import RHO
from benchmarks.accuracy.section import Section
from benchmarks.flights import flights
from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.events import Events
from fastgame_beam.core.sketches.profile import profile_of
from fastgame_beam.pipelines.job_file.job import Job, read_job
from fastgame_beam.pipelines.tools.evaluation.reading import kept_rows, read_all
from fastgame_beam.pipelines.tools.evaluation.scores import root_mean_square
from fastgame_beam.pipelines.tools.evaluation.trials import run_trials

_START, _DAYS, _RUNS = "2013-01-01T00:00:00Z", 364, 20
_ALLOWANCES = (0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20)
_MAX_EVENTS = (1, 2, 3, 5, 7, 10, 15, 20, 30, 40, 60, 80, 100, 120, 150, 200, 250, 300, 400)
_BOUNDS = (1100, 1600, 2600, 5000)  # of a flight's distance; the longest is 4,983


@dataclass(frozen=True)
class Case:
    """Each step's count or sum by `key`, with steps of so many `days`."""

    key: str
    days: int = 7
    value: str | None = None
    protect: str = "all"

    @functools.cached_property
    def data(self) -> pd.DataFrame:
        """With pandas, and none of the library's code."""
        data = flights().select(["time_hour", "tailnum", self.key, "distance"]).to_pandas().dropna()
        data["step"] = (data.time_hour - pd.Timestamp(_START)).dt.days // self.days
        data["amount"] = data[self.value] if self.value else 1
        return data[data.step < _DAYS // self.days].rename(columns={self.key: "key"})

    @functools.cached_property
    def truth(self) -> pd.DataFrame:
        return self.data.pivot_table("amount", "step", "key", "sum", fill_value=0)


class Kept(NamedTuple):
    """What a job with some `setting` counts before noise, and the error that it can expect."""

    expected: float
    setting: str
    job: Job
    rows: Any
    exact: Floats


def _settings(case: Case, rule: str) -> Iterator[tuple[dict[str, Any], int]]:
    """Each unit to try, with the bound on a value. An allowance needs no tight bound."""
    if rule == "max_events":
        for bound in _BOUNDS if case.value else _BOUNDS[-1:]:
            yield from (({"max_events": limit}, bound) for limit in _MAX_EVENTS)
        return
    for days in sorted({case.days, 7} if case.protect == "all" else {case.days}):
        for allowance in _ALLOWANCES[2 * (case.protect == "period") :]:
            yield {"allowance": allowance, "per": f"{days}d", "protect": case.protect}, _BOUNDS[-1]


def _tried(case: Case, rule: str, folder: Path) -> Iterator[Kept]:
    every, keys, read = f"{case.days}d", [*case.truth.columns], dict[int, Events]()
    steps = np.arange(1, len(case.truth) + 1)
    for unit, bound in _settings(case, rule):
        release = {"kind": "counts", "key": case.key, "keys": keys, "window": every}
        if case.value:
            release |= {"kind": "sums", "value": {"field": case.value, "min": 0, "max": bound}}
        settings = {
            "input": {"path": "flights.parquet", "time": "time_hour"},
            "steps": {"start": _START, "every": every, "count": len(steps)},
            "privacy": {"rho": RHO, "unit": {"field": "tailnum", **unit}},
            "releases": {"each": release},
            "output": "out",
        }
        (folder / "job.yaml").write_text(yaml.safe_dump(settings))
        job = read_job(folder / "job.yaml")
        if bound not in read:
            read[bound] = read_all(job).events
        own, rows = (
            job.plan.releases[0].release,
            kept_rows(job.plan, read[bound], Counter())["each"],
        )
        exact = profile_of(own.sketch).exact(rows, keys, rows.between(steps - 1, steps), kept=True)
        noise = own.variance(steps).mean() * own.sketch.grid**2
        setting = f"{unit[rule]:g}" + f", values to {bound:,}" * bool(case.value)
        if rule == "allowance":
            amount = unit[rule] * (bound if case.value else 1)
            setting = f"{amount:,g} per {unit['per']}"
        yield Kept(np.mean((exact - case.truth.values) ** 2) + noise, setting, job, rows, exact)


def _ours(case: Case, rule: str, folder: Path) -> tuple[str, Floats, Floats]:
    """The best setting, its answers before noise, and those of real runs."""
    best = min(_tried(case, rule, folder), key=lambda kept: kept.expected)
    runs = ((best.job.plan.releases[0].release, run.to_bytes(32)) for run in range(_RUNS))
    steps = np.arange(1, len(case.truth) + 1)
    return best.setting, best.exact, run_trials(runs, best.rows, [*case.truth.columns], steps)[0]


def protected() -> Section:
    weekly = Case("carrier")
    cases = {
        "weekly, by `carrier`": weekly,
        "weekly, by `dest`": Case("dest"),
        "daily, by `carrier`": replace(weekly, days=1),
        "weekly miles, by `carrier`": replace(weekly, value="distance"),
        "weekly, by `carrier`, `protect: period`": replace(weekly, protect="period"),
    }
    rows: list[list[object]] = []
    errors, fading = {}, {}
    with tempfile.TemporaryDirectory() as name:
        folder, fields = Path(name), ["time_hour", "tailnum", "carrier", "dest", "distance"]
        flights().select(fields).to_pandas().to_parquet(folder / "flights.parquet")
        for label, case in cases.items():
            truth = case.truth.to_numpy()
            results = {"**allowance**": _ours(case, "allowance", folder)}
            if case.protect == "all":  # `max_events` cannot protect a period
                results["`max_events`"] = _ours(case, "max_events", folder)
            results["PipelineDP, one batch"] = batch_peer.at_its_best(
                case.data, case.truth, sums=bool(case.value), by_step=case.protect == "period"
            )
            for rule, (setting, exact, estimates) in results.items():
                error = root_mean_square(estimates - truth) / root_mean_square(truth)
                quarters = slice(len(truth) // 4), slice(-len(truth) // 4, None)
                first, last = (exact[own].sum() / truth[own].sum() for own in quarters)
                shown = label * (rule == "**allowance**")
                rows.append([shown, rule, setting, f"{error:.1%}", f"{first:.0%}", f"{last:.0%}"])
                errors.setdefault(case, error)
                fading.setdefault(case, abs(first - last))
    targets = {
        "weekly counts by carrier are within 11%": errors[weekly] <= 0.11,
        "their first and last quarters keep shares within 5 points": fading[weekly] <= 0.05,
    }
    header = ["", "rule", "best setting", "error", "kept, first quarter", "kept, last quarter"]
    return Section(header, rows, targets)
