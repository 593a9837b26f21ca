"""`fastgame plan`: prints a job's privacy guarantee and the error to expect in its answers.

It reads no input data, so a user can try settings freely before spending any privacy budget. *rho*
is that budget: a larger one gives less noise and less privacy.
"""

import json
from argparse import ArgumentParser, Namespace

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.runs.preview import preview_job
from fastgame_beam.pipelines.tools.budgets import budgets, describe_budgets
from fastgame_beam.transforms.forecast.explanation import describe
from fastgame_beam.transforms.forecast.summary import Subject, summarise


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.yaml")
    parser.add_argument("--output", metavar="DIR", help="in place of output.path; only read")
    parser.add_argument(
        "--target-error",
        type=float,
        metavar="X",
        help="show the rho that a standard deviation of X needs (half of the present one)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of words")


def main(arguments: Namespace) -> None:
    target = arguments.target_error
    if target is not None and not 1e-9 <= target <= 1e18:
        raise FastGameError(f"`--target-error` must be from 1e-9 to 1e18, not {target:g}.")
    # If the job has published already, this takes over the noise settings that its output records.
    job, job_id = preview_job(read_job(arguments.job, output=arguments.output))
    # `Subject` is what the forecast needs to know. Its last field says if ad hoc queries can come.
    subject = Subject(job.plan, job.expected_events, job.notes, job.queries is not None)
    summary = summarise(subject, target) | budgets(job, job_id)
    if arguments.json:
        print(json.dumps(summary, indent=1))
    else:
        print(describe(summary, budgets=describe_budgets(summary)))
