"""Says where a job stands, for `fastgame status`, `fastgame run --json` and the Prometheus file.

It reads the latest commit and the output folder, each of whose files appears whole or not at all.
So it takes no lock and writes nothing, and can be asked while a run is at work. A `Status` holds
exact counts, and so is secret. docs/operating.md describes its fields, which are a public format.
"""

from dataclasses import dataclass
from typing import Any

from fastgame_beam.core.editions import EDITION, edition_of
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import Steps, format_instant, now_micros
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs import ledger, run_history
from fastgame_beam.pipelines.runs.losses import ReleaseLosses, losses_by_release, no_losses
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from fastgame_beam.pipelines.runs.waiting import next_step_waits_for
from fastgame_beam.transforms.outputs.manifests import read_manifests
from fastgame_beam.transforms.outputs.output_folder import latest_step
from fastgame_beam.transforms.outputs.withdrawals import read_withdrawals

_ATTEMPTS = 5  # to read a commit that a run may replace meanwhile


@dataclass(frozen=True)
class Step:
    """A step's number, and the time at which it ends."""

    step: int
    ends: str


@dataclass(frozen=True)
class Behind:
    """How many steps have ended and are not published, and for how long the first has been due."""

    steps: int
    seconds: float


@dataclass(frozen=True)
class Budget:
    """The guarantee that the job states.

    Attributes:
        steps_left: How many more steps it covers, or None if the job has no last step.
        ledger_rho_left: What the job's ledger has yet to give to any job, if it has a ledger.
    """

    rho: float
    epsilon: float | None
    delta: float | None
    guarantee: str
    steps_left: int | None
    ledger_rho_left: float | None


@dataclass(frozen=True)
class Account:
    """The counts of records read, rejected, late and repeated, in one run or in several.

    The runs released `first_step` to `last_step`, and the last of them committed at `ended`.
    `releases` has what each release lost, by its name.
    """

    first_step: int
    last_step: int
    ended: str
    records: int
    rejected: int
    late: int
    repeated: int
    releases: dict[str, ReleaseLosses]


@dataclass(frozen=True)
class Status:
    """A job at the instant `time`.

    Attributes:
        live: Whether it is a stream, whose counts are in its runner's metrics and not here.
        last_step: The last that is published, if any is.
        next_step: None once all are published.
        waiting_for: What the next step still needs of the input, as a noun phrase.
        withdrawn: The steps that `fastgame withdraw` has marked.
        last_run: The last run that released a step, if it left an account.
        all_runs: All the runs that did.
        notes: Sentences on anything odd about the state or the output.
    """

    time: str
    output: str
    live: bool
    last_step: Step | None
    next_step: Step | None
    waiting_for: str | None
    behind: Behind
    budget: Budget
    withdrawn: list[int]
    last_run: Account | None
    all_runs: Account | None
    notes: list[str]


def read_status(job: Job) -> Status:
    """Looks at a job's state and output as they are now."""
    # A run commits before it publishes, so in this order it never makes the output seem ahead.
    published = latest_step(job.output.path, snapshots=False)
    manifests = read_manifests(job.output.path)
    commit = _latest_commit(StateFolder(job.state))
    manifest = manifests[-1] if manifests else commit.manifest
    job = job.in_edition(edition_of(manifest) if manifest else EDITION)
    steps = _steps_of(job, manifest)
    now = now_micros()
    has_next = published < steps.count
    notes = _notes_on_state(job, commit, manifest, published)
    releases = list(commit.manifest.get("releases", ()))
    return Status(
        time=format_instant(now),
        output=job.output.path,
        live=commit.live,
        last_step=_step(steps, published) if published else None,
        next_step=_step(steps, published + 1) if has_next else None,
        waiting_for=next_step_waits_for(job, commit),
        behind=_behind(steps, published, now),
        budget=_budget(job, manifest, None if steps.endless else steps.count - published),
        withdrawn=list(read_withdrawals(job.output.path)),
        last_run=_account(run_history.last_run(commit), releases),
        all_runs=_account(run_history.all_runs(commit), releases),
        notes=notes,
    )


def _latest_commit(state: StateFolder) -> Commit:
    """Returns commit 0 for a job that has not run. A run may delete the file that was listed."""
    for _ in range(_ATTEMPTS - 1):
        try:
            return state.latest() or Commit(0, {}, {})
        except OSError:
            continue
    return state.latest() or Commit(0, {}, {})


def _steps_of(job: Job, manifest: dict[str, Any]) -> Steps:
    """Returns the steps that the job began with, but with the file's `count` if that is higher."""
    stated = job.plan.steps
    if not manifest:
        return stated
    begun = Steps(**manifest["steps"])
    # The file's steps are trusted only if they have the same start and length as the manifest's.
    is_raised = stated.count >= begun.count and stated.end(1) == begun.end(1)
    return stated if is_raised and stated.start_micros == begun.start_micros else begun


def _step(steps: Steps, number: int) -> Step:
    return Step(number, format_instant(steps.end(number)))


def _behind(steps: Steps, published: int, now: int) -> Behind:
    due = min(steps.ended_by(now - steps.lateness_micros), steps.count)
    if due <= published:
        return Behind(0, 0.0)
    due_since = steps.end(published + 1) + steps.lateness_micros
    return Behind(due - published, (now - due_since) / 1e6)


def _budget(job: Job, manifest: dict[str, Any], steps_left: int | None) -> Budget:
    stated = manifest or job.plan.statement()
    left = None
    if job.ledger:
        claims = ledger.read_claims(job.ledger.path)
        left = ledger.balance(job, manifest.get("job_id"), claims).remaining
    return Budget(
        rho=stated["rho"],
        epsilon=stated.get("epsilon"),
        delta=stated.get("delta"),
        guarantee=stated["guarantee"],
        steps_left=steps_left,
        ledger_rho_left=left,
    )


def _account(runs: run_history.Runs | None, releases: list[str]) -> Account | None:
    if runs is None:
        return None
    tally = runs.tally
    return Account(
        first_step=runs.first_step,
        last_step=runs.last_step,
        ended=format_instant(runs.ended),
        records=tally.records,
        rejected=tally.rejected,
        late=tally.late,
        repeated=tally.repeated,
        releases=dict.fromkeys(releases, no_losses()) | losses_by_release(tally),
    )


def _notes_on_state(
    job: Job, commit: Commit, manifest: dict[str, Any], published: int
) -> list[str]:
    """Returns notes on missing counts, and on a state that is behind or ahead of the output.

    `published` is the output's last step. It raises if the two belong to different jobs.
    """
    if not commit.number:
        missing = f"{job.state} has no state for this output, so no run can go on."
        return [missing] if manifest else []
    if manifest.get("job_id") != commit.manifest["job_id"]:
        raise FastGameError(
            f"{job.output.path} and the state in {job.state} belong to different jobs."
        )
    if commit.live:
        return ["A live job's counts of events are in its runner's metrics, under `fastgame`."]
    notes = []
    if commit.released < published:
        notes.append(
            f"The state ends at step {commit.released:,}, before the output does, as an old copy "
            "would. A run needs the latest state."
        )
    elif commit.released > published:
        notes.append(
            f"The state has step {commit.released:,}, and the output does not. If a run is "
            "publishing it or was cut short, that run or the next will finish it."
        )
    recorded = run_history.all_runs(commit)
    if unrecorded := recorded.first_step - 1 if recorded else commit.released:
        notes.append(f"The runs up to step {unrecorded:,} stored no counts of their records.")
    return notes
