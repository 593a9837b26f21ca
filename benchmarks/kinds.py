"""Windows of distinct planes, medians and deviations on the flights: `python -m benchmarks.kinds`.

Each release has rho = 0.5 to itself, and protects a plane all year. Errors are over several
runs, against pandas on the raw flights, and so include what the allowance drops.
"""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from benchmarks.weekly_flights import AIR_TIME, ORIGINS, START, WEEKS, rank_error, weekly_flights
from fastgame_beam.core.sketches.intervals import Estimate, with_intervals
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.tools.evaluation.in_memory import trials
from fastgame_beam.pipelines.tools.evaluation.reading import read_all

RHO = 0.5
RUNS = 5
WINDOW_WEEKS = 4
_AIR_TIME_BY_ORIGIN = {
    "key": "origin",
    "keys": ORIGINS,
    "value": {"field": "air_time", "min": AIR_TIME[0], "max": AIR_TIME[1]},
    "window": "7d",
}
RELEASES = {
    "planes": {"kind": "distinct", "window": f"{7 * WINDOW_WEEKS}d"},
    "median": {"kind": "quantiles", **_AIR_TIME_BY_ORIGIN},
    "stddev": {"kind": "stddevs", **_AIR_TIME_BY_ORIGIN},
}
ALLOWANCES = {"planes": (1, "auto"), "median": (3, 4, 6, "auto"), "stddev": (4, "auto")}


def publish(folder: Path, release: dict[str, Any], allowance: float | str) -> pd.DataFrame:
    """Runs one release several times on the flights in a folder, and returns all the rows."""
    unit = {"field": "tailnum", "allowance": allowance, "per": "7d"}
    settings = {
        "input": {"path": "flights.parquet", "time": "time_hour"},
        "steps": {"start": START, "every": "7d", "count": WEEKS},
        "privacy": {"rho": RHO, "unit": unit},
        "releases": {"measured": release},
        "output": {"path": "out"},
    }
    (folder / "job.yaml").write_text(yaml.safe_dump(settings))
    job = read_job(folder / "job.yaml")
    queries = [name for name, _ in job.plan.releases[0].queries]
    places = pd.MultiIndex.from_product([range(1, WEEKS + 1), queries], names=["step", "query"])
    runs = []
    for trial in trials(job, read_all(job), [bytes([run]) * 32 for run in range(RUNS)]):
        columns = with_intervals(*map(np.ravel, trial.answers("measured", WEEKS)))
        runs.append(pd.DataFrame(dict(zip(Estimate._fields, columns, strict=True)), places))
    return pd.concat(runs).reset_index()


def score(name: str, rows: pd.DataFrame, flights: pd.DataFrame) -> tuple[str, float]:
    """Returns the error in words, and the share of intervals that hold the raw truth."""
    if name == "planes":
        planes = {
            week: flights.tailnum[flights.step.between(week - WINDOW_WEEKS + 1, week)].nunique()
            for week in range(1, WEEKS + 1)
        }
        truth = rows.step.map(planes).to_numpy()
    else:
        origins = [json.loads(query)[0] if name == "median" else query for query in rows["query"]]
        cells = list(zip(rows.step, origins, strict=True))
        times = flights.dropna().groupby(["step", "origin"]).air_time
        by_cell = times.quantile(0.5, "lower") if name == "median" else times.std(ddof=0)
        truth = by_cell[cells].to_numpy()
    if name == "median":
        error = f"{rank_error(flights, cells, rows.estimate):.2%} mean rank error"
    else:
        error = f"{np.sqrt(np.mean((rows.estimate - truth) ** 2) / np.mean(truth**2)):.2%} RMS"
    return error, float(np.mean((rows.low <= truth) & (truth <= rows.high)))


def main() -> None:
    flights = weekly_flights()
    print("| release | allowance | error | intervals cover |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        flights.to_parquet(Path(folder) / "flights.parquet")
        for name, release in RELEASES.items():
            for allowance in ALLOWANCES[name]:
                error, covered = score(name, publish(Path(folder), release, allowance), flights)
                print(f"| {name} | {allowance} | {error} | {covered:.1%} |", flush=True)


if __name__ == "__main__":
    main()
