"""`fastgame run`."""

from argparse import ArgumentParser, Namespace

from fastgame_beam.pipelines.commands import add_job_arguments


def configure(parser: ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument("--output", metavar="DIR", help="in place of output.path")
    parser.add_argument("--state", metavar="DIR", help="in place of state")
    parser.add_argument("--until", metavar="TIME", help="release the steps that end by then (now)")
    parser.add_argument("--follow", action="store_true", help="stay up, and release as steps end")
    parser.add_argument(
        "--accept-gap", action="store_true", help="go on although Kafka has lost unread records"
    )
    parser.add_argument(
        "--accept-guarantee",
        action="store_true",
        help="make a change to the job although it raises epsilon or delta",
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
