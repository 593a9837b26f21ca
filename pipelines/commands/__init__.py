"""One module a subcommand, each with `configure(parser)` and `main(arguments)`.

It may import anything.
"""

from argparse import ArgumentParser


def add_job_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.yaml")
    parser.add_argument(
        "--input", action="append", metavar="PATH", help="in place of input.path; repeatable"
    )


def add_folder_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--output", metavar="DIR", help="in place of output.path")
    parser.add_argument("--state", metavar="DIR", help="in place of state")


def add_monitoring_arguments(parser: ArgumentParser) -> None:
    """Those with which `run` and `status` report to a program."""
    parser.add_argument(
        "--json", action="store_true", help="print the job's status as one JSON object (secret)"
    )
    parser.add_argument(
        "--metrics-file", metavar="PATH", help="write it as a Prometheus text file (secret)"
    )


def add_run_arguments(parser: ArgumentParser) -> None:
    """Those of `run` that `check` takes too."""
    add_job_arguments(parser)
    add_folder_arguments(parser)
    parser.add_argument("--until", metavar="TIME", help="release the steps that end by then (now)")
    parser.add_argument("--follow", action="store_true", help="stay up, and release as steps end")
    parser.add_argument(
        "--accept-guarantee",
        action="store_true",
        help="make a change to the job although it raises epsilon or delta",
    )
