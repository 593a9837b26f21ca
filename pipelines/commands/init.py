"""`fastgame init`: writes a job file to fill in, and shows the operator the input's fields."""

import os
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.template import starter_job
from fastgame_beam.transforms.storage import folder_path


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("--output", metavar="JOB.yaml", help="write here, not to standard output")


def main(arguments: Namespace) -> None:
    # A job's paths are relative to its own folder.
    elsewhere = arguments.output and os.path.dirname(os.path.normpath(arguments.output))
    text, advice = starter_job(folder_path(arguments.file) if elsewhere else arguments.file)
    if arguments.output is None:
        print(text, end="")
    elif Path(arguments.output).exists():
        raise FastGameError(f"{arguments.output} exists. Choose another name.")
    else:
        Path(arguments.output).write_text(text, "utf-8")
    sys.stdout.flush()
    print(f"\n{advice}", file=sys.stderr)
