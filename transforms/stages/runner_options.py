"""What the engine needs of a runner's settings. It sets what it can, and refuses what it must."""

import argparse
from typing import Any

from apache_beam.options.pipeline_options import DebugOptions, GoogleCloudOptions, PipelineOptions

from fastgame_beam.core.errors import FastGameError


class CheckpointOptions(PipelineOptions):
    """Options of the Flink runner that Beam declares only in Java."""

    @classmethod
    def _add_argparse_args(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--checkpointing_interval", type=int)
        parser.add_argument(
            "--finish_bundle_before_checkpointing", action="store_true", default=None
        )
        parser.add_argument("--checkpointing_mode")


def takes_checkpoints(pipeline: Any) -> bool:
    """Whether the runner replays from a checkpoint after a failure."""
    interval = pipeline.options.view_as(CheckpointOptions).checkpointing_interval or 0
    return interval > 0 and type(pipeline.runner).__name__ in ("FlinkRunner", "PortableRunner")


def require_exactly_once(options: PipelineOptions) -> None:
    """An event that is delivered twice moves the totals by twice what the noise covers."""
    flink = options.view_as(CheckpointOptions)
    dataflow: list[Any] = [
        *(options.view_as(GoogleCloudOptions).dataflow_service_options or ()),
        *(options.view_as(DebugOptions).experiments or ()),
    ]
    mode = "streaming_mode_at_least_once"
    if not any(mode in each for each in dataflow):
        mode = str(flink.checkpointing_mode)
    if "at_least_once" in mode.lower():
        raise FastGameError(
            f"Under `{mode}` an event can count twice, which the guarantee does not cover. "
            "Remove that option: the default is exactly once."
        )


def keep_order_at_checkpoints(options: PipelineOptions) -> None:
    """Or Flink holds back the output of a bundle that a checkpoint cuts short, but lets the
    watermark through. Steps are then released without events that were on time."""
    options.view_as(CheckpointOptions).finish_bundle_before_checkpointing = True
