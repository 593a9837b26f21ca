"""Runs a whole release (one statistic with its noise) in one process, with no Beam pipeline.

An *update* is a row of integers that stands for one event: its key or point, and last its amount.

The in-memory classes such as `Counts` are built on it, and so are the trials of `evaluate`. It uses
the same blocks of cells as a pipeline, so both give the same answers under the same noise key.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgame_beam.core.cells.block import Block
from fastgame_beam.core.cells.candidates import Candidates, sightings
from fastgame_beam.core.cells.deltas import spread
from fastgame_beam.core.compiled import Floats, Ints, Mask
from fastgame_beam.core.errors import FastGameError, whole_number
from fastgame_beam.core.noise.randomness import new_noise_key
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.discovered import Discovered, texts_of
from fastgame_beam.core.sketches.intervals import Estimate, with_intervals
from fastgame_beam.core.sketches.linear import Estimator


def checked_signs(signs: ArrayLike, events: int) -> Ints:
    """Returns +1 (insert) or -1 (delete) for each event, and refuses any other sign.

    A larger number would let one event move a counter by more than the noise is scaled to hide.
    """
    signs = np.asarray(signs)
    if signs.shape not in ((), (events,)) or not np.all((signs == 1) | (signs == -1)):
        raise FastGameError("`signs` must be +1 or -1: one for all events, or one for each.")
    return np.broadcast_to(signs.astype(np.int64), events)


class LocalRelease:
    """Takes updates and answers queries, step by step. With no `noise_key` it draws one."""

    def __init__(self, release: Release, noise_key: bytes | None) -> None:
        self._release = release
        key = new_noise_key() if noise_key is None else noise_key
        self._block: Any = Block(release, key, 0, release.sketch.cells)

    def add(self, steps: Ints, updates: Ints) -> None:
        """Holds each update until its step. Nothing is checked."""
        for _, deltas in spread(self._release.sketch, steps, updates, self._block.size):
            self._block.store.add(deltas)

    def add_at(
        self, step: int, updates: Ints, signs: ArrayLike = 1, counted: Mask | None = None
    ) -> None:
        """Adds updates at one step, after checking the step and signs that a user gave.

        `counted` marks the updates to keep, such as the points within bounds; by default all. The
        signs are multiplied into `updates` in place.
        """
        step = whole_number("step", step, 1, self._release.budget.mechanism.horizon)
        if step <= self._block.step:
            raise FastGameError(
                f"Step {step} cannot be updated, since step {self._block.step} has been "
                f"read. Add late events to step {self._block.step + 1}."
            )
        updates[:, -1] *= checked_signs(signs, len(updates))
        if counted is not None and not counted.all():
            updates = updates[counted]
        self.add(np.full(len(updates), step), updates)

    def estimate(self, step: int, estimator: Estimator) -> tuple[Floats, ...]:
        """Returns the estimates at a step, then their errors, as arrays with an entry a query."""
        step = whole_number("step", step, 1, self._release.budget.mechanism.horizon)
        # A join with `refresh_every` reads a part of its cells at each step, and reuses the rest.
        # So the latest steps that the caller skipped must be read first.
        first_skipped = max(self._block.step, step - self._release.refresh_every) + 1
        for skipped in range(first_skipped, step):
            self._block.read(skipped, estimator.cells)
        summary = self._block.read(step, estimator.cells)
        columns = estimator.estimate(summary[None], self._release.variance([step]))
        return tuple(column[0] for column in columns)

    def read(self, step: int, asked: Iterable[Any]) -> list[Estimate]:
        """Answers queries, given as a user writes them."""
        sketch = self._release.sketch
        numbers = self.estimate(step, sketch.estimator([*map(sketch.query, asked)]))
        return [*map(Estimate, *with_intervals(*numbers))]


class LocalDiscovery(LocalRelease):
    """A release with no list of keys, which shows a key once its noisy count is high enough.

    As in a pipeline, keys are compared with the threshold at every step, also at unread ones.
    """

    def __init__(self, release: Release, sketch: Discovered, noise_key: bytes | None) -> None:
        self._release = release
        self._sketch = sketch
        key = new_noise_key() if noise_key is None else noise_key
        self._block = Candidates(release, sketch, key)
        self._latest: dict[str, Estimate] = {}

    def add(self, steps: Ints, updates: Ints) -> None:
        for _, message in sightings(steps, updates):
            self._block.take(message)

    def published(self, step: int) -> dict[str, Estimate]:
        """The estimate of each key that has passed the threshold by a step."""
        first = max(self._block.step, 1)
        step = whole_number("step", step, first, self._release.budget.mechanism.horizon)
        if step > self._block.step:
            for each in range(self._block.step + 1, step + 1):
                found, cells = self._block.read(range(each, each + 1))
            noisy = cells.reshape(1, len(found), self._sketch.width)
            columns = self._sketch.answers(noisy, self._release.variance([step]))
            estimates = map(Estimate, *with_intervals(*(column[0] for column in columns)))
            # Column 0 of `found` is the step of publication, and the rest is the key's text.
            self._latest = dict(sorted(zip(texts_of(found[:, 1:]), estimates, strict=True)))
        return dict(self._latest)
