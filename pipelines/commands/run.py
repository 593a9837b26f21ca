"""`fastgame run`: reads a job file, and releases the steps that are due.

Imports are inside `main`, so that `--help` is instant and a bad job file is refused before Beam
is loaded.
"""

from argparse import ArgumentParser, Namespace

from fastgame_beam.pipelines.commands import add_run_arguments


def configure(parser: ArgumentParser) -> None:
    add_run_arguments(parser)
    parser.add_argument(
        "--accept-gap", action="store_true", help="go on although Kafka has lost unread records"
    )
    parser.epilog = "Other options go to Beam."


def main(arguments: Namespace) -> None:
    from fastgame_beam.core.written_times import parse_instant
    from fastgame_beam.pipelines.job_file.job import read_job

    job = read_job(
        arguments.job, input=arguments.input, output=arguments.output, state=arguments.state
    )
    until = None if arguments.until is None else parse_instant(arguments.until)

    from fastgame_beam.pipelines.launch import run_job

    run_job(
        job,
        arguments.beam,
        until=until,
        follow=arguments.follow,
        accept_gap=arguments.accept_gap,
        accept_guarantee=arguments.accept_guarantee,
    )
