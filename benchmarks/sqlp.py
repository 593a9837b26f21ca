"""DP-SQLP's benchmark, through `fastgame run`: `python -m benchmarks.sqlp`.

It is from Zhang and others, "Differentially Private Stream Processing at Scale". Their figures are
as an open reimplementation quotes them, lucadibello/confidential-storm.
"""

import argparse
import json
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import yaml
from pyarrow import parquet

from benchmarks.speed.processes import FASTGAME, FOLDER, process
from fastgame_beam.core.cells.candidates import Candidates, sightings
from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.noise.randomness import new_noise_key
from fastgame_beam.core.sketches.discovered import BLOCKS, spelt
from fastgame_beam.pipelines.job_file.job import read_job

USERS, KEYS, SECONDS, FILES = 10_000_000, 1_000_000, 1_000_000, 20
START = "2020-01-01T00:00:00"
PAPER = {100: (28_338, 1_391, 17_741_225, 50_039), 1000: (22_280, 1_563, 19_395_721, 58_237)}
LEAST_KEYS, MOST_L2, MOST_BYTES = {100: 42_000, 1000: 34_000}, {100: 25_000}, 8e9


def zipf_mandelbrot(most: int, shift: float, power: float) -> Floats:
    """The chances of 1 to `most`."""
    weights = (np.arange(1, most + 1) + shift) ** -power
    return weights / weights.sum()


def events(users: int) -> tuple[Path, Ints]:
    """A folder of events, each file a stretch of time, and each key's true count. It is kept."""
    if not (folder := FOLDER / f"sqlp-{users}").exists():
        (draft := folder.with_suffix(".draft")).mkdir(parents=True, exist_ok=True)
        random, chances = np.random.default_rng(users), zipf_mandelbrot(KEYS, 1000, 1.4)
        left = 1 + random.choice(100_000, users, p=zipf_mandelbrot(100_000, 26, 6.738))
        for file in range(FILES):
            left -= (own := random.binomial(left, 1 / (FILES - file)))
            user = random.permutation(np.arange(users).repeat(own))
            length = SECONDS * 1000 // FILES
            times = np.datetime64(START, "ms") + file * length
            times += np.sort(random.integers(length, size=len(user)))
            columns = {
                "time": pa.array(times).cast(pa.timestamp("ms", "UTC")),
                "user": user,
                "key": 1
                + random.permutation(
                    np.arange(KEYS).repeat(random.multinomial(len(user), chances))
                ),
            }
            parquet.write_table(pa.table(columns), draft / f"{file:02d}.parquet")
        draft.rename(folder)
    keys = (parquet.read_table(file, columns=["key"])["key"] for file in folder.iterdir())
    return folder, sum(np.bincount(own.to_numpy(), minlength=KEYS + 1) for own in keys)


def job_file(folder: Path, steps: int, mechanism: str) -> Path:
    unit = {"field": "user", "allowance": 6}
    job = {
        "input": {"path": f"{folder}/*.parquet", "time": "time"},
        "steps": {"start": f"{START}Z", "every": f"{SECONDS // steps}s", "count": steps},
        "privacy": {"epsilon": 6, "delta": 1e-9, "mechanism": mechanism, "unit": unit},
        "releases": {"found": {"kind": "counts", "key": "key", "keys": "discover"}},
        "output": {"path": "out"},
    }
    (file := FOLDER / "sqlp.yaml").write_text(yaml.safe_dump(job))
    return file


def scores(truth: Ints) -> tuple[int, float, float, float]:
    """Keys published at the last step, and the errors over all keys, an unpublished one as 0."""
    last = max((FOLDER / "out").rglob("*.jsonl"))
    rows = [*map(json.loads, last.read_bytes().splitlines())]
    errors = truth.astype(float)
    errors[[int(row["query"]) for row in rows]] -= [row["estimate"] for row in rows]
    return len(rows), *(float(np.linalg.norm(errors, order)) for order in (np.inf, 1, 2))


def cost_of_a_candidate(job: Path, candidates: int) -> tuple[float, float]:
    """CPU nanoseconds for a step with no event, and bytes of saved state, in one block."""
    release = read_job(job).plan.releases[0].release
    block, count = Candidates(release, release.sketch, new_noise_key()), candidates // BLOCKS
    updates = release.sketch.extract(spelt([*map(str, range(count))])[0], [], 0)[1]
    for _, message in sightings(np.ones(count, np.int64), updates):
        block.take(message)
    block.read(range(1, 2))
    start = time.process_time()
    block.read(range(2, 101))
    return (time.process_time() - start) / 99 / count * 1e9, len(block.dump(True)) / count


def row(*cells: object) -> None:
    shown = (cell if isinstance(cell, str) else f"{cell:,.0f}" for cell in cells)
    print("|", " | ".join(shown), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=USERS, help="fewer are held to no target")
    parser.add_argument("--steps", type=int, nargs="+", default=[*PAPER], choices=PAPER)
    parser.add_argument("--mechanism", default="blt", choices=["blt", "fastgame"])
    given, missed = parser.parse_args(), []
    folder, truth = events(given.users)
    print(f"{truth.sum():,} events on {np.count_nonzero(truth):,} keys\n")
    header = ["steps", "system", "keys published", "largest error", "L1", "L2", "CPU s", "peak GB"]
    row(*header, "ns a candidate and step", "bytes a candidate")
    print("|---" * 10 + "|")
    for steps in given.steps:
        job = job_file(folder, steps, given.mechanism)
        cost = process(FASTGAME, "run", job, repeats=1)
        found, memory = scores(truth), cost.megabytes * 2**20
        for name in ("out", "out-state"):  # gigabytes of rows
            shutil.rmtree(FOLDER / name)
        each = cost_of_a_candidate(job, np.count_nonzero(truth))
        row(steps, "DP-SQLP", *PAPER[steps], *[""] * 4)
        row(steps, given.mechanism, *found, cost.cpu_seconds, f"{memory / 1e9:.1f}", *each)
        targets = {"memory": memory < MOST_BYTES}
        if given.mechanism == "blt":
            targets["keys"] = found[0] >= LEAST_KEYS[steps]
            targets["L2"] = found[3] <= MOST_L2.get(steps, np.inf)
        missed += [f"{what} at {steps} steps" for what, met in targets.items() if not met]
    if missed and given.users == USERS:
        sys.exit(f"Missed: {', '.join(missed)}")


if __name__ == "__main__":
    main()
