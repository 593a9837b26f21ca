"""One module a subcommand, each with `configure(parser)` and `main(arguments)`.

It may import anything.
"""

from argparse import ArgumentParser


def add_job_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.yaml")
    parser.add_argument(
        "--input", action="append", metavar="PATH", help="in place of input.path; repeatable"
    )


def add_run_arguments(parser: ArgumentParser) -> None:
    """Those of `run` that `check` takes too."""
    add_job_arguments(parser)
    parser.add_argument("--output", metavar="DIR", help="in place of output.path")
    parser.add_argument("--state", metavar="DIR", help="in place of state")
    parser.add_argument("--until", metavar="TIME", help="release the steps that end by then (now)")
    parser.add_argument("--follow", action="store_true", help="stay up, and release as steps end")
    parser.add_argument(
        "--accept-guarantee",
        action="store_true",
        help="make a change to the job although it raises epsilon or delta",
    )
