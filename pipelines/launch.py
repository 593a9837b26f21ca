"""Starts a job for `fastgame run`: as one bounded run, as a run at every step, or as a stream.

`run_job` locks the state folder and checks the job against it. A bounded run (`bounded/`) then
reads the input that has arrived, releases the steps that have ended, and exits. `--follow` repeats
such runs. A live job (`live/`) is handed to a streaming runner.

The lock keeps two launches from publishing the same step, which would spend its privacy budget
twice. A *step* is a stretch of time, and to *release* it is to publish its noisy statistics. A
*commit* is the saved state of the last run, and a *unit* is whom the job protects.
"""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace

from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

from fastgame_beam.core.steps import format_instant, now_micros
from fastgame_beam.pipelines.bounded.bounded_run import RunResult, run_bounded
from fastgame_beam.pipelines.bounded.new_input.find import count_unread
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.live.commit_size import with_small_blocks
from fastgame_beam.pipelines.runs.admission import admit_job
from fastgame_beam.pipelines.runs.failures import explained_failures
from fastgame_beam.pipelines.runs.mishaps import Ask
from fastgame_beam.pipelines.runs.resume import resume
from fastgame_beam.pipelines.runs.runner import (
    beam_options,
    check_reachable,
    is_dataflow,
    is_embedded,
)
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from fastgame_beam.transforms.inputs.formats.listing import IncompleteFileError
from fastgame_beam.transforms.inputs.formats.messages.registry import RegistryError
from fastgame_beam.transforms.inputs.kafka.connection import BrokerError
from fastgame_beam.transforms.planning.timing import how_to_go_on
from fastgame_beam.transforms.settings.wait_for import WaitFor

_LOG = logging.getLogger(__name__)
_LONGEST_PAUSE_SECONDS = 30
_LONGEST_PAUSE_FOR_UNITS = 300  # Each such try reads all the unread input.


def run_job(
    job: Job,
    beam_arguments: Sequence[str] = (),
    *,
    until: int | None = None,
    follow: bool = False,
    accept_gap: bool = False,
    accept_guarantee: bool = False,
    noise_key: bytes | None = None,
    no_wait: bool = False,
    ask: Ask | None = None,
) -> RunResult:
    """Releases the steps that end by `until`, in microseconds, unless they wait for their data.

    `accept_gap` goes on although a topic or a table has lost unread records. `accept_guarantee`
    agrees to an edit of the job file that weakens its privacy guarantee.

    `no_wait` sets `steps.wait_for` aside. `ask` puts a question to the operator, if there is one.
    Under `follow`, both hold only for the first run that releases a step.

    `noise_key` is for tests and benchmarks. A first run takes it as the job's key, and each launch
    that is given the job's key draws its noise from that key alone, and so repeatably.
    """
    options = beam_options(beam_arguments)
    steps = job.plan.steps
    check_reachable(job, options)
    FileSystems.set_options(options)  # Beam would do so only after the state had been opened
    last = steps.count if until is None else steps.ended_by(until)
    with StateFolder(job.state).locked(), explained_failures():
        # Checks the job file against the saved state. On Dataflow, a new stream's counters are cut
        # into smaller groups (blocks), to fit that runner's limit on state.
        job, commit = admit_job(
            job,
            until=until,
            follow=follow,
            accept_guarantee=accept_guarantee,
            embedded=is_embedded(options),
            as_stream=with_small_blocks if is_dataflow(options) else None,
        )
        # Sets up a new job's state, or finishes publishing what an interrupted run had committed.
        job, commit = resume(job, commit, noise_key)
        for note in job.notes:
            _LOG.warning(note)
        result = RunResult(commit)
        if job.live:
            from fastgame_beam.pipelines.live.live_run import run_live

            with stop_requests() as stop:
                run_live(job, commit, beam_arguments, stop, accept_gap=accept_gap)
        elif follow:
            result = _follow(job, commit, last, options, accept_gap, no_wait, ask)
        elif (last := min(last, steps.ended_by(now_micros()))) > commit.released:
            this_run = _without_waiting(job) if no_wait else job
            result = run_bounded(this_run, commit, last, options, accept_gap=accept_gap, ask=ask)
            if result.wait:
                _LOG.info(result.wait.describe())
        else:
            _report_nothing_due(job, commit)
        _LOG.info(job.plan.guarantee())
    return result


