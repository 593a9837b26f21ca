"""Makes the checks that can refuse a job before its input is read.

`run` and `check` both call `admit_job`, so that `check` refuses whatever a run would. A job's
edition is the version of the reading rules that it began under, and keeps (`core/editions.py`).
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

from fastgame_beam.core.editions import EDITION, FIRST_EDITION, edition_of
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import format_instant, now_micros
from fastgame_beam.pipelines.job_file.change_rules import weaker_guarantee
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.followed_paths import check_followed
from fastgame_beam.pipelines.runs.mode import in_its_mode
from fastgame_beam.pipelines.runs.resume import load_checkpoint
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder

MAX_STEPS_A_RUN = 1_000_000


def admit_job(
    job: Job,
    *,
    until: int | None,
    follow: bool,
    accept_guarantee: bool,
    embedded: bool = False,
    as_stream: Callable[[Job], Job] | None = None,
) -> tuple[Job, Commit]:
    """Returns the job, fitted to its stored state, and its last commit. Writes and locks nothing.

    It refuses, in this order: a state folder with foreign files, a switch between bounded runs and
    a stream, `wait_for` on a stream, a job that does not fit its state or its ledger, an edit that
    weakens the guarantee, a followed path that looks mistyped, and a huge backlog. A *commit* is
    the record of a finished run.

    Args:
        until: the run releases the steps that end by then, in microseconds; by default now.
        follow: whether it stays up, and releases steps as they end.
        accept_guarantee: lets a change raise epsilon or delta past what the file asks for.
        embedded: whether the runner is known to be one of Beam's own engines.
        as_stream: fits a streaming job to its runner.
    """
    state = StateFolder(job.state)
    state.check_own()
    latest = state.latest()
    job = job.in_edition(edition_of(latest.manifest) if latest else EDITION)
    job = in_its_mode(job, bounded=follow or until is not None, embedded=embedded)
    if job.live and job.wait_for:
        raise FastGameError(
            "`steps.wait_for` is for bounded runs, and this job would run as a stream, whose steps "
            "go by the watermark. Remove it and set `steps.allowed_lateness`, or read Kafka in "
            "bounded runs, with `--until` or `--follow`."
        )
    job, commit = load_checkpoint(as_stream(job) if as_stream and job.live else job)
    weaker = weaker_guarantee(job, commit.manifest) if commit.number else None
    if weaker and not accept_guarantee:
        raise FastGameError(weaker)
    if follow and not (job.wait_for and job.wait_for.units):  # Such a job publishes no empty step.
        check_followed(job, commit)
    now = now_micros()
    due = job.plan.steps.ended_by(now if until is None else min(until, now))
    _check_backlog(job, commit, due)
    return replace(job, notes=(*job.notes, *_standing_risks(job, commit))), commit


def _standing_risks(job: Job, commit: Commit) -> Iterator[str]:
    """Yields a warning, repeated at every launch, for each setting that weakens privacy."""
    if job.plan.unit is not None and job.plan.edition == FIRST_EDITION:
        yield (
            "This job began under edition 1, so it reads two spellings of an id, such as a UUID in "
            f"upper and lower case, as two people. Keep the spelling of `{job.plan.unit}` fixed."
        )
    limits = [source.input.max_rejected for source in job.sources]
    if commit.number and any(limit is not None and limit < 1 for limit in limits):
        yield (
            "`max_rejected` is exact, so one person's records can stop this job, and learn a count "
            "from whether it stops. Remove it unless you need it."
        )


def _check_backlog(job: Job, commit: Commit, due: int) -> None:
    """Refuses a huge number of due steps, which is more often a mistyped `start` than a backlog."""
    steps, released = job.plan.steps, commit.released
    if due - released > MAX_STEPS_A_RUN and not (job.live and commit.number):
        until = format_instant(steps.end(released + MAX_STEPS_A_RUN))
        raise FastGameError(
            f"{due - released:,} steps are due, and one run releases at most {MAX_STEPS_A_RUN:,}. "
            "Check `steps.start` and `steps.every`. If they are right, catch up in several runs, "
            f"the first with `--until {until}`."
        )
