"""Decides which of the steps that are due may be released, under the job's `steps.wait_for`.

Steps are released in order, so the first that must wait holds back all later ones. A bounded run
asks twice:

1. `ready_by_files`, before it lists its input. Whatever was written before an awaited file is then
   in that listing. In the other order, a file that came between the listing and the test would let
   its step go without being read.
2. `ready_by_units`, once its workers have counted the units in each step.

Outsiders can see when a step appears. So the first test never opens a record, and the second is
blurred by noise. docs/waiting.md states what each reveals.
"""

from collections.abc import Callable
from dataclasses import dataclass

from fastgame_beam.core.prose import counted
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.census import Census
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from fastgame_beam.transforms.inputs.formats.listing import AwaitedFiles, is_open_for_writing
from fastgame_beam.transforms.inputs.quality.crowd import FEW, CrowdTest


@dataclass(frozen=True)
class Readiness:
    """How far a run may go.

    Attributes:
        last: the last step that may be released.
        waiting_for: what the step after it lacks, as a noun phrase. None if no due step waits.
        advice: further sentences for the operator. They may hold an exact count.
        files: the paths of the files that let the steps up to `last` go.
    """

    last: int
    waiting_for: str | None = None
    advice: str = ""
    files: frozenset[str] = frozenset()

    def describe(self) -> str:
        """Says what the next step waits for, in whole sentences."""
        return f"Step {self.last + 1:,} waits for {self.waiting_for}. {self.advice}".strip()


def ready_by_files(job: Job, released: int, due: int) -> Readiness:
    """Finds the steps after `released`, up to `due`, whose awaited files have all arrived."""
    wait_for = job.wait_for
    if wait_for is None or not wait_for.files:
        return Readiness(due)
    awaited = AwaitedFiles()
    files: set[str] = set()
    for step in range(released + 1, due + 1):
        paths = wait_for.paths_of(job.plan.steps, step)
        missing = [path for path in paths if not awaited.matching(path)]
        if missing:
            waiting_for = f"a file at {missing[0]}"
            if len(missing) > 1:
                waiting_for += f", and {counted(len(missing) - 1, 'more path')}"
            advice = ""
            if missing == paths[1:] and not wait_for.steps_per_file:
                every = job.plan.steps.describe()["every"]
                advice = f"If one file covers a whole step, add `every: {every}` to `wait_for`."
            return Readiness(step - 1, waiting_for, advice, frozenset(files))
        matched = {file for path in paths for file in awaited.matching(path)}
        if unfinished := sorted(filter(is_open_for_writing, matched - files)):
            return Readiness(step - 1, f"the writer of {unfinished[0]}", files=frozenset(files))
        files |= matched
    return Readiness(due, files=frozenset(files))


def ready_by_units(
    job: Job, released: int, ready: Readiness, census: Census, *, exactly: bool = False
) -> Readiness:
    """Narrows `ready` to the steps after `released` in which enough units have events.

    `exactly` leaves the noise out and writes nothing. It is for `check`, which releases no step.
    """
    if job.wait_for is None or (wanted := job.wait_for.units) is None:
        return ready
    has_enough = _noisy_test(job, wanted) if not exactly else lambda _, units: units >= wanted
    for step in range(released + 1, ready.last + 1):
        if not has_enough(step, census.units[step]):
            advice = f"It has {census.units[step]:,} so far (keep this secret)."
            return Readiness(step - 1, _describe_units(job, wanted), advice, ready.files)
    return ready


def next_step_waits_for(job: Job, commit: Commit) -> str | None:
    """Names what the next step lacks, whether or not it is due. It reads and writes no record.

    Only a run counts units, so a job that waits for those is always said to.
    """
    if job.wait_for is None or commit.released >= job.plan.steps.count:
        return None
    if waiting_for := ready_by_files(job, commit.released, commit.released + 1).waiting_for:
        return waiting_for
    return None if job.wait_for.units is None else _describe_units(job, job.wait_for.units)


def _noisy_test(job: Job, wanted: int) -> Callable[[int, int], bool]:
    """Returns the test of whether a step, with so many units, has about the `wanted` number.

    Each step has its own noisy threshold, which stays the same however often the step is tried.
    """
    key = StateFolder(job.state).waiting_key()

    def has_enough(step: int, units: int) -> bool:
        return CrowdTest(key, f"wait for step {step}").passes(units - wanted, wanted - FEW)

    return has_enough


def _describe_units(job: Job, wanted: int) -> str:
    if job.plan.unit is None:
        return f"about {wanted:,} events"
    return f"events of about {wanted:,} units"
