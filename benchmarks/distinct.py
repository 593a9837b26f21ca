"""Daily distinct planes, each protected all year: `python -m benchmarks.distinct`.

`fastgame run` stands beside PipelineDP's one batch at the year's end, at one epsilon and delta.
"""

import json
import sys

import numpy as np
import pandas as pd
import yaml

from benchmarks.accuracy import batch_peer
from benchmarks.accuracy.measure import RHO
from benchmarks.flights import flights
from benchmarks.speed.processes import FASTGAME, FOLDER, process
from fastgame_beam.core.privacy.curve import epsilon_for

START, DAYS, RUNS, DELTA = "2013-01-01T00:00:00Z", 365, 3, 1e-6
ALLOWANCES, TARGET = (1, 0.9, 0.8, 0.7), 1.2


def published(allowance: float) -> list[float]:
    unit = {"field": "tailnum", "allowance": allowance, "per": "1d"}
    job = {
        "input": {"path": "planes.parquet", "time": "time_hour"},
        "steps": {"start": START, "every": "1d", "count": DAYS},
        "privacy": {"epsilon": epsilon_for(RHO, DELTA), "delta": DELTA, "unit": unit},
        "releases": {"planes": {"kind": "distinct"}},
        "output": {"path": "out"},
    }
    (FOLDER / "job.yaml").write_text(yaml.safe_dump(job))
    process(FASTGAME, "run", FOLDER / "job.yaml", repeats=1)
    files = sorted(FOLDER.glob("out/releases/*.jsonl"))
    return [json.loads(file.read_text())["estimate"] for file in files]


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    data = flights().select(["time_hour", "tailnum"]).to_pandas().dropna()
    data.to_parquet(FOLDER / "planes.parquet")
    data["step"] = (data.time_hour - pd.Timestamp(START)).dt.days
    # PipelineDP gets one row for each plane and day, so its count is of distinct planes.
    data = data[data.step < DAYS].drop_duplicates(["tailnum", "step"]).assign(key="all", amount=1)
    truth = data.pivot_table("amount", "step", "key", "sum")

    def error(runs: list[object]) -> float:
        return float(np.sqrt(np.mean((np.reshape(runs, (RUNS, DAYS)) - truth["all"].values) ** 2)))

    peers = [batch_peer.at_its_best(data, truth, sums=False, by_step=False) for _ in range(RUNS)]
    theirs, ratios = error([answers for _, _, answers in peers]), []
    print(f"A day has {truth['all'].mean():.0f} planes on average.\n")
    print("| system | setting | RMS error | ratio |\n|---|---|---|---|")
    print(f"| PipelineDP, one batch | {peers[0][0]} | {theirs:.1f} | 1 |", flush=True)
    for allowance in ALLOWANCES:
        ratios.append((ours := error([published(allowance) for _ in range(RUNS)])) / theirs)
        print(f"| `fastgame run` | allowance {allowance} | {ours:.1f} | {ratios[-1]:.2f} |")
    if min(ratios) > TARGET:
        sys.exit(f"Missed: no allowance is within {TARGET} times PipelineDP's error.")


if __name__ == "__main__":
    main()
