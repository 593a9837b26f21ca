"""What one pipeline does with a plan."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Run:
    """What one pipeline does with a plan.

    Attributes:
        key_file: where workers read the noise key. Without it, each block draws its own.
        released: how many steps earlier runs released.
        last: the last step to release, if not the horizon.
        saves: whether the stages hand over their state after step `last`.
        on_start: called on a worker when the pipeline starts with no Beam state; it may refuse.
        spill: a secret local folder that all workers share, for a bounded run's large shuffles.
    """

    key_file: str | None = None
    released: int = 0
    last: int | None = None
    saves: bool = False
    on_start: Callable[[], None] | None = None
    spill: str | None = None