def _without_waiting(job: Job) -> Job:
    """Returns the job with no conditions to wait for, as `--no-wait` asks.

    `wait_for` becomes empty and not None, so that no warning advises the user to set it.
    """
    return replace(job, wait_for=WaitFor()) if job.wait_for else job


def _report_nothing_due(job: Job, commit: Commit) -> None:
    steps = job.plan.steps
    unread = count_unread(job, commit)
    if commit.released == steps.count:
        _LOG.info("Nothing to do: all %s steps are already released.", f"{steps.count:,}")
        if unread:
            _LOG.warning("%s came after the last step. %s", unread, how_to_go_on(job.plan))
    else:
        step = commit.released + 1
        _LOG.info("Nothing is due: step %d ends at %s.", step, format_instant(steps.end(step)))


def _follow(
    job: Job,
    commit: Commit,
    last: int,
    options: PipelineOptions,
    accept_gap: bool,
    no_wait: bool,
    ask: Ask | None,
) -> RunResult:
    """Makes a run whenever steps fall due, up to step `last` or a request to stop.

    A step that waits for its data, a file that is cut short, or a service that is down holds the
    job, which tries again. Only the clock times those tries. If new input did, the moment at which
    a step appears could reveal that one person had just sent a record.
    """
    steps = job.plan.steps
    result = RunResult(commit)
    pause = 1.0
    _LOG.info("Following the input. Press Ctrl-C to stop.")
    with stop_requests() as stop:
        while commit.released < last and not stop.is_set():
            due = min(steps.ended_by(now_micros() - steps.lateness_micros), last)
            if due <= commit.released:
                wait = steps.end(commit.released + 1) + steps.lateness_micros - now_micros()
                stop.wait(min(wait / 1e6, 1))
                continue
            try:
                this_run = _without_waiting(job) if no_wait else job
                previous = result
                result = run_bounded(
                    this_run, commit, due, options, following=True, accept_gap=accept_gap, ask=ask
                )
                if result.wait and result.wait != previous.wait:
                    _LOG.info(result.wait.describe())
                if result.commit.released > commit.released:
                    commit = result.commit
                    pause = 1
                    # The operator agreed to what they saw at the launch, and may have left since.
                    accept_gap = no_wait = False
                    ask = None
                    continue
            except IncompleteFileError as error:
                held = "%s Step %d is held until that file is finished, mended or removed."
                _LOG.warning(held, error, commit.released + 1)
            except (BrokerError, RegistryError) as error:
                cause = str(error).partition(" [while running")[0].rstrip(".")
                _LOG.warning("%s. Step %d is held, and tried again.", cause, commit.released + 1)
            stop.wait(pause)
            pause = min(2 * pause, _longest_pause(job))
    _LOG.info("Stopped after step %d.", commit.released)
    return result


def _longest_pause(job: Job) -> float:
    """The most seconds between two tries of a step that is held."""
    if job.wait_for is None or job.wait_for.units is None:
        return _LONGEST_PAUSE_SECONDS
    step_seconds = job.plan.steps.every_micros / 1e6
    return min(max(step_seconds, _LONGEST_PAUSE_SECONDS), _LONGEST_PAUSE_FOR_UNITS)


@contextlib.contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Yields an event that Ctrl-C or SIGTERM sets, so that the caller can stop in good order.

    A second signal goes to the original handler and interrupts the run, which is safe too.
    """
    stop = threading.Event()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)

    def request(*_: object) -> None:
        restore()
        threading.Thread(target=stop.set).start()  # this thread may hold the event's lock

    for number in handlers:
        signal.signal(number, request)
    try:
        yield stop
    finally:
        restore()
