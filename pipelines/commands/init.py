"""`fastgame init`: writes a starter job file (YAML, with blanks to fill in) for a data file.

The input's field names are listed apart, on standard error. A job file becomes public, and what
looks like a field's name can be a private value, as in a CSV file with no header.
"""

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
    # A job file's paths are relative to its own folder. So if it is written to another folder than
    # this one, the data file's path is made absolute.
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
