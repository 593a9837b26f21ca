"""A job's settings as typed values, the same whether they came from YAML or from Python.

The job file's reader and the composites both make a `JobSettings`, and pass it to `build_plan`.

So both get the same checks and the same noise. A *composite* is one of this library's Beam
transforms, a *release* is one published statistic, and *rho* is the privacy budget.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta

from fastgame_beam.core.editions import EDITION
from fastgame_beam.core.privacy.budget import Privacy
from fastgame_beam.core.settings import Setting
from fastgame_beam.core.sketches.kinds import Design, Terms
from fastgame_beam.core.sketches.sizing import DEFAULT_EVENTS, Sketch
from fastgame_beam.core.steps import Steps
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.where import Where
from fastgame_beam.transforms.outputs.output_folder import Output
from fastgame_beam.transforms.planning.unit import Unit


@dataclass(frozen=True)
class Side:
    """The records that a release reads. A join has two sides, and any other release one.

    `name` is the key under which a join's side is stated, such as `left`.
    """

    input: Input
    where: Where = field(default_factory=Where)
    name: str | None = None


@dataclass(frozen=True)
class ReleaseSettings:
    """One release, as it was asked for. docs/job-file.md explains the keys of the same names.

    Attributes:
        design: the function that lays out the counters of this `kind`, with its arguments bound.
        share: its weight in the budget, unless it takes `from_reserve`.
        from_reserve: the fraction of rho that it takes from the part kept for later releases.
        sketch: the shape of a CountSketch, if one was asked for.
        disjoint: whether no event can be on both sides of a join.
        window: the length of a sliding total, in place of the total since the start.
        allowance: its own limit on what one person adds in each period, or `auto`.
        per: the length of its own period, such as `7d`.
        select: whether a key that is found in the data is judged by its count `ever`, or in each
            `period`.
        min_count: a key that is found with a lower exact count is never published.
        cells_per_key: how many adjacent counters share a Beam key.
        origin: where it was written, so that a refusal can name the line and the key.
    """

    name: str
    kind: str
    design: Callable[[Terms], Design]
    sides: tuple[Side, ...]
    share: float = 1.0
    from_reserve: float | None = None
    sketch: Sketch | None = None
    expected_events: int = DEFAULT_EVENTS
    disjoint: bool = False
    window: str | timedelta | None = None
    allowance: float | str | None = None
    per: str | timedelta | None = None
    select: str | None = None
    min_count: int | None = None
    cells_per_key: int | None = None
    origin: Setting | None = field(default=None, compare=False, repr=False)

    def blamed(self, key: str | None = None) -> contextlib.AbstractContextManager[None]:
        """Puts the place of a key, or else of the release, on the refusals raised inside."""
        if self.origin is None:
            return contextlib.nullcontext()
        if key is not None and key in self.origin:
            return self.origin[key].blamed()
        return self.origin.blamed()


@dataclass(frozen=True)
class PrivacySettings:
    """The budget, and whom it protects.

    Attributes:
        reserve: the part of rho that is kept for releases that are added later.
        states_delta: whether `budget.delta` was given, and is not the default.
    """

    budget: Privacy
    unit: Unit | None = None
    reserve: float = 0.0
    states_delta: bool = False


@dataclass(frozen=True)
class JobSettings:
    """All that a plan is built from. `edition` is the version of the rules that the job keeps."""

    steps: Steps
    privacy: PrivacySettings
    releases: tuple[ReleaseSettings, ...]
    output: Output | None = None
    edition: int = EDITION

    @property
    def signed(self) -> bool:
        """Whether any event can be a deletion."""
        return any(side.input.signed for release in self.releases for side in release.sides)
