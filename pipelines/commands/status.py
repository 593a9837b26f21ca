"""`fastgame status`: says how far a job has got, and what became of its records.

The noisy output cannot show an operator that records are being rejected or dropped. This can, since
it reads the job's secret state. Its counts are exact, so what it prints must be kept secret too.

A *step* is a stretch of time that is published once, and a *release* is one statistic. An `Account`
holds the counts of one run or of several. The *ledger* is a privacy budget, in rho, that several
jobs share.
"""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from dataclasses import asdict

from fastgame_beam.core.prose import counted, number, paragraphs, table
from fastgame_beam.pipelines.commands import (
    add_folder_arguments,
    add_job_arguments,
    add_monitoring_arguments,
)
from fastgame_beam.pipelines.commands.outcome import SECRET, json_output
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.runs.prometheus import MetricsFile
from fastgame_beam.pipelines.runs.status import Account, Status, read_status

# The table's columns, each an attribute of a release's `ReleaseLosses`.
_COUNTS = ["events", "rejected", "unmatched", "late", "repeated", "clipped", "dropped"]


def configure(parser: ArgumentParser) -> None:
    add_job_arguments(parser)
    add_folder_arguments(parser)
    add_monitoring_arguments(parser)
    parser.epilog = "It takes no lock, so it can be asked during a run. What it prints is secret."


def main(arguments: Namespace) -> None:
    with json_output(arguments.json) as fields:
        job = read_job(
            arguments.job, input=arguments.input, output=arguments.output, state=arguments.state
        )
        status = read_status(job)
        fields.update(asdict(status))
        if arguments.metrics_file:
            metrics = MetricsFile(arguments.metrics_file, os.path.abspath(arguments.job))
            metrics.check_place(job.output.path, job.state)
            metrics.write(status)
    if not arguments.json:
        print(describe_status(status))


def describe_status(status: Status) -> str:
    """Returns the status as text for a person."""
    parts = [SECRET, paragraphs(_progress(status)), paragraphs(_budget(status))]
    if status.last_run:
        parts.append(_account("The last run", status.last_run))
    if status.all_runs and status.all_runs != status.last_run:
        parts.append(_account("All runs", status.all_runs))
    if status.notes:
        parts.append(paragraphs(f"Note: {note}" for note in status.notes))
    return "\n\n".join(parts)


def _progress(status: Status) -> Iterator[str]:
    if last := status.last_step:
        yield f"The last step is {last.step:,}, which ended at {last.ends}, in {status.output}."
    else:
        yield f"No step is published in {status.output}."
    if not status.next_step:
        yield "All steps are released."
    else:
        yield f"The next is step {status.next_step.step:,}, which ends at {status.next_step.ends}."
    if status.behind.steps:
        steps = counted(status.behind.steps, "step")
        yield f"The job is {steps} behind: the next has been due for {_age(status.behind.seconds)}."
    elif status.next_step:
        yield "The job is up to date."
    if status.waiting_for:
        yield f"The next step waits for {status.waiting_for}."
    if status.withdrawn:
        yield f"Withdrawn steps: {', '.join(map(str, status.withdrawn))}."


def _age(seconds: float) -> str:
    for unit, length in (("day", 86_400), ("hour", 3_600), ("minute", 60)):
        if seconds >= 2 * length:
            return counted(int(seconds // length), unit)
    return counted(int(seconds), "second")


def _budget(status: Status) -> Iterator[str]:
    budget = status.budget
    yield budget.guarantee
    if budget.steps_left:
        yield f"That covers {counted(budget.steps_left, 'more step')}."
    if budget.ledger_rho_left is not None:
        yield f"The ledger has rho = {number(budget.ledger_rho_left)} left."


def _account(title: str, account: Account) -> str:
    """Returns a heading and a table with a row for each release."""
    span = f"steps {account.first_step:,} to {account.last_step:,}"
    if account.first_step == account.last_step:
        span = f"step {account.last_step:,}"
    rows: list[list[object]] = []
    for name, losses in account.releases.items():
        # For a release of values: the fractions of the value that clipping and dropping removed.
        shares = (
            (losses.value.clipped_share, losses.value.dropped_share)
            if losses.value
            else (None, None)
        )
        percentages = ["" if share is None else f"{100 * share:.3g}%" for share in shares]
        rows.append([name, *(getattr(losses, count) for count in _COUNTS), *percentages])
    heading = (
        f"{title} released {span} by {account.ended}, from {counted(account.records, 'record')}:"
    )
    return f"{heading}\n{table(['release', *_COUNTS, 'value clipped', 'value dropped'], rows)}"
