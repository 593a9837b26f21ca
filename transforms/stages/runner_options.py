"""Sets the runner options that the pipeline needs, and refuses those that would break privacy.

Some settings of Flink, Prism and Dataflow lose state, deliver an event twice, or let results be
published twice. An event that counts twice moves the totals by more than the noise hides.
"""

import argparse
from typing import Any

from apache_beam.options.pipeline_options import DebugOptions, GoogleCloudOptions, PipelineOptions

from fastgame_beam.core.errors import FastGameError

_DATAFLOW_AT_LEAST_ONCE = "streaming_mode_at_least_once"


class CheckpointOptions(PipelineOptions):
    """Options of the Flink runner that Beam declares only in Java."""

    @classmethod
    def _add_argparse_args(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--checkpointing_interval", type=int)
        parser.add_argument(
            "--finish_bundle_before_checkpointing", action="store_true", default=None
        )
        parser.add_argument("--checkpointing_mode")
        parser.add_argument("--num_concurrent_checkpoints", type=int)


def takes_checkpoints(pipeline: Any) -> bool:
    """Whether the runner replays from a checkpoint after a failure."""
    interval = pipeline.options.view_as(CheckpointOptions).checkpointing_interval or 0
    return interval > 0 and type(pipeline.runner).__name__ in ("FlinkRunner", "PortableRunner")


def refuse_unsafe_options(options: PipelineOptions) -> None:
    """Raises if the options would let a runner break the guarantee."""
    _require_exactly_once(options)
    _require_one_checkpoint_at_a_time(options)


def set_needed_options(pipeline: Any, *, bounded: bool) -> None:
    """Turns on what runners need in order to lose no message and no state."""
    options = pipeline.options
    # Otherwise Flink holds back the output of a bundle that a checkpoint cuts short, but lets the
    # watermark through. Steps are then released without events that were on time.
    options.view_as(CheckpointOptions).finish_bundle_before_checkpointing = True
    # Prism splits any bundle that stalls, even within one key, and runs the halves side by side on
    # copies of that key's state. One half's writes are lost. A bounded graph keeps no Beam state.
    if not bounded and "Dataflow" not in type(pipeline.runner).__name__:
        options.view_as(DebugOptions).add_experiment("prism_disable_sdf_split")


def _require_exactly_once(options: PipelineOptions) -> None:
    """An event that is delivered twice moves the totals by twice what the noise covers."""
    dataflow_flags = [
        *(options.view_as(GoogleCloudOptions).dataflow_service_options or ()),
        *(options.view_as(DebugOptions).experiments or ()),
    ]
    if any(_DATAFLOW_AT_LEAST_ONCE in flag for flag in dataflow_flags):
        mode = _DATAFLOW_AT_LEAST_ONCE
    else:
        mode = str(options.view_as(CheckpointOptions).checkpointing_mode)
    if "at_least_once" in mode.lower():
        raise FastGameError(
            f"Under `{mode}` an event can count twice, which the guarantee does not cover. "
            "Remove that option: the default is exactly once."
        )


def _require_one_checkpoint_at_a_time(options: PipelineOptions) -> None:
    """`Durable` takes the second of two checkpoints to have begun after the first one ended.

    This option is the only way to break that. Given a checkpointing interval, Beam overwrites the
    cluster's `execution.checkpointing.max-concurrent-checkpoints` with it, and its default is 1.
    """
    concurrent = options.view_as(CheckpointOptions).num_concurrent_checkpoints
    if concurrent is not None and int(concurrent) != 1:
        raise FastGameError(
            f"Under `--num_concurrent_checkpoints={concurrent}` a step could be published before "
            "a checkpoint holds it, and then again after a failure. Remove that option: the "
            "default is one checkpoint at a time."
        )
