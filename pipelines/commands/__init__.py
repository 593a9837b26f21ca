"""One module a subcommand, each with `configure(parser)` and `main(arguments)`.

It may import anything.
"""

from argparse import ArgumentParser


def add_job_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.yaml")
    parser.add_argument(
        "--input", action="append", metavar="PATH", help="in place of input.path; repeatable"
    )
