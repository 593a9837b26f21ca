"""The interface of a mechanism: Gaussian noise for a running total, correlated over steps.

Independent noise on each step's total would have to grow with the square root of the number of
steps. Correlated noise gives the same privacy with far less error. The rest of the library uses the
binary tree (`FastGaMe`), `BufferedToeplitz` and `Stretches` only through this interface.

A *cell* is one counter, a *word* is 64 bits, and the *horizon* is the number of steps. Noise is at
*unit scale* until the caller multiplies it to suit the privacy budget.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from fastgame_beam.core.compiled import Floats, Ints, Words

MAX_HORIZON = 2**40
# Far above the rounding error of any computation here, and far below any effect on accuracy.
ROUND_UP = 1 + 1e-9
ROUNDOFF = 2.0**-53  # the relative error of one floating-point operation
REACH = 13  # bounds on rounding may take each stored number to be within this many deviations


@dataclass(frozen=True)
class Rounding:
    """Bounds on how far one cell's computed noise is from exact Gaussian noise, at unit scale.

    The privacy guarantee pays for that distance, as docs/precision.md derives.

    A read's value is a mean, which the state gives, plus a fresh draw of variance at least 1.

    Attributes:
        reads: the most steps at which a cell is read. Means below are sums divided by this.
        draws: the most normal values that a read uses.
        mean_variance: a bound on the fresh draw's mean variance, over any choice of reads.
        most_variance: the fresh draw's largest variance at any one read.
        error: the most that floating point moves a scaled value, in the fresh draw's deviations.
        drift: the mean squared shift, in deviations, that errors in the state give to later draws.
        jitter: the least deviation of a second fresh draw in the mean of each read but the first.
    """

    reads: int
    draws: int
    mean_variance: float
    most_variance: float
    error: float
    drift: float
    jitter: float = 0.0


class Mechanism(ABC):
    """Public parameters and pure functions of Gaussian noise at unit scale.

    A cell's state is one column of an integer matrix. It starts as zeros, and its first word is
    the step at which the cell was last read. The state holds all that later noise needs to know
    of earlier noise, so the key behind the random words may change between any two reads.
    """

    name: ClassVar[str]
    horizon: int

    @staticmethod
    def from_description(description: dict[str, Any]) -> "Mechanism":
        """Rebuilds a mechanism from the `description` that a manifest stores."""
        fields = dict(description)
        named = {each.name: each for each in Mechanism.__subclasses__()}
        return named[fields.pop("name")].from_fields(fields)

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Mechanism":
        """The inverse of `describe`."""
        return cls(**fields)

    @property
    def description(self) -> dict[str, Any]:
        return {"name": self.name, **self.describe()}

    @property
    def identity(self) -> str:
        """Goes into the noise key, so that two mechanisms never share their random words."""
        prefix = "paper " if self.describe().get("calibration") == "paper" else ""
        return f"{prefix}{self.name} {self.horizon}"

    @property
    @abstractmethod
    def sensitivity(self) -> float:
        """S: noise scaled by sqrt(S / (2 rho)) makes one counter rho-zCDP over the horizon."""

    @property
    @abstractmethod
    def rounding(self) -> Rounding:
        """Bounds on what finite precision does to `advance`. A change there must keep them true."""

    @property
    @abstractmethod
    def words(self) -> int:
        """The most words of state that a cell needs."""

    @property
    @abstractmethod
    def lanes(self) -> int:
        """How many pairs of random words, and so AES blocks, one value needs."""

    @abstractmethod
    def covariance(self, earlier: ArrayLike, later: ArrayLike) -> Floats:
        """The covariance of a cell's noise at two steps. Step 0 has no noise."""

    @abstractmethod
    def advance(self, state: Ints, slots: Ints, step: int, random: Words, out: Floats) -> None:
        """Moves the given columns of `state` to `step`, and writes their noise to `out`.

        `random` has `2 * lanes` words for each slot, and may be overwritten. A cell that is at
        `step` already gives the same value again, whatever its words are.
        """

    @abstractmethod
    def words_in_use(self, state: Ints) -> Ints:
        """For each column, how many leading words have to be kept. It reads only the first two."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON."""
