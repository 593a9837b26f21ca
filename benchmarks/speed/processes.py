"""The benchmarks' input files, and the cost of a whole process on them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import yaml

from benchmarks.flights import write_avro
from benchmarks.speed.peers import KEYS

FOLDER = Path("build/bench").absolute()
# As a user installs it. Beam and numba would import the peers' pandas and SciPy at every start.
PYTHON = Path(os.environ.get("FASTGAME_PYTHON", ".venv-plain/bin/python"))
FASTGAME = PYTHON.with_name("fastgame")
REPEATS = int(os.environ.get("REPEATS", 3))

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


def process(*command: object, repeats: int = REPEATS, fresh: bool = True) -> Cost:
    """The fastest of a few runs. A `fresh` one has no output or state from before."""
    costs = []
    for _ in range(repeats):
        for name in ("out", "out-state") * fresh:
            shutil.rmtree(FOLDER / name, ignore_errors=True)
        os.sync()  # or this run's syncs would wait for the last one's files
        arguments = [sys.executable, "-c", _MEASURE, *map(str, command)]
        figures, printed = subprocess.check_output(arguments, text=True).split("\n", 1)
        costs.append(Cost(*map(float, figures.split()), printed))
    best, shown = min(costs), " ".join(Path(str(part)).name for part in command)
    print(
        f"{shown}: {best.seconds:.2f} s, {best.cpu_seconds:.2f} s of CPU, {best.megabytes:.0f} MB, "
        f"at a load of {os.getloadavg()[0]:.1f}",
        file=sys.stderr,
    )
    return best


def peer(name: str, path: object, repeats: int = 1, python: object = sys.executable) -> Cost:
    return process(python, "-m", "benchmarks.speed.peers", name, path, repeats=repeats)


def _table(count: int) -> pa.Table:
    random = np.random.default_rng(count)
    times = np.datetime64("2020-01-01", "ms") + random.integers(365 * 86_400_000, size=count)
    columns = {
        "time": pa.array(times).cast(pa.timestamp("ms", "UTC")),
        "key": pa.array(KEYS).take(random.integers(len(KEYS), size=count)),
        "user": random.integers(count // 5, size=count),
        "amount": random.exponential(20, count).round(2),
        "country": pa.array(["DK", "FR", "US"]).take(random.integers(3, size=count)),
    }
    return pa.table(columns)


def events(count: int, format: str = "avro") -> Path:
    """Five fields, in no order of time, with a user for every five events. Kept between runs."""
    if (path := FOLDER / f"events-{count}.{format}").exists():
        return path
    if format == "avro":
        write_avro(_table(count), path)
        return path
    import polars
    from pyarrow import parquet

    FOLDER.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}")
    if format == "parquet":
        parquet.write_table(_table(count), draft)
    else:
        frame = polars.DataFrame(_table(count))
        (frame.write_csv if format == "csv" else frame.write_ndjson)(draft)
    return draft.rename(path)


def small_files(files: int, each: int) -> Path:
    if not (folder := FOLDER / f"events-{files}-of-{each}").exists():
        table, draft = _table(files * each), folder.with_name(f".{folder.name}")
        for number in range(files):
            write_avro(table.slice(number * each, each), draft / f"{number}.avro")
        draft.rename(folder)
    return folder


def job(path: Path, *, steps: int = 365, unit: object = None, **sections: Any) -> Path:
    """Writes a job over one year, by default of the counts of `KEYS`."""
    settings = {
        "input": {"path": str(path), "time": "time"},
        "steps": {"start": "2020-01-01", "every": f"{365 * 86_400 // steps}s", "count": steps},
        "privacy": {"rho": 0.5} | ({"unit": unit} if unit else {}),
        "releases": {"hits": {"kind": "counts", "key": "key", "keys": KEYS}},
        "output": {"path": "out"},
    }
    file = FOLDER / f"{path.name}-{steps}{'-unit' * bool(unit)}.yaml"
    file.write_text(yaml.safe_dump(settings | sections))
    return file


def run(file: Path, **options: Any) -> Cost:
    return process(FASTGAME, "run", file, **options)
