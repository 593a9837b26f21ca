"""What refuses a job before its input is read. `run` and `check` both come through here."""

from collections.abc import Callable

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import format_instant, now_micros
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.followed_paths import check_followed
from fastgame_beam.pipelines.runs.job_changes import check_guarantee
from fastgame_beam.pipelines.runs.mode import in_its_mode
from fastgame_beam.pipelines.runs.resume import load_checkpoint
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder

MAX_STEPS_A_RUN = 1_000_000


def admitted(
    job: Job,
    *,
    until: int | None,
    follow: bool,
    accept_guarantee: bool,
    embedded: bool = False,
    as_stream: Callable[[Job], Job] | None = None,
) -> tuple[Job, Commit]:
    """The job as it would run, and its last commit. It takes no lock, and writes nothing.

    The last two arguments tell of the runner, if it is known: `as_stream` fits a stream to it.
    """
    StateFolder(job.state).check_own()
    job = in_its_mode(job, bounded=follow or until is not None, embedded=embedded)
    job, commit = load_checkpoint(as_stream(job) if as_stream and job.live else job)
    if commit.number:
        check_guarantee(job, commit, accepted=accept_guarantee)
    if follow:
        check_followed(job, commit)
    now = now_micros()
    _check_work(job, commit, job.plan.steps.ended_by(now if until is None else min(until, now)))
    return job, commit


def _check_work(job: Job, commit: Commit, due: int) -> None:
    steps, released = job.plan.steps, commit.released
    if due - released > MAX_STEPS_A_RUN and not (job.live and commit.number):
        until = format_instant(steps.end(released + MAX_STEPS_A_RUN))
        raise FastGameError(
            f"{due - released:,} steps are due, and one run releases at most {MAX_STEPS_A_RUN:,}. "
            "Check `steps.start` and `steps.every`. If they are right, catch up in several runs, "
            f"the first with `--until {until}`."
        )
