"""Chooses the steps that the audit's attacker reads, and finds where an event shows the most.

Noise is correlated across steps, so an event is hidden better at some steps than at others, and an
attack at the wrong one would understate the leak. A long job has too many steps to read all.

To *whiten* noisy totals is to multiply them by the matrix that makes their noise independent, with
variance 1. If an event changes the totals by u, and the noise has covariance C, the squared norm of
the whitened change is u' C^-1 u, to which the privacy loss is proportional. A *stretch* is a period
that draws noise of its own.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.core.noise.mechanism import Mechanism
from fastgame_beam.core.noise.stretches import Stretches

_TRIAL_READS = 256
_FEWEST_STRETCHES = 4
_MOST_STRETCHES = 48  # enough to outlast an account that waits for late events


@dataclass(frozen=True)
class Reads:
    """Some steps in order, and the matrix that makes unit noise at them independent."""

    steps: Ints
    whitener: Floats

    @classmethod
    def at(cls, mechanism: Mechanism, steps: Ints) -> "Reads":
        """Builds the whitener of a mechanism's noise at the given steps.

        The inverse of a long sum of stretches is imprecise. So where a stretch's last step is read,
        the later steps are whitened as a group of their own, after subtracting that read.
        """
        cuts = []
        if isinstance(mechanism, Stretches):
            # The indices of the steps that end a stretch.
            cuts = np.flatnonzero(mechanism.periods.start(steps + 1) == steps).tolist()
        whitener = np.zeros((len(steps), len(steps)))
        for start, stop in itertools.pairwise(sorted({0, *(i + 1 for i in cuts), len(steps)})):
            group = steps[start:stop]
            before = steps[start - 1] if start else 0
            later, earlier = np.tril_indices(len(group))
            covariance = np.zeros((len(group), len(group)))
            covariance[later, earlier] = mechanism.covariance(group[earlier], group[later])
            covariance -= mechanism.covariance(before, before)  # only the lower half is read
            block = np.linalg.inv(np.linalg.cholesky(covariance))
            whitener[start:stop, start:stop] = block
            if start:
                # This column subtracts the read before the group from each read in it.
                whitener[start:stop, start - 1] = -block.sum(axis=1)
        return cls(steps, whitener)

    @classmethod
    def together(cls, reads: Sequence["Reads"], weights: Sequence[float]) -> "Reads":
        """Joins independent releases' reads of the same steps. Squared norms add, by `weights`."""
        # Releases with one mechanism share one object, whose whitener is stacked only once.
        totals = dict.fromkeys(map(id, reads), 0.0)
        for each, weight in zip(reads, weights, strict=True):
            totals[id(each)] += weight
        parts = {id(each): each.whitener * totals[id(each)] ** 0.5 for each in reads}
        return cls(reads[0].steps, np.vstack([*parts.values()]))

    @functools.cached_property
    def _insertions(self) -> Floats:
        """A column for an insertion at each step, as it shows once the noise is white."""
        # An insertion adds 1 to its step's total and all later ones, so sum the columns from there
        # on.
        return self.whitener[:, ::-1].cumsum(1)[:, ::-1].copy()

    @property
    def norms(self) -> Floats:
        """The squared norm of an insertion at each step."""
        return np.asarray(np.sum(self._insertions**2, axis=0))

    def worst(self, undone: bool) -> tuple[float, list[int]]:
        """Returns the largest squared norm of an insertion, and its step.

        With `undone`, a second step follows if a deletion there makes the norm larger.
        """
        # products[i, j] is u_i' C^-1 u_j, and u_n = 0 stands for no event.
        products = np.pad(self._insertions.T @ self._insertions, (0, 1))
        alone = products.diagonal()
        if not undone:
            return float(alone.max()), [int(self.steps[alone.argmax()])]
        # pairs[i, j] is the squared norm of u_i - u_j: an insertion that is later deleted.
        pairs = alone + alone[:, None] - 2 * products
        places = sorted(divmod(int(pairs.argmax()), len(alone)))
        return float(pairs.max()), [int(self.steps[i]) for i in places if i < len(self.steps)]


def common_reads(mechanisms: Sequence[Mechanism], most: int, last: int = 0) -> list[Reads]:
    """Chooses about `most` steps that serve all mechanisms, and returns each one's reads there.

    Where not all periods can be read, it reads those up to step `last`, by default the horizon.
    """
    distinct = dict.fromkeys(mechanisms)
    if mechanisms[0].horizon > most:
        most = max(most // len(distinct), 2 * _FEWEST_STRETCHES)
    steps = np.unique(np.concatenate([choose_reads(each, most, last).steps for each in distinct]))
    reads = {each: Reads.at(each, steps) for each in distinct}
    return [reads[each] for each in mechanisms]


def _in_stretches(noise: Stretches, most: int, horizon: int) -> Ints:
    """Chooses steps in the first stretch and the last few up to `horizon`, with each one's ends."""
    periods = noise.periods
    count = min(max(most // periods.longest, _FEWEST_STRETCHES), _MOST_STRETCHES, periods.count)
    starts = [int(periods.start(horizon))]
    while len(starts) < count - 1:
        starts.append(int(periods.start(starts[-1])))
    steps = []
    for start in {0, *starts, horizon} - {noise.horizon}:  # also the next, for what comes late
        run = int(periods.locate(start + 1)[0])
        places = choose_reads(noise.mechanisms[noise.kinds[run]], max(most // count, 2)).steps
        steps.append(start + np.append(places, [0, periods.runs[run][0]]))
    found = np.unique(np.minimum(np.concatenate(steps), noise.horizon))
    return found[found > 0]


def choose_reads(mechanism: Mechanism, most: int, last: int = 0) -> Reads:
    """Reads every step, or if there are over `most`, that many around the most revealing one.

    That is the first step for BLT, and for the tree one whose path turns at every level.
    """
    horizon = mechanism.horizon
    if horizon <= most:
        return Reads.at(mechanism, np.arange(1, horizon + 1))
    if isinstance(mechanism, Stretches):
        return Reads.at(mechanism, _in_stretches(mechanism, most, last or horizon))
    leaves = 1 << (horizon - 1).bit_length()

    def around(centre: int, count: int) -> Reads:
        """Reads about `count` steps, at distances from `centre` that grow exponentially."""
        # Far steps share less of their noise with their neighbours, so far octaves get more.
        shares = np.sqrt(np.linspace(0, 1, count if centre == 1 else count // 2))
        after = centre - 1 + np.rint(float(horizon - centre + 1) ** shares)
        before = centre - np.rint(float(max(centre - 1, 1)) ** shares)
        steps = np.unique(np.append(before, after).astype(np.int64))
        return Reads.at(mechanism, steps[steps > 0])

    # A third and a sixth are 0.0101... and 0.00101... in binary: paths that turn at every level.
    centre = max(
        (1, leaves // 3 + 1, leaves // 6 + 1),
        key=lambda centre: around(centre, min(most, _TRIAL_READS)).worst(undone=False)[0],
    )
    return around(centre, most)
