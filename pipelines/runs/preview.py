"""Applies a job file to the job that has begun, for `plan` and `evaluate`. It writes nothing.

A job that has published keeps its noise and sketch shapes, whatever a new job would choose today.
The output's last manifest has those and the job's recorded settings, so the secret state is
not needed. A manifest of format 1 or 2 may lack the settings, and they then come from the state.
"""

from typing import Any, NamedTuple

from fastgame_beam.core.editions import EDITION, edition_of
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file import change_rules
from fastgame_beam.pipelines.job_file.change_rules import BegunJob, Manifest
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.fixed_settings import begun_job
from fastgame_beam.pipelines.runs.state_folder import StateFolder
from fastgame_beam.transforms.outputs.manifests import damaged_manifest, read_manifests
from fastgame_beam.transforms.outputs.output_folder import latest_step
from fastgame_beam.transforms.planning.changes import counts_more
from fastgame_beam.transforms.storage import is_url

# What the library picks where the job file is silent, and a later release may pick differently.
_CHOSEN = ("rows", "width", "seed", "plain_up_to", "weights")


class Preview(NamedTuple):
    """The job, with notes on how it relates to its output, and its ID if it has begun."""

    job: Job
    job_id: str | None = None


def preview_job(job: Job) -> Preview:
    """The job as it would go on from its output, or as a new job if a run would refuse that."""
    path = job.output.path
    if is_url(path):
        note = (
            f"{path} is remote and was not opened, so these are the shapes of a new job. If it "
            "has begun, give `--output` a local folder with a copy of its manifests."
        )
        return Preview(job.with_notes(note))
    manifests = read_manifests(path)
    if not manifests:
        return Preview(job)
    try:
        return Preview(_continued(job, manifests), manifests[-1].get("job_id"))
    except FastGameError as reason:
        note = (
            f"{path} holds the output of other settings, which `fastgame run` would refuse to "
            f"continue. {reason} This describes a new job."
        )
        return Preview(job.in_edition(EDITION).with_notes(note))
    except (KeyError, TypeError, AttributeError):
        raise damaged_manifest(path) from None


def _continued(job: Job, manifests: list[Manifest]) -> Job:
    """Returns the job as its next run would see it, with notes. Raises if a run would refuse it.

    It finds the settings that the job began with, checks the file's edits against them, and applies
    those from the first step at which they could count.
    """
    manifest, path = manifests[-1], job.output.path
    # A job keeps the edition, or version of the rules for reading values, that it began under.
    job = job.in_edition(edition_of(manifest))
    notes = [f"The job has begun, so its noise and shapes are those in {path}."]
    begun = BegunJob.from_manifest(manifest) or _from_state(job, manifest)
    if begun:
        job = job.reading_kafka_in_runs() if begun.runs_on == "kafka" else job
        change_rules.check_changes(job, begun)
    else:
        _check_against_manifests(job, manifests)
        begun = BegunJob(manifest, {}, job.runs_on)
        notes.append(
            f"Its manifest does not record every setting, and its state is not at hand in "
            f"{job.state}. Only `fastgame check` can tell whether a run would take this file."
        )

    released = latest_step(path)
    next_step = first = max(released + 1, manifest.get("from_step", 1))
    if job.sources[0].input.live:  # messages are never read again
        first = max(first, change_rules.first_step_not_begun(job.plan.steps))
    job = change_rules.continue_job(job, begun, first, released)
    if counts_more(job.plan.manifest(), manifest):
        change_rules.check_steps_left(job, first, waits=first > next_step)
        notes.append(
            f"New keys and releases would count from step {first:,}, or if the input that was "
            "counted cannot be read again, from a step that has not begun."
        )
    if weaker := change_rules.weaker_guarantee(job, manifest):
        notes.append(weaker)
    return job.with_notes(*notes)


def _from_state(job: Job, manifest: Manifest) -> BegunJob | None:
    """Returns the settings in the last commit, if the state is local, readable and this job's."""
    try:
        commit = None if is_url(job.state) else StateFolder(job.state).latest()
    except (FastGameError, OSError):
        return None
    if commit is None or commit.manifest["job_id"] != manifest.get("job_id"):
        return None
    return begun_job(commit)


def _check_against_manifests(job: Job, manifests: list[Manifest]) -> None:
    """With no record of the settings, refuses a file whose manifest would be another job's."""
    was, now = _outline(manifests[-1]), _outline(job.manifest(""))
    differences = change_rules.check_release_names(job, manifests[-1])
    if not job.plan.has_budget_of(manifests[0]):
        differences.append("`privacy` changed")
    for key in was:
        if key in now and not change_rules.may_become(key, was[key], now[key]):
            differences.append(f"`{key}` changed")
    change_rules.refuse_differences(job, differences)


def _outline(manifest: Manifest) -> dict[str, Any]:
    """The parts of a manifest that follow from the job file alone, by their keys in that file."""
    outline = {f"steps.{key}": value for key, value in manifest["steps"].items()}
    outline["steps"] = sorted(manifest["steps"])
    outline["privacy.unit"] = manifest["unit"]
    outline["input.sign"] = manifest["signed"]
    outline["output.format"] = manifest["format"]
    for name, release in manifest["releases"].items():
        sketch = {key: value for key, value in release["sketch"].items() if key not in _CHOSEN}
        outline[f"releases.{name}.keys"] = sketch.pop("keys", None)
        outline[f"releases.{name}.window"] = release["window_steps"]
        outline[f"releases.{name}"] = sketch, release.get("reads")
    return outline
