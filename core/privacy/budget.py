"""Budget accounting: a job's privacy budget, one release's share, and the noise that it buys.

The user gives a `Privacy`. Planning splits it into a `Budget` for each release, which sets that
release's noise. A *unit* is whoever is protected, usually a person.

A *release* is one published statistic, and its *cells* are its counters. *Rho* is the budget in
zero-concentrated differential privacy, under which the releases' shares simply add up. An
*allowance* limits a unit's events in each period, and a *term* is the periods that rho covers.
"""

import copy
import math
from dataclasses import dataclass, field, replace

from fastgame_beam.core.errors import FastGameError, finite_number, one_of
from fastgame_beam.core.noise.blt import BufferedToeplitz
from fastgame_beam.core.noise.fastgame import CALIBRATIONS, FastGaMe
from fastgame_beam.core.noise.mechanism import ROUND_UP, Mechanism, Rounding
from fastgame_beam.core.noise.stretches import Stretches
from fastgame_beam.core.privacy.allowance_schedule import Allowance
from fastgame_beam.core.privacy.curve import epsilon_for, rho_for

MECHANISMS = ("fastgame", "blt")
MIN_RHO = 1e-18
MAX_EVENTS = 10**6


@dataclass(frozen=True)
class Budget:
    """One release's share of the budget, and the contribution bound that its noise covers.

    Attributes:
        mechanism: its noise before `scale`. Where the allowance varies, each period's factor is
            put on it here, so that the two cannot disagree.
        rho: what it may spend, `looks_rho` included.
        max_events: the most events that one protected unit has, unless there is an `allowance`.
        allowance: the bound on a unit, in place of `max_events`.
    """

    mechanism: Mechanism
    rho: float
    max_events: int = 1
    allowance: Allowance | None = None

    def __post_init__(self) -> None:
        if self.allowance and (self.allowance.varies or isinstance(self.mechanism, Stretches)):
            scaled = Stretches.of(self.mechanism).scaled(self.allowance.factors)
            object.__setattr__(self, "mechanism", scaled)

    @property
    def allowance_varies(self) -> bool:
        """Whether periods may differ in their allowance, and so in the scale of their noise."""
        return self.allowance is not None and self.allowance.varies

    @property
    def looks_rho(self) -> float:
        """The rho that `allowance: auto` may spend in a term, on noisy counts to choose a limit."""
        auto = self.allowance and self.allowance.auto
        return self.rho * auto.share if auto else 0.0

    @property
    def rounding(self) -> Rounding:
        """Bounds on the noise's floating-point error, whatever allowances may yet be chosen."""
        if self.allowance and self.allowance.auto:
            stated = Stretches.of(self.mechanism).scaled(replace(self.allowance, chosen=()).factors)
            return stated.rounding_after_fall(max(stated.fall, self.allowance.auto.most_fall))
        return self.mechanism.rounding

    @property
    def weight(self) -> float:
        """How many times as far as one event the protected unit can move the cells."""
        return self.allowance.norm if self.allowance else self.max_events

    def scale(self, squared_sensitivity: float) -> float:
        """Returns the factor on unit noise, given the squared L2 norm of one event's update.

        A unit's events may all fall on the same cells, so their norms add.
        """
        one_event = math.sqrt(self.mechanism.sensitivity * squared_sensitivity / (2 * self.rho))
        return self.weight * one_event * ROUND_UP

    def deviation(self, squared_sensitivity: float) -> float:
        """Returns a cell's standard deviation at the last step, where it is largest."""
        horizon = self.mechanism.horizon
        variance = float(self.mechanism.covariance(horizon, horizon))
        return self.scale(squared_sensitivity) * math.sqrt(variance)


@dataclass(frozen=True, init=False)
class Privacy:
    """One privacy budget for every answer at every step.

    Give `rho`, or else both `epsilon` and `delta`. The attributes `rho`, `epsilon` and `delta` are
    then related as for exact Gaussian noise. The guarantee that a job states also counts finite
    precision, which depends on its steps and releases: a new job that is given `epsilon` and
    `delta` lowers its rho until they hold.

    Args:
        rho: the budget as in zero-concentrated differential privacy. Four times the rho gives half
            the noise.
        epsilon: the budget as in (epsilon, delta)-differential privacy.
        delta: the delta of that guarantee. With `rho`, it is the delta at which epsilon is stated,
            by default 1e-6.
        mechanism: `"fastgame"`, or `"blt"` for about a quarter less error.
        calibration: `"exact"`, or `"paper"` for the paper's looser bound on the tree.

    Raises:
        FastGameError: if the budget is given in neither way or in both, or is out of range.

    Example:
        >>> from fastgame_beam.core import Privacy
        >>> round(Privacy(rho=0.5).epsilon, 2)
        4.89
        >>> round(Privacy(epsilon=1, delta=1e-6).rho, 3)
        0.028
    """

    rho: float
    epsilon: float
    delta: float
    mechanism: str
    calibration: str
    from_epsilon: bool = field(repr=False, compare=False)

    def __init__(
        self,
        rho: float | None = None,
        *,
        epsilon: float | None = None,
        delta: float | None = None,
        mechanism: str = "fastgame",
        calibration: str = "exact",
    ) -> None:
        if epsilon is not None and delta is not None and rho is None:
            rho = rho_for(epsilon, delta)
        elif rho is None or epsilon is not None:
            raise FastGameError("Give the budget as `rho`, or as both `epsilon` and `delta`.")
        if not MIN_RHO <= finite_number("rho", rho, positive=True) <= 1e18:
            raise FastGameError(f"`rho` must be from 1e-18 to 1e18, such as 0.5, not {rho}.")
        if one_of("mechanism", mechanism, MECHANISMS) == "blt" and calibration == "paper":
            raise FastGameError(
                "`calibration: paper` is a bound for the tree. Remove it for `blt`."
            )
        delta = 1e-6 if delta is None else delta
        object.__setattr__(self, "rho", float(rho))
        object.__setattr__(self, "epsilon", float(epsilon or epsilon_for(rho, delta)))
        object.__setattr__(self, "delta", float(delta))
        object.__setattr__(self, "from_epsilon", epsilon is not None)
        object.__setattr__(self, "mechanism", mechanism)
        object.__setattr__(self, "calibration", one_of("calibration", calibration, CALIBRATIONS))

    def spending(self, rho: float) -> "Privacy":
        """Returns a copy with another `rho`, but the `epsilon` and `delta` that were asked for."""
        other = copy.copy(self)
        object.__setattr__(other, "rho", rho)
        return other

    def noise(self, horizon: int) -> Mechanism:
        """Returns the chosen mechanism for so many steps, at unit scale."""
        if self.mechanism == "blt":
            return BufferedToeplitz.fitted(horizon)
        return FastGaMe(horizon, self.calibration)

    def budget(
        self,
        horizon: int,
        share: float = 1.0,
        max_events: int = 1,
        allowance: Allowance | None = None,
    ) -> Budget:
        """Returns the budget of a release that gets the fraction `share` of the whole.

        Under an allowance, the noise starts afresh in each period.
        """
        noise = self.noise(allowance.periods.longest if allowance else horizon)
        if allowance:
            noise = Stretches.repeating(noise, allowance.periods, horizon)
        return Budget(noise, self.rho * share, max_events, allowance)
