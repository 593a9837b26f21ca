"""`fastgame schema`: prints the JSON Schema of a job file, for editors.

With it, an editor can complete the keys of the YAML file that defines a job, and flag a misspelt
one before the job is run.
"""

import json
from argparse import ArgumentParser, Namespace

from fastgame_beam.pipelines.job_file.schema import job_schema


def configure(parser: ArgumentParser) -> None:
    parser.epilog = (
        "Save it as job.schema.json, and start a job file with the line "
        "`# yaml-language-server: $schema=job.schema.json`."
    )


def main(arguments: Namespace) -> None:
    print(json.dumps(job_schema(), indent=1))
