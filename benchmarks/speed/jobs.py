"""Whole `fastgame` processes, from start to exit, beside other tools and beside each other."""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import yaml

from benchmarks.flights import flights, write_avro
from benchmarks.speed import Ratio
from benchmarks.speed.peers import KEYS, MAX_EVENTS

FOLDER = Path("build/bench").absolute()
FASTGAME = Path(sys.executable).with_name("fastgame")

# A child's peak memory starts from its parent's, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
done = subprocess.run(sys.argv[1:], capture_output=True, text=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
print(done.stdout)
sys.exit(done.stderr if done.returncode else 0)
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    printed: str


def process(*command: object, repeats: int = 3) -> Cost:
    """The fastest of a few runs, each with no output or state from before."""
    costs = []
    for _ in range(repeats):
        for name in ("out", "out-state"):
            shutil.rmtree(FOLDER / name, ignore_errors=True)
        arguments = [sys.executable, "-c", _MEASURE, *map(str, command)]
        figures, printed = subprocess.check_output(arguments, text=True).split("\n", 1)
        costs.append(Cost(*map(float, figures.split()), printed))
    return min(costs)


def peer(name: str, path: Path, repeats: int = 1) -> Cost:
    return process(sys.executable, "-m", "benchmarks.speed.peers", name, path, repeats=repeats)


def events(count: int) -> Path:
    """Five fields, in no order of time, with a user for every five events. Kept between runs."""
    if not (path := FOLDER / f"events-{count}.avro").exists():
        random = np.random.default_rng(count)
        times = np.datetime64("2020-01-01", "ms") + random.integers(365 * 86_400_000, size=count)
        columns = {
            "time": pa.array(times).cast(pa.timestamp("ms", "UTC")),
            "key": pa.array(KEYS).take(random.integers(len(KEYS), size=count)),
            "user": random.integers(count // 5, size=count),
            "amount": random.exponential(20, count).round(2),
            "country": pa.array(["DK", "FR", "US"]).take(random.integers(3, size=count)),
        }
        write_avro(pa.table(columns), path)
    return path


def counts(
    count: int, *, unit: dict[str, object] | None = None, steps: int = 365, repeats: int = 3
) -> Cost:
    job = {
        "input": {"path": str(events(count)), "time": "time"},
        "steps": {"start": "2020-01-01", "every": f"{365 * 86_400 // steps}s", "count": steps},
        "privacy": {"rho": 0.5} | ({"unit": unit} if unit else {}),
        "releases": {"hits": {"kind": "counts", "key": "key", "keys": KEYS}},
        "output": {"path": "out"},
    }
    (FOLDER / "job.yaml").write_text(yaml.safe_dump(job))
    return process(FASTGAME, "run", FOLDER / "job.yaml", repeats=repeats)


def ratios() -> Iterator[Ratio]:
    n, rate = 5_000_000, "events/s"
    plain, bounded = counts(n), counts(n, unit={"field": "user", "max_events": MAX_EVENTS})
    work = "Counts of 1,000 keys, 5 million events, 365 releases"
    theirs = n / 10 / peer("pipeline_dp", events(n // 10)).seconds
    yield Ratio(work, "PipelineDP, one release", n / plain.seconds, theirs, rate, 10, True)
    theirs = n / peer("plain_beam", events(n)).seconds
    beside = "`ReadFromAvro` and `CombinePerKey`, not private"
    yield Ratio("The same", beside, n / plain.seconds, theirs, rate, 1, True)
    work = "The same, bounded for each of 1 million users"
    yield Ratio(work, beside, n / bounded.seconds, theirs, rate, 1, True)
    theirs = n / 10 / peer("pipeline_dp_by_user", events(n // 10)).seconds
    yield Ratio("The same", "PipelineDP, bounded", n / bounded.seconds, theirs, rate, 10, True)
    yield Ratio("The same", "the job without bounding", bounded.seconds, plain.seconds, "s", 3)

    base, more, longer = counts(10**6), counts(10**7), counts(10**6, steps=3650, repeats=1)
    yield Ratio("10 million events", "1 million", more.seconds, base.seconds, "s", 11)
    yield Ratio("Their peak memory", "1 million", more.megabytes, base.megabytes, "MB", 1.25)
    yield Ratio("3,650 steps", "365 steps", longer.seconds, base.seconds, "s", 11)

    if not (file := FOLDER / "flights.avro").exists():
        write_avro(flights(), file)
    flags = ["--input", file, "--output", FOLDER / "out"]
    demo = process(FASTGAME, "run", "configs/one_event.yaml", *flags)
    decoding = float(peer("fastavro_decode", file, repeats=3).printed)
    yield Ratio(
        "`configs/one_event.yaml`", "fastavro decoding its file", demo.seconds, decoding, "s", 6
    )
    yield Ratio("Its peak memory", "the limit", demo.megabytes, 1500, "MB", 1)
    yield Ratio("`fastgame --help`", "the limit", process(FASTGAME, "--help").seconds, 0.5, "s", 1)
