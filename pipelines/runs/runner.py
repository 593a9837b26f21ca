"""Checks the Beam options of `fastgame run`, and makes a pipeline for the runner that they name.

The default is the *embedded engine*: Beam's `FnApiRunner`, which runs inside this process.

Left to itself, Beam ignores a mistyped flag, downloads runners, and reports a missing package only
once remote workers have started. These checks fail at once, and say what to change.
"""

import argparse
import copy
import json
from collections.abc import Sequence
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import (
    DirectOptions,
    FlinkRunnerOptions,
    PipelineOptions,
    PortableOptions,
    SetupOptions,
    StandardOptions,
    TestOptions,
    WorkerOptions,
)
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from fastgame_beam.core.errors import FastGameError, suggest
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.workers import worker_pool
from fastgame_beam.transforms.stages.runner_options import refuse_unsafe_options
from fastgame_beam.transforms.storage import is_url

_EMBEDDED = ("", "direct", "fnapi", "switchingdirect")
_PORTABLE = ("portable", "flink")


class _Options(PipelineOptions):
    """Caches `view_as`, which Beam calls hundreds of times and which builds a parser."""

    def view_as(self, cls: Any) -> Any:
        views = self.__dict__.setdefault("_views", {})  # all views share their values
        if cls not in views:
            views[cls] = super().view_as(cls)
        return views[cls]


def _runner_name(options: PipelineOptions) -> str:
    """Returns the runner's name in lower case and without `Runner`, such as `flink`."""
    runner = options.view_as(StandardOptions).runner or ""
    return runner.rpartition(".")[2].lower().removesuffix("runner")


def is_embedded(options: PipelineOptions) -> bool:
    """Whether the pipeline runs inside this process, on the engine that comes with Beam."""
    return _runner_name(options) in _EMBEDDED


def has_one_worker(options: PipelineOptions) -> bool:
    return is_embedded(options) and options.view_as(DirectOptions).direct_num_workers == 1


def is_portable(options: PipelineOptions) -> bool:
    """Whether the pipeline goes to a job server, which is taken to be Flink's."""
    return _runner_name(options) in _PORTABLE


def is_dataflow(options: PipelineOptions) -> bool:
    return _runner_name(options) == "dataflow"


def beam_options(arguments: Sequence[str]) -> PipelineOptions:
    """Parses Beam's flags.

    Refuses what Beam would ignore, and what would fail only once workers had started.
    """
    options = PipelineOptions(list(arguments))
    refuse_unsafe_options(options)
    portable = options.view_as(PortableOptions)
    if portable.job_endpoint and not _runner_name(options):
        return beam_options([*arguments, "--runner=PortableRunner"])
    if is_embedded(options):
        _check_embedded(arguments, options)
    elif is_portable(options):
        if not (portable.job_endpoint or options.view_as(FlinkRunnerOptions).flink_job_server_jar):
            raise FastGameError(
                "Name a job server with `--job_endpoint=HOST:PORT`, or use `--runner=FlinkRunner` "
                "with `--flink_job_server_jar=PATH`. No jar is downloaded unless you give its URL."
            )
        if not (portable.environment_type or _brings_package(options)):
            raise FastGameError(
                "Say where Python workers run: `--environment_type=LOOPBACK` for this machine, or "
                "`--environment_config=IMAGE` for an image built from deploy/Dockerfile."
            )
    elif is_dataflow(options) and not _brings_package(options):
        raise FastGameError(
            "Dataflow's workers need fastgame-beam. Add `--sdk_container_image=IMAGE`, built from "
            "deploy/Dockerfile, or `--extra_package=WHEEL`."
        )
    return options


def use_storage_options(arguments: Sequence[str]) -> None:
    """Gives Beam's file systems the endpoints and credentials among Beam's flags."""
    FileSystems.set_options(beam_options(arguments))


def _check_embedded(arguments: Sequence[str], options: PipelineOptions) -> None:
    """Refuses unknown flags. Other runners cannot be checked, since a job server adds flags."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, conflict_handler="resolve")
    for group in PipelineOptions.__subclasses__() if arguments else ():
        group._add_argparse_args(parser)
    if unknown := parser.parse_known_args(arguments)[1]:
        flag = unknown[0].partition("=")[0]
        hint = suggest(flag, parser._option_string_actions)
        raise FastGameError(f"`{flag}` is an option of neither fastgame nor Beam. {hint}")
    if options.view_as(FlinkRunnerOptions).flink_master != "[auto]":
        raise FastGameError("`--flink_master` needs `--job_endpoint` or `--runner=FlinkRunner`.")


def _brings_package(options: PipelineOptions) -> bool:
    """Whether the options give remote workers some way to have this library."""
    setup = options.view_as(SetupOptions)
    return bool(
        options.view_as(WorkerOptions).sdk_container_image
        or options.view_as(PortableOptions).environment_config
        or options.view_as(PortableOptions).environment_options
        or setup.extra_packages
        or setup.requirements_file
        or setup.setup_file
    )


def check_reachable(job: Job, options: PipelineOptions) -> None:
    """Refuses local paths on Dataflow, whose workers share no disk with this machine."""
    if not is_dataflow(options) or options.view_as(TestOptions).dry_run:
        return
    if job.live:
        used_by_workers = [job.output.path]
    else:
        used_by_workers = [path for source in job.sources for path in source.input.paths]
    for path in (job.state, *used_by_workers):
        if not is_url(path):
            raise FastGameError(f"On Dataflow, {path} must be on an object store, such as gs://.")


def new_pipeline(options: PipelineOptions) -> Any:
    """Returns an empty pipeline on the runner that the options name.

    `DirectRunner` would first try to download Prism, so the embedded engine is named directly.
    """
    if is_embedded(options):
        return beam.Pipeline(FnApiRunner(), options.view_as(_Options))
    if is_portable(options) and options.view_as(PortableOptions).environment_type == "LOOPBACK":
        options = _with_local_workers(copy.deepcopy(options))
    return beam.Pipeline(options=options)


def _with_local_workers(options: PipelineOptions) -> PipelineOptions:
    """Changes the options to use our pool of worker processes in place of Beam's threads."""
    portable = options.view_as(PortableOptions)
    given = json.dumps({"options": options.get_all_options(drop_default=True)})
    portable.environment_type = "EXTERNAL"
    portable.environment_config = worker_pool(given)
    if portable.sdk_worker_parallelism == 1:  # the default; what a user gives is text
        portable.sdk_worker_parallelism = max(options.view_as(FlinkRunnerOptions).parallelism, 1)
    if portable.environment_cache_millis == 0 and not options.view_as(StandardOptions).streaming:
        portable.environment_cache_millis = 10_000  # or each stage would start workers anew
    return options
