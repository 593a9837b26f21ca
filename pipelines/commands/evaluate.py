"""`fastgame evaluate`: compares a job's noisy answers with the true ones, and publishes nothing.

It runs the job many times in memory, so that a user sees its error before spending a budget.
`--tune` instead proposes *allowances*, the limits on what one person may add. Both print figures
from exact data, so they are for public or test data only.
"""

import json
import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.noise.randomness import new_noise_key
from fastgame_beam.pipelines.commands import add_job_arguments
from fastgame_beam.pipelines.job_file.job import Job, read_job
from fastgame_beam.pipelines.job_file.yaml_file import load_settings
from fastgame_beam.pipelines.runs.preview import preview_job
from fastgame_beam.pipelines.tools.evaluation.findings import describe, summarise
from fastgame_beam.pipelines.tools.evaluation.in_memory import compare_trials
from fastgame_beam.pipelines.tools.evaluation.reading import from_the_start, read_all
from fastgame_beam.pipelines.tools.evaluation.tuning import check_tunable, describe_tuning, tune


def configure(parser: ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument("--output", metavar="DIR", help="in place of output.path; only read")
    parser.add_argument("--runs", type=int, default=20, metavar="N", help="how many runs (20)")
    either = parser.add_mutually_exclusive_group()
    either.add_argument(
        "--tune", action="store_true", help="propose allowances; never on the private data"
    )
    either.add_argument("--plot", type=Path, metavar="FILE", help="a .png, .svg or .pdf to draw")
    parser.add_argument("--json", action="store_true", help="print JSON in place of words")


def main(arguments: Namespace) -> None:
    runs = whole_number("--runs", arguments.runs, 2, 100_000)
    job = read_job(arguments.job, input=arguments.input, output=arguments.output)
    # Takes the settings that a run would use, and evaluates them from the first step.
    job = from_the_start(preview_job(job).job)
    if arguments.tune:
        check_tunable(job)
        tuned = tune(job, read_all(job), new_noise_key())
        print(json.dumps(tuned, indent=1) if arguments.json else describe_tuning(tuned))
        return
    if arguments.plot:
        _check_plot(arguments.plot, job)
        # `--output` replaced the job file's own folder, where the plot must not land either.
        if arguments.output and "output" in load_settings(Path(arguments.job)):
            _check_plot(arguments.plot, read_job(arguments.job, input=arguments.input))
    reading = read_all(job)
    comparisons, choices = compare_trials(job, reading, [new_noise_key() for _ in range(runs)])
    notes = [*job.notes, *reading.notes]
    summary = summarise(comparisons, reading.tally, job.plan.unit, notes, choices)
    print(json.dumps(summary, indent=1) if arguments.json else describe(summary))
    if arguments.plot:
        from fastgame_beam.pipelines.tools.evaluation.plot import save_plot

        save_plot(comparisons, arguments.plot, limited=job.plan.unit is not None)


def _check_plot(path: Path, job: Job) -> None:
    """Refuses a path that cannot be written, or that lies in one of the job's folders."""
    real = Path(os.path.realpath(path))
    for name, folder in (("output", job.output.path), ("state", job.state)):
        if real.is_relative_to(os.path.realpath(folder)):
            raise FastGameError(
                f"The plot is not private, and {path} lies in the job's {name} folder. Give "
                "`--plot` a path outside it."
            )
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise FastGameError(f"`--plot` must end in .png, .svg or .pdf, and {path} does not.")
    if not real.parent.is_dir():
        raise FastGameError(f"There is no folder {path.parent} for the plot. Create it first.")
