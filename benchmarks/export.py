"""What a smoothed export of 50,000 keys by 100 steps costs, beside reading the same rows.

    python -m benchmarks.export [TARGET ...]

A target is a suffix, such as `.csv`, or a `postgresql://` address, where the table `benchmark` is
replaced. The default is `.parquet`. Each measurement has a process of its own, for its peak memory.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.tools.figures.series import read_series
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder

KEYS = 50_000
STEPS = 100
JOB = f"""
input: {{path: events.parquet, time: time}}
steps: {{start: 2024-01-01, every: 1d, count: {STEPS}}}
privacy: {{rho: 0.005}}
releases: {{views: {{kind: counts, key: page, keys: discover, window: 1d}}}}
output: out
"""


def write_output(folder: str) -> None:
    """Writes made-up rows with a weekly rhythm, in the files that a job would publish."""
    from fastgame_beam.pipelines.job_file.job import read_job
    from fastgame_beam.transforms.outputs.output_folder import MANIFEST, as_json, files_of
    from fastgame_beam.transforms.outputs.release_files import Answers, ReleasedStep

    Path(folder, "job.yaml").write_text(JOB)
    plan = read_job(Path(folder, "job.yaml")).plan
    assert plan.output is not None
    manifest = plan.manifest()
    manifest["releases"]["views"]["reads"] = [{"key": "page"}]
    Path(folder, "out/releases").mkdir(parents=True)
    Path(folder, "out", MANIFEST).write_bytes(as_json(manifest))
    random = np.random.default_rng(0)
    pages = [f"page-{number}" for number in range(KEYS)]
    levels = random.lognormal(4, 1, KEYS)
    stddevs = np.full(KEYS, 10.0)
    for step in range(1, STEPS + 1):
        counts = random.poisson(levels * (0.6 if step % 7 < 2 else 1))
        answers = Answers("views", pages, np.rint(random.normal(counts, stddevs)), stddevs)
        released = ReleasedStep(step, plan.steps.end(step), [answers], {})
        for name, data in files_of(released, plan.output):
            Path(folder, "out", name).write_bytes(data)


def read(folder: str) -> None:
    """Parses every row as `Published.rows` does, and keeps none."""
    output = OutputFolder(f"{folder}/out")
    assert sum(len(output.rows(step)["views"].standing) for step in output.released) == KEYS * STEPS


def read_columns(folder: str) -> None:
    """Reads the rows into arrays, which is the export's own first stage."""
    series = read_series(OutputFolder(f"{folder}/out"), ["views"], np.arange(1, STEPS + 1))
    assert series["views"].estimate.shape == (STEPS, KEYS)


def export(folder: str, target: str) -> None:
    published = Published(f"{folder}/out")
    if "://" in target:
        rows = published.export(target, smooth=True, table="benchmark", replace=True)
    else:
        rows = published.export(f"{folder}/figures{target}", smooth=True)
    assert rows == KEYS * STEPS


def _measured(task: Callable[..., None], *arguments: str) -> tuple[float, float]:
    start = time.process_time()
    task(*arguments)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def measure(task: Callable[..., None], *arguments: str) -> tuple[float, float]:
    """Returns the CPU seconds and the peak bytes of a task, in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, task, *arguments).result()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        measure(write_output, folder)
        reading, _ = measure(read, folder)
        print(f"read: {reading:.1f} CPU seconds", flush=True)
        print(f"read into arrays: {measure(read_columns, folder)[0]:.1f} CPU seconds", flush=True)
        for target in sys.argv[1:] or [".parquet"]:
            seconds, peak = measure(export, folder, target)
            print(
                f"{target.partition(':')[0]}: {seconds:.1f} CPU seconds, "
                f"{seconds / reading:.2f} times the reading, {peak / 1e9:.2f} GB",
                flush=True,
            )


if __name__ == "__main__":
    main()
