"""The former name of `runs.preview`, until `evaluate` imports that."""

import importlib

from fastgame_beam.pipelines.job_file.job import Job


def in_force(job: Job) -> Job:
    preview = importlib.import_module("fastgame_beam.pipelines.runs.preview")
    return preview.preview_job(job).job  # type: ignore[no-any-return]
