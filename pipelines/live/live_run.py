"""Launches and supervises a live job: one streaming pipeline that reads Kafka or Pub/Sub.

Its counters are in the runner's state, not in our state folder. A launch that began afresh on an
output with published steps would publish them again with other noise, and spend the privacy budget
twice. So a launch either restores the runner's state, or needs an output with no releases.
"""

import argparse
import functools
import logging
import threading
from collections.abc import Sequence
from dataclasses import replace

from apache_beam.options.pipeline_options import (
    FlinkRunnerOptions,
    GoogleCloudOptions,
    PipelineOptions,
    TestOptions,
)

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.live.commit_size import too_large
from fastgame_beam.pipelines.live.flink import FlinkJob
from fastgame_beam.pipelines.live.restore_points import RestorePoints
from fastgame_beam.pipelines.live.sources import Sources
from fastgame_beam.pipelines.live.supervision import DataflowSupervisor, FlinkSupervisor, Supervisor
from fastgame_beam.pipelines.live.watch import Watch
from fastgame_beam.pipelines.runs.resume import finish, next_commit
from fastgame_beam.pipelines.runs.run_files import write_pack
from fastgame_beam.pipelines.runs.runner import (
    beam_options,
    is_dataflow,
    is_embedded,
    is_portable,
    new_pipeline,
)
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from fastgame_beam.transforms.outputs.output_folder import check_no_releases
from fastgame_beam.transforms.planning.run import Run
from fastgame_beam.transforms.stages.graph import ReleaseSteps
from fastgame_beam.transforms.stages.sink import live_sink

_LOG = logging.getLogger(__name__)


def run_live(
    job: Job, before: Commit, arguments: Sequence[str], stop: threading.Event, *, accept_gap: bool
) -> None:
    """Publishes the manifest, then runs until the last step is published or `stop` is set.

    It checks the runner, finds the state to restore from, builds the pipeline, commits, submits,
    and then polls the job. `before` is the last commit (the record in the state folder),
    `arguments` are Beam's flags, and `accept_gap` passes over records that a topic has lost.
    """
    given = beam_options(arguments)
    watch = Watch(job)
    _check_runner(job, given)
    if watch.complete:
        _LOG.info("Nothing to do: all %s steps are already released.", f"{watch.released:,}")
        return
    cloud = given.view_as(GoogleCloudOptions)
    points = RestorePoints(job.state)
    # Neither Flink, through `FlinkJob`, nor Dataflow will run two jobs of one name.
    name = cloud.job_name or f"fastgame-{before.manifest['job_id']}"
    defaults = ["--streaming", f"--job_name={name}"]
    flink = None
    savepoint = None
    if is_portable(given):
        master = given.view_as(FlinkRunnerOptions).flink_master
        if not master.startswith("["):  # as do `[auto]` and `[local]`, which give no address
            flink = FlinkJob(master, name)
        savepoint = _named_savepoint(arguments) or (points.latest() if flink else None)
        defaults += _flink_defaults(given, savepoint, watched=flink is not None)
    restoring = bool(savepoint or cloud.update or cloud.create_from_snapshot)
    if not restoring:
        check_no_releases(job.output.path)
    if is_dataflow(given) and (problem := too_large(job)):
        if not restoring:
            raise FastGameError(problem)
        _LOG.warning(problem)

    for warning in job.check_lookups(published=watch.released > 0):
        _LOG.warning(warning)

    pipeline = new_pipeline(beam_options([*defaults, *arguments]))
    dry_run = bool(given.view_as(TestOptions).dry_run)
    sources = Sources(job, before, watch.released, restoring, accept_gap, offline=dry_run)
    # The pipeline repeats the check for itself, should it start with no state.
    on_start = functools.partial(check_no_releases, job.output.path)
    key_file = StateFolder(job.state).key_file(before)
    run = Run(
        key_file if before.repeatable else None,
        released=watch.released,
        on_start=on_start,
        job_key_file=key_file,
    )
    released = sources.read(pipeline) | "Release" >> ReleaseSteps(job.plan, run)
    live_sink(released["steps"], job.plan)
    if not dry_run:
        _commit(job, before, sources.lanes)
    result = pipeline.run()
    if dry_run or cloud.template_location:
        return
    _LOG.info("Running as %s%s.", name, f", from {savepoint}" if savepoint else "")
    if flink:
        supervisor: Supervisor = FlinkSupervisor(result, flink, points, savepoint)
    else:
        supervisor = DataflowSupervisor(result) if is_dataflow(given) else Supervisor(result)
    supervisor.run(watch, sources.guards, stop)


def _check_runner(job: Job, options: PipelineOptions) -> None:
    if is_embedded(options):
        raise FastGameError("Pub/Sub needs Dataflow. See docs/deploy.md.")
    if is_portable(options) and any(input.pubsub for input in job.inputs):
        raise FastGameError("Beam cannot read Pub/Sub on Flink. Use `--runner=DataflowRunner`.")


def _flink_defaults(given: PipelineOptions, savepoint: str | None, *, watched: bool) -> list[str]:
    """Returns default flags for Flink, which the user's own flags override.

    `watched` says that Flink's REST API is in reach.
    """
    defaults = [
        # A step is published once a checkpoint holds it. The pause spares a job with a large state.
        "--checkpointing_interval=500",
        "--min_pause_between_checkpoints=250",
        "--externalized_checkpoints_enabled",
        "--retain_externalized_checkpoints_on_cancellation",
        # The watermark passes a stage only between bundles, so a release waits for several.
        "--max_bundle_time_mills=100",
        "--max_bundle_size=20000",
    ]
    if savepoint:
        defaults.append(f"--savepoint_path={savepoint}")
    if not watched:  # a refusal has to end the job before it can be shown
        defaults.append("--number_of_execution_retries=3")
    if given.view_as(FlinkRunnerOptions).parallelism <= 1:
        # This flag turns chaining off. Flink names the impulse's state after what is chained to
        # it, which happens only at parallelism 1, so a savepoint would fit no other.
        defaults.append("--operator_chaining")
    return defaults


def _named_savepoint(arguments: Sequence[str]) -> str | None:
    """Returns the `--savepoint_path` that the user gave, if any."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--savepoint_path")
    return parser.parse_known_args(arguments)[0].savepoint_path


def _commit(job: Job, before: Commit, lanes: dict[str, int]) -> None:
    """Stores how many readers share each topic (`lanes`), and publishes a new manifest."""
    state = StateFolder(job.state)
    commit, pieces = next_commit(job, before)
    if pieces or lanes != before.lanes:
        name = state.new_run(before)
        packs = [write_pack(f"{state.path}/{name}", pieces)] if pieces else []
        commit = replace(commit, run=name, packs=packs, lanes=lanes)
        state.commit(commit)
        finish(job, commit)
