"""`fastgame run`: reads a job file, and releases the steps that are due.

A *step* is a stretch of time, such as a day. To *release* it is to publish its noisy statistics,
which spends privacy budget and cannot be undone. This module handles the flags and the optional
monitoring, and `launch.run_job` does the work.

Imports are inside the functions, so that `--help` is instant and a bad job file is refused
before Beam is loaded.
"""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from fastgame_beam.pipelines.commands import add_monitoring_arguments, add_run_arguments
from fastgame_beam.pipelines.commands.outcome import json_output
from fastgame_beam.pipelines.console import ask_on_terminal, has_terminal

if TYPE_CHECKING:
    from fastgame_beam.pipelines.job_file.job import Job


def configure(parser: ArgumentParser) -> None:
    add_run_arguments(parser)
    parser.add_argument(
        "--accept-gap", action="store_true", help="go on although a topic or table lost records"
    )
    parser.add_argument(
        "--no-wait", action="store_true", help="release due steps although steps.wait_for is unmet"
    )
    add_monitoring_arguments(parser)
    parser.epilog = "Other options go to Beam."


def main(arguments: Namespace) -> None:
    if not (arguments.json or arguments.metrics_file):
        _launch(_read_job(arguments), arguments)
        return

    from fastgame_beam.pipelines.commands.monitoring import Monitor

    with json_output(arguments.json) as fields:
        monitor = Monitor(arguments.job, arguments.metrics_file, fields)
        with monitor.reporting():
            job = _read_job(arguments)
            monitor.watch(job, arguments.beam)
            _launch(job, arguments)


def _read_job(arguments: Namespace) -> "Job":
    from fastgame_beam.pipelines.job_file.job import read_job

    return read_job(
        arguments.job, input=arguments.input, output=arguments.output, state=arguments.state
    )


def _launch(job: "Job", arguments: Namespace) -> None:
    from fastgame_beam.core.written_times import parse_instant

    until = None if arguments.until is None else parse_instant(arguments.until)

    from fastgame_beam.pipelines.launch import run_job

    run_job(
        job,
        arguments.beam,
        until=until,
        follow=arguments.follow,
        accept_gap=arguments.accept_gap,
        accept_guarantee=arguments.accept_guarantee,
        no_wait=arguments.no_wait,
        ask=ask_on_terminal if has_terminal() else None,
    )
