"""How fast and how well snapshots answer, on the flights: `python -m benchmarks.queries`."""

import json
import logging
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet
import yaml

from benchmarks.flights import flights
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job

JOB = Path(__file__).parent.parent / "configs" / "one_event.yaml"
RECTANGLES, RUNS, JOBS = 1000, 5, 10
SHARES = (0.5, 0.9)

_ASK = """
import json, sys, time
rectangles, start = json.load(sys.stdin), time.perf_counter()
from fastgame_beam.pipelines import Published
for _ in range(2):
    assert len(Published(sys.argv[1]).ask("delays", rectangles)) == len(rectangles)
    print(time.perf_counter() - start)
    start = time.perf_counter()
"""
_IMPORT = """
import time
start = time.perf_counter()
import apache_beam
print(time.perf_counter() - start)
"""


def flights_output(folder: Path, noise_key: bytes) -> Published:
    """Runs that job's `delays` release, with the third of rho = 0.5 that it has there."""
    job = yaml.safe_load(JOB.read_text())
    del job["steps"]["wait_for"]
    job["privacy"]["rho"] /= len(job["releases"])
    job["releases"] = {"delays": job["releases"]["delays"]}
    job["input"]["path"], job["output"] = "flights.parquet", {"path": "out", "snapshot_every": 366}
    table = flights().select(["time_hour", "dep_delay", "distance"]).drop_null()
    pyarrow.parquet.write_table(table, folder / "flights.parquet")
    (folder / "job.yaml").write_text(yaml.safe_dump(job, sort_keys=False))
    run_job(read_job(folder / "job.yaml"), noise_key=noise_key)
    return Published(folder / "out")


def rank_error(value: float, share: float) -> float:
    """How far `share` is from the ranks of `value` among all delays. A tied value has many."""
    delays = flights()["dep_delay"].drop_null().to_numpy()
    return float(max(np.mean(delays < value) - share, share - np.mean(delays <= value), 0))


def _seconds(code: str, *arguments: str, given: str = "") -> list[float]:
    command = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(command, input=given, capture_output=True, text=True, check=True)
    return [*map(float, done.stdout.split())]


def _print_speed(output: Path) -> None:
    random = np.random.default_rng(0)
    edges = np.sort([random.choice(1025, 2, replace=False) for _ in range(2 * RECTANGLES)])
    rectangles = [
        {"dep_delay": (delay - 64).tolist(), "distance": (5 * distance).tolist()}
        for delay, distance in edges.reshape(-1, 2, 2)
    ]
    runs = [
        _seconds(_ASK, str(output), given=json.dumps(rectangles)) + _seconds(_IMPORT)
        for _ in range(RUNS)
    ]
    labels = "rectangles, with every import", "rectangles, once imported", "import apache_beam"
    for label, times in zip(labels, zip(*runs, strict=True), strict=True):
        print(f"{label}: {statistics.median(times):.2f} s ({min(times):.2f} to {max(times):.2f})")


def main() -> None:
    logging.disable()
    answers = []
    for seed in range(JOBS):
        with tempfile.TemporaryDirectory() as folder:
            published = flights_output(Path(folder), seed.to_bytes(32))
            answers.append(published.quantiles("delays", "dep_delay", SHARES))
            if not seed:
                _print_speed(Path(folder) / "out")
    for share, rows in zip(SHARES, zip(*answers, strict=True), strict=True):
        values = sorted({row.estimate for row in rows})
        worst = max(rank_error(value, share) for value in values)
        print(f"{rows[0].query}: {values} over {JOBS} jobs, worst rank error {worst:.3%}")


if __name__ == "__main__":
    main()
