"""Sets the step from which a change to a job counts. No event has a say in that."""

import math
from dataclasses import replace

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.guarantee import thresholds_hold
from fastgame_beam.core.steps import now_micros
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.fixed_settings import labelled, read_alike
from fastgame_beam.pipelines.runs.same_file import moved_with
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from fastgame_beam.transforms.inputs.formats.listing import InputFile, list_files
from fastgame_beam.transforms.outputs.output_folder import latest_step
from fastgame_beam.transforms.planning.changes import as_stored, widens
from fastgame_beam.transforms.planning.timing import how_to_go_on
from fastgame_beam.transforms.storage import is_url


def changed(job: Job, commit: Commit) -> Job:
    """The job on the noise that it began with.

    Events of unreleased steps may have been read already, with no thought for what is new. If
    they cannot be read again, what is new waits for the first step that has not begun.
    """
    job = labelled(job, commit)
    # A stream's commit does not follow its steps.
    released = latest_step(job.output.path) if commit.live else commit.released
    steps, first = job.plan.steps, commit.released + 1
    begun = job.as_begun(commit.manifest, first, released)
    if not commit.holds and raises_horizon(job, commit):
        note = (
            "An earlier version dropped any event that it read for a step after "
            f"{commit.manifest['steps']['count']:,}. Such events are not counted."
        )
        job, begun = (replace(each, notes=(*job.notes, note)) for each in (job, begun))
    if not looks_back(begun, commit):
        return begun
    if not (again := counted_files(begun, commit) is not None):
        first = max(first, steps.ended_by(now_micros()) + 2)
    if first > steps.count:
        why = ""
        if first > commit.released + 1:
            why = (
                " They wait for a step that has not begun, unless no file was moved or removed, "
                "and this version read each with today's `input` settings."
            )
        raise FastGameError(
            f"New keys and releases could count from step {first:,}, but the last is "
            f"{steps.count:,}. {how_to_go_on(begun.plan)}{why}"
        )
    notes = (*job.notes, f"New keys and releases count from step {first:,}.")
    return replace(job.as_begun(commit.manifest, first, released), notes=notes, reads_again=again)


def check_guarantee(job: Job, commit: Commit, *, accepted: bool) -> None:
    """More steps or releases cost a little more in finite precision, and the noise is fixed."""
    plan, old = job.plan, as_stored(job.plan, commit.manifest)
    if plan.digest() == old.digest():
        return
    if not thresholds_hold(plan.privacy, [each.release for each in plan.releases], plan.edition):
        raise FastGameError(
            "This change would raise epsilon past what the threshold for discovered keys allows "
            "for. Put it back."
        )
    was, now, asked = old.statement(), plan.statement(), plan.privacy
    worse = any(now[key] > max(was[key], getattr(asked, key)) for key in ("epsilon", "delta"))
    if asked.from_epsilon and worse and not accepted:
        raise FastGameError(
            f"With finite precision counted, this change takes the guarantee from epsilon = "
            f"{was['epsilon']:g} and delta = {was['delta']:g} to {now['epsilon']:g} and "
            f"{now['delta']:g}. Fewer steps cost less. To go on, pass `--accept-guarantee` once."
        )


def looks_back(job: Job, commit: Commit) -> bool:
    """Whether the job counts events that the commit's runs read and did not keep."""
    return widens(job.plan.manifest(), commit.manifest)


def raises_horizon(job: Job, commit: Commit) -> bool:
    return bool(job.plan.steps.count > (commit.manifest["steps"]["count"] or math.inf))


def counted_files(job: Job, commit: Commit) -> dict[str, list[InputFile]] | None:
    """Each source's counted files, if all are where and as they were, and read as they were.

    Other settings could date a released event in a later step, where it would count again.
    """
    if job.sources[0].input.live or not all(read_alike(own, commit) for own in job.sources):
        return None
    found, moved_to = {}, StateFolder(job.state).moved_since(commit)
    for source in job.sources:
        consumed = commit.consumed.get(source.label, {})
        listed = list_files(source.input, optional=True)
        paths = {file.path for file in listed}
        # An empty file's absence must tell as another's does, or one event would decide.
        known = {*consumed, *commit.empty.get(source.label, ())}
        gone, new = known - paths, sorted(paths - known)
        was = moved_with(moved_to, gone, new) if moved_to else {}
        files = [f for f in listed if consumed.get(was.get(f.path, f.path), [None])[0] == f.size]
        # Half of a move is noted, and not counted. Looking for twins would let an event decide.
        halves = source.input.same_bytes == "moved" and any(map(is_url, source.input.paths))
        if halves or gone - {*was.values()} or len(files) < len(consumed):
            return None
        found[source.label] = files
    return found
