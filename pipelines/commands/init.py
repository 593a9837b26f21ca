"""`fastgame init`."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.template import starter_job


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--output", metavar="JOB.yaml", help="write here, not to standard output")


def main(arguments: Namespace) -> None:
    text, advice = starter_job(arguments.file)
    if arguments.output is None:
        print(text, end="")
    elif Path(arguments.output).exists():
        raise FastGameError(f"{arguments.output} exists. Choose another name.")
    else:
        Path(arguments.output).write_text(text, "utf-8")
    sys.stdout.flush()
    print(f"\n{advice}", file=sys.stderr)
