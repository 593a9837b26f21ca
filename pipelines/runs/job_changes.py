"""Applies edits of the job file to a job that has begun, and sets the step from which they count.

A job publishes noisy statistics (*releases*, such as orders by city) once for each *step* of time,
such as a day. Each run saves a *commit*, the record of its settings and progress. Between runs, the
operator may edit the job's settings file, say to add a *key* (another city) or a release.

An edit should count from the next step. But earlier runs may have read events of that step already,
and kept only what the old settings needed. So:

- A new key or release counts from the next step only if the *counted* files, which those runs took
  in, can be read again. Otherwise it waits for a step that has not begun by the wall clock, since
  only an event dated in the future can have been read for such a step.
- Wider bounds on a sum follow the same rule, since events that are held for later steps were
  already clipped to the old bounds.
- Another allowance (a person's limit in each period, such as a week) needs no event again. It only
  waits for a period of which no step was handled.

The number of the chosen step is public. So the choice must not depend on any event, not even on
whether a file held one, or it would reveal that event.
"""

from dataclasses import replace

from fastgame_beam.pipelines.job_file import change_rules
from fastgame_beam.pipelines.job_file.job import Job, Source
from fastgame_beam.pipelines.runs.cursors import load_cursor
from fastgame_beam.pipelines.runs.fixed_settings import begun_job, read_alike, with_stored_labels
from fastgame_beam.pipelines.runs.same_file import moved_with
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from fastgame_beam.transforms.inputs.formats.listing import InputFile, list_files
from fastgame_beam.transforms.outputs.output_folder import latest_step
from fastgame_beam.transforms.planning.changes import as_stored, counts_more
from fastgame_beam.transforms.planning.job_plan import Plan
from fastgame_beam.transforms.planning.timing import describe_allowance_changes
from fastgame_beam.transforms.storage import is_url


def apply_edits(job: Job, commit: Commit) -> Job:
    """Applies the file's edits to the job of a commit, and keeps its stored noise parameters.

    It first tries the edits from the earliest possible step, `first`. If they need dropped events
    that cannot be read again, it moves `first` to a step that has not begun and applies them anew.
    """
    job, begun = with_stored_labels(job, commit), begun_job(commit)
    # `holds` is false if an old version of the library dropped events dated after the last step.
    if not commit.holds and raises_horizon(job, commit):
        job = job.with_notes(
            "An earlier version dropped any event that it read for a step after "
            f"{commit.manifest['steps']['count']:,}. Such events are not counted."
        )
    # A stream (`live`) publishes steps without committing, so its output says how far it has come.
    released = latest_step(job.output.path) if commit.live else commit.released
    first = next_step = commit.released + 1
    if commit.live:  # its stages may have limited or read events of steps not yet in the output
        first = max(first, change_rules.first_step_not_begun(job.plan.steps))
    continued = change_rules.continue_job(job, begun, first, released)
    if not needs_dropped_events(continued, commit):
        return _with_allowance_notes(continued, commit)

    reads_again = counted_files(job, commit) is not None
    if not reads_again:
        first = max(first, change_rules.first_step_not_begun(job.plan.steps))
    change_rules.check_steps_left(continued, first, waits=first > next_step)
    if first > next_step:
        continued = change_rules.continue_job(job, begun, first, released)
    if _cells(continued.plan) != _cells(as_stored(continued.plan, commit.manifest)):
        continued = continued.with_notes(f"New keys and releases count from step {first:,}.")
    return replace(_with_allowance_notes(continued, commit), reads_again=reads_again)


def _cells(plan: Plan) -> list[int]:
    """Returns each release's number of counters. The list changes with a new key or release."""
    return [each.release.sketch.cells for each in plan.releases]


def _with_allowance_notes(job: Job, commit: Commit) -> Job:
    """Tells the operator from when each new allowance or pair of bounds holds."""

    def sentences(plan: Plan) -> list[str]:
        releases = (each.release for each in plan.releases)
        return [
            words for each in releases for words in describe_allowance_changes(each, plan.steps)
        ]

    known = sentences(as_stored(job.plan, commit.manifest))
    return job.with_notes(*(words for words in sentences(job.plan) if words not in known))


def needs_dropped_events(job: Job, commit: Commit) -> bool:
    """Whether the job counts events that the commit's runs read and did not keep."""
    return counts_more(job.plan.manifest(), commit.manifest)


def raises_horizon(job: Job, commit: Commit) -> bool:
    """Whether the job has more steps than it had at the commit."""
    count = commit.manifest["steps"]["count"]
    return count is not None and job.plan.steps.count > count


def counted_files(job: Job, commit: Commit) -> dict[str, list[InputFile]] | None:
    """Each source's counted files, if none was renamed, resized or deleted. Otherwise None.

    Every run must also have read them with today's settings. Other settings could date a published
    event in a later step, where it would count again.
    """
    if job.sources[0].input.live or not all(read_alike(own, commit) for own in job.sources):
        return None
    found = {}
    for source in job.sources:
        files = _counted_files_of(source, commit, StateFolder(job.state).moved_since(commit))
        if files is None:
            return None
        found[source.label] = files
    return found


def _counted_files_of(
    source: Source, commit: Commit, moved_to: str | None
) -> list[InputFile] | None:
    """Returns one source's counted files, or None if they cannot safely be read again.

    `moved_to` is the state folder's new path, if it moved. Files may have moved with it.
    """
    # A counted file may hold other records by now, and whether one does can be one person's doing.
    if source.input.rewritten == "ignore":
        return None
    # `same_bytes: moved` takes a file with the bytes of a counted one to be that file, moved. A
    # file that was caught halfway through a move is noted, and not counted. Finding its copy would
    # mean comparing contents, so one event could alter the step from which a change counts.
    if source.input.same_bytes == "moved" and any(map(is_url, source.input.paths)):
        return None
    cursor = load_cursor(commit, source.label)
    if cursor.tables:
        return None
    sizes = {path: seen.size for path, seen in cursor.files.counted.items()}
    listed = list_files(source.input, optional=True)
    paths = {file.path for file in listed}
    # A missing file blocks the re-read even if it was empty. Otherwise the chosen step would
    # reveal whether it held an event.
    known = set(cursor.files.names)
    gone, new = known - paths, sorted(paths - known)
    old_path = moved_with(moved_to, gone, new) if moved_to else {}
    # Keep the files that were counted, under this path or their old one, and still have that size.
    files = [file for file in listed if sizes.get(old_path.get(file.path, file.path)) == file.size]
    if gone - set(old_path.values()) or len(files) < len(sizes):
        return None
    return files
