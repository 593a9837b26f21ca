"""Chooses the steps to read and the steps at which an event shows the most."""

from dataclasses import dataclass

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.noise.mechanism import Mechanism

_TRIAL_READS = 256


@dataclass(frozen=True)
class Reads:
    """Some steps in order, and the inverse of the covariance of unit noise at them."""

    steps: Ints
    precision: Floats

    @classmethod
    def at(cls, mechanism: Mechanism, steps: Ints) -> "Reads":
        covariance = np.empty((len(steps), len(steps)))
        for i, step in enumerate(steps):
            covariance[i, i:] = covariance[i:, i] = mechanism.covariance(step, steps[i:])
        return cls(steps, np.linalg.inv(covariance).astype(np.float64))

    def worst(self, undone: bool) -> tuple[float, list[int]]:
        """The largest squared norm of an insertion, and its step.

        With `undone`, a second step follows if a deletion there makes the norm larger.
        """
        # products[i, j] is u_i' C^-1 u_j, and u_n = 0 stands for no event.
        products = np.pad(self.precision[::-1, ::-1].cumsum(0).cumsum(1)[::-1, ::-1], (0, 1))
        alone = products.diagonal()
        if not undone:
            return float(alone.max()), [int(self.steps[alone.argmax()])]
        pairs = alone + alone[:, None] - 2 * products
        places = sorted(divmod(int(pairs.argmax()), len(alone)))
        return float(pairs.max()), [int(self.steps[i]) for i in places if i < len(self.steps)]


def choose_reads(mechanism: Mechanism, most: int) -> Reads:
    """Every step, or if there are more than `most`, that many around the most revealing one.

    That is the first step for BLT, and for the tree one whose path turns at every level.
    """
    horizon = mechanism.horizon
    if horizon <= most:
        return Reads.at(mechanism, np.arange(1, horizon + 1))
    leaves = 1 << (horizon - 1).bit_length()

    def around(centre: int, count: int) -> Reads:
        # Far steps share less of their noise with their neighbours, so far octaves get more.
        shares = np.sqrt(np.linspace(0, 1, count if centre == 1 else count // 2))
        after = centre - 1 + np.rint(float(horizon - centre + 1) ** shares)
        before = centre - np.rint(float(max(centre - 1, 1)) ** shares)
        steps = np.unique(np.append(before, after).astype(np.int64))
        return Reads.at(mechanism, steps[steps > 0])

    centre = max(
        (1, leaves // 3 + 1, leaves // 6 + 1),
        key=lambda centre: around(centre, min(most, _TRIAL_READS)).worst(undone=False)[0],
    )
    return around(centre, most)
