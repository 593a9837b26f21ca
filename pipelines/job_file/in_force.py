"""Finds the sketches that a job would really run with."""

from dataclasses import replace
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.transforms.outputs.output_folder import MANIFEST, read_manifest
from fastgame_beam.transforms.storage import is_url

# What the library picks where the job file is silent, and a later version may pick differently.
_CHOSEN = {"rows", "width", "seed", "plain_up_to", "weights", "decays", "mechanisms"}


def in_force(job: Job) -> Job:
    """The job with the shapes of its output's manifest, if that is its own, and a note of it."""
    path = job.output.path
    if is_url(path):
        return _noted(
            job,
            f"{path} is remote and was not opened, so these are the shapes of a new job. If it "
            f"has begun, give `--output` a local folder with a copy of its {MANIFEST}.",
        )
    if (stored := read_manifest(path)) is None:
        return job
    try:
        same = _stated(stored, job) == _stated(job.manifest(""), job)
        if not (same and job.plan.has_budget_of(stored)):
            return _noted(
                job,
                f"{path} holds the output of other settings, which `fastgame run` would refuse to "
                "continue. This describes a new job, which needs new folders and a new budget.",
            )
        job = job.as_begun(stored)
    except (KeyError, TypeError, AttributeError):
        raise FastGameError(f"{path}/{MANIFEST} is damaged. Restore it from a copy.") from None
    return _noted(job, f"The job has begun, so the shapes are those in {path}/{MANIFEST}.")


def _noted(job: Job, note: str) -> Job:
    return replace(job, notes=(*job.notes, note))


def _stated(manifest: dict[str, Any], job: Job) -> list[Any]:
    """The parts of a manifest that the job file decides, and that cannot change."""
    parts = [manifest[key] for key in ("unit", "signed", "steps")]
    for name, release in sorted(manifest["releases"].items()):
        chosen = _CHOSEN - set(job.fixed.get(f"releases.{name}.sketch") or ())
        share = f"{release['rho'] / manifest['rho']:.10g}"
        parts += [name, share, release["window_steps"], release.get("reads")]
        parts += [
            {
                key: sorted(value) if key == "keys" else value
                for key, value in release[part].items()
                if key not in chosen
            }
            # An earlier version gave a window of one step the job's own mechanism.
            for part in ("mechanism", "sketch")[release["window_steps"] == 1 :]
        ]
        parts.append(release.get("allowance"))
    return parts
