"""What smoothing does to the error of the flights, under `allowance: auto`.

    python -m benchmarks.smoothing [--runs N]

Each run lets the library choose the allowances and limit the planes, and adds Gaussian noise of the
stated deviation. Errors and coverage are against the raw truth, dropped events included.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.auto_allowance import CASES, Scorer, write_job
from fastgame_beam.core.noise.randomness import derive
from fastgame_beam.core.prose import table
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.tools.evaluation.reading import read_all
from fastgame_beam.pipelines.tools.figures.smoothing import smooth
from fastgame_beam.transforms.inputs.events.chooser import choices_for
from fastgame_beam.transforms.planning.choices import with_choices

_CASES = ("carrier", "dest", "daily-periods", "daily")
_CHANGED_KEYS = slice(0, None, 5)


def runs_of(name: str, count: int, folder: Path) -> Iterator[tuple[np.ndarray, ...]]:
    """Yields the truth, the published numbers and their deviations, by step and key."""
    rows = CASES[name].data().query("day < 364")
    job = read_job(write_job(CASES[name], rows, folder))
    reading = read_all(job)
    scorer = Scorer(CASES[name], rows, job, reading.events.take(np.argsort(reading.events.time)))
    for run in range(count):
        key = derive(bytes(32), f"{name} {run}")
        choices = choices_for(job.plan, reading.demand, job.plan.steps.count, key)
        kept, stddev = scorer.kept_answers(with_choices(job.plan, choices))
        stddevs = np.broadcast_to(stddev[:, None], kept.shape)
        yield scorer.truth, np.random.default_rng(run).normal(kept, stddevs), stddevs


def planted(change: str, truth: np.ndarray, stddevs: np.ndarray, step: int) -> np.ndarray:
    """Returns what to add to the truth, so that some keys change by 6 deviations at a step."""
    added = np.zeros(truth.shape)
    size = 6 * stddevs[step, 0]
    if change == "fall":
        added[:step, _CHANGED_KEYS] = size
        added[:, _CHANGED_KEYS] -= truth[:, _CHANGED_KEYS]
    else:
        added[step : step + 1 if change == "spike" else None, _CHANGED_KEYS] = size
    return added


def measure(name: str, count: int, folder: Path) -> list[object]:
    season = 7 if CASES[name].step_days == 1 else None
    figures = []
    for run, (truth, noisy, stddevs) in enumerate(runs_of(name, count, folder)):
        estimates, errors = smooth(noisy, stddevs, season=season)
        size = np.linalg.norm(truth)
        row = [np.linalg.norm(each - truth) / size for each in (noisy, estimates)]
        row.append(np.mean(np.abs(estimates - truth) <= 1.96 * errors))
        step = 20 + run % 30
        for change in ("jump", "spike", "fall"):
            added = planted(change, truth, stddevs, step)
            estimates, errors = smooth(
                (noisy + added)[: step + 2], stddevs[: step + 2], season=season
            )
            covered = np.abs(estimates - (truth + added)[: step + 2]) <= 1.96 * errors
            row.append(covered[step:, _CHANGED_KEYS].mean())
        figures.append(row)
    raw, smoothed, *shares = np.mean(figures, axis=0)
    ratio = f"{smoothed / raw:.2f}"
    return [name, f"{raw:.1%}", f"{smoothed:.1%}", ratio, *(f"{each:.0%}" for each in shares)]


def independent_values() -> float:
    """Returns the worst ratio of smoothed to raw error, over series that have no memory."""
    random = np.random.default_rng(0)
    ratios = []
    for mean, scatter in ((0, 10), (10, 3), (100, 30), (10_000, 3), (10_000, 100)):
        truth = random.normal(mean, scatter, (52, 50))
        noisy = random.normal(truth)
        estimates, _ = smooth(noisy, np.ones(truth.shape), season=7)
        ratios.append(np.linalg.norm(estimates - truth) / np.linalg.norm(noisy - truth))
    return max(ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    count = parser.parse_args().runs
    with tempfile.TemporaryDirectory() as folder:
        rows = [measure(name, count, Path(folder)) for name in _CASES]
    header = ["case", "raw", "smoothed", "ratio", "covered", "jump", "spike", "fall"]
    print(table(header, rows))
    print(f"On independent values, the error is at most {independent_values():.3f} of the raw one.")


if __name__ == "__main__":
    main()
