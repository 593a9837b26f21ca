"""The error of `allowance: auto`, as a multiple of that of the best fixed allowance with hindsight.

    python -m benchmarks.auto_allowance [CASE ...] [--runs N]
    python -m benchmarks.auto_allowance --speed

Each case is a year's figures at rho = 0.5, with a person protected for 52 weeks. An error is the
root mean square distance from the raw truth, with the noise counted at its stated deviation, so
that only the choice of allowance varies between runs. All is run in memory, on the library's own
limit. `--speed` times two whole runs of the command on 5 million events.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from benchmarks.flights import flights
from fastgame_beam.core.events import Events
from fastgame_beam.core.noise.randomness import derive
from fastgame_beam.core.prose import table
from fastgame_beam.pipelines.job_file.job import Job, read_job
from fastgame_beam.pipelines.tools.evaluation.reading import read_all
from fastgame_beam.transforms.inputs.events.chooser import choices_for
from fastgame_beam.transforms.inputs.events.unit_accounts import unit_limit
from fastgame_beam.transforms.planning.choices import with_choices
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.unit import with_own_allowance

_START = pd.Timestamp("2013-01-01T00:00:00Z")
_DAYS = 364
_GRID = 2**0.125  # between the fixed allowances that are tried


@dataclass(frozen=True)
class Case:
    """Counts by key, or with a `bound` sums, over a `window` of days or else as running totals."""

    data: Callable[[], pd.DataFrame]  # with the columns day, unit, key and value
    bound: float | None = None
    step_days: int = 7
    window: int | None = 7
    protect: str = "52w"
    per: str = "7d"


def planes(key: str | None) -> Callable[[], pd.DataFrame]:
    def data() -> pd.DataFrame:
        rows = flights().select(["time_hour", "tailnum", key or "year", "distance"]).to_pandas()
        rows = rows.dropna().set_axis(["time", "unit", "key", "value"], axis=1)
        return rows.assign(day=(rows.time - _START) / pd.Timedelta(days=1))

    return data


def people(
    count: int,
    visits: float,
    keys: int,
    spread: float = 1,
    prices: float = 1,
    basket: float = 1,
    growth: float = 1,
    stay: float = 0,
) -> Callable[[], pd.DataFrame]:
    """Makes up people with lognormal habits, who pick keys by Zipf's law.

    Args:
        count: how many people.
        visits: their mean visits a week.
        keys: how many keys.
        spread: the deviation of the logarithm of a person's rate.
        prices: the same for an event's value.
        basket: the mean number of events in a visit.
        growth: how many times as active they are at the year's end as at its start.
        stay: if not 0, each is active for only about so many days.
    """

    def data() -> pd.DataFrame:
        random = np.random.default_rng(2024)
        rates = random.lognormal(0, spread, count)
        unit = np.repeat(np.arange(count), random.poisson(52 * visits * rates / rates.mean()))
        when = random.random(len(unit))
        if growth != 1:
            when = np.log1p(when * (growth - 1)) / np.log(growth)
        if stay:
            when = (random.random(count)[unit] + random.exponential(stay / _DAYS, len(unit))) % 1
        events = random.geometric(1 / basket, len(unit))
        popularity = 1 / np.arange(1, keys + 1)
        return pd.DataFrame(
            {
                "day": _DAYS * when.repeat(events),
                "unit": unit.repeat(events),
                "key": random.choice(keys, events.sum(), p=popularity / popularity.sum()),
                "value": random.lognormal(2, prices, events.sum()),
            }
        )

    return data


CASES = {
    "carrier": Case(planes("carrier")),
    "dest": Case(planes("dest")),
    "miles": Case(planes("carrier"), bound=100_000),
    "growth": Case(people(50_000, 0.25, 10, growth=8)),
    "shop": Case(people(2_500, 0.4, 20, basket=6), bound=10_000),
    "heavy-tail": Case(people(20_000, 0.2, 10, spread=1.2, prices=1.5), bound=1_000_000),
    "sparse": Case(people(60_000, 0.04, 8, spread=0.7)),
    "sparse-money": Case(people(60_000, 0.04, 8, spread=0.7), bound=10_000),
    "short-stays": Case(people(20_000, 0.2, 10, stay=10)),
    "one-key": Case(people(10_000, 0.4, 1, spread=1.3)),
    "500-keys": Case(people(10_000, 0.5, 500)),
    "500-people": Case(people(500, 3, 3, spread=0.8)),
    "daily": Case(planes("carrier"), step_days=1, window=1),
    "daily-week": Case(planes("carrier"), step_days=1),
    "daily-periods": Case(planes("carrier"), step_days=1, window=1, per="1d"),
    "running": Case(planes("carrier"), window=None),
    "each-period": Case(planes("carrier"), protect="period"),
}


def write_job(case: Case, rows: pd.DataFrame, folder: Path, allowance: Any = "auto") -> Path:
    events = rows[["unit", "key", "value"]].assign(
        time=_START + pd.to_timedelta((rows.day * 86_400).astype(int), "s")
    )
    events.to_parquet(folder / "events.parquet")
    release: dict[str, Any] = {"kind": "counts", "key": "key"}
    release["keys"] = np.unique(rows.key).tolist()
    if case.bound:
        release |= {"kind": "sums", "value": {"field": "value", "min": 0, "max": case.bound}}
    if case.window:
        release["window"] = f"{case.window}d"
    unit = {"field": "unit", "allowance": allowance, "per": case.per, "protect": case.protect}
    steps = {"every": f"{case.step_days}d", "count": _DAYS // case.step_days}
    settings = {
        "input": {"path": "events.parquet", "time": "time"},
        "steps": {"start": _START.isoformat(), **steps},
        "privacy": {"rho": 0.5, "unit": unit},
        "releases": {"figures": release},
        "output": f"out-{allowance}",
    }
    (folder / "job.yaml").write_text(yaml.safe_dump(settings))
    return folder / "job.yaml"


class Scorer:
    """Measures a plan's error on one case. The truth comes from pandas, not from the library."""

    def __init__(self, case: Case, rows: pd.DataFrame, job: Job, events: Events) -> None:
        self._case = case
        self._events = events
        amounts = rows.assign(
            step=rows.day // case.step_days, amount=rows.value if case.bound else 1
        )
        by_step = amounts.pivot_table("amount", "step", "key", "sum", fill_value=0)
        self.truth = self._answers(by_step.reindex(range(job.plan.steps.count), fill_value=0))

    def _answers(self, by_step: pd.DataFrame) -> np.ndarray:
        steps = self._case.window // self._case.step_days if self._case.window else len(by_step)
        return by_step.rolling(steps, min_periods=1).sum().to_numpy()

    def kept_answers(self, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
        """Returns the kept events' exact answers by step and key, and each step's stddev."""
        release = plan.releases[0].release
        limit = unit_limit(plan)
        limit.add(self._events)
        kept = np.zeros(self.truth.shape)
        for events, _ in limit.admit(plan.steps.end(plan.steps.count)):
            steps, updates = events.signed_updates(0, plan.steps.containing(events.time))
            np.add.at(kept, (steps - 1, updates[:, 0]), updates[:, -1] * release.sketch.grid)
        stddevs = np.sqrt(release.variance(np.arange(1, len(kept) + 1))) * release.sketch.grid
        return self._answers(pd.DataFrame(kept)), stddevs

    def error(self, plan: Plan) -> float:
        """Returns the error as a share of the truth's root mean square."""
        answers, stddevs = self.kept_answers(plan)
        squared = np.mean((answers - self.truth) ** 2) + np.mean(stddevs**2)
        return float(np.sqrt(squared / np.mean(self.truth**2)))


def _fixed(plan: Plan, amount: float) -> Plan:
    (planned,) = plan.releases
    budget = with_own_allowance(planned.release.budget, planned.release.sketch, amount)
    return replace(
        plan, releases=(replace(planned, release=replace(planned.release, budget=budget)),)
    )


def best_fixed(scorer: Scorer, plan: Plan, start: float) -> tuple[float, float]:
    """Returns the least error of any fixed allowance, and that allowance, by descent on a grid."""
    errors: dict[int, float] = {}
    best = 0
    for stride in (4, 2, 1):
        while untried := {best - stride, best, best + stride} - errors.keys():
            errors |= {at: scorer.error(_fixed(plan, start * _GRID**at)) for at in untried}
            best = min(errors, key=errors.__getitem__)
    return errors[best], start * _GRID**best


def measure(name: str, runs: int, folder: Path) -> list[object]:
    case = CASES[name]
    rows = case.data().query(f"day < {_DAYS}")
    job = read_job(write_job(case, rows, folder))
    reading = read_all(job)
    events = reading.events.take(np.argsort(reading.events.time))
    scorer = Scorer(case, rows, job, events)
    errors = []
    chosen = []
    for run in range(runs):
        key = derive(bytes(32), f"{name} {run}")
        choices = choices_for(job.plan, reading.demand, job.plan.steps.count, key)
        errors.append(scorer.error(with_choices(job.plan, choices)))
        chosen += [choice.events for choice in choices["figures"]]
    usual = float(np.median(chosen)) * job.plan.releases[0].release.sketch.whole_event
    least, allowance = best_fixed(scorer, job.plan, usual)
    ratios = np.array(errors) / least
    print(f"{name}: {np.median(ratios):.2f}, {ratios.max():.2f}", file=sys.stderr, flush=True)
    return [
        name,
        allowance,
        f"{least:.1%}",
        usual,
        f"{np.median(ratios):.2f}",
        f"{ratios.max():.2f}",
    ]


def speed(folder: Path) -> None:
    """Prints the CPU time of a whole run, with a fixed allowance and with `auto`."""
    case = Case(people(200_000, 5e6 / 52 / 200_000, 20))
    rows = case.data()
    for allowance in (6, "auto"):
        job = write_job(case, rows, folder, allowance)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [sys.executable, "-m", "fastgame_beam.pipelines.cli", "run", str(job)]
        subprocess.run(command, check=True, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        print(f"{len(rows):,} events, allowance {allowance}: {seconds:.1f} CPU seconds")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--speed", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.speed:
            speed(Path(folder))
            return
        rows = [measure(name, arguments.runs, Path(folder)) for name in arguments.cases or CASES]
    print(table(["case", "best fixed", "its error", "auto chose", "median", "worst"], rows))


if __name__ == "__main__":
    main()
