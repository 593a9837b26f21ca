"""Holds the settings of a single pipeline launch, as opposed to those of the whole job.

A job on files is a series of pipelines. Each publishes some more steps (days, say) and saves its
state for the next. What differs between them is kept out of the `Plan`, which is public and lasts.

A *block* is a group of counters under one Beam key, and the *horizon* is the job's last step.
*Format 1* is the Beam state that library 0.1.0 wrote.
"""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Run:
    """The settings of one pipeline, where a `Plan` holds those that last for the whole job.

    It is pickled into the job graph, so it holds the paths of secrets and never a secret.

    Attributes:
        key_file: a file with the key from which this pipeline draws all its noise. Without it,
            workers draw a fresh key for a block of cells whenever they load that block.
        released: how many steps earlier runs released.
        last: the last step to release, if not the horizon.
        saves: whether the stages hand over their state after step `last`.
        on_start: called on a worker when the pipeline starts with no Beam state; it may refuse.
        spill: a secret local folder that all workers share, for a bounded run's large shuffles.
        job_key_file: a file with a live job's lasting key. Noise is drawn from it only to repeat
            steps that Beam state of format 1 published ahead of its last checkpoint.
    """

    key_file: str | None = None
    released: int = 0
    last: int | None = None
    saves: bool = False
    on_start: Callable[[], None] | None = None
    spill: str | None = None
    job_key_file: str | None = None
