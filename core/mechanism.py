"""What a source of noise, correlated over steps, has to offer."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from fastgame_beam.core.compiled import Floats, Ints, Words

MAX_HORIZON = 2**40


class Mechanism(ABC):
    """Public parameters and pure functions of Gaussian noise at unit scale.

    A cell's state is one column of an integer matrix. It starts as zeros, and its first word is
    the step at which the cell was last read.
    """

    name: ClassVar[str]
    horizon: int

    @property
    @abstractmethod
    def sensitivity(self) -> float:
        """S: noise scaled by sqrt(S / (2 rho)) makes one counter rho-zCDP over the horizon."""

    @property
    @abstractmethod
    def words(self) -> int:
        """The most words of state that a cell needs."""

    @property
    @abstractmethod
    def lanes(self) -> int:
        """How many pairs of random words one value needs."""

    @abstractmethod
    def covariance(self, earlier: ArrayLike, later: ArrayLike) -> Floats:
        """The covariance of a cell's noise at two steps. Step 0 has no noise."""

    @abstractmethod
    def advance(self, state: Ints, slots: Ints, step: int, random: Words, out: Floats) -> None:
        """Moves the given columns of `state` to `step`, and writes their noise to `out`.

        It may overwrite `random`.
        """

    @abstractmethod
    def words_in_use(self, state: Ints) -> Ints:
        """For each column, how many leading words have to be kept. It reads only the first two."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON."""
